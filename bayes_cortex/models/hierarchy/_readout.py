"""A linear readout of the top node's belief over its examples, fitted for a wide margin.

The thesis gives a class the evidence of its own examples alone. Here each example also speaks
against the classes that resemble it. This is not in the thesis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, optimize, special

from bayes_cortex.core import _checks as checks

# The log evidence that each frame gives to each memorised example, up to a constant a frame.
Evidence = Float[np.ndarray, "frames examples"]
Scores = Float[np.ndarray, "frames classes"]
Codes = Int[np.ndarray, " frames"]

# The beliefs' temperature, in standard deviations of a frame's evidence.
_WIDTH = 1.5
# Roughly the share of scores that end within the margin. It sets only the speed of the search.
_WITHIN = 0.05
_MOST_STEPS, _BLOCK = 200, 2048


class Readout(NamedTuple):
    temperature: float
    weights: Float[np.ndarray, "examples classes"]
    offsets: Float[np.ndarray, " classes"]

    def logits(self, evidence: Evidence) -> Scores:
        logits: Scores = _beliefs(evidence, self.temperature) @ self.weights + self.offsets
        return logits


def fitted(
    evidence: Evidence,
    codes: Codes,
    held: Bool[np.ndarray, " frames"],
    unheld: Bool[np.ndarray, " examples"],
    penalty: float,
) -> Readout:
    """Fit on all frames. A first fit, without the `held` ones, turns margins into log odds.

    `unheld` flags the examples that are not the held frames' own memories.
    """
    classes = int(codes.max()) + 1
    trial = _widest(evidence[np.ix_(~held, unheld)], codes[~held], classes, penalty)
    sharpness = _sharpness(trial.logits(evidence[np.ix_(held, unheld)]), codes[held])
    temperature, weights, offsets = _widest(evidence, codes, classes, penalty)
    return Readout(temperature, sharpness * weights, sharpness * offsets)


def _beliefs(evidence: Evidence, temperature: float) -> Evidence:
    """Times the number of examples, less 1. The few numbers that differ then keep their digits."""
    beliefs = np.empty_like(evidence)
    for start in range(0, len(evidence), _BLOCK):
        rows = slice(start, start + _BLOCK)
        beliefs[rows] = special.softmax(evidence[rows] / temperature, 1) * evidence.shape[1] - 1
    return beliefs


def _widest(evidence: Evidence, codes: Codes, classes: int, penalty: float) -> Readout:
    """Minimise the mean squared hinge loss of each class against the rest, and the penalty."""
    temperature = _WIDTH * float(np.mean([row.std() for row in evidence])) or 1.0
    beliefs = _beliefs(evidence, temperature)
    centre = beliefs.mean(axis=0, dtype=float).astype(beliefs.dtype)
    beliefs -= centre
    gram = (beliefs.T @ beliefs).astype(float)
    if not (size := np.trace(gram) / len(codes)) > 1e-10:
        raise checks.InputError("the top node cannot tell these images apart, so nor can a readout")
    # The search runs in coordinates in which the loss is about equally curved every way.
    gram *= _WITHIN / len(codes)
    gram[np.diag_indices_from(gram)] += penalty * size
    root = linalg.cholesky(gram, overwrite_a=True)
    signs = np.where(codes[:, None] == np.arange(classes), 1, -1).astype(beliefs.dtype)
    # NumPy's and SciPy's threads would take turns to spin, so the search uses SciPy's alone.
    product = linalg.get_blas_funcs("gemm", [beliefs])

    def unpacked(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = point.reshape(-1, classes)
        weights = linalg.solve_triangular(root, rows[1:], check_finite=False)
        return weights.astype(beliefs.dtype), rows[0] / _WITHIN**0.5

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights, offsets = unpacked(point)
        short = np.maximum(1 - signs * (product(1, weights, beliefs.T, trans_a=1).T + offsets), 0)
        pull = -signs * short / len(codes)
        slopes = product(1, beliefs.T, pull.astype(beliefs.dtype)) + penalty * size * weights
        slopes = linalg.solve_triangular(root, slopes, trans="T", check_finite=False)
        total = (short**2).sum() / len(codes) + penalty * size * (weights**2).sum(dtype=float)
        return total / 2, np.vstack([pull.sum(axis=0) / _WITHIN**0.5, slopes]).ravel()

    start, limits = np.zeros((len(root) + 1) * classes), {"maxiter": _MOST_STEPS, "ftol": 1e-7}
    weights, offsets = unpacked(
        optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=limits).x
    )
    return Readout(temperature, weights, offsets - centre @ weights)


def _sharpness(scores: Scores, codes: Codes) -> float:
    """The factor at which the scores best forecast the classes, had one more frame been unclear."""

    def surprise(log_factor: float) -> float:
        logs = special.log_softmax(np.exp(log_factor) * scores, axis=1)
        return float(-logs[np.arange(len(codes)), codes].sum() - logs.mean())

    return float(np.exp(optimize.minimize_scalar(surprise, bounds=(-3, 5)).x))
