"""The Numenta column and its Bayesian twin (Kawakami 2025). Use it as `bc.column`."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
