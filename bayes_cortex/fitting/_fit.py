"""Fit a model to a study."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist

from bayes_cortex.agent._loop import first_output
from bayes_cortex.agent._response import Response
from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Seed
from bayes_cortex.data._warnings import noted
from bayes_cortex.data.rules._options import ReadWarning
from bayes_cortex.engine._devices import Devices, mesh_of
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting._contrasts import require_within
from bayes_cortex.fitting._free import Free
from bayes_cortex.fitting._pose import density_of
from bayes_cortex.fitting._result import Fit
from bayes_cortex.inference._density import LogDensity, Pooling, ZeroLikelihoodError
from bayes_cortex.inference._diagnostics import FitWarning
from bayes_cortex.inference._list import METHODS
from bayes_cortex.inference._method import Method
from bayes_cortex.inference._sandwich import sandwich_of
from bayes_cortex.study._conditions import By
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import study_of, trials_and_response
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._distributed import joined_parts

USUAL_METHOD = "auto"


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
    method: Method | str = USUAL_METHOD,
    pooling: Pooling | None = None,
    spread: Any = None,
    starts: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    steps: int | None = None,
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
            Or a method of `bc.inference` with its options, or your own.
        pooling: One set of parameters for all subjects, an independent set for each, or a set for
            each that is normal around the group's on the unconstrained scale. Under "partial", a
            prior in `free` is that of the group's value. That is the default for several subjects,
            except with "mle", "map" and "search". Those fit one set, whose intervals allow for
            differences between subjects.
        spread: The prior of the standard deviation between subjects. The default is HalfNormal(1),
            in the data's units for a real number. A mapping gives a prior by name.
        starts: This and the next six are options of the method, which has their defaults, and
            ignores those that it does not take. See `bc.inference`. An optimiser tries 4 starting
            points; with 1 it finds the nearest maximum. SVI and NUTS begin at the best.
        chains: 4, for NUTS. Importance draws are reshaped to (chains, draws).
        warmup: 300, for NUTS, whose `target_accept` is 0.8.
        draws: 1,000 for each chain. Laplace and SVI have one chain.
        steps: 1,000, for SVI. Its `batch_size` is the subjects in a step, by default all.
        devices: As in `run_batch`. The blocks are split over them; for NUTS the chains are, if
            there are as many. Under `jax.distributed`, each process passes its own part of the
            trials, and all get the same fit.
        seed: A whole number or a JAX key.
        progress_bar: Whether to show progress on a terminal or in a notebook.
    """
    options = {"starts": starts, "chains": chains, "warmup": warmup, "draws": draws, "steps": steps}
    method = as_method(method, **options, target_accept=target_accept, batch_size=batch_size)
    trials, response = trials_and_response(trials, response)
    mesh, key = mesh_of(devices), checks.as_key(seed)
    if mesh is not None and mesh.is_multi_process:
        trials = joined_parts(trials)._with()  # Which refuses a trial that is in two parts.
    table, are_several = trials._table, len(trials.subjects) > 1
    if pooling is None:
        pooling = "partial" if are_several and not method.is_point_estimate else "complete"
    with noted(ReadWarning) as raised:
        study = study_of(model, trials, response, by, formula)
    if pooling == "none":
        require_within(study, trials.subjects)
    if not study.sizes.any():
        raise checks.InputError(f"{table.source}: the column {study.columns[0]!r} is empty")
    target = density_of(study, trials._scale, free, fixed, pooling, spread, method.uses_gradients)
    # One subject's infinite likelihood would decide the group, or the study's evidence.
    if pooling == "partial" or (pooling == "none" and not method.is_point_estimate):
        for part in study.response.parts:
            part.check_subjects(table, study.split(dict.fromkeys(target.space.names))[1])
    _require_room(study, target, method)

    try:
        posterior = method.run(target.on(mesh), key, type(model).__name__ if progress_bar else None)
    except ZeroLikelihoodError as error:
        subject, block = trials.blocks.iloc[error.args[0]]
        raise checks.InputError(
            f"{table.source}: the likelihood of subject {subject}, block {block} is zero or "
            "undefined at every start; check its responses, and the model's starting values"
        ) from None
    target, sandwich = dataclasses.replace(target, smooth=posterior.method.uses_gradients), None
    if posterior.draws is None and pooling == "complete" and are_several:
        sandwich = sandwich_of(target, posterior.mode, checks.as_generator(seed))
    result = Fit(trials._warned(raised), target, posterior, sandwich)
    _require_allowed(result)
    for text in result.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return result


def as_method(method: Method | str, **options: Any) -> Method:
    """With those of the options that it takes, and that are not None."""
    found: Method = method if isinstance(method, Method) else METHODS.load(method)()
    taken = (x.name for x in dataclasses.fields(found) if options.get(x.name) is not None)
    return dataclasses.replace(found, **{name: options[name] for name in taken})


def _require_room(study: Study, target: LogDensity, method: Method) -> None:
    output = eqx.filter_eval_shape(first_output, study.model, study.script.observation)
    draw = 24 * target.rows * target.space.size + 8 * len(study.subject)
    run = 64 * study.answered.size + 8 * limits.bytes_of(output) * max(study.answered.shape)
    limits.fits(method.count * draw + run, "this fit", "take fewer draws, or a smaller model")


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
