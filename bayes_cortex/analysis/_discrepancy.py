"""The measures of an audit at each step. Arrays are float64, with one row per step."""

from typing import Any, TypeAlias

import numpy as np
import scipy
from jaxtyping import Float
from scipy import special

Rows: TypeAlias = Float[np.ndarray, "steps states"]
Measures: TypeAlias = dict[str, Any]

BINS = 10
# Measures that count the steps treated specially, and those that only `free_of_noise` reads.
FLAGS = ("unobserved", "no_prior", "certain", "ruled_out")
FINGERPRINTS = ("cause", "effect")
_FEWEST_REPEATS = 5
# Rounding in float32 leaves this much between probabilities that are meant to be equal.
_EQUAL = 1e-5
_QUADRATURE_POINTS = 1024


def categorical(logs: Rows, reference: Rows, truth: Any, floor: float) -> Measures:
    """Distances between two beliefs given as logarithms, and the terms of calibration."""
    probs, exact = np.exp(logs), np.exp(reference)
    least = np.log(floor) if floor else -np.inf
    mine, theirs = logs > least, reference > least
    common = (mine & theirs).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        gaps = np.where(np.isneginf(reference), 0, reference - logs)
        kl = np.where(np.isinf(gaps).any(axis=-1), np.inf, (exact * gaps).sum(axis=-1))

    confidence = probs.max(axis=-1)
    top = probs >= confidence[:, None] * (1 - _EQUAL)
    hits = (top * exact).sum(axis=-1) if truth is None else top[np.arange(len(top)), truth]
    bins = np.eye(BINS)[np.clip(np.ceil(confidence * BINS - _EQUAL) - 1, 0, BINS - 1).astype(int)]
    return {
        "total_variation": abs(probs - exact).sum(axis=-1) / 2,
        "kl": np.maximum(kl, 0),
        "precision": common / np.maximum(mine.sum(axis=-1), 1),
        "recall": common / np.maximum(theirs.sum(axis=-1), 1),
        "agreement": (mine == theirs).all(axis=-1),
        "cases": bins,
        "stated": bins * confidence[:, None],
        "observed": bins * (hits / top.sum(axis=-1))[:, None],
    }


def updates(logs: Rows, prior: Rows, likelihood: Rows) -> Measures:
    """Sums of squares for two regressions of a belief on its own prior and the likelihood.

    The first is Kawakami's (2025) Eq. 5.4. The second is of logarithms, centred within each step,
    over the states where all three are finite.
    """
    posterior = _normalized(prior + likelihood, prior)
    toward, moved = _normalized(likelihood, prior) - posterior, np.exp(logs) - posterior
    spread, along = (toward**2).sum(axis=-1), (toward * moved).sum(axis=-1)
    informative = spread > _EQUAL**2

    terms = np.stack([prior, likelihood, logs], axis=1)
    usable = np.isfinite(terms).all(axis=1, keepdims=True)
    certain = (np.isfinite(likelihood) & ~usable[:, 0]).any(axis=-1)
    certain &= np.isfinite(likelihood).sum(axis=-1) > 1
    marks = np.sqrt(np.arange(2, 2 + logs.shape[-1]))
    terms = np.where(usable, terms, 0)
    terms -= terms.sum(axis=-1, keepdims=True) / np.maximum(usable.sum(-1, keepdims=True), 1)
    terms = np.where(usable & (abs(terms).max(axis=-1, keepdims=True) > _EQUAL), terms, 0)
    return {
        "gamma": np.where(informative, along / np.where(informative, spread, 1), np.nan),
        "spread": spread * informative,
        "along": along * informative,
        "moved": (moved**2).sum(axis=-1),
        "products": terms @ terms.swapaxes(1, 2),
        "certain": certain,
        "ruled_out": np.isfinite(likelihood).sum(axis=-1) < 2,
        "cause": (np.exp(prior) * marks + _normalized(likelihood, prior) / marks).sum(axis=-1),
        "effect": (np.exp(logs) * marks).sum(axis=-1) / marks[-1],
    }


def free_of_noise(measures: Measures, states: int) -> bool:
    """Whether the beliefs follow from their priors and likelihoods exactly.

    They do if Grether's rule or Eq. 5.4 leaves no residual, or if the same prior and likelihood
    recur and always lead to the same belief.
    """
    cause, effect = (measures[name][~np.isnan(measures["cause"])] for name in FINGERPRINTS)
    _, first, index = np.unique(cause, return_index=True, return_inverse=True)
    repeats = len(cause) - len(first)
    if repeats >= _FEWEST_REPEATS and abs(effect - effect[first][index]).max() < _EQUAL:
        return True
    products = measures["products"].sum(axis=0)
    weights = np.linalg.lstsq(products[:2, :2], products[:2, 2], rcond=None)[0]
    if products[2, 2] - weights @ products[:2, 2] < _EQUAL**2 * products[2, 2]:
        return True
    gamma = np.nan_to_num(measures["gamma"])
    spread, along, moved = (measures[name] for name in ("spread", "along", "moved"))
    # With two states, a gamma for each step would explain anything.
    guesses = (
        [gamma] if states > 2 else [gamma.round().clip(0, 1), along.sum() / (spread.sum() or 1)]
    )
    return any((moved - 2 * x * along + x**2 * spread).max() < _EQUAL**2 for x in guesses)


def _normalized(logs: Rows, fallback: Rows) -> Rows:
    logs = np.where(np.isneginf(logs).all(axis=-1, keepdims=True), fallback, logs)
    return np.asarray(special.softmax(logs, axis=-1))


def gaussian(mean: Any, cov: Any, exact_mean: Any, exact_cov: Any, truth: Any) -> Measures:
    """KL in closed form; total variation and coverage by quadrature over the reference."""
    dims = mean.shape[-1]
    root, exact_root = np.linalg.cholesky(cov), np.linalg.cholesky(exact_cov)
    scale = np.linalg.solve(root, exact_root)
    shift = np.linalg.solve(root, (exact_mean - mean)[..., None])
    log_ratio = np.linalg.slogdet(scale)[1]
    kl = ((scale**2).sum(axis=(1, 2)) + (shift**2).sum(axis=(1, 2)) - dims) / 2 - log_ratio

    grid = scipy.stats.qmc.Sobol(dims, scramble=False).random(_QUADRATURE_POINTS)
    points = special.ndtri(grid + 0.5 / _QUADRATURE_POINTS).T
    distances = ((scale @ points + shift) ** 2).sum(axis=1)
    odds = np.minimum(((points**2).sum(axis=0) - distances) / 2 + log_ratio[:, None], 0)
    if truth is not None:
        distances = (np.linalg.solve(root, (truth - mean)[..., None]) ** 2).sum(axis=1)
    levels = (np.arange(BINS) + 0.5) / BINS
    return {
        "total_variation": -np.expm1(odds).mean(axis=-1),
        "kl": np.maximum(kl, 0),
        "cases": np.ones((len(mean), BINS)),
        "stated": np.tile(levels, (len(mean), 1)),
        "observed": (distances[..., None] <= scipy.stats.chi2.ppf(levels, dims)).mean(axis=1),
    }
