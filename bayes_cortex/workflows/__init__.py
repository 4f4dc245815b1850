"""Whole jobs on a study's files, with models by name. Each command of `bayes-cortex` is one.

They replace no file that they were not told to, and refuse an option that would change nothing.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
