"""Sequence memory, predictive bias and the predictive-coding CLA. Use it as `bc.sequence`."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
