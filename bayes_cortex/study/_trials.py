"""A study's trials: what each subject saw and answered."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from os import PathLike
from pathlib import PurePath
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import EntryError, InputError
from bayes_cortex.core._steps import leading_shape
from bayes_cortex.core._types import Numbers, Tree
from bayes_cortex.engine._ragged import stacked
from bayes_cortex.models.adapters._brief import Scale
from bayes_cortex.study import _arrays
from bayes_cortex.study._warnings import noted, with_warnings
from bayes_cortex.study.responses._evidence import OwnEvidence
from bayes_cortex.study.rules._options import KEYS, ReadWarning, Rules
from bayes_cortex.study.rules._text import distinct, text_of, without_zeros
from bayes_cortex.study.rules._tidy import tidy
from bayes_cortex.study.rules._values import narrowed

COLUMNS = ("subject", "block", "trial", "observation", "response")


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

    _frame: pd.DataFrame
    _source: str
    _evidence: Tree = None
    _kind: str | None = None
    _scale: Scale | None = None  # A task gives it, unless the observations are 0s and 1s.

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        source: str = "trials",
        task: str | None = None,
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
        how = Rules(
            source, task, columns or {}, decimal, one, scale, duplicates, missing, where or {}
        )
        with noted(ReadWarning) as raised:
            table = tidy(how, frame).table
        return cls._whole(table, source, how.kind)._warned(raised)

    @classmethod
    def _of(cls, frame: pd.DataFrame, source: str = "trials", kind: str | None = None) -> Trials:
        """From a table that has our names and holds values, such as one that we made."""
        trials = cls(frame.copy(), source, None, kind)
        table, how = trials._frame, Rules(source, kind)
        if table.empty:
            raise InputError(f"{source}: there are no trials")
        for name in (x for x in KEYS if x in table and table[x].isna().any()):
            raise trials._error(int(table[name].isna().argmax()), name, "is empty")
        for name in (x for x in ("trial", *how.measures) if x in table and x not in how.labelled):
            table[name] = narrowed(trials._numbers(name))
        trials = cls._whole(table, source, kind)
        if (repeated := trials._frame.duplicated(list(KEYS)).to_numpy()).any():
            row = int(repeated.argmax())
            cause = f"repeats trial {table['trial'].iloc[row]} of the same subject and block"
            raise trials._error(row, "trial", cause)
        return trials

    @classmethod
    def _whole(cls, table: pd.DataFrame, source: str, kind: str | None) -> Trials:
        """From a table that is known to be sound, to which any absent keys are added."""
        table = table.assign(**{name: 1 for name in KEYS[:2] if name not in table})
        if "trial" not in table:
            table["trial"] = cls(table, source)._grouped().cumcount().to_numpy() + 1
        ours = (*KEYS, "choice", "outcome") if kind == "bandit" else COLUMNS
        order = [*(x for x in ours if x in table), *(x for x in table if x not in ours)]
        return cls(table[order], source, None, kind)

    def _with(self, **columns: Any) -> Trials:
        """The same trials and evidence, with these columns' values."""
        made = Trials._of(self._frame.assign(**columns), self._source, self._kind)
        return replace(self, _frame=made._frame)

    def _warned(self, texts: list[str]) -> Trials:
        """The same trials, with more warnings for a report to list."""
        if not texts:
            return self
        return replace(self, _frame=with_warnings(self._frame, self._source, texts))

    def _only(self, columns: Iterable[str]) -> Trials:
        """With the keys, what models see, these columns, and no other text."""
        seen = self._measures if self._kind in ("symbols", "bandit") else self._measures[:1]
        kept = {*KEYS, *seen, *map(self._spelling, columns)}
        frame = self._frame[[x for x in self._frame if x in kept]].copy()
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
            frame = frame.reset_index(drop=True)
        return replace(self, _frame=frame, _source=PurePath(self._source).name)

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
        given = jax.tree.map(lambda x: _arrays.matched("evidence", x, self._frame.index), evidence)
        evidence = _arrays.own_copy(_arrays.unmasked("evidence", given))
        (rows,) = leading_shape(evidence, 1)
        if rows != len(self):
            raise InputError(f"evidence has {rows} rows, but there are {len(self)} trials")
        frame, seen = self._frame, self._measures[0]
        if (gaps := _arrays.masked_steps(given)) is not None:
            frame = frame.assign(**{seen: frame[seen].mask(gaps)})
        return replace(self, _frame=frame, _evidence=evidence)

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    @property
    def subjects(self) -> list[Any]:
        """The subjects' labels, in order of first appearance, as per-subject results have them."""
        return list(pd.unique(self._frame["subject"]).tolist())

    @property
    def blocks(self) -> pd.DataFrame:
        """The subject and label of each block, as per-block results have them."""
        return self._frame[["subject", "block"]].drop_duplicates().reset_index(drop=True)

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        return (
            f"Trials({len(self)} trials, {len(self._rows)} blocks, {len(self.subjects)} subjects)"
        )

    @property
    def _measures(self) -> tuple[str, str]:
        """The columns for what was seen and what was done."""
        return Rules(self._source, self._kind).measures

    def _grouped(self) -> Any:
        return self._frame.groupby(["subject", "block"], sort=False, observed=True)

    @cached_property
    def _places(self) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """Each row's block, and its step within the block."""
        groups = self._grouped()
        step = groups["trial"].rank(method="first").to_numpy(int) - 1
        return groups.ngroup().to_numpy(), step

    @cached_property
    def _rows(self) -> Int[np.ndarray, "blocks steps"]:
        """The row at each step of each block, and -1 after a block's end."""
        block, step = self._places
        shape = int(block.max()) + 1, int(step.max()) + 1
        what = f"{self._source}: padding {shape[0]} blocks to {shape[1]} trials"
        limits.fits(32 * shape[0] * shape[1], what, "fit the long blocks apart")
        rows = np.full(shape, -1)
        rows[block, step] = np.arange(len(self))
        return rows

    @cached_property
    def _subject_of_block(self) -> Int[np.ndarray, " blocks"]:
        codes: np.ndarray = pd.factorize(self._frame["subject"])[0]
        return np.take(codes, self._rows[:, 0])

    def _codes(self, *columns: str) -> tuple[list[Float[np.ndarray, " rows"]], list[Any]]:
        """Each column's places among the labels, with NaN for gaps; and those labels, sorted.

        Labels that are numbers come first, by value. 1, 1.0 and "1" are one label.
        """
        labels: dict[str, Any] = {}
        found = []
        for column in columns:
            self._require(column)
            places, kinds = distinct(self._frame[column])
            words = [without_zeros(text_of(kind)) for kind in kinds]
            labels = {word: kind for word, kind in zip(words, kinds, strict=True) if word} | labels
            found.append((places, words))
        order = {word: place for place, word in enumerate(sorted(labels, key=_by_value))}
        codes = [np.array([order.get(x, np.nan) for x in words], float)[at] for at, words in found]
        return codes, [labels[word] for word in order]

    def _observations(self) -> tuple[Tree, Numbers]:
        """What models see at each row, and which rows were observed, if not all.

        Symbols are codes, shared with any responses. A bandit's rows are (arm's code, outcome).
        """
        if self._kind == "bandit":
            column = np.stack([self._codes("choice")[0][0], self._numbers("outcome")], axis=1)
        elif self._kind == "symbols":
            column = self._codes(*(x for x in self._measures if x in self._frame))[0][0]
        else:
            column = self._frame["observation"].to_numpy()
        observed = ~np.isnan(column).reshape(len(self), -1).any(axis=1)
        seen = column if self._evidence is None else self._evidence
        return seen, None if observed.all() else observed

    def _by_block(self, per_row: Tree) -> Tree:
        """Lay rows out as [blocks, steps]. After its end, a block repeats its first row."""
        rows = np.where(self._rows < 0, self._rows[:, :1], self._rows)
        return jax.tree.map(lambda leaf: leaf[rows], per_row)

    def _spelling(self, given: str) -> str:
        """The table's own spelling of a column's name, whatever its case and spaces."""

        def plain(name: object) -> str:
            return re.sub(r"[\s_-]", "", str(name)).lower()

        return next(
            (x for x in self._frame if given not in self._frame and plain(x) == plain(given)), given
        )

    def _require(self, column: str) -> None:
        if column not in self._frame:
            found = ", ".join(repr(name) for name in self._frame.columns)
            raise InputError(f"{self._source}: there is no column {column!r}; it has {found:.300}")

    def _numbers(self, column: str) -> Float[np.ndarray, " rows"]:
        """A column as floats, with NaN where it is empty."""
        self._require(column)
        cells = self._frame[column]
        values: np.ndarray = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        bad = ~np.isfinite(values) & cells.notna().to_numpy()
        if bad.any():
            row = int(bad.argmax())
            raise self._error(row, column, f"is {str(cells.iloc[row])!r:.40}, not a finite number")
        return values

    def _error(self, row: int | np.integer, column: str, cause: str) -> InputError:
        label = self._frame.index[row]
        return InputError(f"{self._source}, row {label}, column {column!r}: the value {cause}")

    @contextmanager
    def _naming_rows(self, **columns: str) -> Iterator[None]:
        """Reword an error about an array with one entry per row. Keywords map names to columns."""
        try:
            yield
        except EntryError as error:
            if not error.position:
                raise
            column = ({"observations": self._measures[0]} | columns).get(error.name, error.name)
            raise self._error(error.position[0], column, error.cause) from None


