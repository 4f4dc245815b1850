"""One figure per function. Each takes `ax=`, and returns the axes that it drew on."""

from bayes_cortex.plot._audit import audit, beliefs, calibration
from bayes_cortex.plot._fits import comparison, parameter, responses
from bayes_cortex.plot._hierarchy import microcircuit

__all__ = [
    "audit",
    "beliefs",
    "calibration",
    "comparison",
    "microcircuit",
    "parameter",
    "responses",
]
