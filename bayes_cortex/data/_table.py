"""A tidy table of trials, and how its rows fall into blocks."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import EntryError, InputError
from bayes_cortex.data._columns import KEYS, Columns
from bayes_cortex.data.rules._text import distinct, text_of, without_zeros
from bayes_cortex.data.rules._values import narrowed

Rows = Float[np.ndarray, " rows"]


class Table:
    """Its errors name the `source`, and the row and column at fault."""

    def __init__(self, frame: pd.DataFrame, source: str, columns: Columns) -> None:
        self.frame, self.source, self.columns = frame, source, columns

    @classmethod
    def completed(cls, frame: pd.DataFrame, source: str, columns: Columns) -> "Table":
        """From a frame that is known to be sound, to which any absent keys are added."""
        frame = frame.assign(**{name: 1 for name in KEYS[:2] if name not in frame})
        if "trial" not in frame:
            frame["trial"] = _by_block(frame).cumcount().to_numpy() + 1
        first = [x for x in dict.fromkeys((*KEYS, *columns.learned, columns.done)) if x in frame]
        return cls(frame[[*first, *(x for x in frame if x not in first)]], source, columns)

    @classmethod
    def checked(cls, frame: pd.DataFrame, source: str, columns: Columns) -> "Table":
        """From a frame that has our names and holds values, such as one that we made."""
        table = cls(frame := frame.copy(), source, columns)
        if frame.empty:
            raise InputError(f"{source}: there are no trials")
        for name in KEYS:
            if name in frame:
                table.refuse(frame[name].isna(), name, "is empty")
        for name in ("trial", *columns.measures):
            if name in frame and name not in columns.labels:
                frame[name] = narrowed(table.numbers(name))
        table = cls.completed(frame, source, columns)
        if (repeated := table.frame.duplicated(list(KEYS)).to_numpy()).any():
            number = table.frame["trial"].iloc[repeated.argmax()]
            table.refuse(repeated, "trial", f"repeats trial {number} of the same subject and block")
        return table

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame

    @property
    def subjects(self) -> list[Any]:
        return list(pd.unique(self.frame["subject"]).tolist())

    @cached_property
    def places(self) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """Each row's block, and its step within the block."""
        groups = _by_block(self.frame)
        step = groups["trial"].rank(method="first").to_numpy(int) - 1
        return groups.ngroup().to_numpy(), step

    @cached_property
    def rows(self) -> Int[np.ndarray, "blocks steps"]:
        """The row at each step of each block, and -1 after a block's end."""
        block, step = self.places
        shape = int(block.max()) + 1, int(step.max()) + 1
        what = f"{self.source}: padding {shape[0]} blocks to {shape[1]} trials"
        limits.fits(32 * shape[0] * shape[1], what, "fit the long blocks apart")
        rows = np.full(shape, -1)
        rows[block, step] = np.arange(len(self))
        return rows

    @cached_property
    def padded_rows(self) -> Int[np.ndarray, "blocks steps"]:
        """As `rows`, but after its end a block repeats its first row."""
        return np.where(self.rows < 0, self.rows[:, :1], self.rows)

    @cached_property
    def subject_of_block(self) -> Int[np.ndarray, " blocks"]:
        codes: np.ndarray = pd.factorize(self.frame["subject"])[0]
        return np.take(codes, self.rows[:, 0])

    def before(self, values: Rows) -> Rows:
        """Each row gets the value of the trial before it, and a block's first gets NaN."""
        block, step = self.places
        return np.where(step > 0, values[self.rows[block, step - 1]], np.nan)

    def spelling(self, given: str) -> str:
        """The table's own spelling of a column's name, whatever its case and spaces."""

        def plain(name: object) -> str:
            return re.sub(r"[\s_-]", "", str(name)).lower()

        if given in self:
            return given
        return next((x for x in self.frame if plain(x) == plain(given)), given)

    def require(self, column: str) -> None:
        if column not in self:
            found = ", ".join(repr(name) for name in self.frame.columns)
            raise InputError(f"{self.source}: there is no column {column!r}; it has {found:.300}")

    def numbers(self, column: str) -> Rows:
        """A column as floats, with NaN where it is empty."""
        self.require(column)
        cells = self.frame[column]
        values: Rows = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := ~np.isfinite(values) & cells.notna().to_numpy()).any():
            self.refuse(
                bad, column, f"is {str(cells.iloc[bad.argmax()])!r:.40}, not a finite number"
            )
        return values

    def varied(self, column: str) -> Rows:
        """The same, for a column that must not be constant."""
        values = self.numbers(column)
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(
                f"{self.source}, column {column!r}: it needs two or more different values"
            )
        return values

    def codes(self, column: str) -> tuple[Rows, list[Any]]:
        """Each row's place among the column's labels, with NaN for a gap; and those labels.

        Unless the task lists them, they are sorted, with numbers first. 1, 1.0 and "1" are one.
        """
        self.require(column)
        places, kinds = distinct(self.frame[column])
        if (labels := self.columns.labels.get(column)) is None:
            found = list(kinds)
            if self.columns.holds == "symbols" and column in self.columns.measures:
                shared = (x for x in self.columns.measures if x in self)
                found = [kind for x in shared for kind in distinct(self.frame[x])[1]]
            named = {_word(kind): kind for kind in reversed(found) if _word(kind)}
            labels = [named[word] for word in sorted(named, key=_by_value)]
        order = {"": np.nan} | {_word(label): place for place, label in enumerate(labels)}
        codes = np.array([order.get(_word(kind), -1) for kind in kinds], float)[places]
        self.refuse(codes < 0, column, f"is not one of the labels {list(labels)!s:.100}")
        return codes, list(labels)

    def labels(self, column: str) -> list[Any] | None:
        """What the codes of one of the task's columns stand for, if it holds labels."""
        if column not in self.columns.labels:
            return None
        if column in self:
            return self.codes(column)[1]
        if self.columns.holds == "symbols":
            return self.codes(self.columns.seen)[1]
        listed = self.columns.labels[column]
        return None if listed is None else list(listed)

    def values(self, column: str) -> Rows:
        """A column's numbers, or its labels' codes, with NaN where it is empty."""
        return self.codes(column)[0] if column in self.columns.labels else self.numbers(column)

    def cells(self, column: str, values: Rows) -> Any:
        """Undo `values`, where there are no gaps."""
        labels = self.labels(column)
        return values if labels is None else [labels[code] for code in values.astype(int)]

    def error(self, row: int | np.integer, column: str, cause: str) -> InputError:
        label = self.frame.index[row]
        return InputError(f"{self.source}, row {label}, column {column!r}: the value {cause}")

    def refuse(self, bad: Any, column: str, cause: str) -> None:
        """Raise an error for the first row that is `bad`, if there is one."""
        if np.any(bad):
            raise self.error(np.argmax(bad), column, cause)

    @contextmanager
    def naming_rows(self, **columns: str) -> Iterator[None]:
        """Reword an error about an array with one entry per row. Keywords map names to columns."""
        try:
            yield
        except EntryError as error:
            if not error.position:
                raise
            column = ({"observations": self.columns.seen} | columns).get(error.name, error.name)
            raise self.error(error.position[0], column, error.cause) from None


def _by_block(frame: pd.DataFrame) -> Any:
    return frame.groupby(["subject", "block"], sort=False, observed=True)


def _word(label: Any) -> str:
    return without_zeros(text_of(label))


def _by_value(word: str) -> tuple[float, str]:
    return float(word) if re.fullmatch(r"[-+]?\d+(\.\d+)?", word) else math.inf, word