def _by_value(word: str) -> tuple[float, str]:
    return float(word) if re.fullmatch(r"[-+]?\d+(\.\d+)?", word) else math.inf, word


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
        hint = "; bc.Trials.from_frame takes these options" * ("in Python" in str(error))
        raise InputError(f"{error}{hint}") from None


def takes_probabilities(response: Any) -> bool:
    """False where responses may be any numbers: a user's own model of them, or a state's index."""
    ours = type(response).__module__.partition(".")[0] in ("builtins", "bayes_cortex")
    other = (
        response in ("evidence", "rt")
        if isinstance(response, str)
        else getattr(response, "column", "") == "rt"
    )
    return ours and not other and getattr(response, "over", None) != "states"


def scored(given: Any, response: Any) -> tuple[Trials, Any]:
    """Without responses, each observation counts as one, and its own evidence is scored."""
    trials = as_trials(given, takes_probabilities(response))
    seen, done = trials._measures
    timed = trials._kind == "symbols" and "rt" in trials._frame
    if (
        response != "evidence"
        and not isinstance(response, OwnEvidence)
        and (response is not None or done in trials._frame or timed)
    ):
        return trials, response
    frame = trials._frame.assign(response=trials._frame[seen])
    return replace(trials, _frame=frame), "evidence"
