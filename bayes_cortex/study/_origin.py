"""Where a study's trials came from, for `inspect` and the report."""

import glob
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bayes_cortex.study._trials import Trials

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

    def attach(self, trials: Trials) -> Trials:
        """It goes with the table through pandas, but is not saved."""
        trials._frame.attrs[_KEY] = json.dumps(self)
        return trials

    @classmethod
    def of(cls, trials: Trials) -> "Origin":
        """Trials that came from no file have the checksum of their values."""
        if _KEY in trials._frame.attrs and trials._source != "trials":
            return cls(*json.loads(trials._frame.attrs[_KEY]))
        values = pd.util.hash_pandas_object(trials._frame.astype(str), index=False)
        return cls(
            trials._source, 0, len(trials), hashlib.sha256(values.to_numpy()).hexdigest(), {}, []
        )
