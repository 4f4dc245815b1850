"""The field's standard learners, to compare against. Use it as `bc.rivals`."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
