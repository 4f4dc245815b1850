"""The options that settle what a table leaves open."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.data._columns import KEYS, Columns
from bayes_cortex.data.rules._text import plain, text_of

_CODED = ("observation", "response", "choice", "outcome", "rt", "value")


class ReadWarning(UserWarning):
    """A table was read, but with a guess or an omission that its owner should know of."""


class OtherTaskError(checks.InputError):
    """A table that does not suit the task it was read for, and may suit `task`."""

    def __init__(self, message: str, task: str = "") -> None:
        super().__init__(message)
        self.task = task


def argument(name: str, value: object) -> str:
    """An argument of `read_trials` as a message gives it, ready to be pasted."""
    return f"`{name}={value!r}`"


def column_argument(ours: str, theirs: object = "NAME") -> str:
    return argument("columns", {ours: theirs})


def names_argument(message: str) -> bool:
    return bool(re.search(r"`\w+=.*`", message))


def texts(given: Any) -> tuple[str, ...]:
    """One value or several, as text."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(text_of, given if several else [given]))


def in_brief(labels: Sequence[object] | pd.Index, most: int = 5) -> str:
    listed = ", ".join(map(str, labels[:most]))
    return f"{listed} and {len(labels) - most} more" if len(labels) > most else listed


def rows_in_brief(rows: pd.Index) -> str:
    return f"row {in_brief(rows)}"


@dataclass(frozen=True)
class Rules:
    """See `read_trials`.

    Attributes:
        source: What errors call the table.
        schema: The task's columns.
        judge_responses: False where responses are not used, or are for a user's own `Response`.
        notes: Gathers what was guessed or left out, with or without a warning.
    """

    source: Any
    schema: Columns = field(default_factory=lambda: Columns(holds=None))
    columns: Mapping[str, Any] = field(default_factory=dict)
    decimal: str | None = None
    one: Any = ()
    scale: float | None = None
    duplicates: str | None = None
    missing: Any = ()
    where: Mapping[str, Any] = field(default_factory=dict)
    judge_responses: bool = True
    notes: list[str] = field(default_factory=list, compare=False)

    def __post_init__(self) -> None:
        checks.one_of("decimal", self.decimal, None, ".", ",")
        checks.one_of("duplicates", self.duplicates, None, "first", "last", "keep", "merge")
        if self.scale is not None:
            scale = checks.numeric("scale", self.scale)
            checks.require_shape("scale", scale, (), "one number")
            checks.require("scale", scale, 0 < scale < float("inf"), "must be finite and above 0")
        for name, like in ("columns", {"response": "slider"}), ("where", {"phase": "test"}):
            if not isinstance(getattr(self, name), Mapping):
                raise checks.InputError(f"{name} must be like {like}: {getattr(self, name)!r}")
        for name in ("one", "missing"):
            given = getattr(self, name)
            if isinstance(given, Mapping):
                given = [f"{column}={x}" for column in given for x in texts(given[column])]
            object.__setattr__(self, name, () if given is None else texts(given))
        if self.one and not (self.schema.may_be_binary or self.schema.chooses):
            raise checks.InputError("this task has no `one=`: it keeps values as they are")
        if self.scale not in (None, 1) and self.schema.done in self.labelled:
            raise checks.InputError("this task has no `scale=`: its responses are labels")

    @property
    def measures(self) -> tuple[str, ...]:
        return self.schema.measures

    @property
    def labelled(self) -> tuple[str, ...]:
        """The measures that hold labels, not numbers."""
        return tuple(self.schema.labels)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.measures, *KEYS, "rt", *self.inputs)))

    @property
    def inputs(self) -> tuple[str, ...]:
        """The task's columns that are neither seen nor done."""
        return (*self.schema.covariates, *self.schema.schedule)

    @property
    def has_usual_names(self) -> bool:
        """Whether another of our tasks could read the same columns."""
        return self.measures == Columns().measures

    def codes(self, name: str, column: str | None) -> list[str]:
        """Those of `one` or `missing` that are given as COLUMN=CODE; or with None, the others.

        A column goes by our name for it, or by the table's.
        """
        owners = {plain(theirs): ours for ours, theirs in self.columns.items() if theirs}
        owners = {plain(x): x for x in _CODED} | owners | {plain(x): x for x in self.measures}
        found = []
        for text in getattr(self, name):
            owner, equals, rest = text.partition("=")
            is_pair = equals and plain(owner) in owners
            if column == (owners[plain(owner)] if is_pair else None):
                found.append((rest if is_pair else text).strip())
        return found

    def error(
        self, cause: str, row: object = None, column: str | None = None, suits: str | None = None
    ) -> checks.InputError:
        """`suits` names another task that may take the table as it is."""
        place = [str(self.source)]
        if row is not None:
            place.append(f"row {row}")
        if column is not None:
            place.append(f"column {column!r}")
        message = f"{', '.join(place)}: {cause}"
        return OtherTaskError(message, suits) if suits else checks.InputError(message)

    def gap_argument(self, name: str, value: float | str) -> str:
        """The argument which says that `value` marks a gap in the column `name`."""
        text = text_of(value)
        given = int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,15}", text) else value
        return argument("missing", given if name in self.schema.responses else {name: given})

    def warn(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}")
        warnings.warn(f"{self.source}: {text}", ReadWarning, stacklevel=2)
