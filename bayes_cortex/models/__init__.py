"""The model families, the parts that they share, and their rivals. Each loads on first use."""

import pkgutil

import lazy_loader

_FAMILIES = [x.name for x in pkgutil.iter_modules(__path__) if x.ispkg]
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, _FAMILIES)
