"""What a set of importance weights is worth. Each function takes their logarithms."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_cortex.core._steps import array_module

Logs = Float[Any, "... points"]

# Above this Pareto k, an estimate cannot be trusted (Vehtari et al. 2024).
WORST_K = 0.7
# A tail's shape says nothing against weights of which even the largest has less than this share.
SLIGHT = 0.005


def _scaled(logs: Logs) -> tuple[Any, Any]:
    """The weights with their largest at 1, and the log of the factor that was taken out."""
    xp = array_module(logs)
    peak = xp.maximum(logs.max(axis=-1, keepdims=True), xp.finfo(logs.dtype).min)
    return xp.exp(logs - peak), peak


def log_total(logs: Logs) -> Any:
    weights, peak = _scaled(logs)
    with np.errstate(divide="ignore"):
        return array_module(logs).log(weights.sum(axis=-1)) + peak[..., 0]


def shares(logs: Logs) -> Logs:
    """They sum to 1, unless every weight is zero."""
    weights = _scaled(logs)[0]
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1)


def effective_size(logs: Logs) -> Any:
    weights = _scaled(logs)[0]
    return weights.sum(axis=-1) ** 2 / np.maximum((weights**2).sum(axis=-1), 1)


def error_of_total(logs: Logs) -> Any:
    """Of its logarithm, for independent points. Evenly spread ones do better."""
    return np.sqrt(np.maximum((shares(logs) ** 2).sum(axis=-1) - 1 / logs.shape[-1], 0))


def pareto_k(logs: Logs) -> Any:
    """The shape of the largest weights' tail, by Zhang and Stephens (2009), for all rows at once.

    It is ArviZ's estimate, without the seconds that ArviZ takes to import and to loop over rows.
    """
    count = math.ceil(min(logs.shape[-1] / 5, 3 * math.sqrt(logs.shape[-1])))
    top = _scaled(np.sort(logs, axis=-1)[..., -count - 1 :])[0]
    excess, grid = top[..., 1:] - top[..., :1], 30 + math.isqrt(count)
    steps = (1 - np.sqrt(grid / (np.arange(grid) + 0.5))).astype(logs.dtype)
    with np.errstate(all="ignore"):
        rates = 1 / excess[..., -1:] + steps / (3 * excess[..., int(count / 4 + 0.5) - 1, None])
        shapes = np.log1p(-rates[..., None] * excess[..., None, :]).mean(axis=-1)
        fits = count * (np.log(-rates / shapes) - shapes - 1)
        rate = (shares(fits) * rates).sum(axis=-1, keepdims=True)
        shape = (count * np.log1p(-rate * excess).mean(axis=-1) + 5) / (count + 10)
    # The fit fails where the tail's weights are equal, which is good, or where nearly all are zero.
    return np.where(np.isfinite(shape), shape, np.where(top[..., 0] > 0, 0, np.inf))


def is_heavy(logs: Float[np.ndarray, "rows points"]) -> Bool[np.ndarray, " rows"]:
    heavy: np.ndarray = shares(logs).max(axis=1) > SLIGHT
    heavy[heavy] = pareto_k(logs[heavy]) > WORST_K
    return heavy


def resampled(
    logs: Float[np.ndarray, "rows points"], count: int, random: np.random.Generator
) -> Int[np.ndarray, "rows count"]:
    """Systematic resampling, in random order.

    A point's repeats stay together, as in a Markov chain, so that ArviZ counts them as one draw.
    """
    ends = shares(logs).cumsum(axis=1)
    ends = np.floor(count * ends / ends[:, -1:] + random.random((len(logs), 1))).astype(int)
    order = random.permuted(np.indices(logs.shape)[1], axis=1)
    times = np.take_along_axis(np.diff(ends, axis=1, prepend=0), order, axis=1)
    return np.repeat(order, times.ravel()).reshape(len(logs), count)
