"""The posterior's maximum without derivatives, for models with hard thresholds."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from bayes_cortex.core._checks import InputError, as_generator
from bayes_cortex.core._types import Key
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._method import Method, Posterior, stage
from bayes_cortex.inference._modes import Mode
from bayes_cortex.inference._objective import Points

_GROUP, _GENERATIONS, _SETTLED = 16, 100, 0.01
_WIDENINGS, _EDGE = 8, 0.05
# Each parameter is scanned at these distances from the maximum.
_OFFSETS = np.geomspace(1e-3, 8, 31)
_OFFSETS = np.concatenate([-_OFFSETS[::-1], [0], _OFFSETS])
_IMPOSSIBLE = -1e30


@eqx.filter_jit
def _group(target: LogDensity, points: Float[Array, "group size"]) -> Any:
    def one(point: Array) -> Array:
        priors = (target.space.log_prior(point, jacobian) for jacobian in (False, True))
        return jnp.stack([target.total(point[None])[0], *priors])

    return jax.lax.map(one, points)


def _terms(target: LogDensity, points: Points) -> Float[np.ndarray, "3 points"]:
    """The log-likelihood, and the log prior on the natural and on the unconstrained scale."""
    padded = np.pad(points, [(0, -len(points) % _GROUP), (0, 0)], "edge")
    groups = padded.reshape(-1, _GROUP, points.shape[1])
    found = np.concatenate([_group(target, jnp.asarray(x, float)) for x in groups], dtype=float)
    return np.nan_to_num(
        found[: len(points)].T, nan=_IMPOSSIBLE, posinf=_IMPOSSIBLE, neginf=_IMPOSSIBLE
    )


def _centred(target: LogDensity, best: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move to the middle of any plateau. Also give the posterior's precision along each axis.

    The likelihood's is taken to be the same, or 0 if it is flat.
    """
    precisions, informative = [], []
    for axis in np.eye(len(best)):
        likelihood, _, prior = _terms(target, best + _OFFSETS[:, None] * axis)
        weights = np.exp(likelihood + prior - (likelihood + prior).max())
        mean = np.average(_OFFSETS, weights=weights * np.gradient(_OFFSETS))
        level = _terms(target, (best + mean * axis)[None])[0, 0] >= likelihood[len(_OFFSETS) // 2]
        variance = np.average(
            (_OFFSETS - mean * level) ** 2, weights=weights * np.gradient(_OFFSETS)
        )
        best = best + mean * level * axis
        precisions.append(1 / max(variance, 1e-7))
        informative.append(np.ptp(likelihood) > 1)
    return best, np.diag(precisions), np.diag(np.multiply(precisions, informative))


def _evolve(
    target: LogDensity, drawn: Points, random: np.random.Generator
) -> tuple[float, bool, np.ndarray]:
    """Return the lowest negative log density, whether the search settled, and the point.

    Search the range of `drawn`, and widen it for as long as the best point is at its edge.
    """
    low, high, lowest = drawn.min(axis=0), drawn.max(axis=0), np.inf
    population = drawn[: _GROUP * drawn.shape[1]]
    for _ in range(_WIDENINGS):
        found = scipy.optimize.differential_evolution(
            lambda points: -_terms(target, points.T)[:2].sum(axis=0),
            np.column_stack([low, high]),
            init=population,
            maxiter=_GENERATIONS,
            tol=0,
            atol=_SETTLED,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=random,
        )
        span = high - low
        below, above = found.x < low + _EDGE * span, found.x > high - _EDGE * span
        if not (below | above).any() or found.fun > lowest - 10 * _SETTLED:
            return found.fun, found.success, found.x
        low, high, lowest = low - span * below, high + span * above, found.fun
        population = np.vstack([found.x, random.uniform(low, high, population[1:].shape)])
    return found.fun, False, found.x


def _best_of(target: LogDensity, starts: int, key: Key) -> tuple[bool, np.ndarray]:
    """Evolve a population for each start, or until the best two agree."""
    (start,) = target.start
    found: list[tuple[float, bool, np.ndarray]] = []
    for own in jax.random.split(key, starts):
        drawn = np.vstack([start, target.space.draw(own, 64 * len(start))])
        found = sorted([*found, _evolve(target, drawn, as_generator(own))], key=lambda x: x[0])
        if len(found) > 1 and found[1][0] < found[0][0] + 10 * _SETTLED:
            break
    return found[0][1:]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Search(Method):
    """Differential evolution for each row, from its start and from draws of the prior."""

    is_point_estimate: ClassVar[bool] = True
    uses_gradients: ClassVar[bool] = False

    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        if target.pooling == "partial":
            raise InputError(
                "partial pooling needs derivatives, or the method importance; search has neither"
            )
        return Posterior(self, _search(target, self.starts, key, label))


def _search(target: LogDensity, starts: int, key: Key, label: str | None) -> Mode:
    rows = []
    with stage(label, "searching", target.rows) as advance:
        for part in map(target.alone, range(target.rows)):
            settled, best = _best_of(part, starts, key)
            rows.append((settled, *_centred(part, best)))
            advance(1)
    converged, points, precision, information = map(np.array, zip(*rows, strict=True))
    target.require_finite(points)
    return Mode(points, precision, converged, np.zeros_like(points), information)
