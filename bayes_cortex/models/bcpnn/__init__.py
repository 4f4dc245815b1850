"""BCPNN, and the columns of Zeitler and Heyder. Use it as `bc.bcpnn`."""

from bayes_cortex.models.bcpnn._bayesian import BayesianColumn
from bayes_cortex.models.bcpnn._binary import BinaryColumn
from bayes_cortex.models.bcpnn._networks import Attractor, Classifier
from bayes_cortex.models.bcpnn._placed import Sizes
from bayes_cortex.models.bcpnn._rules import Active, Incremental, Summing
from bayes_cortex.models.bcpnn._tuning import fit_settings

__all__ = [
    "Active",
    "Attractor",
    "BayesianColumn",
    "BinaryColumn",
    "Classifier",
    "Incremental",
    "Sizes",
    "Summing",
    "fit_settings",
]
