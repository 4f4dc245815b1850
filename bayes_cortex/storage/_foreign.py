"""Tables and priors as plain recipes, which do not depend on how pandas and NumPyro store them."""

import datetime
import inspect
from typing import Any

import jax
import numpy as np

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError

# Arguments that NumPyro keeps under another name.
_ALIASES = {"base_distribution": "base_dist", "transform": "_inv", "mask": "_mask"}
_UNSAVED = ("self", "validate_args", "args", "kwargs")
_ONE_FORM = {"MultivariateNormal": ["loc", "scale_tril"]}


def _numpyro_things() -> dict[str, Any]:
    """Its classes of distributions, transforms and constraints, and its ready-made constraints."""
    import numpyro.distributions as dist

    limit, transforms = dist.constraints.Constraint, dist.transforms
    bases = dist.Distribution, transforms.Transform, limit
    found = (
        vars(dist)
        | vars(transforms)
        | {f"constraints.{name}": x for name, x in vars(dist.constraints).items() if name[0] != "_"}
    )
    return {
        name: x
        for name, x in found.items()
        if (isinstance(x, type) and issubclass(x, bases)) or isinstance(x, limit)
    }


def recipe(value: Any) -> tuple[str, Any] | None:
    """A name and plain parts from which `build` makes the value again, if there is such a thing."""
    library, name = type(value).__module__.partition(".")[0], type(value).__name__
    if isinstance(value, datetime.date):
        return "date" if name == "date" else "time", value.isoformat()
    if library == "pandas":
        return _table_recipe(value)
    return _numpyro_recipe(value) if library == "numpyro" else None


def _numpyro_recipe(value: Any) -> tuple[str, Any]:
    things, kind = _numpyro_things(), type(value)
    for name in (name for name, x in things.items() if x is value):
        return f"numpyro.{name}", None
    names = [name for name, x in things.items() if x is kind]
    arguments = _ONE_FORM.get(kind.__name__, inspect.signature(kind.__init__).parameters)
    places = {
        x: _ALIASES[x] if x in _ALIASES and hasattr(value, _ALIASES[x]) else x
        for x in arguments
        if x not in _UNSAVED
    }
    try:
        parts = {x: getattr(value, place) for x, place in places.items()}
        name = f"numpyro.{min(names, key=lambda x: (x != kind.__name__, x.startswith('_')))}"
        same = _same(build(name, parts), value)
    except (AttributeError, TypeError, ValueError, AssertionError, NotImplementedError):
        same = False
    if not same:
        raise InputError(f"NumPyro's {kind.__name__} cannot be saved exactly; choose another prior")
    return name, parts


def _same(first: Any, second: Any) -> bool:
    """Two distributions are compared by their density where the second has mass."""
    if not hasattr(first, "log_prob"):
        pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
        return all(np.array_equal(*pair) for pair in pairs)
    try:
        values = second.sample(jax.random.key(0), (4,))
    except NotImplementedError:
        return bool(first.shape() == second.shape())
    return bool(np.allclose(first.log_prob(values), second.log_prob(values), 1e-4, 1e-4, True))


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
        found = _numpyro_things()[name.partition(".")[2]]
        return found if parts is None else found(**parts)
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
