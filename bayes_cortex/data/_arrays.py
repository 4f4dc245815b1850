"""Batches in .npy and .npz files, read a part at a time. Pickles are never loaded."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # A damaged file can fail in NumPy's parser, in zipfile or in zlib.
        raise InputError(f"{path}: cannot be read as a NumPy file ({error!s:.100})") from None


class Member:
    """An array [sequences, steps, ...] in an open file. One with a single axis is one sequence."""

    def __init__(self, path: Path, name: str, file: IO[bytes], size: int) -> None:
        formats = np.lib.format
        first = formats.read_magic(file) == (1, 0)
        shape, fortran, self._dtype = (
            formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        )(file)
        self._path, self._file, self._start = path, file, file.tell()
        self.shape = (1, *shape) if len(shape) == 1 else shape
        if self._dtype.kind not in "biuf" or not shape or min(shape) < 1:
            raise InputError(
                f"{name} must hold numbers [sequences, steps, ...], not {self._dtype} {shape}"
            )
        if self._start + math.prod(shape) * self._dtype.itemsize > size:
            raise InputError(f"it is truncated: {name} claims the shape {shape}")
        self._whole = None
        if fortran:
            limits.fits(size, f"{name}, which is in Fortran order,", "save it in C order")
            self._whole = self._values(0, math.prod(shape)).reshape(self.shape, order="F")

    def _values(self, first: int, count: int) -> np.ndarray:
        self._file.seek(self._start + first * self._dtype.itemsize)
        found = np.frombuffer(self._file.read(count * self._dtype.itemsize), self._dtype, count)
        return found.astype(self._dtype.newbyteorder("="))

    def read(self, rows: range, steps: range) -> np.ndarray:
        """Whole sequences, or part of one."""
        if self._whole is not None:
            return self._whole[rows.start : rows.stop, steps.start : steps.stop]
        shape, each = (len(rows), len(steps), *self.shape[2:]), math.prod(self.shape[2:])
        with _reading(self._path):
            limits.fits(math.prod(shape) * self._dtype.itemsize, "one chunk")
            first = (rows.start * self.shape[1] + steps.start) * each
            return self._values(first, math.prod(shape)).reshape(shape)


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Member]]:
    """The arrays by name. A lone unnamed one is "observations"."""
    with ExitStack() as files:
        with _reading(path):
            opened: dict[str, Any] = {}
            if path.suffix.lower() == ".npy":
                opened["observations"] = files.enter_context(path.open("rb")), path.stat().st_size
            else:
                archive = files.enter_context(zipfile.ZipFile(path))
                for entry in archive.infolist():
                    name = entry.filename.removesuffix(".npy").replace("arr_0", "observations")
                    opened[name] = files.enter_context(archive.open(entry)), entry.file_size
            members = {name: Member(path, name, *source) for name, source in opened.items()}
            if len({member.shape[:2] for member in members.values()}) != 1:
                shapes = {name: member.shape for name, member in members.items()}
                raise InputError(f"its arrays must share [sequences, steps], but are {shapes}")
        yield members
