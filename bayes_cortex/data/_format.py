"""A file, and the options that settle what it leaves open."""

import gzip
import io
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from bayes_cortex.core import _checks as checks
from bayes_cortex.data._origin import short_name
from bayes_cortex.data.rules._options import ReadWarning, Rules


@dataclass(frozen=True)
class Format(Rules):
    """The rules of any table, and those of a file.

    Attributes:
        dates: "day-first" or "month-first".
        data: The bytes of a member of an archive, which is never written out.
        member: The file's name within a study of several, after the study's own.
        unused: Gathers the names of what was passed over, which no result may hold.
    """

    encoding: str | None = None
    sheet: str | None = None
    dates: str | None = None
    data: bytes | None = field(default=None, repr=False)
    member: str = ""
    unused: list[str] = field(default_factory=list, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("dates", self.dates, None, "day-first", "month-first")

    @property
    def path(self) -> Path:
        return Path(self.source)

    @property
    def name(self) -> str:
        """What warnings and results call it."""
        return self.member or short_name(self.path)

    def warn(self, text: str, unused: str = "") -> None:
        """`unused` names what is left out. Only the terminal shows that name."""
        self.notes.append(public := f"{self.name}: {text}")
        warning = ReadWarning(f"{public} ({unused})" if unused else public)
        vars(warning)["public"] = public
        if unused:
            self.unused.append(unused)
        warnings.warn(warning, stacklevel=2)

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @contextmanager
    def open(self, unpacked: bool = True) -> Iterator[IO[bytes]]:
        """The file's bytes, or if it is gzipped, those that it holds."""
        if self.data is None and self.path.exists() and not self.path.is_file():
            raise self.error("is not an ordinary file")
        try:
            with self.path.open("rb") if self.data is None else io.BytesIO(self.data) as file:
                packed = unpacked and file.read(2) == b"\x1f\x8b"
                file.seek(0)
                inner: Any = gzip.GzipFile(fileobj=file) if packed else file
                yield inner
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise self.error(f"is not a whole gzip file ({error})") from None
        except OSError as error:
            raise self.error(f"cannot be read: {error.strerror or error}") from None
