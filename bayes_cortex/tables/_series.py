"""Read a stream of numbers from a file."""

from pathlib import Path

import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.tables._read import read_table


def read_series(path: Path) -> pd.DataFrame:
    """Return the file's rows, oldest first, with numbers or NaN in the column `value`."""
    table = read_table(path, "value")
    if list(table.columns).count("value") > 1:
        raise InputError(f"{path}: there are two columns named 'value'")
    if table.empty:
        raise InputError(f"{path}: there are no rows below the header")
    numbers = pd.to_numeric(table["value"], errors="coerce")
    for row in table.index[table["value"].notna() & ~(numbers.abs() <= 1e38)][:1]:
        cause = f"{str(table['value'][row])!r} is not a number within 1e38 of 0"
        raise InputError(f"{path}, row {row}, column 'value': {cause}")
    for name in (name for name in table if name.lower() == "timestamp"):
        times = table[name]
        if not pd.api.types.is_numeric_dtype(times):
            dated = times.astype(str).str.contains(r"\d", na=False) & times.notna()
            for row in table.index[~dated & dated.any()][:1]:
                cause = "there is no time here; remove rows that are not measurements"
                raise InputError(f"{path}, row {row}, column {name!r}: {cause}")
            times = pd.to_datetime(times, format="ISO8601", errors="coerce", utc=True)
        if times.nunique() > 1 and times.is_monotonic_decreasing:
            raise InputError(
                f"{path}, column {name!r}: the newest row is first; put the oldest first"
            )
    return table.assign(value=numbers)
