"""Formats whose cells have types, each read by its own library."""

import io
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError
from bayes_cortex.data._encoding import encoding_of
from bayes_cortex.data._format import Format
from bayes_cortex.data.rules._keys import could_be
from bayes_cortex.data.rules._text import each, text_of


def _json(file: Format, data: bytes) -> pd.DataFrame:
    """A list of records, as jsPsych writes; several such lists or records; or a list of columns."""
    text, decoder, records = data.decode(encoding_of(file)).strip(), json.JSONDecoder(), []
    at, count, owners = 0, 0, list[int]()
    while at < len(text):
        found, at = decoder.raw_decode(text, at)
        while text[at : at + 1].isspace():
            at += 1
        lists = (
            [x for x in found.values() if isinstance(x, list)] if isinstance(found, dict) else []
        )
        if tables := [x for x in lists if x and isinstance(x[0], dict)]:
            if len(tables) > 1:
                raise file.error("holds several lists of records; save the trials alone")
            shared = {key: x for key, x in found.items() if not isinstance(x, list | dict)}
            found = [shared | row for row in tables[0]]
        elif lists and len(lists) == len(found):
            found = pd.DataFrame(found).to_dict("records")
        count += isinstance(found, list)
        records += found if isinstance(found, list) else [found]
        owners += [count] * (len(records) - len(owners))
    if not any(records) or not all(isinstance(x, dict) for x in records):
        raise file.error("needs a list of records, with one for each row")
    table = pd.DataFrame(records, dtype=object)
    if count < 2 or "list" in table:
        return table
    settled = "list" in file.columns.values() or file.columns.keys() & {"subject", "block"}
    if not settled and not any(could_be("subject", x) for x in table):
        raise file.error(
            f"holds {count} lists; if each is a person's, pass "
            "`columns={'subject': 'list'}`; if each is a block, `columns={'block': 'list'}`; "
            "and if all are one session, `columns={'block': None}`"
        )
    return table.assign(list=owners)


def _parquet(file: Format, data: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(io.BytesIO(data))
    size = about.num_rows * about.num_columns * 2  # As text, a cell takes that at least.
    limits.within("file_mb", size / 1e6, f"{file.path}: unpacking it")
    frame = pd.read_parquet(io.BytesIO(data))
    return frame.reset_index(drop=not any(frame.index.names))


def _spss(file: Format, data: bytes) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:  # Its library wants a path.
        path = file.path if file.data is None and file.path.suffix.lower() != ".gz" else None
        if path is None:
            (path := Path(folder) / "table.sav").write_bytes(data)
        return pd.read_spss(path, convert_categoricals=False)


def _matlab(file: Format, data: bytes) -> pd.DataFrame:
    """Vectors of one length, or one struct of them, or one array of structs."""
    from scipy.io import loadmat

    found: Any = loadmat(io.BytesIO(data), simplify_cells=True)
    found = {name: x for name, x in found.items() if not name.startswith("__")}
    structs = [x for x in found.values() if isinstance(x, dict | list)]
    if len(structs) == 1 and isinstance(found := structs[0], list):
        return pd.DataFrame(found).map(lambda x: x if np.size(x) else np.nan)
    vectors = {name: x for name, x in found.items() if np.ndim(x) == 1 and len(x)}
    if len(structs) > 1 or len({len(x) for x in vectors.values()}) != 1 or "None" in found:
        raise file.error(
            f"holds {list(found)!s:.200}, but needs vectors of one length, or one struct of them; "
            "save a MATLAB table with writetable"
        )
    if wider := [name for name, x in found.items() if np.ndim(x) > 1]:
        file.warn("left out the variables that are not vectors", ", ".join(wider))
    return pd.DataFrame({name: x for name, x in found.items() if name in vectors or not np.ndim(x)})


READERS: dict[str, Callable[[Format, bytes], pd.DataFrame]] = {
    ".json": _json,
    ".jsonl": _json,
    ".parquet": _parquet,
    ".sav": _spss,
    ".dta": lambda file, data: pd.read_stata(io.BytesIO(data), convert_categoricals=False),
    ".mat": _matlab,
}


def typed_table(file: Format) -> pd.DataFrame:
    """Fractions stay numbers, and all else becomes text, as in a CSV. Rows count from 1."""
    with file.open() as stream:
        data = stream.read()
    try:
        frame = READERS[file.suffix](file, data)
    except InputError:
        raise
    except ImportError:
        raise file.error("needs a further library: pip install 'bayes-cortex[formats]'") from None
    except Exception as error:  # Each library has errors of its own.
        raise file.error(f"is not a whole {file.suffix} file ({error!s:.150})") from None
    if frame.columns.empty:
        raise file.error("has no columns")
    frame = frame.set_axis(range(1, len(frame) + 1)).rename(columns=text_of).infer_objects()
    return pd.concat([_cells(column) for _, column in frame.items()], axis=1)


def _cells(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f" and (column % 1 > 0).any():
        # A float32 stands for its shortest decimal.
        return (column.astype(str) if column.dtype.itemsize < 8 else column).astype(float)
    return each(text_of, column)
