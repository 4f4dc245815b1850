"""A study's trials: what each subject saw and answered."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from os import PathLike
from pathlib import PurePath
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.core._steps import leading_shape
from bayes_cortex.core._types import Numbers, Tree
from bayes_cortex.data._columns import KEYS
from bayes_cortex.data._table import Table
from bayes_cortex.data._warnings import noted, with_warnings
from bayes_cortex.data.rules._header import find
from bayes_cortex.data.rules._options import ReadWarning, Rules, names_argument
from bayes_cortex.data.rules._tidy import tidy
from bayes_cortex.engine._ragged import stacked
from bayes_cortex.models.adapters._spec import Scale, TaskSpec
from bayes_cortex.tasks import _arrays
from bayes_cortex.tasks._list import class_of


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """One row per trial, in the order given. Build it with `bc.read_trials` or a method below.

    | Column | Meaning | If absent |
    | --- | --- | --- |
    | `subject` | Any label | One subject |
    | `block` | Any label; beliefs restart in each | One block a subject |
    | `trial` | Gives the order within a block | The order of the rows |
    | `observation` | What was seen; empty if nothing was | Required |
    | `response` | Given after the observation; empty if none was | Required to fit |
    | `rt` | The time taken; empty if there is none | |

    Other columns are kept. A bandit has `choice` and `outcome` for `observation` and `response`.
    """

    _table: Table
    _task: Any  # Its settings alone. Those that were left open are None.
    _evidence: Tree = None
    _scale: Scale | None = None  # A `Task` gives it, unless the observations are 0s and 1s.

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        source: str = "trials",
        task: Any = None,
        columns: Mapping[str, str | None] | None = None,
        decimal: Literal[".", ","] | None = None,
        one: Any = (),
        scale: float | None = None,
        duplicates: Literal["first", "last", "keep", "merge"] | None = None,
        missing: Any = (),
        where: Mapping[str, Any] | None = None,
    ) -> Trials:
        """Read a DataFrame by the rules and options of `bc.read_trials`.

        Errors name `source`, and the row by its index, or by its position if that is ambiguous.
        """
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"trials must be a pandas DataFrame, but is {frame!r:.60}")
        task = class_of(task).blank()
        schema = task.columns
        rules = Rules(
            source, schema, columns or {}, decimal, one, scale, duplicates, missing, where or {}
        )
        measures = (rules.columns.get(name) or name for name in schema.measures)
        may_be_design = schema.schedule or (schema.chooses and schema.covariates)
        if may_be_design and not any(find(frame.columns, name) for name in measures):
            return cls._of(frame, source, task)  # A design, which has not been played yet.
        with noted(ReadWarning) as raised:
            table = Table.completed(tidy(rules, frame).table, source, schema)
        return cls(table, task)._warned(raised)

    @classmethod
    def _of(cls, frame: pd.DataFrame, source: str = "trials", task: Any = None) -> Trials:
        """From a table that has our names and holds values, such as one that we made."""
        task = task or class_of(None).blank()
        return cls(Table.checked(frame, source, task.columns), task)

    def _with_frame(self, frame: pd.DataFrame, source: str | None = None) -> Trials:
        return replace(self, _table=Table(frame, source or self._table.source, self._task.columns))

    def _with(self, **columns: Any) -> Trials:
        """The same trials and evidence, with these columns' values."""
        frame, source = self._table.frame.assign(**columns), self._table.source
        return replace(self, _table=Table.checked(frame, source, self._task.columns))

    def _warned(self, texts: list[str]) -> Trials:
        """The same trials, with more warnings for a report to list."""
        if not texts:
            return self
        return self._with_frame(with_warnings(self._table.frame, self._table.source, texts))

    def _only(self, columns: Iterable[str]) -> Trials:
        """With the keys, what the task reads, these columns, and no other text."""
        table, schema = self._table, self._task.columns
        others = map(table.spelling, (*columns, *self._task.covariates.values()))
        kept = {*KEYS, *schema.learned, *schema.labels, *others}
        frame = table.frame[[x for x in table.frame if x in kept]].copy()
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
            frame = frame.reset_index(drop=True)
        return self._with_frame(frame, PurePath(table.source).name)

    @property
    def _spec(self) -> TaskSpec:
        """What responses that are asked for by name are told."""
        schema = self._task.columns
        if self._scale is None:
            return TaskSpec()
        return TaskSpec(schema.holds, scale=self._scale, has_arms=schema.chooses)

    def _record(self) -> dict[str, Any]:
        scale = self._scale and self._scale._asdict()
        table = {"frame": self._table.frame, "source": self._table.source}
        return table | {"task": self._task, "evidence": self._evidence, "scale": scale}

    @classmethod
    def _from_record(
        cls, frame: pd.DataFrame, source: str, task: Any, evidence: Tree, scale: Any
    ) -> Trials:
        return cls(Table(frame, source, task.columns), task, evidence, scale and Scale(**scale))

    @classmethod
    def from_sequences(
        cls,
        sequences: Tree,
        responses: Numbers = None,
        *,
        subjects: Any = None,
        observed: Numbers = None,
    ) -> Trials:
        """Make a block of each sequence, whatever kind of observation it holds.

        The column `observation` is then only a summary: the sum of a step's first array. A masked
        step is unobserved, and a masked response is none. Pandas objects are matched by labels.

        Args:
            sequences: As in `bc.run_batch`, as is `observed`.
            responses: A row for each sequence, with NaN where there is none.
            subjects: A label for each sequence. The default is one subject.
        """
        subjects = _arrays.matched("subjects", subjects, _arrays.labels_of(sequences))
        responses = _arrays.matched_rows("responses", responses, sequences)
        responses = _arrays.unmasked("responses", responses)
        observed = _arrays.unmasked(
            "observed", _arrays.matched_rows("observed", observed, sequences)
        )
        sequences = _arrays.rows_of(sequences)
        together, steps = stacked(_arrays.unmasked("sequences", sequences), None, observed)
        real = np.ones(steps.shape, bool) if steps.mask is None else np.asarray(steps.mask)
        evidence, (block, trial) = (
            jax.tree.map(lambda x: np.asarray(x)[real], together),
            real.nonzero(),
        )
        first = np.asarray(jax.tree.leaves(evidence)[0], float)
        first = first.reshape(len(first), math.prod(first.shape[1:]))
        seen = ~np.isnan(first).all(axis=1)
        seen &= True if steps.observed is None else np.asarray(steps.observed)[real]
        listed = type(sequences) in (list, tuple)
        if any(isinstance(x, np.ma.MaskedArray) for x in jax.tree.leaves(sequences)):
            for index in range(len(real)):
                own = sequences[index] if listed else jax.tree.map(itemgetter(index), sequences)
                if (gaps := _arrays.masked_steps(own)) is not None:
                    seen[block == index] &= ~gaps
        summary = np.where(seen, np.where(np.isfinite(first), first, 0).sum(axis=1), np.nan)
        columns = {"block": block + 1, "trial": trial + 1, "observation": summary}
        if subjects is not None:
            if np.shape(subjects) != (len(real),):
                raise InputError(f"subjects needs one label for each of {len(real)} sequences")
            if np.ma.is_masked(subjects):
                raise InputError("subjects is masked, but each sequence needs a label")
            columns["subject"] = np.asarray(subjects)[block]
        if responses is not None:
            if [np.shape(row) for row in responses] != [(n,) for n in real.sum(axis=1)]:
                raise InputError("responses needs a row for each sequence, with one for each step")
            columns["response"] = np.concatenate(list(responses))
        return cls._of(pd.DataFrame(columns)).with_evidence(evidence)

    def with_evidence(self, evidence: Tree) -> Trials:
        """Give models `evidence`, with one entry per row, in place of the observation column.

        This carries likelihoods or actions: see `bc.Evidence` and `bc.tasks.urn_evidence`.
        A masked row is unobserved. A pandas object is matched to the index of `to_frame()`.
        """
        given = jax.tree.map(
            lambda x: _arrays.matched("evidence", x, self._table.frame.index), evidence
        )
        evidence = _arrays.own_copy(_arrays.unmasked("evidence", given))
        (rows,) = leading_shape(evidence, 1)
        if rows != len(self):
            raise InputError(f"evidence has {rows} rows, but there are {len(self)} trials")
        frame, seen = self._table.frame, self._task.columns.seen
        if (gaps := _arrays.masked_steps(given)) is not None:
            frame = frame.assign(**{seen: frame[seen].mask(gaps)})
        return replace(self._with_frame(frame), _evidence=evidence)

    def to_frame(self) -> pd.DataFrame:
        return self._table.frame.copy()

    @property
    def subjects(self) -> list[Any]:
        """The subjects' labels, in order of first appearance, as per-subject results have them."""
        return self._table.subjects

    @property
    def blocks(self) -> pd.DataFrame:
        """The subject and label of each block, as per-block results have them."""
        return self._table.frame[["subject", "block"]].drop_duplicates().reset_index(drop=True)

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        sizes = len(self), len(self._table.rows), len(self.subjects)
        return "Trials({} trials, {} blocks, {} subjects)".format(*sizes)


