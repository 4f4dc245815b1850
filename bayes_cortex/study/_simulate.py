"""Make a study from a model."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._protocols import KnowsWorld, offered
from bayes_cortex.core._types import Key, Numbers, Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import checked_model
from bayes_cortex.models.adapters._forecasting import Forecasting
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._gaussian import GaussianWorld
from bayes_cortex.models.updating._world import World
from bayes_cortex.study._answers import as_cells, as_response, column_of, each
from bayes_cortex.study._closed_loop import played
from bayes_cortex.study._conditions import By
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import checked_values, study_of
from bayes_cortex.study._study import trial_samples
from bayes_cortex.study._task import Task
from bayes_cortex.study._trials import Trials, as_trials
from bayes_cortex.study.responses._response import Response
from bayes_cortex.tasks._bandit import Bandit


@in_precision
def simulate(
    model: Updater,
    design: Any = None,
    *,
    response: Response | str | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    by: By = None,
    formula: Formulas = None,
    subjects: int = 1,
    blocks: int = 1,
    trials: int = 100,
    hazard: Numbers = None,
    seed: Seed = 0,
) -> Trials:
    """Return trials whose responses are drawn from a model.

    Args:
        model: Any updater.
        design: Trials or sequences, whose observations are kept and whose responses are replaced;
            or a world, a bandit or a `Task` to draw observations from. To keep a task's own,
            give its `trials`.
            The default is the model's own world. Drawn trials have the hidden state in a column
            `state`.
        response: Any `Response`, or a name. The default is a report, or a choice among labels.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row per subject.
        by: As in `fit`. Such a parameter has an axis for the levels, after any for the subjects.
        formula: As in `fit`. Its coefficients are parameters, such as "gamma:age".
        subjects: With a world: how many subjects, `blocks` for each, and `trials` in a block.
        hazard: With a world: how often its state is drawn afresh. The default is the model's.
        seed: A whole number or a JAX key.
    """
    model = checked_model(model)
    design_key, response_key = jax.random.split(checks.as_key(seed))
    shown = design_of(model, design, (subjects, blocks, trials), hazard, design_key)
    given = {} if parameters is None else parameters
    return answered(
        model, shown, response_for(response, design, shown), given, response_key, by, formula
    )


class Shown(NamedTuple):
    """Trials that await responses. A bandit's have stand-ins for choices, and each arm's pay."""

    trials: Trials
    drawn: bool
    payoffs: np.ndarray | None = None


def response_for(response: Response | str | None, design: Any, shown: Shown) -> Response:
    if isinstance(design, Task) and not isinstance(response, Response):
        return design.response(*response.split("+") if response else ())
    labelled = shown.trials._kind in ("symbols", "bandit")
    return as_response(response or ("choice" if labelled else "report"), shown.trials)


def answered(
    model: Updater,
    shown: Shown,
    response: Response,
    parameters: Any,
    key: Key,
    by: By = None,
    formula: Formulas = None,
) -> Trials:
    trials, columns = shown.trials, [column_of(part, shown.trials) for part in response._parts]
    study = study_of(model, trials, response, by, formula, unanswered=True)
    values = checked_values(study, trials, parameters)
    if shown.payoffs is not None:
        if any(design.by_trial for design in study.designs.values()):
            raise checks.InputError(
                "a bandit cannot be simulated with a formula that changes within a block"
            )
        arms = np.asarray(
            played(study, values, jnp.asarray(shown.payoffs), jax.random.fold_in(key, 1))
        )
        paid = np.take_along_axis(shown.payoffs, arms[..., None], axis=2)[..., 0]
        pairs = np.stack([arms, paid], axis=-1, dtype=paid.dtype)
        study, trials = (
            dataclasses.replace(study, observations=pairs),
            trials._with(choice=arms.ravel(), outcome=paid.ravel()),
        )
    elif trials._kind == "bandit" and "choice" in columns:
        raise checks.InputError(
            "other choices would have had other outcomes, which trials do not hold; "
            "simulate from bc.tasks.bandit or a Task"
        )
    if columns == ["choice"]:
        return trials
    drawn = zip(columns, each(response, trial_samples(study, values, key)), strict=True)
    return trials._with(
        **{
            name: as_cells(trials, name, np.asarray(x)[trials._places])
            for name, x in drawn
            if name != "choice"
        }
    )


def design_of(
    model: Updater, design: Any, shape: tuple[int, int, int], hazard: Numbers, key: Key
) -> Shown:
    shown = _shown(model, design, shape, hazard, key)
    return (
        shown._replace(trials=design._scaled(shown.trials)) if isinstance(design, Task) else shown
    )


def _shown(
    model: Updater, design: Any, shape: tuple[int, int, int], hazard: Numbers, key: Key
) -> Shown:
    own_world, own_hazard = offered(KnowsWorld, checked_model(model))._environment()
    symbols = isinstance(model, Forecasting) or getattr(design, "name", None) == "symbols"
    design = design.world if isinstance(design, Task) else own_world if design is None else design
    if design is None:
        raise checks.InputError(
            f"{type(model).__name__} has no world; pass one, or trials, as the second argument"
        )
    if not isinstance(design, World | Bandit):
        return Shown(as_trials(design, judge_responses=False), False)
    sizes = tuple(map(checks.count, ("subjects", "blocks", "trials"), shape))
    limits.fits(100 * math.prod(sizes), "this study")
    keys, hazard = (
        jax.random.split(key, sizes[0] * sizes[1]),
        own_hazard if hazard is None else hazard,
    )
    drawn = jax.device_get(jax.vmap(lambda key: design.sample(key, sizes[2], hazard=hazard))(keys))
    subject, block, trial = np.indices(sizes).reshape(3, -1) + 1
    labels = np.array([f"s{i:0{len(str(sizes[0]))}}" for i in range(sizes[0] + 1)])
    table = pd.DataFrame({"subject": labels[subject], "block": block, "trial": trial})
    if isinstance(design, Bandit):
        table = table.assign(choice=table.index % len(design.means), outcome=0.0)
        return Shown(Trials._of(table, kind="bandit"), True, drawn)
    states, seen = jax.tree.map(np.ravel, drawn)
    if isinstance(seen, Evidence):
        table = table.assign(observation=seen.symbol, state=states, action=seen.action)
        return Shown(Trials._of(table).with_evidence(seen), True)
    if isinstance(design, GaussianWorld):
        table = table.assign(observation=seen, state=np.asarray(design.values)[states])
        return Shown(Trials._of(table, kind="gaussian"), True)
    if symbols and len(np.unique(seen)) < design.emission.shape[1]:  # type: ignore[union-attr]
        raise checks.InputError("a symbol never came up; simulate more trials")
    return Shown(
        Trials._of(
            table.assign(observation=seen, state=states), kind="symbols" if symbols else None
        ),
        True,
    )
