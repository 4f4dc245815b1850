"""The time of `bayes-cortex demo`, with no compilations kept and then with them."""

import tempfile
from pathlib import Path

from benchmarks.measure import Figures, process_seconds


def measure(seed: int) -> Figures:
    line = "-m", "bayes_cortex", "demo", "--seed", str(seed), "--out"
    with tempfile.TemporaryDirectory() as folder:
        first, again = (process_seconds(Path(folder), *line, out) for out in ("first", "again"))
    return {"seconds": first, "seconds_again": again}
