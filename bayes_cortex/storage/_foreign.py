"""Tables and priors as plain recipes, which do not depend on how pandas and NumPyro store them."""

import datetime
import inspect
from typing import Any

import numpy as np

from bayes_cortex.core import _limits as limits

_ALIASES = {"base_distribution": "base_dist"}
_UNSAVED = ("self", "validate_args", "domain")


def _numpyro_classes() -> dict[str, Any]:
    import numpyro.distributions as dist

    bases = dist.Distribution, dist.transforms.Transform
    found = vars(dist) | vars(dist.transforms)
    return {name: x for name, x in found.items() if isinstance(x, type) and issubclass(x, bases)}


def recipe(value: Any) -> tuple[str, Any] | None:
    """A name and plain parts from which `build` makes the value again, if there is such a thing."""
    library, name = type(value).__module__.partition(".")[0], type(value).__name__
    if isinstance(value, datetime.date):
        return "date" if name == "date" else "time", value.isoformat()
    if library == "pandas":
        return _table_recipe(value)
    if library != "numpyro" or _numpyro_classes().get(name) is not type(value):
        return None
    signature = inspect.signature(type(value)).parameters
    names = [x for x in signature if x not in (*_UNSAVED, "args", "kwargs")]
    if name == "MultivariateNormal":
        names = ["loc", "scale_tril"]
    if not all(hasattr(value, _ALIASES.get(x, x)) for x in names):
        return None
    return f"numpyro.{name}", {x: getattr(value, _ALIASES.get(x, x)) for x in names}


def _table_recipe(value: Any) -> tuple[str, Any] | None:
    import pandas as pd

    if value is pd.NA:
        return "missing", None
    if isinstance(value, pd.DataFrame):
        return "frame", [value.index, value.columns, [x.array for _, x in value.items()]]
    if isinstance(value, pd.MultiIndex):
        return "levels", [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "index", [value.array, value.name]
    if isinstance(value, pd.Categorical):
        return "categories", [value.codes, value.categories, bool(value.ordered)]
    if not isinstance(value, pd.api.extensions.ExtensionArray):
        return None
    dtype = (
        getattr(value.dtype, "numpy_dtype", None)
        if type(value).__name__.startswith("Numpy")
        else None
    )
    if dtype is not None and dtype.kind in "biuf":
        return "column", [np.asarray(value), dtype.name]
    return "column", [np.asarray(value, object), str(dtype or value.dtype)]


def build(name: str, parts: Any) -> Any:
    if name.startswith("numpyro."):
        return _numpyro_classes()[name.partition(".")[2]](**parts)
    if name == "date":
        return datetime.date.fromisoformat(parts)
    import pandas as pd

    if name == "frame":
        limits.fits(8 * sum(map(len, parts[2])), "its table")
        columns = {
            i: pd.Series(x, dtype=x.dtype if x.dtype != object else object)
            for i, x in enumerate(parts[2])
        }
        return pd.DataFrame(columns).set_axis(parts[0]).set_axis(parts[1], axis=1)
    makers: dict[str, Any] = {
        "missing": lambda: pd.NA,
        "time": lambda: pd.Timestamp(parts),
        "levels": lambda: pd.MultiIndex.from_arrays(parts),
        "index": lambda: pd.Index(parts[0], name=parts[1], tupleize_cols=False),
        "categories": lambda: pd.Categorical.from_codes(*parts),
        "column": lambda: pd.Series(parts[0], dtype=parts[1]),
    }
    return makers[name]()
