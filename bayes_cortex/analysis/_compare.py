"""Rank fits by how well they predict blocks that they did not see."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_cortex.analysis import _held_out as held_out
from bayes_cortex.analysis._measure import measures
from bayes_cortex.analysis._verdict import LEAST_GAP, judged
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._progress import progress
from bayes_cortex.fitting._result import Fit
from bayes_cortex.inference._diagnostics import FitWarning
from bayes_cortex.inference._list import METHODS
from bayes_cortex.tasks._trials import Trials


@in_precision
def compare(
    fits: Mapping[str, Fit],
    *,
    method: Literal["loo", "kfold"] | None = None,
    by: Literal["subject"] | None = None,
    hold_out: Literal["block", "subject"] = "block",
    folds: int = 5,
    seed: Seed = 0,
    progress_bar: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same responses by predictive accuracy on held-out blocks, best first.

    Args:
        fits: Fits by name.
        method: "loo" reweights the draws of NUTS or of importance sampling, and is the default if
            every fit has those. "kfold" fits each model again without each fold, by its own method.
        by: With "subject", the result has a row for each subject instead: each fit's `elpd`, and
            the name of the `best`, if it leads by 4 or more and all the scores are reliable.
        hold_out: With "subject", how well each model predicts a new person. It needs importance
            sampling.
        folds: The number of folds, at most one per block. Each subject's blocks are spread evenly.
        seed: A whole number or a JAX key.
        progress_bar: Whether to show progress on a terminal or in a notebook.

    Returns:
        A row per fit. `elpd` is the held-out log-likelihood and `se` its standard error over
        blocks. `elpd_diff` is the difference from the best, so 0 or below, and `se_diff` its
        standard error over blocks. `se_diff_subjects` takes the subject as the unit instead, and is
        the one to use for a claim about people in general. `warning` is empty, or says why the
        row's score is unreliable. `margin` is the lead that the best needs over the row: the wider
        95 % interval by Student's t, and at least 4. `verdict` is "winner" only if every other row
        is "worse"; otherwise the rows say what stands in the way. If every fit used importance
        sampling, there are also `log_evidence`, its Monte Carlo `log_evidence_error`, and the
        `log_bayes_factor` against the highest, which is NaN if the sampling of either failed.
    """
    checks.one_of("method", method, "loo", "kfold", None)
    checks.one_of("by", by, "subject", None)
    checks.one_of("hold_out", hold_out, "block", "subject")
    first, key = check_alike(fits), checks.as_key(seed)
    unable = [name for name, fit in fits.items() if hold_out not in fit._method.leaves_out]
    method = method or ("kfold" if unable and hold_out == "block" else "loo")
    if method == "loo" and unable:
        able = " or ".join(x for x in METHODS if hold_out in METHODS.load(x).leaves_out)
        remedy = "; use kfold" if hold_out == "block" else ""
        raise checks.InputError(
            f"loo over {hold_out}s needs draws by {able}, and {unable[0]!r} has none{remedy}"
        )
    kept = first._labels.units("block")[0]
    subjects = first.trials._table.subject_of_block[kept]
    if hold_out == "block":
        require_blocks(first.trials, kept, any(fit.pooling == "none" for fit in fits.values()))
    elif method == "kfold" or len(subjects := np.unique(subjects)) < 2:
        raise checks.InputError("holding out subjects needs two or more, and the method loo")

    if method == "loo":
        with progress("Holding out", len(fits), progress_bar) as advance:
            results = {}
            for name, fit in fits.items():
                results[name] = held_out.left_out(fit, hold_out, key)
                advance(1)
    else:
        folds = min(checks.count("folds", folds, least=2), len(subjects))
        fold = np.full(len(kept), -1)
        levels = [np.asarray(x)[kept] for fit in fits.values() for x in fit._study.levels.values()]
        fold[kept] = held_out.deal([*levels, subjects], folds, checks.as_generator(seed))
        with progress("Cross-validating", folds * len(fits), progress_bar) as advance:
            results = {name: held_out.kfold(fit, fold, key, advance) for name, fit in fits.items()}

    for name, (scores, _) in results.items():
        if not scores.sum() < np.inf:
            results[name] = np.full_like(scores, np.nan), "Some held-out scores are not numbers."
    totals = pd.Series({name: scores.sum() for name, (scores, _) in results.items()})
    order = totals.sort_values(ascending=False, kind="stable").index.tolist()
    for name, (_, doubt) in results.items():
        if doubt:
            warnings.warn(f"{name}: {doubt}", FitWarning, stacklevel=3)
    if by == "subject":
        if "best" in fits:
            raise checks.InputError(
                "by='subject' needs the name 'best' for itself; rename that fit"
            )
        labels = pd.Index(first.trials.subjects, name="subject")[subjects]
        table = pd.DataFrame({name: results[name][0] for name in order}, labels)
        table = table.groupby("subject", sort=False, observed=True).sum()
        close = table.rsub(table.max(axis=1), axis=0) < LEAST_GAP
        clear = (close.sum(axis=1) == 1) & (not any(doubt for _, doubt in results.values()))
        return table.assign(best=table.idxmax(axis=1).where(clear))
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
    people = len(np.unique(subjects))
    counts = {"subjects": people} if people > 1 else {}
    if hold_out == "block":
        counts["blocks"] = len(subjects)
    table = judged(pd.DataFrame(rows, index=pd.Index(order, name="model")), counts)
    if not all(fit.has_evidence for fit in fits.values()):
        return table
    evidence = [fits[name].log_evidence for name in order]
    sound = np.where([bool(held_out.failure(fits[name])) for name in order], np.nan, evidence)
    return table.assign(
        log_evidence=np.array(evidence),
        log_evidence_error=[x.error for x in evidence],
        log_bayes_factor=sound - sound[np.argmax(evidence)],
    )


