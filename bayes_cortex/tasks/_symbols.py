"""Symbols, of which one is favoured."""

import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.models.updating._world import World


def symbols(count: int, strengths: int = 8) -> World:
    """One of `count` symbols is favoured, by an unknown strength s between 0 and 1.

    It comes with probability s, and otherwise any does. A state is a symbol with one of `strengths`
    evenly spaced values of s. For two symbols this is `coin`.
    """
    count, strengths = checks.count("count", count, 2), checks.count("strengths", strengths)
    limits.within("states", count**2 * strengths, "this world's table")
    strength = (np.arange(strengths)[:, None] + 0.5) / strengths
    emission = (strength * np.eye(count)[:, None] + (1 - strength) / count).reshape(-1, count)
    return World(np.full(len(emission), 1 / len(emission)), emission)
