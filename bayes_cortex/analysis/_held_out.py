"""Score responses that a fit did not see: by reweighting its draws, or by fitting again."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Key
from bayes_cortex.fitting._result import Fit
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._modes import Mode

Scores = Float[np.ndarray, " blocks"]
_MATTERS = 0.05


def left_out(fit: Fit, unit: str, key: Key) -> tuple[Scores, str]:
    """Leave out each block, or each subject, with no new fit."""
    scores, doubt = fit._method.leave_out(fit._target, fit._posterior, unit, key)
    return scores, failure(fit) or doubt


def failure(fit: Fit) -> str:
    """Why nothing can be concluded from a fit, or "" if its method did its work."""
    cause = fit._method.failure(fit._posterior)
    return cause and f"{cause}; see the fit's warnings."


def deal(
    kinds: list[Int[np.ndarray, " blocks"]], folds: int, random: np.random.Generator
) -> np.ndarray:
    """Shuffle the blocks of each subject and level, and deal them out like cards."""
    order = np.lexsort((random.random(len(kinds[0])), *kinds))
    return np.argsort(order) % folds


def _require_informed(fit: Fit, target: LogDensity, mode: Mode, held_out: np.ndarray) -> None:
    """Refuse to score blocks by a parameter about which the other blocks say nothing."""
    information = np.diagonal(mode.information, axis1=1, axis2=2)
    flat = (
        information.sum(axis=0, keepdims=True) if fit.pooling == "partial" else information
    ) == 0
    for index in np.flatnonzero(flat.any(axis=0)):
        shift = np.eye(flat.shape[1])[index] * flat
        with np.errstate(invalid="ignore"):
            change = abs(
                target.block_terms(mode.points + shift) - target.block_terms(mode.points - shift)
            )
        rows = target.row_of_block if fit.pooling == "none" else np.zeros(len(held_out), int)
        silent = np.bincount(rows, change * ~held_out) == 0
        if (blind := held_out & silent[rows] & (change > _MATTERS)).any():
            subject, label = fit.trials.blocks.iloc[blind.argmax()]
            raise checks.InputError(
                f"{fit.trials._table.source}: with subject {subject}, block {label} held out, the "
                f"other blocks say nothing of {target.space.owners[index]} there, so its score "
                "would be that of a starting value; each level of a condition needs two blocks "
                "or more"
            )


def kfold(
    fit: Fit, fold: Int[np.ndarray, " blocks"], key: Key, advance: Callable[[int], None]
) -> tuple[Scores, str]:
    scores, troubled, folds = np.zeros(len(fold)), 0, fold.max() + 1
    for index in range(folds):
        held_out = fold == index
        target, method = fit._target.without(held_out), fit._method
        posterior = method.run(target, jax.random.fold_in(key, index))
        _require_informed(fit, target, posterior.mode, held_out)
        if posterior.draws is None:
            predicted = target.block_terms(posterior.mode.points)
        else:
            terms = method.block_terms(target, posterior).reshape(-1, len(fold)).astype(float)
            predicted = logsumexp(terms, axis=0) - np.log(len(terms))
        troubled += bool(method.failure(posterior))
        scores[held_out] = predicted[held_out]
        advance(1)
    doubt = f"The fit did not converge cleanly in {troubled} of {folds} folds."
    return scores[fold >= 0], failure(fit) or (doubt if troubled else "")
