"""Fit a model to a study's responses."""

import warnings
from collections.abc import Iterable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._parameters import with_array_leaves
from bayes_cortex.core._precision import in_precision
from bayes_cortex.core._progress import progress
from bayes_cortex.core._types import Seed
from bayes_cortex.inference import _nuts
from bayes_cortex.inference._diagnostics import FitWarning
from bayes_cortex.inference._likelihood import study_of
from bayes_cortex.inference._modes import find_mode, scatter
from bayes_cortex.inference._problem import Problem
from bayes_cortex.inference._responses import Response
from bayes_cortex.inference._result import Fit
from bayes_cortex.inference._space import Free, space_of
from bayes_cortex.inference._trials import Trials, as_trials


@in_precision
def fit(
    model: Updater,
    trials: Trials | pd.DataFrame,
    free: Free = None,
    *,
    response: Response | Literal["report", "choice", "evidence"] | None = None,
    fixed: Iterable[str] = (),
    method: Literal["mle", "map", "nuts"] = "map",
    pooling: Literal["complete", "none", "partial"] = "complete",
    spread: Any = None,
    starts: int = 4,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    target_accept: float = 0.8,
    seed: Seed = 0,
    progress_bar: bool = True,
) -> Fit:
    """Fit a model's parameters to the responses. Doubts about the result are `FitWarning`s.

    Args:
        model: Any updater. Its values are where the search starts.
        trials: The study.
        free: The leaves to fit, by dotted name, such as "gamma" or "world.prior". A mapping gives
            each a NumPyro prior, a NumPyro constraint, or None for the default prior. Without it,
            the model's own parameter is freed. The response's parameters are freed in any case.
        response: `GaussianReport`, `SoftmaxChoice`, or their names. The default is a choice if all
            responses are 0 or 1, and a report otherwise. With "evidence" no responses are needed:
            the likelihood is the model's own probability of the observations.
        fixed: Names to hold at their given values after all, such as "sigma".
        method: Maximum likelihood, the maximum of the posterior, or posterior draws.
        pooling: One set of parameters for all subjects, an independent set for each, or a set for
            each that is normal around the group's on the unconstrained scale. Under "partial", a
            prior in `free` is that of the group's value.
        spread: The prior of the standard deviation between subjects. The default is HalfNormal(1).
        starts: How many starting points the optimiser tries. NUTS begins near the best maximum.
        chains: NUTS only, as are `warmup`, `draws` (both per chain) and `target_accept`.
        seed: A whole number or a JAX key.
        progress_bar: Whether to show progress on a terminal or in a notebook.
    """
    checks.one_of("method", method, "mle", "map", "nuts")
    checks.one_of("pooling", pooling, "complete", "none", "partial")
    if not 0 < target_accept < 1:
        raise checks.InputError(f"target_accept is {target_accept}, but must lie between 0 and 1")
    settings = _nuts.Settings(
        checks.count("chains", chains),
        checks.count("warmup", warmup),
        checks.count("draws", draws, least=4),
        float(target_accept),
    )
    trials = as_trials(trials, response)
    study = study_of(model, trials, response)
    if not np.any(study.answered):
        raise checks.InputError(f"{trials._source}: the column 'response' is empty")
    if pooling == "partial" and len(trials.subjects) < 2:
        raise checks.InputError(
            f"{trials._source}: partial pooling needs two or more subjects; use complete pooling"
        )
    space, start = space_of(study, free, fixed)
    rows = 1 if pooling == "complete" else len(trials.subjects)
    weights = jnp.ones(len(study.subject), float)
    problem = Problem(study, space, _spread_prior(spread), weights, pooling, rows)

    name = type(model).__name__
    points = scatter(start, rows, checks.count("starts", starts), checks.as_generator(seed))
    with progress(f"{name}: optimising", len(points), progress_bar) as advance:
        mode = find_mode(problem, "unconstrained" if method == "nuts" else method, points, advance)
    _require_finite(problem, mode.points, trials)
    posterior = None
    if method == "nuts":
        with progress(f"{name}: sampling", chains * (warmup + draws), progress_bar) as advance:
            posterior = _nuts.sample(problem, mode, settings, checks.as_key(seed), advance)
    result = Fit(trials, method, problem, points, mode, posterior)
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return result


def _spread_prior(spread: Any) -> Any:
    spread = dist.HalfNormal(1.0) if spread is None else spread
    if not isinstance(spread, dist.Distribution) or spread.support(jnp.asarray(-1e-6)).any():
        raise checks.InputError("spread must be a NumPyro distribution over positive numbers")
    return with_array_leaves(spread)


def _require_finite(problem: Problem, points: np.ndarray, trials: Trials) -> None:
    bad = ~np.isfinite(problem.block_terms(points))
    if bad.any():
        subject, block = trials.blocks.iloc[int(bad.argmax())]
        raise checks.InputError(
            f"{trials._source}: the likelihood of subject {subject}, block {block} is zero or "
            "undefined at every start; check its responses, and the model's starting values"
        )
