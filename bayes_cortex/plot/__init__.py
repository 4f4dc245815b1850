"""One figure per function. Each takes `ax=`, and returns the axes that it drew on."""

from bayes_cortex.plot._fits import comparison, parameter, responses

__all__ = ["comparison", "parameter", "responses"]
