"""What a set of importance weights is worth. Each function takes their logarithms."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

Logs = Float[np.ndarray, "... points"]

# Above this Pareto k, an estimate cannot be trusted (Vehtari et al. 2024).
WORST_K = 0.7


def log_total(logs: Logs) -> Any:
    peak = np.nan_to_num(logs.max(axis=-1), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak[..., None]).sum(axis=-1)) + peak


def shares(logs: Logs) -> Logs:
    """They sum to 1, unless every weight is zero."""
    weights = np.exp(logs - np.nan_to_num(logs.max(axis=-1, keepdims=True), neginf=0))
    return np.asarray(weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1))


def effective_size(logs: Logs) -> Any:
    squares = (shares(logs) ** 2).sum(axis=-1)
    return (squares > 0) / np.where(squares > 0, squares, 1)


def error_of_total(logs: Logs) -> Any:
    """Of its logarithm, for independent points. Evenly spread ones do better."""
    return np.sqrt(np.maximum((shares(logs) ** 2).sum(axis=-1) - 1 / logs.shape[-1], 0))


def pareto_k(logs: Logs) -> Any:
    """The shape of the largest weights' tail, by Zhang and Stephens (2009), for all rows at once.

    It is ArviZ's estimate, without the seconds that ArviZ takes to import and to loop over rows.
    """
    count = math.ceil(min(logs.shape[-1] / 5, 3 * math.sqrt(logs.shape[-1])))
    top = np.sort(shares(logs), axis=-1)[..., -count - 1 :]
    excess, grid = top[..., 1:] - top[..., :1], 30 + math.isqrt(count)
    with np.errstate(all="ignore"):
        quartile = excess[..., [int(count / 4 + 0.5) - 1]]
        rates = 1 / excess[..., -1:] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (
            3 * quartile
        )
        shapes = np.log1p(-rates[..., None] * excess[..., None, :]).mean(axis=-1)
        fits = count * (np.log(-rates / shapes) - shapes - 1)
        rate = (shares(fits) * rates).sum(axis=-1, keepdims=True)
        shape = (count * np.log1p(-rate * excess).mean(axis=-1) + 5) / (count + 10)
    # The fit fails where the tail's weights are equal, which is good, or where nearly all are zero.
    return np.where(np.isfinite(shape), shape, np.where(top[..., 0] > 0, 0, np.inf))


def resampled(logs: Logs, count: int, random: np.random.Generator) -> Int[np.ndarray, " count"]:
    """Systematic resampling, in random order.

    A point's repeats stay together, as in a Markov chain, so that ArviZ counts them as one draw.
    """
    places = np.searchsorted(shares(logs).cumsum(), (np.arange(count) + random.random()) / count)
    places = np.minimum(places, len(logs) - 1)
    return np.asarray(places[np.argsort(random.permutation(len(logs))[places])])
