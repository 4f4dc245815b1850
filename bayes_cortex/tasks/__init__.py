"""Worlds and data generators."""

from bayes_cortex.tasks._binary import coin, urn, urn_evidence
from bayes_cortex.tasks._hierarchical import hierarchical_world
from bayes_cortex.tasks._pictures import distorted_pictures, pictures

__all__ = ["coin", "distorted_pictures", "hierarchical_world", "pictures", "urn", "urn_evidence"]
