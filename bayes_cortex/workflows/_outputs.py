"""Claim a command's outputs, so that it replaces only what it wrote or was told to replace."""

import hashlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import filelock

from bayes_cortex.core._checks import InputError
from bayes_cortex.data._format import Format
from bayes_cortex.data._members import paths_of, would_read
from bayes_cortex.data._origin import short_name
from bayes_cortex.data._warnings import public_text
from bayes_cortex.storage._files import (
    keep_mode,
    replacing,
    require_format,
    require_writable,
    writing,
)


def shareable(given: str | os.PathLike[str] | Warning) -> str:
    """A path or a warning, in a form that is safe to share with results.

    A path from outside the working folder keeps only its last name. A warning loses the names of
    files that were left out, and is empty if it is meant for programmers.
    """
    return public_text(given) or "" if isinstance(given, Warning) else short_name(os.fspath(given))


def require_apart(
    outputs: list[Path], study: Path | None, others: Iterable[Path] = ()
) -> list[Path]:
    """Return the study's files and the `others` that are read. No output may be among them."""
    inputs = list(others)
    if study is not None:
        if inside := [x for x in outputs if would_read(Format(study), x)]:
            raise InputError(f"{inside[0]}: lies inside the study {study}; write it elsewhere")
        inputs += paths_of(Format(study))
    existing = list(filter(os.path.exists, outputs))
    if both := [x for x in inputs if os.path.exists(x) and any(map(x.samefile, existing))]:
        raise InputError(f"{both[0]}: the output would overwrite this input; choose another name")
    return inputs


@contextmanager
def _locked(output: Path, file: Path) -> Iterator[None]:
    """Hold the lock `file`. It is removed afterwards, with any folder that was made only for it."""
    made = [x for x in file.parents if not x.exists()]
    lock = filelock.FileLock(file, blocking=False)
    with writing(output):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{output}: another command is writing it; wait for that, or choose another name"
            ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            file.unlink()
        lock.release()
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


@contextmanager
def claimed(path: Path, *suffixes: str) -> Iterator[None]:
    """Hold a file that the user named, and that is to have the format of the first suffix."""
    require_writable(path)
    require_format(path, *suffixes)
    target = path.resolve()
    name = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]
    with _locked(path, target.with_name(f".bayes-cortex-{name}.lock")):
        yield


def _checksum_line(file: Path) -> bytes:
    with file.open("rb") as data:
        digest = hashlib.file_digest(data, "sha256").hexdigest()
    return os.fsencode(f"{digest}  {file.name}\n")


class Results(NamedTuple):
    """One command's files in a folder. They are known by a list in the format of `sha256sum`."""

    folder: Path
    command: str

    @property
    def _list(self) -> Path:
        return self.folder / f".bayes-cortex-{self.command}.sha256"

    def _unchanged(self) -> dict[str, bytes]:
        """The files that are as this command left them, with their lines in the list."""
        if not self._list.is_file():
            return {}
        lines = self._list.read_bytes().splitlines(keepends=True)
        names = {os.fsdecode(line.rstrip().partition(b"  ")[2]) for line in lines}
        files = (x for x in self.folder.iterdir() if x.name in names)
        found = {x.name: _checksum_line(x) for x in files if x.is_file() and not x.is_symlink()}
        return {name: line for name, line in found.items() if line in lines}

    def require_room(self, names: Iterable[str]) -> None:
        """Refuse to go on if writing any of these would replace someone's own work."""
        with writing(self.folder):
            ours = self._unchanged()
            theirs = [x for x in names if x not in ours and os.path.lexists(self.folder / x)]
        if theirs:
            raise InputError(
                f"{self.folder}: results would replace {', '.join(theirs)}, which {self.command} "
                "did not write or which changed since; move that away, or choose another `out=`"
            )

    @contextmanager
    def claimed(self, names: list[str]) -> Iterator[None]:
        """Hold the folder, once it is known that files of these names can be written there."""
        require_writable(self._list)
        if not self.folder.is_dir():
            require_format(self.folder)
        with _locked(self.folder, self.folder.resolve() / ".bayes-cortex.lock"):
            self.require_room(names)
            for name in names:
                require_writable(self.folder / name)
            yield

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a scratch folder. If the block succeeds, its files replace the earlier results."""
        with (
            writing(self.folder),
            tempfile.TemporaryDirectory(prefix=".bayes-cortex-", dir=self.folder) as scratch,
        ):
            yield Path(scratch)
            new = {file.name: _checksum_line(file) for file in sorted(Path(scratch).iterdir())}
            self.require_room(new)
            old = self._unchanged()
            self._record([*old.values(), *new.values()])  # After a kill, either may be there.
            for name in old.keys() - new.keys():
                (self.folder / name).unlink()
            for name in new:
                keep_mode(Path(scratch, name), self.folder / name)
                Path(scratch, name).replace(self.folder / name)
            self._record(new.values())

    def write(self, contents: dict[str, bytes]) -> None:
        with self.staged() as scratch:
            for name, data in contents.items():
                (scratch / name).write_bytes(data)

    def _record(self, lines: Iterable[bytes]) -> None:
        with replacing(self._list) as scratch:
            scratch.write_bytes(b"".join(lines))
