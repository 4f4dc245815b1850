"""Exact Bayes and Kawakami's two updaters, for any task."""

from bayes_cortex.core._contract import Updater
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.updating._bayes import Bayes
from bayes_cortex.models.updating._overreaction import Overreaction
from bayes_cortex.models.updating._surprise_reset import SurpriseReset


def bayes(spec: TaskSpec) -> Updater:
    return spec.over_world(Bayes)


def overreaction(spec: TaskSpec) -> Updater:
    return spec.over_world(lambda world: Overreaction(world, gamma=0.1))


def surprise_reset(spec: TaskSpec) -> Updater:
    return spec.over_world(lambda world: SurpriseReset(world, 1.0, spec.temperature))
