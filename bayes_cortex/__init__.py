"""Bayesian inference with models of the cortex, on JAX.

The public API is what this module and its public submodules list in `__all__`, which each takes
from its `__init__.pyi`. Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module as _import

import lazy_loader as _lazy

_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import("importlib.metadata").version("bayes-cortex")
    return _load(name)