def trials_for(task: Any, given: Any) -> Trials:
    """Trials that have a task's columns. Those that were read for another are read again."""
    if isinstance(given, pd.DataFrame):
        return Trials.from_frame(given, task=task)
    table = (trials := as_trials(given))._table
    old, new = table.columns, task.columns
    if old._replace(holds=new.holds) == new and (
        old.holds == new.holds or (old.may_be_binary and new.may_be_binary)
    ):
        return replace(trials, _table=Table(table.frame, table.source, new))
    again = Trials.from_frame(table.frame, source=table.source, task=task)
    return again if isinstance(given, Trials) else replace(again, _evidence=trials._evidence)


def as_trials(trials: Any, judge_responses: bool = True) -> Trials:
    if isinstance(trials, Trials):
        return trials
    if hasattr(type(trials), "trials"):  # Such as a `Task`.
        return as_trials(trials.trials)
    if isinstance(trials, str | PathLike):
        raise InputError(f"trials is a file's name; pass bc.read_trials({str(trials)!r})")
    if not isinstance(trials, pd.DataFrame):
        return Trials.from_sequences(trials)
    try:
        with noted(ReadWarning) as raised:
            table = tidy(Rules("trials", judge_responses=judge_responses), trials).table
        return Trials._of(table)._warned(raised)
    except InputError as error:
        if not names_argument(str(error)):
            raise
        raise InputError(f"{error}; bc.Trials.from_frame takes these options") from None
