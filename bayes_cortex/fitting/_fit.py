"""Fit a model to a study."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Seed
from bayes_cortex.engine._devices import Devices, mesh_of
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting._contrasts import require_within
from bayes_cortex.fitting._diagnostics import FitWarning
from bayes_cortex.fitting._draws import Settings
from bayes_cortex.fitting._job import Job
from bayes_cortex.fitting._pose import problem_of
from bayes_cortex.fitting._priors import Free
from bayes_cortex.fitting._problem import Problem, ZeroLikelihoodError
from bayes_cortex.fitting._result import Fit
from bayes_cortex.fitting._sandwich import sandwich_of
from bayes_cortex.fitting._starts import scatter
from bayes_cortex.fitting.methods import METHODS
from bayes_cortex.study._answers import column_of
from bayes_cortex.study._conditions import By
from bayes_cortex.study._counted import require_errors
from bayes_cortex.study._distributed import joined_parts
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import study_of
from bayes_cortex.study._study import first_output
from bayes_cortex.study._trials import scored
from bayes_cortex.study._warnings import noted
from bayes_cortex.study.responses._response import Response
from bayes_cortex.study.rules._options import ReadWarning

_WITHOUT_SLOPES = ("search", "importance", "auto")
_POINT_ESTIMATES = ("mle", "map", "search")


@in_precision
def fit(
    model: Updater,
    trials: Any,
    free: Free = None,
    *,
    response: Response | str | None = None,
    fixed: Iterable[str] = (),
    by: By = None,
    formula: Formulas = None,
    method: str = "auto",
    pooling: Literal["complete", "none", "partial"] | None = None,
    spread: Any = None,
    starts: int = 4,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    target_accept: float = 0.8,
    steps: int = 1000,
    batch_size: int | None = None,
    devices: Devices = None,
    seed: Seed = 0,
    progress_bar: bool = True,
) -> Fit:
    """Fit a model's parameters to the responses. Doubts about the result are `FitWarning`s.

    Args:
        model: Any updater. Its values are where the search starts.
        trials: `Trials`, a DataFrame, or sequences of observations as `run_batch` takes them.
        free: The leaves to fit, by dotted name, such as "gamma" or "world.prior". A mapping gives
            each a NumPyro prior, a NumPyro constraint, or None for the default prior. Without it,
            the model's own parameter is freed. The response's parameters are freed in any case.
        response: Any `Response`, or a name such as "rt". The default is a choice if all
            responses are 0 or 1, and otherwise a report whose errors are AR(1). With "evidence",
            the default where there are no responses, the likelihood is the model's own probability
            of the observations.
        fixed: Names to hold at their given values after all, such as "sigma".
        by: `{parameter: column}`, to give a parameter a value for each level of a column, such as a
            condition or a group. The column must be constant within a block.
        formula: Such as "gamma ~ age + drug", or several. The parameter's unconstrained form is
            linear in those columns, which may differ by subject, block or trial. See
            `Fit.contrasts`.
        method: "mle" or "map", the maximum of the likelihood or of the posterior; "laplace",
            "svi", "nuts" or "importance", which give draws; "auto", which picks one of the last
            two; or "search", the posterior's maximum. That and "importance" need no derivatives.
        pooling: One set of parameters for all subjects, an independent set for each, or a set for
            each that is normal around the group's on the unconstrained scale. Under "partial", a
            prior in `free` is that of the group's value. That is the default for several subjects,
            except with "mle", "map" and "search". Those fit one set, whose intervals allow for
            differences between subjects.
        spread: The prior of the standard deviation between subjects. The default is HalfNormal(1),
            in the data's units for a real number. A mapping gives a prior by name.
        starts: How many starting points the optimiser tries. With 1 it finds the nearest maximum.
            SVI and NUTS begin at the best.
        chains: Of NUTS. Importance sampling deals its draws into as many.
        warmup: NUTS only, as is `target_accept`.
        draws: For each chain. Laplace and SVI have one. Above 1,000, importance sampling takes more
            points in proportion.
        steps: SVI only, as is `batch_size`, the subjects in a step, by default all.
        devices: As in `run_batch`. The blocks are split over them; for NUTS the chains are, if
            there are as many. Under `jax.distributed`, each process passes its own part of the
            trials, and all get the same fit.
        seed: A whole number or a JAX key.
        progress_bar: Whether to show progress on a terminal or in a notebook.
    """
    run = METHODS.load(method)
    if not 0 < target_accept < 1:
        raise checks.InputError(f"target_accept is {target_accept}, but must lie between 0 and 1")
    how = Settings(
        method,
        checks.count("chains", chains),
        checks.count("warmup", warmup),
        checks.count("draws", draws, least=4),
        float(target_accept),
        checks.count("steps", steps),
        None if batch_size is None else checks.count("batch_size", batch_size),
    )
    (trials, response), mesh, key = scored(trials, response), mesh_of(devices), checks.as_key(seed)
    if mesh is not None and mesh.is_multi_process:
        trials = joined_parts(trials)[0]._with()  # Which refuses a trial that is in two parts.
    if pooling is None:
        several = len(trials.subjects) > 1
        pooling = "partial" if several and method not in _POINT_ESTIMATES else "complete"
    with noted(ReadWarning) as raised:
        study = study_of(model, trials, response, by, formula)
    trials = trials._warned(raised)
    if pooling == "none":
        require_within(study, trials.subjects)
    if not np.any(study.answered):
        raise checks.InputError(
            f"{trials._source}: the column {column_of(study.response._parts[0], trials)!r} is empty"
        )
    problem, start = problem_of(
        study, trials._scale, free, fixed, pooling, spread, smooth=method not in _WITHOUT_SLOPES
    )
    # One subject's infinite likelihood would decide the group, or the study's evidence.
    together = pooling == "partial" or (pooling == "none" and method not in _POINT_ESTIMATES)
    if together and {"sigma", "response.sigma"} & set(problem.space.names):
        require_errors(trials, study.response)
    _require_room(problem, how)

    points = scatter(
        problem.space, start, checks.count("starts", starts), checks.as_generator(seed)
    )
    label = type(model).__name__ if progress_bar else None
    try:
        found = run(problem, Job(how, points, key, mesh, label))
    except ZeroLikelihoodError as error:
        subject, block = trials.blocks.iloc[error.args[0]]
        raise checks.InputError(
            f"{trials._source}: the likelihood of subject {subject}, block {block} is zero or "
            "undefined at every start; check its responses, and the model's starting values"
        ) from None
    method, reason = found.choice or (method, "")
    problem = dataclasses.replace(problem, smooth=method not in _WITHOUT_SLOPES)
    shared = found.draws is None and pooling == "complete" and len(trials.subjects) > 1
    sandwich = sandwich_of(problem, found.mode, checks.as_generator(seed)) if shared else None
    how = how._replace(method=method)
    result = Fit(trials, how, problem, points, found.mode, found.draws, reason, sandwich)
    _require_allowed(result)
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return result


def _require_room(problem: Problem, how: Settings) -> None:
    study, draws = (
        problem.study,
        dict.fromkeys(("nuts", "importance", "auto"), how.chains * (how.warmup + how.draws)),
    )
    count = draws.get(how.method, 1 if how.method in _POINT_ESTIMATES else how.draws)
    output = limits.bytes_of(eqx.filter_eval_shape(first_output, study))
    each = 24 * problem.rows * problem.space.size + 8 * len(study.subject)
    size = count * each + 64 * study.answered.size + 8 * output * max(study.answered.shape)
    limits.fits(size, "this fit", "take fewer draws, or a smaller model")


def _require_allowed(result: Fit) -> None:
    """A prior may be zero in part of the support that it declares, as a mixture can."""
    for name, prior in result.priors.items():
        values = result.draws.get(f"{name}_group", result.draws[name])
        if (
            isinstance(prior, dist.MixtureGeneral | dist.MixtureSameFamily)
            and not np.isfinite(prior.log_prob(values)).all()
        ):
            raise checks.InputError(
                f"the prior of {name} has gaps, which the method {result.method} cannot honour"
            )
