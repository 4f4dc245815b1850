"""What is wrong with a fit, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_cortex.fitting._draws import MOST_PARAMETERS, Draws, Weighing
from bayes_cortex.fitting._labels import Labels, some
from bayes_cortex.fitting._modes import Mode
from bayes_cortex.fitting._sandwich import Sandwich

_R_HAT = 1.01
_EFFECTIVE_DRAWS = 400
# An unconstrained standard error of 3 makes a 95 % interval span a factor of 100,000.
_FLAT_ERROR = 3.0
_RIDGE = 5000.0
_CORRELATED = 0.3


class FitWarning(UserWarning):
    """A fit or a comparison finished, but part of it should not be trusted."""


def of_mode(mode: Mode, labels: Labels) -> Iterator[str]:
    if not mode.converged.all():
        yield (
            f"The optimiser did not converge{labels.whom(~mode.converged)}. The data "
            "may be constant or fitted perfectly; otherwise try more starts, or a prior."
        )
    if mode.group is not None and not mode.group.converged.all():
        yield "The group's parameters did not converge. Use the method nuts."


def of_information(mode: Mode, labels: Labels, sampled: bool = False) -> Iterator[str]:
    """Name the parameters in which the likelihood is flat."""
    problem, information = labels.problem, mode.information
    if problem.pooling == "partial":
        information = information.sum(axis=0, keepdims=True)
    covariance = np.linalg.inv(information + 1e-6 * np.eye(information.shape[1]))
    flat = np.diagonal(covariance, axis1=1, axis2=2) > _FLAT_ERROR**2
    # Along a ridge, each parameter is sharp only while the others are held still.
    flat |= np.einsum("rii,rii->ri", covariance, information) > _RIDGE
    flat &= problem.informed() if problem.pooling == "none" else True
    for name in problem.space.names:
        rows = np.asarray(flat[:, np.equal(problem.space.owners, name)].any(axis=1))
        if rows.any():
            whom = "" if problem.pooling == "partial" else labels.whom(rows)
            why = (
                "has far-apart peaks. Look at the draws, and not only at their mean."
                if sampled
                else "is highest at the edge of its range. A hard threshold needs a temperature "
                "above 0, or the method importance."
            )
            yield f"The data do not identify {name}{whom}: the likelihood is flat in it, or {why}"


def of_sandwich(sandwich: Sandwich, labels: Labels) -> Iterator[str]:
    if names := dict.fromkeys(np.compress(sandwich.degrees == 0, labels.problem.space.owners)):
        yield (
            f"One subject alone informs a value of {some(names)}, so its interval cannot allow for "
            "differences between subjects."
        )


def of_draws(draws: Draws, summary: pd.DataFrame) -> Iterator[str]:
    diverging = draws.statistics["diverging"]
    if diverging.any():
        yield (
            f"{diverging.sum()} of {diverging.size} draws diverged, so the posterior may be "
            "biased. Raise target_accept, or use tighter priors."
        )
    pairs = zip(summary["parameter"], summary["subject"], strict=True)
    names = np.array([name if who is None else f"{name} of {who}" for name, who in pairs])
    if (bad := summary["r_hat"] > _R_HAT).any():
        yield (
            f"The chains disagree about {some(names[bad])} (R-hat up to "
            f"{summary['r_hat'].max():.3f}, above {_R_HAT}). Take more warmup and draws."
        )
    if (bad := ~(summary["ess_bulk"] >= _EFFECTIVE_DRAWS)).any():
        yield (
            f"There are fewer than {_EFFECTIVE_DRAWS} effective draws of {some(names[bad])}, "
            "so the intervals are rough. Take more draws."
        )


def of_weighing(weighing: Weighing, labels: Labels) -> Iterator[str]:
    sizes, failed, size = weighing.rows[:, 0], weighing.failed, labels.problem.space.size
    remedy = (
        f"There are {size} parameters, which is many for this method: use nuts, or fix some."
        if size > MOST_PARAMETERS
        else "The posterior may have far-apart modes, or narrow plateaus. Take more draws or use "
        "tighter priors; for a smooth model, use nuts."
    )
    if failed.any():
        yield (
            f"Importance sampling failed{labels.whom(failed)} (effective size down to "
            f"{sizes[failed].min():.0f}, Pareto k up to {weighing.rows[failed, 1].max():.2f}), so "
            f"the intervals and the evidence may be wrong. {remedy}"
        )
    if weighing.group is not None and weighing.group_failed:
        yield (
            f"Importance sampling failed for the group (effective size {weighing.group[0]:.0f}, "
            f"Pareto k {weighing.group[1]:.2f}, error of its log-likelihood {weighing.noise:.2f}), "
            f"so the intervals and the evidence may be wrong. {remedy}"
        )
    rough = ~failed & (sizes < _EFFECTIVE_DRAWS)
    group = (
        weighing.group is not None
        and not weighing.group_failed
        and weighing.group[0] < _EFFECTIVE_DRAWS
    )
    if rough.any() or group:
        whom = labels.whom(rough) if rough.any() else " for the group"
        yield (
            f"The effective size is below {_EFFECTIVE_DRAWS}{whom}, so the intervals are rough. "
            "Take more draws."
        )


def of_losses(losses: Float[np.ndarray, " steps"]) -> Iterator[str]:
    """Compare the last two quarters of a variational fit."""
    before, last = np.array_split(losses, 4)[2:]
    if not np.isfinite(last).all():
        yield "The variational loss is not finite at some steps. Use tighter priors, or nuts."
    elif before.mean() - last.mean() > 1 + 3 * np.sqrt((before.var() + last.var()) / len(last)):
        yield "The variational loss is still falling. Take more steps."


def of_errors(errors: Float[np.ndarray, "blocks steps"]) -> Iterator[str]:
    """Check reports that were taken as independent. `errors` is NaN where there is none."""
    products = errors[:, 1:] * errors[:, :-1]
    pairs = np.isfinite(products).sum()
    if pairs and (variance := np.nanmean(errors**2)) > 0:
        correlation = np.nanmean(products) / variance
        if correlation > max(_CORRELATED, 3 / np.sqrt(pairs)):
            yield (
                f"Successive errors are correlated ({correlation:.2f}), so the intervals are too "
                "narrow. The default report allows for that, as does GaussianReport(rho=0)."
            )
