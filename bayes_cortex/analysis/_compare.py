"""Rank fits by how well they predict blocks that they did not see."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import logsumexp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Gaussian
from bayes_cortex.core._types import Key, Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._progress import progress
from bayes_cortex.fitting import _arviz
from bayes_cortex.fitting._diagnostics import FitWarning, of_losses
from bayes_cortex.fitting._draws import Draws
from bayes_cortex.fitting._job import Job
from bayes_cortex.fitting._modes import Mode
from bayes_cortex.fitting._problem import Problem
from bayes_cortex.fitting._result import Fit, block_terms
from bayes_cortex.fitting.methods import METHODS
from bayes_cortex.study._study import first_output, trial_samples
from bayes_cortex.study._trials import Trials
from bayes_cortex.study.responses._evidence import OwnEvidence

Scores = Float[np.ndarray, " blocks"]
_MATTERS = 0.05


@in_precision
def compare(
    fits: Mapping[str, Fit],
    *,
    method: Literal["loo", "kfold"] | None = None,
    by: Literal["subject"] | None = None,
    folds: int = 5,
    seed: Seed = 0,
    progress_bar: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same responses by predictive accuracy on held-out blocks, best first.

    Args:
        fits: Fits by name.
        method: "loo" is PSIS-LOO over blocks, and needs NUTS. "kfold" fits each model again
            without each fold, by its own method. The default is "loo" if all used NUTS.
        by: With "subject", the result has a row for each subject instead: each fit's `elpd`, and
            the name of the `best`.
        folds: The number of folds, at most one per block. Each subject's blocks are spread evenly.
        seed: A whole number or a JAX key.
        progress_bar: Whether to show progress on a terminal or in a notebook.

    Returns:
        A row per fit. `elpd` is the held-out log-likelihood and `se` its standard error over
        blocks. `elpd_diff` is the difference from the best, so 0 or below, and `se_diff` its
        standard error over blocks. `se_diff_subjects` takes the subject as the unit instead, and is
        the one to use for a claim about people in general. `warning` is empty, or says why the row
        is in doubt.
    """
    checks.one_of("method", method, "loo", "kfold", None)
    checks.one_of("by", by, "subject", None)
    first = _check_alike(fits)
    undrawn = [name for name, fit in fits.items() if fit.method != "nuts"]
    method = method or ("kfold" if undrawn else "loo")
    if method == "loo" and undrawn:
        raise checks.InputError(f"loo needs draws by nuts, and {undrawn[0]!r} has none; use kfold")
    kept = first._labels.units("block")[0]
    require_blocks(first.trials, kept, any(fit.pooling == "none" for fit in fits.values()))
    subjects = first.trials._subject_of_block[kept]

    if method == "loo":
        results = {name: _loo(fit) for name, fit in fits.items()}
    else:
        folds = min(checks.count("folds", folds, least=2), len(subjects))
        fold = np.full(len(kept), -1)
        levels = [
            np.asarray(x)[kept] for fit in fits.values() for x in fit._problem.study.levels.values()
        ]
        fold[kept] = _deal([*levels, subjects], folds, checks.as_generator(seed))
        with progress("Cross-validating", folds * len(fits), progress_bar) as advance:
            key = checks.as_key(seed)
            results = {name: _kfold(fit, fold, key, advance) for name, fit in fits.items()}

    order = sorted(results, key=lambda name: -results[name][0].sum())
    for name, (_, doubt) in results.items():
        if doubt:
            warnings.warn(f"{name}: {doubt}", FitWarning, stacklevel=3)
    if by == "subject":
        if "best" in fits:
            raise checks.InputError(
                "by='subject' needs the name 'best' for itself; rename that fit"
            )
        labels = pd.Index(first.trials.blocks["subject"][kept], name="subject")
        table = pd.DataFrame({name: results[name][0] for name in order}, labels)
        table = table.groupby("subject", sort=False, observed=True).sum()
        return pd.concat([table, table.idxmax(axis=1).rename("best")], axis=1)
    rows = []
    for rank, name in enumerate(order, 1):
        scores, doubt = results[name]
        difference = scores - results[order[0]][0]
        by_subject = np.bincount(subjects, difference)[np.unique(subjects)]
        rows.append(
            {
                "rank": rank,
                "elpd": scores.sum(),
                "se": _error_of_sum(scores),
                "elpd_diff": difference.sum(),
                "se_diff": _error_of_sum(difference),
                "se_diff_subjects": _error_of_sum(by_subject),
                "method": method,
                "warning": doubt,
            }
        )
    return pd.DataFrame(rows, index=pd.Index(order, name="model"))


