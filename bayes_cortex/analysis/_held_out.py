"""Score responses that a fit did not see: by reweighting its draws, or by fitting again."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Key
from bayes_cortex.fitting import _arviz
from bayes_cortex.fitting._diagnostics import of_losses
from bayes_cortex.fitting._draws import Draws
from bayes_cortex.fitting._job import Job
from bayes_cortex.fitting._modes import Mode
from bayes_cortex.fitting._problem import Problem
from bayes_cortex.fitting._result import Fit, block_terms
from bayes_cortex.fitting.importance._refits import refitted
from bayes_cortex.fitting.importance._weights import WORST_K
from bayes_cortex.fitting.methods import METHODS

Scores = Float[np.ndarray, " blocks"]
_MATTERS = 0.05
_FAILURES = {
    "importance": "Importance sampling failed",
    "nuts": "The chains diverged or did not mix",
}


def reweighted(fit: Fit, unit: str, key: Key) -> tuple[Scores, str]:
    """Leave out each block, or each subject, of an importance sample."""
    problem, weighing, kept = fit._problem, fit._weighing, fit._labels.units("block")[0]
    assert weighing is not None
    owners = np.arange(len(kept)) if unit == "block" else fit.trials._subject_of_block
    table, scored = (
        weighing.blocks if unit == "block" else weighing.subjects,
        np.unique(owners[kept]),
    )
    scores, doubtful = table[:, 0].copy(), 0
    uneven = [
        x
        for x in scored
        if not table[x, 2] <= WORST_K and (unit, fit.pooling) != ("subject", "none")
    ]
    if unit == "subject" and fit.pooling == "partial":
        for subject in uneven:
            others = eqx.tree_at(
                lambda p: p.weights, problem, jnp.asarray(owners != subject, float)
            )
            rest = METHODS.load(fit.method)(others, Job(fit._settings, fit._starts, key)).draws
            scores[subject] = weighing.evidence[0] - rest.weighing.evidence[0]
            doubtful += _unsound(rest)
    elif uneven:
        held_out = [np.flatnonzero(owners == x) for x in uneven]
        scores[uneven], doubtful = refitted(
            problem, fit._mode, weighing, held_out, checks.as_generator(key)
        )
    doubt = f"The scores of {doubtful} of {len(scored)} {unit}s are unreliable, even after a refit."
    return scores[scored], failure(fit) or (doubt if doubtful else "")


def psis(fit: Fit) -> tuple[Scores, str]:
    scores, shapes, limit = _arviz.loo(fit._block_terms[..., fit._labels.units("block")[0]])
    bad = int((~(shapes <= limit)).sum())
    doubt = (
        f"PSIS-LOO is unreliable for {bad} of {len(scores)} blocks (Pareto k above {limit:.2f}). "
        "Compare by kfold instead."
    )
    return scores, failure(fit) or (doubt if bad else "")


def failure(fit: Fit) -> str:
    """Why nothing can be concluded from a fit, or "" if its method did its work."""
    if not _failed(fit.method, fit._mode, fit._draws):
        return ""
    cause = _FAILURES.get(fit.method, "The optimiser did not converge")
    return f"{cause}; see the fit's warnings."


def _failed(method: str, mode: Mode, draws: Draws | None) -> bool:
    if draws and method in ("nuts", "importance"):
        return _unsound(draws)
    if draws and method == "svi":
        return any(of_losses(draws.statistics["loss"]))
    return not (mode.converged.all() and (mode.group or mode).converged.all())


def _unsound(draws: Draws) -> bool:
    if draws.weighing is not None:
        return bool(draws.weighing.group_failed or draws.weighing.failed.any())
    flat = draws.points.reshape(*draws.points.shape[:2], -1)
    unmixed = (_arviz.convergence(flat)["r_hat"] > 1.05).any()
    return bool(unmixed or draws.statistics["diverging"].any())


def deal(
    kinds: list[Int[np.ndarray, " blocks"]], folds: int, random: np.random.Generator
) -> np.ndarray:
    """Shuffle the blocks of each subject and level, and deal them out like cards."""
    order = np.lexsort((random.random(len(kinds[0])), *kinds))
    return np.argsort(order) % folds


def _require_informed(fit: Fit, problem: Problem, mode: Mode, held_out: np.ndarray) -> None:
    """Refuse to score blocks by a parameter about which the other blocks say nothing."""
    information = np.diagonal(mode.information, axis1=1, axis2=2)
    flat = (
        information.sum(axis=0, keepdims=True) if fit.pooling == "partial" else information
    ) == 0
    for index in np.flatnonzero(flat.any(axis=0)):
        shift = np.eye(flat.shape[1])[index] * flat
        with np.errstate(invalid="ignore"):
            change = abs(
                problem.block_terms(mode.points + shift) - problem.block_terms(mode.points - shift)
            )
        rows = problem.row_of_block if fit.pooling == "none" else np.zeros(len(held_out), int)
        silent = np.bincount(rows, change * ~held_out) == 0
        for block in np.flatnonzero(held_out & silent[rows] & (change > _MATTERS)):
            subject, label = fit.trials.blocks.iloc[block]
            raise checks.InputError(
                f"{fit.trials._source}: with subject {subject}, block {label} held out, the other "
                f"blocks say nothing of {problem.space.owners[index]} there, so its score would be "
                "that of a starting value; each level of a condition needs two blocks or more"
            )


def kfold(
    fit: Fit, fold: Int[np.ndarray, " blocks"], key: Key, advance: Callable[[int], None]
) -> tuple[Scores, str]:
    scores, troubled, folds = np.zeros(len(fold)), 0, fold.max() + 1
    for index in range(folds):
        held_out = fold == index
        problem = eqx.tree_at(lambda p: p.weights, fit._problem, jnp.asarray(~held_out, float))
        job = Job(fit._settings, fit._starts, jax.random.fold_in(key, index))
        mode, draws, _ = METHODS.load(fit.method)(problem, job)
        _require_informed(fit, problem, mode, held_out)
        if draws is None:
            predicted = problem.block_terms(mode.points)
        else:
            terms = draws.weighing.terms if draws.weighing else block_terms(problem, draws.points)
            terms = terms.reshape(-1, len(fold)).astype(float)
            predicted = logsumexp(terms, axis=0) - np.log(len(terms))
        troubled += _failed(fit.method, mode, draws)
        scores[held_out] = predicted[held_out]
        advance(1)
    doubt = f"The fit did not converge cleanly in {troubled} of {folds} folds."
    return scores[fold >= 0], failure(fit) or (doubt if troubled else "")
