"""Generalized filtering (Friston, Stephan, Li and Daunizeau 2010). Use it as `bc.filtering`."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