def require_blocks(trials: Trials, scored: np.ndarray, unpooled: bool) -> None:
    """Refuse trials from which no block can be held out."""
    blocks = np.bincount(trials._subject_of_block[scored])
    if blocks.sum() < 2:
        raise checks.InputError(
            f"{trials._source}: comparing holds out whole blocks, and needs two or more with "
            "responses; see the columns 'block' and 'subject'"
        )
    if unpooled and 1 in blocks:
        raise checks.InputError(
            f"{trials._source}: subject {trials.subjects[int(np.argmax(blocks == 1))]} has one "
            "block, so without pooling nothing can predict it; use partial pooling"
        )


def _check_alike(fits: Any) -> Fit:
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise checks.InputError("fits must map names to results of bc.fit")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        tables = (
            x.trials._frame[["subject", "block", "trial", *x._labels.columns]]
            .astype(object)
            .reset_index(drop=True)
            for x in (first, fit)
        )
        if not pd.DataFrame.equals(*tables):
            raise checks.InputError(f"{first_name!r} and {name!r} were fitted to different trials")
        if not _same_measure(first, fit):
            raise checks.InputError(
                f"{first_name!r} and {name!r} have different kinds of response, and the density "
                "of a report cannot be ranked against the probability of a choice"
            )
    assert isinstance(first, Fit)
    if isinstance(first._problem.study.response, OwnEvidence):
        beliefs = [
            eqx.filter_eval_shape(first_output, x._problem.study).belief for x in fits.values()
        ]
        if len({isinstance(belief, Gaussian) for belief in beliefs}) > 1:
            doubt = (
                "Some of these models have Gaussian beliefs and some have not. If that makes some "
                "evidence a density and some a probability, the ranking means nothing."
            )
            warnings.warn(doubt, FitWarning, stacklevel=4)
    return first


def _same_measure(*fits: Fit) -> bool:
    """Whether all responses have densities, or all have probabilities, as their draws show."""
    studies = [fit._problem.study for fit in fits]
    parts = [study.response._parts for study in studies]
    if len({tuple(getattr(x, "stay", None) is None for x in own) for own in parts}) > 1:
        return False
    if len({tuple(map(type, own)) for own in parts}) == 1:
        return True
    if any(isinstance(study.response, OwnEvidence) for study in studies):
        return False
    drawn = (jax.tree.leaves(trial_samples(study, {}, jax.random.key(0))) for study in studies)
    return len({tuple(not (np.asarray(x, float) % 1).any() for x in own) for own in drawn}) == 1


def _error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=1))) if len(terms) > 1 else np.nan


def _loo(fit: Fit) -> tuple[Scores, str]:
    scores, shapes, limit = _arviz.loo(fit._block_terms[..., fit._labels.units("block")[0]])
    bad = int((~(shapes <= limit)).sum())
    doubt = (
        f"PSIS-LOO is unreliable for {bad} of {len(scores)} blocks (Pareto k above {limit:.2f}). "
        "Compare by kfold instead."
    )
    if fit._draws and _unsound(fit._draws):
        return scores, "The chains diverged or did not mix; see the fit's warnings."
    return scores, doubt if bad else ""


def _unsound(draws: Draws) -> bool:
    flat = draws.points.reshape(*draws.points.shape[:2], -1)
    unmixed = (_arviz.convergence(flat)["r_hat"] > 1.05).any()
    return bool(unmixed or draws.statistics["diverging"].any())


def _deal(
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


def _kfold(
    fit: Fit, fold: Int[np.ndarray, " blocks"], key: Key, advance: Callable[[int], None]
) -> tuple[Scores, str]:
    scores, troubled, folds = np.zeros(len(fold)), 0, fold.max() + 1
    for index in range(folds):
        held_out = fold == index
        problem = eqx.tree_at(lambda p: p.weights, fit._problem, jnp.asarray(~held_out, float))
        job = Job(fit._settings, fit._starts, jax.random.fold_in(key, index))
        mode, draws = METHODS.load(fit.method)(problem, job)
        _require_informed(fit, problem, mode, held_out)
        if draws is None:
            predicted = problem.block_terms(mode.points)
        else:
            terms = block_terms(problem, draws.points).reshape(-1, len(fold)).astype(float)
            predicted = logsumexp(terms, axis=0) - np.log(len(terms))
        if draws and fit.method == "nuts":
            troubled += _unsound(draws)
        elif draws and fit.method == "svi":
            troubled += any(of_losses(draws.statistics["loss"]))
        else:
            troubled += not (mode.converged.all() and (mode.group or mode).converged.all())
        scores[held_out] = predicted[held_out]
        advance(1)
    doubt = f"The fit did not converge cleanly in {troubled} of {folds} folds."
    return scores[fold >= 0], doubt if troubled else ""
