"""Worlds and data generators."""

from bayes_cortex.tasks._binary import coin, urn, urn_evidence
from bayes_cortex.tasks._hierarchical import hierarchical_world
from bayes_cortex.tasks._high_order import high_order
from bayes_cortex.tasks._objects import objects, touches
from bayes_cortex.tasks._pictures import distorted_pictures, pictures
from bayes_cortex.tasks._posner import posner

__all__ = [
    "coin",
    "distorted_pictures",
    "hierarchical_world",
    "high_order",
    "objects",
    "pictures",
    "posner",
    "touches",
    "urn",
    "urn_evidence",
]
