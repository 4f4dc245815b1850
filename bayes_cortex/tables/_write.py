"""Write results so that a failure leaves nothing half-written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bayes_cortex.core._checks import InputError


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` once the block has succeeded."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, but a folder is needed there")
    try:
        with tempfile.TemporaryDirectory(prefix=".bayes-cortex-", dir=nearest) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir())
            for target in (folder / file.name for file in files):
                if target.exists() and not target.is_file():
                    raise InputError(f"{target}: exists, and is not an ordinary file")
            folder.mkdir(parents=True, exist_ok=True)
            for file in files:
                os.replace(file, folder / file.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from None


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    frame.to_csv(path, index=False, lineterminator="\n")
