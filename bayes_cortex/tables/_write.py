"""Write results so that a failure leaves nothing half-written, and text stays text."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bayes_cortex.storage._files import keep_mode, nearest_folder, require_ordinary, writing

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.,]*(e[-+]?\d+)?%?$)", re.IGNORECASE)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` once the block has succeeded."""
    with (
        writing(folder),
        tempfile.TemporaryDirectory(prefix=".bayes-cortex-", dir=nearest_folder(folder)) as scratch,
    ):
        yield Path(scratch)
        files = sorted(Path(scratch).iterdir())
        for file in files:
            require_ordinary(folder / file.name)
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            keep_mode(file, folder / file.name)
            os.replace(file, folder / file.name)


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def as_csv(frame: pd.DataFrame, header: bool = True) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    safe = frame.set_axis(range(frame.shape[1]), axis=1)
    for place, column in safe.items():
        if not pd.api.types.is_numeric_dtype(column):
            safe[place] = column.map(_guarded)
    names = list(map(_guarded, frame.columns)) if header else False
    return bytes(safe.to_csv(index=False, header=names, lineterminator="\n").encode())


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    path.write_bytes(as_csv(frame))
