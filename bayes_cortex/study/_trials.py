"""A study's trials: what each subject saw and answered."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import EntryError, InputError
from bayes_cortex.core._steps import as_arrays, leading_shape
from bayes_cortex.core._types import Numbers, Tree
from bayes_cortex.engine._ragged import stacked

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

    Other columns are kept.
    """

    _frame: pd.DataFrame
    _source: str
    _evidence: Tree = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, *, source: str = "trials") -> Trials:
        """Check a DataFrame. Errors name `source`, and the row by its index."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"trials must be a pandas DataFrame, but is {frame!r:.60}")
        if frame.columns.has_duplicates:
            name = frame.columns[frame.columns.duplicated()][0]
            raise InputError(f"{source}: there are two columns named {name!r}")
        trials = cls(frame.copy(), source)
        table = trials._frame
        trials._require("observation")
        if table.empty:
            raise InputError(f"{source}: there are no trials")
        for name in ("subject", "block", "trial"):
            if name in table and table[name].isna().any():
                raise trials._error(int(table[name].isna().argmax()), name, "is empty")
        for name in ("trial", "observation", "response"):
            if name in table:
                values = trials._numbers(name)
                whole = np.array_equal(values, np.round(values)) and abs(values).max() < 2**53
                table[name] = values.astype(np.int64) if whole else values
        for name in ("subject", "block"):
            if name not in table:
                table[name] = 1
        if "trial" not in table:
            table["trial"] = trials._grouped().cumcount().to_numpy() + 1
        repeated = table.duplicated(["subject", "block", "trial"]).to_numpy()
        if repeated.any():
            row = int(repeated.argmax())
            cause = f"repeats trial {table['trial'].iloc[row]} of the same subject and block"
            raise trials._error(row, "trial", cause)
        order = [
            *(name for name in COLUMNS if name in table),
            *table.columns.drop(list(COLUMNS), "ignore"),
        ]
        return cls(table[order], source)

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

        The column `observation` is then only a summary: the sum of a step's first array.

        Args:
            sequences: As in `bc.run_batch`, as is `observed`.
            responses: A row for each sequence, with NaN where there is none.
            subjects: A label for each sequence. The default is one subject.
        """
        together, steps = stacked(sequences, None, observed)
        real = np.ones(steps.shape, bool) if steps.mask is None else np.asarray(steps.mask)
        evidence, (block, trial) = (
            jax.tree.map(lambda x: np.asarray(x)[real], together),
            real.nonzero(),
        )
        first = np.asarray(jax.tree.leaves(evidence)[0], float)
        first = first.reshape(len(first), math.prod(first.shape[1:]))
        seen = ~np.isnan(first).all(axis=1)
        seen &= True if steps.observed is None else np.asarray(steps.observed)[real]
        summary = np.where(seen, np.where(np.isfinite(first), first, 0).sum(axis=1), np.nan)
        columns = {"block": block + 1, "trial": trial + 1, "observation": summary}
        if subjects is not None:
            if np.shape(subjects) != (len(real),):
                raise InputError(f"subjects needs one label for each of {len(real)} sequences")
            columns["subject"] = np.asarray(subjects)[block]
        if responses is not None:
            if [np.shape(row) for row in responses] != [(n,) for n in real.sum(axis=1)]:
                raise InputError("responses needs a row for each sequence, with one for each step")
            columns["response"] = np.concatenate(list(responses))
        return cls.from_frame(pd.DataFrame(columns)).with_evidence(evidence)

    def with_evidence(self, evidence: Tree) -> Trials:
        """Give models `evidence`, with one entry per row, in place of the observation column.

        This carries likelihoods or actions: see `bc.Evidence` and `bc.tasks.urn_evidence`.
        """
        evidence = as_arrays(evidence)
        (rows,) = leading_shape(evidence, 1)
        if rows != len(self):
            raise InputError(f"evidence has {rows} rows, but there are {len(self)} trials")
        return replace(self, _evidence=evidence)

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

    @cached_property
    def _scored_blocks(self) -> Bool[np.ndarray, " blocks"]:
        """Whether each block has a response."""
        return np.bincount(self._places[0], ~np.isnan(self._numbers("response"))) > 0

    def _observations(self) -> tuple[Tree, Numbers]:
        """What models see at each row, and which rows were observed, if not all."""
        column = self._frame["observation"].to_numpy()
        observed = ~np.isnan(column)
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

    def _error(self, row: int, column: str, cause: str) -> InputError:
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
            column = ({"observations": "observation"} | columns).get(error.name, error.name)
            raise self._error(error.position[0], column, error.cause) from None


def as_trials(trials: Any) -> Trials:
    if isinstance(trials, Trials):
        return trials
    if isinstance(trials, str | PathLike):
        raise InputError(f"trials is a file's name; pass bc.read_trials({str(trials)!r})")
    return (
        Trials.from_frame(trials)
        if isinstance(trials, pd.DataFrame)
        else Trials.from_sequences(trials)
    )


def scored(given: Any, response: Any) -> tuple[Trials, Any]:
    """Without responses, each observation counts as one, and its own evidence is scored."""
    trials = as_trials(given)
    if response != "evidence" and (response is not None or "response" in trials._frame):
        return trials, response
    frame = trials._frame.assign(response=trials._frame["observation"])
    return replace(trials, _frame=frame), "evidence"
