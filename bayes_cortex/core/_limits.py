"""Limits on sizes, which turn a slip of the keyboard into a quick refusal."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType

import jax

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Tree

_DEFAULTS = {
    "file_mb": 500.0,
    "states": 1e7,
    "depth": 100.0,
    "memory_gb": 16.0,
    "count": 1e5,
    "points": 2000.0,
    "starts": 1000.0,
}
_RAISED: ContextVar[Mapping[str, float]] = ContextVar("limits", default=MappingProxyType({}))


@contextmanager
def limits(**values: float) -> Iterator[None]:
    """Change limits within a `with` block. The variable BAYES_CORTEX_MAX_<NAME> also sets one.

    Args:
        **values: `file_mb`, of a table that is read whole (500); `states`, of a world (10 million);
            `depth`, of a tree (100); `memory_gb`, of a model, a run's results or a saved file (16);
            and in `bc.workflows` and on the command line `count`, of grid points, warm-up steps or
            draws (100,000); `points`, of a grid that is fitted and is finer than the noise needs
            (2,000); and `starts`, of the optimiser (1,000).
    """
    for name, value in values.items():
        checks.one_of("a limit's name", name, *_DEFAULTS)
        checks.require(name, value, checks.numeric(name, value) > 0, "must be above 0")
    token = _RAISED.set({**_RAISED.get(), **values})
    try:
        yield
    finally:
        _RAISED.reset(token)


def within(name: str, amount: float, what: str, remedy: str = "") -> None:
    variable = f"BAYES_CORTEX_MAX_{name.upper()}"
    given = _RAISED.get().get(name, os.environ.get(variable) or _DEFAULTS[name])
    try:
        limit = float(given)
    except ValueError:
        raise checks.InputError(f"{variable} is {given!r}, but must be a number") from None
    if not amount <= limit:
        raise checks.InputError(
            f"{what} needs {name}={amount:.3g}, above the limit of {limit:g}; "
            f"{remedy and remedy + ', or '}raise it with bc.limits({name}=...) or {variable}"
        )


def fits(size: float, what: str, remedy: str = "") -> None:
    """Refuse to go on with something that would take `size` bytes."""
    within("memory_gb", min(size, 1e300) / 1e9, what, remedy)


def bytes_of(tree: Tree) -> int:
    """Of arrays, or of their outlines. An axis of symbolic size counts as 1."""
    return sum(
        math.prod(n for n in leaf.shape if isinstance(n, int)) * leaf.dtype.itemsize
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "shape")
    )
