"""The options that settle what a file leaves open."""

from dataclasses import dataclass
from pathlib import Path

from bayes_cortex.core import _checks as checks
from bayes_cortex.study.rules._options import Rules


@dataclass(frozen=True)
class Format(Rules):
    """The rules of any table, and those of a file. `dates` is "day-first" or "month-first"."""

    encoding: str | None = None
    sheet: str | None = None
    dates: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("dates", self.dates, None, "day-first", "month-first")

    @property
    def path(self) -> Path:
        return Path(self.source)
