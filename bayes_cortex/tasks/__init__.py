"""Worlds and data generators."""

from bayes_cortex.tasks._binary import coin, urn, urn_evidence

__all__ = ["coin", "urn", "urn_evidence"]
