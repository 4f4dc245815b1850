"""Make a study from a model."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._protocols import KnowsWorld, offered
from bayes_cortex.core._types import Key, Numbers, Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import checked_model
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World
from bayes_cortex.study._conditions import By
from bayes_cortex.study._likelihood import checked_values, study_of, trial_samples
from bayes_cortex.study._trials import Trials, as_trials
from bayes_cortex.study.responses._named import as_response
from bayes_cortex.study.responses._response import Response


@in_precision
def simulate(
    model: Updater,
    design: Any = None,
    *,
    response: Response | str = "report",
    parameters: Mapping[str, Numbers] | None = None,
    by: By = None,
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
            or a world to draw observations from. The default is the model's own world. Drawn trials
            have the hidden state in a column `state`.
        response: Any `Response`, or a name.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row per subject.
        by: As in `fit`. Such a parameter has an axis for the levels, after any for the subjects.
        subjects: With a world: how many subjects, `blocks` for each, and `trials` in a block.
        hazard: With a world: how often its state is drawn afresh. The default is the model's.
        seed: A whole number or a JAX key.
    """
    model = checked_model(model)
    design_key, response_key = jax.random.split(checks.as_key(seed))
    shown, _ = design_of(model, design, (subjects, blocks, trials), hazard, design_key)
    study = study_of(model, shown, as_response(response), np.zeros(len(shown)), by)
    drawn = trial_samples(
        study, checked_values(study, shown, {} if parameters is None else parameters), response_key
    )
    return shown._with(response=np.asarray(drawn)[shown._places])


def design_of(
    model: Updater, design: Any, shape: tuple[int, int, int], hazard: Numbers, key: Key
) -> tuple[Trials, bool]:
    """The trials, and whether they were drawn from a world."""
    own_world, own_hazard = offered(KnowsWorld, checked_model(model))._environment()
    design = own_world if design is None else design
    if design is None:
        raise checks.InputError(
            f"{type(model).__name__} has no world; pass one, or trials, as the second argument"
        )
    if not isinstance(design, World):
        return as_trials(design, judge_responses=False), False
    sizes = tuple(map(checks.count, ("subjects", "blocks", "trials"), shape))
    limits.fits(100 * math.prod(sizes), "this study")
    return _draw_design(design, sizes, own_hazard if hazard is None else hazard, key), True


def _draw_design(world: World, shape: tuple[int, ...], hazard: Numbers, key: Key) -> Trials:
    keys = jax.random.split(key, shape[0] * shape[1])
    drawn = jax.vmap(lambda key: world.sample(key, shape[2], hazard=hazard))(keys)
    states, seen = jax.tree.map(np.ravel, jax.device_get(drawn))
    subject, block, trial = np.indices(shape).reshape(3, -1) + 1
    labels = np.array([f"s{i:0{len(str(shape[0]))}}" for i in range(shape[0] + 1)])
    columns: dict[str, Any] = {"subject": labels[subject], "block": block, "trial": trial}
    if not isinstance(seen, Evidence):
        return Trials._of(pd.DataFrame(columns | {"observation": seen, "state": states}))
    columns |= {"observation": seen.symbol, "state": states, "action": seen.action}
    return Trials._of(pd.DataFrame(columns)).with_evidence(seen)
