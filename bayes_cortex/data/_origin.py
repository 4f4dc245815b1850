"""Where a study's trials came from, for `inspect` and the report."""

import glob
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bayes_cortex.data._table import Table

_KEY = "bayes_cortex.origin"


def short_name(given: str | Path) -> str:
    """A path as results show it. One from outside the working folder keeps only its last name.

    A pattern keeps the name of the folder that it searches.
    """
    path = Path(given)
    if not path.anchor and ".." not in path.parts:
        return str(given)
    wild = [at for at, part in enumerate(path.parts) if glob.escape(part) != part]
    if not wild or path.exists():
        return path.name
    return str(Path(*path.parts[max(wild[0] - 1, 1) :]))


class Origin(NamedTuple):
    """`columns` has the source's name for each of ours. `notes` list guesses and omissions."""

    source: str
    files: int
    rows: int
    sha256: str
    columns: dict[str, str]
    notes: list[str]

    def attach(self, table: Table) -> Table:
        """It goes with the table through pandas, but is not saved."""
        table.frame.attrs[_KEY] = json.dumps(self)
        return table

    @classmethod
    def of(cls, table: Table) -> "Origin":
        """Trials that came from no file have the checksum of their values."""
        if _KEY in table.frame.attrs and table.source != "trials":
            return cls(*json.loads(table.frame.attrs[_KEY]))
        values = pd.util.hash_pandas_object(table.frame.astype(str), index=False)
        return cls(
            table.source, 0, len(table), hashlib.sha256(values.to_numpy()).hexdigest(), {}, []
        )
