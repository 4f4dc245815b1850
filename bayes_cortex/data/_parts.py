"""Write a long table part by part, so that a run which is cut off can resume."""

import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.data._write import as_csv
from bayes_cortex.engine._progress import progress
from bayes_cortex.storage._files import (
    computing,
    keep_mode,
    replacing,
    require_ordinary,
    start_like,
    writing,
)
from bayes_cortex.storage._saved import load, save

_SECONDS_BETWEEN_SAVES = 2.0


class Job(NamedTuple):
    """`parts(done, carry)` skips `done` parts, and yields the others, each with its carry."""

    count: int  # type: ignore[assignment]
    parts: Callable[[int, Any], Iterator[tuple[pd.DataFrame, Any]]]


def partial_of(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


def _crc(path: Path, size: int) -> int | None:
    """Of a file's first bytes, if it has as many."""
    if not path.is_file() or path.stat().st_size < size:
        return None
    crc = 0
    with path.open("rb") as file:
        for start in range(0, size, 2**20):
            crc = zlib.crc32(file.read(min(2**20, size - start)), crc)
    return crc


def write_parts(job: Job, out: Path, checkpoint: Path | None, work: str) -> int:
    """Return the number of rows. `work` names the input and options, for the checkpoint."""
    start = {"work": work, "done": 0, "rows": 0, "bytes": 0, "crc": 0, "carry": None}
    if checkpoint is None:
        with replacing(out) as scratch:
            return _append(job, scratch, start, None)
    partial, resumes = partial_of(out), False
    if checkpoint.exists():
        saved = load(checkpoint)
        if not isinstance(saved, dict) or saved.get("work") != work:
            raise InputError(
                f"{checkpoint}: is not a checkpoint of this run; remove it, or name another"
            )
        if not partial.is_symlink() and _crc(partial, saved["bytes"]) == saved["crc"]:
            start, resumes = saved, True
    # A user's own model may take its numbers from anywhere, so it must give the same rows again.
    if start["done"] and _first_crc(job) != start["first"]:
        raise InputError(
            f"{checkpoint}: the model gives other rows than it gave before; to start afresh, "
            f"remove this file and {partial}"
        )
    if os.path.lexists(partial) and not resumes:
        raise InputError(
            f"{partial}: does not hold the rows that {checkpoint} records; move it away, or "
            "choose another name for the output"
        )
    with writing(out):
        require_ordinary(out)
        out.parent.mkdir(parents=True, exist_ok=True)
        save(checkpoint, start)
        start_like(partial, out)
        rows = _append(job, partial, start, checkpoint)
        keep_mode(partial, out)
        shutil.move(partial, out.resolve())
        checkpoint.unlink()
    return rows


def _first_crc(job: Job) -> int:
    with computing():
        return zlib.crc32(as_csv(next(job.parts(0, None))[0]))


def _computed(job: Job, mark: dict[str, Any]) -> Iterator[tuple[pd.DataFrame, Any]]:
    with computing():
        yield from job.parts(mark["done"], mark["carry"])


def _append(job: Job, path: Path, mark: dict[str, Any], checkpoint: Path | None) -> int:
    saved = -_SECONDS_BETWEEN_SAVES
    with path.open("ab") as file, progress("Running", job.count) as advance:
        file.truncate(mark["bytes"])
        advance(mark["done"])
        for table, carry in _computed(job, mark):
            data = as_csv(table, header=not mark["done"])
            mark.update(bytes=mark["bytes"] + file.write(data), crc=zlib.crc32(data, mark["crc"]))
            mark.setdefault("first", mark["crc"])
            mark.update(done=mark["done"] + 1, rows=mark["rows"] + len(table), carry=carry)
            if checkpoint and time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                file.flush()
                os.fsync(file.fileno())
                save(checkpoint, mark)
                saved = time.monotonic()
            advance(1)
        file.flush()
        os.fsync(file.fileno())
    return int(mark["rows"])
