"""Write tables so that text stays text."""

import re
from pathlib import Path

import pandas as pd

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.,]*(e[-+]?\d+)?%?$)", re.IGNORECASE)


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
