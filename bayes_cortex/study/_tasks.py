"""How each task turns a table's columns into evidence, and what it tells the models.

Each takes the trials, which are None for a bare array of observations.
"""

import dataclasses

from bayes_cortex import tasks
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._protocols import KnowsWorld, offered
from bayes_cortex.models.updating._brief import Brief
from bayes_cortex.models.updating._world import World
from bayes_cortex.study._trials import Trials

Prepared = tuple[Trials | None, Brief]


def coin(trials: Trials | None, low: float = 0.0, high: float = 1.0, points: int = 40) -> Prepared:
    return trials, Brief(tasks.coin(low, high, points))


def urn(trials: Trials | None, validity: float | str | None = None) -> Prepared:
    if validity in (None, ""):
        raise InputError("--task urn needs --validity: a number, or a column's name")
    if not isinstance(validity, str):
        return trials, Brief(tasks.urn(validity))
    if trials is not None:
        column = trials._spelling(validity)
        with trials._naming_rows(validity=column):
            evidence = tasks.urn_evidence(trials._numbers("observation"), trials._numbers(column))
        trials = trials.with_evidence(evidence)
    return trials, Brief(World([0.5, 0.5], values=[0, 1]))


def seen_by(model: Updater, trials: Trials) -> Trials:
    """A model without a world sees the symbols, and not their likelihoods."""
    world, _ = offered(KnowsWorld, model)._environment()
    return trials if world else dataclasses.replace(trials, _evidence=None)