def require_blocks(trials: Trials, scored: np.ndarray, unpooled: bool) -> None:
    """Refuse trials from which no block can be held out."""
    blocks = np.bincount(trials._table.subject_of_block[scored])
    if blocks.sum() < 2:
        raise checks.InputError(
            f"{trials._table.source}: comparing holds out whole blocks, and needs two or more with "
            "responses; see the columns 'block' and 'subject'"
        )
    if unpooled and 1 in blocks:
        raise checks.InputError(
            f"{trials._table.source}: subject {trials.subjects[int(np.argmax(blocks == 1))]} has "
            "one block, so without pooling nothing can predict it; use partial pooling"
        )


def check_alike(fits: Any) -> Fit:
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise checks.InputError("fits must map names to results of bc.fit")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if len({x._study.response.scores_observations for x in (first, fit)}) > 1:
            raise checks.InputError(
                f"of {first_name!r} and {name!r}, one scores the observations and the other the "
                "responses; give both the same response"
            )
        tables = (
            x.trials._table.frame[["subject", "block", "trial", *x._study.columns]]
            .astype(object)
            .reset_index(drop=True)
            for x in (first, fit)
        )
        if not pd.DataFrame.equals(*tables):
            raise checks.InputError(f"{first_name!r} and {name!r} were fitted to different trials")
        if _scored(first) != _scored(fit):
            raise checks.InputError(
                f"{first_name!r} and {name!r} score different responses: a time that reads the "
                "surprise of a number is left out where none was seen, as on a bandit's first "
                "trial. Leave those times empty, and fit again"
            )
    assert isinstance(first, Fit)
    if others:
        _require_one_measure(fits)
    return first


def _require_one_measure(fits: Mapping[str, Fit]) -> None:
    known: dict[str, tuple[str, str]] = {}
    for name, fit in fits.items():
        for column, measure in measures(fit).items():
            other, theirs = known.setdefault(column, (name, measure))
            if theirs == measure:
                continue
            remedy = "Fit both with the same kind of response"
            if fit._study.response.scores_observations:
                remedy = "Leave one of them out, or fit both to people's responses"
            raise checks.InputError(
                f"a density cannot be ranked against a probability: {other!r} gives the column "
                f"{column!r} {theirs}, but {name!r} gives it {measure}. {remedy}"
            )


def _scored(fit: Fit) -> list[bytes]:
    """For each of the response's columns, the trials that count."""
    masks = [fit._study.script.trial.has(x) & fit._study.answered for x in fit._study.columns]
    return sorted(np.asarray(mask).tobytes() for mask in masks)


def _error_of_sum(terms: np.ndarray) -> float:
    return float(np.sqrt(len(terms) * terms.var(ddof=1))) if len(terms) > 1 else np.nan
