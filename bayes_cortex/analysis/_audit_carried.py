"""How far noise that is carried in a belief can bias an audit of that belief's mean.

A mean does not reveal the belief, so the audit's filter allows for such noise to first order only.
The rest is found by auditing simulated people whose errors persist as much as the real ones do.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from bayes_cortex.analysis._audit_observer import Heard, updated
from bayes_cortex.analysis._audit_reports import Kind, Observer, Points
from bayes_cortex.analysis._audit_result import Figures
from bayes_cortex.analysis._audit_solvers import instrumented
from bayes_cortex.core._types import Flag, Key, Tree, Vector
from bayes_cortex.engine._scan import Batch

# The SDs of the noise that are tried, each on one pair of people who have opposite noise.
_SIZES = np.append(0, np.geomspace(0.1, 50, 11))
# About this many steps are simulated.
_STEPS = 4000
# A bias is found only roughly, and for two shapes of noise, so intervals allow this many times it.
_ALLOWANCE = 2

Means = Float[np.ndarray, "sequences steps people"]


def allowances(observer: Observer, kind: Kind, point: Points) -> dict[str, float]:
    """What to add to each side of the intervals at `point`. It is NaN if that cannot be found."""
    rows = np.flatnonzero(observer.scored.any(axis=1))
    rows = rows[:: math.ceil(observer.scored.sum() / _STEPS)]
    tilted, scattered = (_biases(observer, kind, point, rows, tilts) for tilts in (True, False))
    return {x: _ALLOWANCE * max(tilted[x], scattered[x]) for x in tilted if x in scattered}


def widened(figures: Figures, allowance: dict[str, float]) -> Figures:
    """A figure whose bias could not be found has no interval."""
    return {
        name: (x, lower - (extra := allowance.get(name, math.nan)), upper + extra)
        for name, (x, lower, upper) in figures.items()
    }


def _biases(
    observer: Observer, kind: Kind, point: Points, rows: Int[np.ndarray, " some"], tilts: bool
) -> dict[str, float]:
    """The size of each bias, if noise `tilts` the log belief or else is each state's own."""
    source, heard = observer.source.pick(rows), Heard._make(x[rows] for x in observer.heard)
    rule = (jnp.asarray(x) for x in (kind.mixes, tilts, observer.values))
    inputs: Any = source.model, source.observations, heard, jnp.asarray(point[0, :3], float), *rule

    def simulated(sizes: Float[np.ndarray, " pairs"]) -> Means:
        return np.asarray(_means(*inputs, sizes=jnp.asarray(sizes, float)), np.float64)  # type: ignore[misc]

    sequence = np.nonzero(scored := observer.scored[rows])[0]
    follows = sequence[1:] == sequence[:-1]
    tried = simulated(_SIZES)

    def products(means: Means) -> Float[np.ndarray, "pairs people"]:
        """Of the errors of successive reports."""
        errors = (means - tried[..., :1])[scored]
        return np.asarray((errors[1:] * errors[:-1])[follows])

    real = products(np.asarray(heard.responses))[:, 0]
    totals = np.maximum.accumulate(products(tried).sum(axis=0).reshape(2, -1).mean(axis=0))
    size = np.sqrt(np.interp(real.sum(), totals, _SIZES**2))
    means = simulated(np.full(len(_SIZES), size))
    share = _carried_share(real, products(means), sequence[1:][follows])

    group, responses = np.full(len(observer.scored), -1), np.full(observer.scored.shape, 0.5)
    group[rows] = 0
    responses[rows] = np.mean(special.logit(means) if kind.logarithmic else means, axis=-1)
    (found,) = instrumented(observer.hearing(kind, responses[..., None]), kind, group, point, 0.95)[
        1
    ]
    pairs = zip(found.items(), point[0], strict=False)
    return {name: share * abs(ends[0] - truth) for (name, ends), truth in pairs}


def _carried_share(
    real: Float[np.ndarray, " pairs"],
    simulated: Float[np.ndarray, "pairs people"],
    sequence: Int[np.ndarray, " pairs"],
) -> float:
    """An upper bound on the share of the persistence that is in the belief, and not in the slider.

    A slider's error persists alike at every step, but a belief's as the evidence allows. Half of
    the simulated people show that profile, and the rest how closely such errors follow it.
    """
    if len(np.unique(sequence)) < 10:
        return 1.0
    profile, others = (simulated[:, half::2].mean(axis=1) for half in (0, 1))
    profile -= profile.mean()
    sums, full = np.bincount(sequence, profile * (real - real.mean())), profile @ others
    bound = sums.sum() + 2 * math.sqrt(len(sums)) * sums.std()
    return float(np.clip(bound / full, 0, 1)) if full > 0 else 1.0


@eqx.filter_jit
def _means(
    batch: Batch,
    observations: Tree,
    heard: Heard,
    parameters: Vector,
    mixes: Flag,
    tilts: Flag,
    values: Vector,
    sizes: Float[Array, " pairs"],
) -> Float[Array, "sequences steps people"]:
    """The means of beliefs whose logs gain noise at each step. Each pair has one in each half."""

    def one(model: Tree, seen: Tree, heard: Heard, key: Key) -> Array:
        def step(state: Tree, inputs: Tree) -> Tree:
            (logs, started), (observation, observed, key) = state, inputs
            logs = jax.vmap(
                lambda x: updated(model, started, observation, observed, mixes, x, parameters)
            )(logs)
            noise = sizes[:, None] * jax.random.normal(key, (len(sizes), len(values)), sizes.dtype)
            noise = jnp.where(tilts, noise[:, :1] * values, noise)
            logs = jax.nn.log_softmax(logs + jnp.concatenate([noise, -noise]))
            return (logs, jnp.ones((), bool)), (jnp.exp(logs) * values).sum(axis=1)

        start = jnp.zeros((2 * len(sizes), len(values)), sizes.dtype), jnp.zeros((), bool)
        keys = jax.random.split(key, len(heard.observed))
        means: Array = jax.lax.scan(step, start, (seen, heard.observed, keys))[1]
        return means

    keys = jax.random.split(jax.random.key(0), len(heard.real))
    result: Array = batch.map(one, observations, heard, keys)
    return result
