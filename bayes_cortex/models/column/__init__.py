"""The Numenta column and its Bayesian twin (Kawakami 2025). Use it as `bc.column`."""

from bayes_cortex.models.column._column import Column
from bayes_cortex.models.column._explore import explore
from bayes_cortex.models.column._higher import HigherColumn
from bayes_cortex.models.column._objects import Objects
from bayes_cortex.models.column._settings import Sizes, Thresholds
from bayes_cortex.models.column._similarity import Similarity
from bayes_cortex.models.column._touches import Touches
from bayes_cortex.models.column._tuning import fit_thresholds
from bayes_cortex.models.column._twin import Twin

__all__ = [
    "Column",
    "HigherColumn",
    "Objects",
    "Similarity",
    "Sizes",
    "Thresholds",
    "Touches",
    "Twin",
    "explore",
    "fit_thresholds",
]
