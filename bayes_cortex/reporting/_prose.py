"""The report's sentences: the answer, and the methods."""

import importlib.metadata
import platform
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

import bayes_cortex
from bayes_cortex.analysis._selection import Selection
from bayes_cortex.analysis._verdict import FEWEST, LEAST_GAP, Verdict, listed
from bayes_cortex.data._overview import counted
from bayes_cortex.fitting._result import Fit
from bayes_cortex.inference._list import METHODS
from bayes_cortex.models._list import MODELS
from bayes_cortex.models.adapters._adapter import name_of

# A fixed array with more entries than this is described by its shape.
_MOST_SHOWN = 6
_POOLING = {
    "complete": "one set of parameters for all subjects",
    "none": "each subject fitted apart",
    "partial": "each subject's parameters drawn from a group distribution (partial pooling)",
}
_KAWAKAMI = (
    "Kawakami (2025). Finding Similar Objects and Active Inference for Surprise in Numenta "
    "Neocortex Model."
)
# By a model's class, a method, or a way of scoring.
_REFERENCES = {
    "Overreaction": _KAWAKAMI,
    "SurpriseReset": _KAWAKAMI,
    "Tracker": "George (2008). How the Brain Might Work.",
    "BCPNN": "Zeitler and Heyder. Incorporating a Continuous Bayesian Learning Rule into a "
    "Discrete Hierarchical Temporal Model.",
    "GeneralizedFilter": "Friston, Stephan, Li and Daunizeau (2010). Generalised filtering.",
    "SequenceMemory": "Cui, Ahmad and Hawkins (2016). Neural Computation 28:2474.",
    "OnlineCloned": "George et al. (2021). Nature Communications 12:2392.",
    "DeltaRule": "Rescorla and Wagner (1972). A theory of Pavlovian conditioning.",
    "RescorlaWagner": "Rescorla and Wagner (1972). A theory of Pavlovian conditioning.",
    "Counts": "Meyniel, Maheu and Dehaene (2016). PLoS Computational Biology 12:e1005260.",
    "Grether": "Grether (1980). Quarterly Journal of Economics 95:537.",
    "ReducedBayes": "Nassar, Wilson, Heasly and Gold (2010). Journal of Neuroscience 30:12366.",
    "HGF": "Mathys, Daunizeau, Friston and Stephan (2011). Frontiers in Human Neuroscience 5:39.",
    "importance": "Cornuet, Marin, Mira and Robert (2012). Adaptive multiple importance sampling.",
    "nuts": "Hoffman and Gelman (2014). The No-U-Turn sampler.",
    "loo": "Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using "
    "leave-one-out cross-validation and WAIC.",
    "selection": "Rigoux, Stephan, Friston and Daunizeau (2014). Bayesian model selection for "
    "group studies, revisited.",
}


def described(name: str, fit: Fit) -> str:
    return MODELS.get(name) or name_of(fit._study.model)


def answer(
    fits: Mapping[str, Fit], table: pd.DataFrame | None, selection: Selection | None, unit: str
) -> tuple[str, list[str]]:
    """A headline, and the sentences below it."""
    if table is None or len(table) < 2:
        name = next(iter(fits))
        reason = (
            "No other model was fitted" if len(fits) < 2 else "There are too few blocks to rank"
        )
        return "No comparison of models", [f"{reason}.", *_estimate(name, fits[name])]
    found = Verdict.of(table)
    headline = (
        "There is no clear winner" if found.tied else f"{found.best} predicts these data best"
    )
    sentences = [
        f"On {unit}s that were held out, {found.best} ({described(found.best, fits[found.best])}) "
        f"leads {found.second} by {found.gap:,.1f} in log-likelihood, with a standard error of "
        f"{found.error:,.1f}.",
        found.sentence,
        *_estimate(found.best, fits[found.best]),
    ]
    if selection is not None:
        sentences.append(selection.sentence)
    return headline, sentences


def _estimate(name: str, fit: Fit) -> list[str]:
    if fit.pooling == "none":
        return []
    row = fit.summary().iloc[0]
    whose = str(row.name).replace("_group", "")
    if fit.pooling == "partial":
        whose = f"the group's {whose}"
    interval = f"95% interval {row['lower']:.3g} to {row['upper']:.3g}"
    return [f"Under {name}, {whose} is {row['estimate']:.3g} ({interval})."]


def methods(
    fits: Mapping[str, Fit], table: pd.DataFrame | None, selection: Selection | None, unit: str
) -> tuple[str, list[str]]:
    """A paragraph, and its references."""
    models = [f"{name} ({described(name, fit)})" for name, fit in fits.items()]
    text = [f"We fitted {counted(len(fits), 'model')}: {listed(models)}."]
    ways: dict[str, list[str]] = {}
    for name, fit in fits.items():
        response = fit.response.description
        method = (
            f"{METHODS.get(fit.method, fit.method).partition(':')[0]}, with {_POOLING[fit.pooling]}"
        )
        ways.setdefault(f"by {method}, and the response model {response}", []).append(name)
    for way, names in ways.items():
        who = (
            "All were"
            if len(names) == len(fits) > 1
            else f"{listed(names)} {'were' if names[1:] else 'was'}"
        )
        text.append(f"{who} fitted {way}.")
    text += [_held_fixed(name, fit) for name, fit in fits.items()]
    text.append("Beliefs started afresh in each block.")
    keys = [x for fit in fits.values() for x in (name_of(fit._study.model), fit.method)]
    if table is not None and len(table) > 1:
        keys.append(score := table["method"].iloc[0])
        scoring = {
            "loo": "leaving out each in turn and reweighting the draws",
            "kfold": "refitting in folds",
        }
        text.append(
            f"Models were ranked by the expected log predictive density of held-out {unit}s, by "
            f"{scoring[score]}. A lead was called clear if it was above {LEAST_GAP} and beyond "
            "its 95% margin of error by Student's t, taking the wider of those over blocks and "
            "over subjects. No winner was named from a fit that failed, from fewer than "
            f"{FEWEST['blocks']} held-out blocks, or from a group of fewer than "
            f"{FEWEST['subjects']} subjects."
        )
    if selection is not None:
        keys.append("selection")
        text.append(
            "The models' frequencies among people come from random-effects model selection."
        )
    return " ".join(text), sorted({_REFERENCES[x] for x in keys if x in _REFERENCES})


def _held_fixed(name: str, fit: Fit) -> str:
    leaves, free = fit._study.leaves, fit._target.space.names
    fixed = [_setting(x, leaf.value) for x, leaf in leaves.items() if x not in free]
    return f"In {name}, we held fixed {listed(fixed) or 'no parameter'}."


def _setting(name: str, value: Float[Array, "..."]) -> str:
    numbers = np.asarray(value, float)
    if numbers.size <= _MOST_SHOWN:
        text = np.array2string(numbers, separator=", ", formatter={"all": "{:.4g}".format})
        return f"{name} = {' '.join(text.split())}"
    low, high, shape = numbers.min(), numbers.max(), " by ".join(map(str, numbers.shape))
    span = f"of {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
    return f"{name} ({shape} values {span})"


def versions() -> str:
    libraries = [
        f"{x} {importlib.metadata.version(x)}" for x in ("jax", "numpyro", "numpy", "pandas")
    ]
    own = f"bayes-cortex {bayes_cortex.__version__}"
    return ", ".join([own, *libraries, f"Python {platform.python_version()}"])
