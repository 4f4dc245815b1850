"""Thresholds fitted by gradient through the relaxed column."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import steps_of
from bayes_cortex.core._types import Numbers, Scalar, Seed
from bayes_cortex.engine._batches import run_batch
from bayes_cortex.engine._descent import descend
from bayes_cortex.models.column._column import Column
from bayes_cortex.models.column._settings import ceilings
from bayes_cortex.models.column._touches import Touches

FREE = ("feedforward", "lateral", "feedback", "location", "prediction")


def fit_thresholds(
    column: Column,
    touches: Touches,
    objects: Numbers,
    *,
    free: Sequence[str] = FREE,
    temperature: float = 0.5,
    steps: int = 60,
    batch_size: int = 32,
    step_size: float = 0.2,
    seed: Seed = 0,
) -> Column:
    """Return a hard column whose thresholds give the true object the most belief.

    Adam climbs the relaxed column's mean belief in the true object, keeping each threshold within
    its limits. The thresholds are then rounded.

    Args:
        column: Its thresholds are the start.
        touches: [episodes, steps, ...].
        objects: [episodes, steps] or [episodes]: the index of the object being touched.
        free: The thresholds to fit.
        temperature: Of the relaxation, in cells.
        steps: Gradient steps.
        batch_size: Episodes in each.
        step_size: The first step size, in cells. It decays to zero.
        seed: For the choice of episodes.
    """
    for name in free:
        checks.one_of("a free threshold", name, *FREE)
    for name, value in {"temperature": temperature, "step_size": step_size}.items():
        require_support(name, checks.floats(name, value, 0), "positive")
    touches, truth = labelled(column, touches, objects)

    relaxed, random = column.replace(temperature=temperature), checks.as_generator(seed)
    limits = ceilings(
        column.sizes, column.columns, np.ceil(float(column.thresholds.recognition) - 0.5)
    )
    values = {name: getattr(column.thresholds, name) for name in free}
    size = min(checks.count("batch_size", batch_size), len(truth))
    values = descend(
        lambda values, rows: _gradient(values, relaxed, touches[rows], truth[rows]),
        values,
        [
            random.choice(len(truth), size, replace=False)
            for _ in range(checks.count("steps", steps))
        ],
        label="Fitting thresholds",
        step_size=step_size,
        bounds=(dict.fromkeys(free, 1), {name: limits[name][0] for name in free}),
    )
    rounded: dict[str, Any] = {name: round(float(value)) for name, value in values.items()}
    return column.replace(temperature=0, **rounded)


def labelled(
    column: Any, touches: Touches, objects: Numbers
) -> tuple[Touches, Int[Array, "episodes steps"]]:
    """Checked episodes, and the true object at each of their steps."""
    steps = steps_of(touches, 2, None, None)
    touches = column.prepare(touches, steps)
    truth = checks.indices("objects", objects, len(column.objects), "objects")
    if truth.shape != steps.shape[:1]:
        checks.require_shape("objects", truth, steps.shape, "one for each episode, or each touch")
    return touches, jnp.broadcast_to(truth.reshape(len(truth), -1), steps.shape)


def belief_in_truth(column: Any, touches: Touches, truth: Int[Array, "episodes steps"]) -> Scalar:
    probs = run_batch(column, touches).objects.probs
    return jnp.take_along_axis(probs, truth[..., None], axis=-1).mean()


@eqx.filter_jit
@jax.grad
def _gradient(
    values: dict[str, Any], column: Column, touches: Touches, truth: Int[Array, "episodes steps"]
) -> Scalar:
    return -belief_in_truth(column.replace(**values), touches, truth)
