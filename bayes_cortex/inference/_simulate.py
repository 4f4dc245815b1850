"""Make a study from a model."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._precision import in_precision
from bayes_cortex.core._run import checked_model
from bayes_cortex.core._types import Key, Numbers, Seed
from bayes_cortex.inference._likelihood import Study, Values, checked_values, study_of
from bayes_cortex.inference._responses import Response, as_response
from bayes_cortex.inference._trials import Trials, as_trials
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World


@in_precision
def simulate(
    model: Updater,
    design: Trials | pd.DataFrame | World | None = None,
    *,
    response: Response | Literal["report", "choice"] = "report",
    parameters: Mapping[str, Numbers] | None = None,
    subjects: int = 1,
    blocks: int = 1,
    trials: int = 100,
    hazard: Numbers = None,
    seed: Seed = 0,
) -> Trials:
    """Return trials whose responses are drawn from a model.

    Args:
        model: Any updater.
        design: Existing trials, whose observations are kept and whose responses are replaced; or a
            world to draw observations from. The default is the model's own world. Drawn trials
            have the hidden state in a column `state`.
        response: `GaussianReport`, `SoftmaxChoice`, or their names.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row per subject.
        subjects: With a world: how many subjects, `blocks` for each, and `trials` in a block.
        hazard: With a world: how often its state is drawn afresh. The default is the model's.
        seed: A whole number or a JAX key.
    """
    model = checked_model(model)
    design_key, response_key = jax.random.split(checks.as_key(seed))
    design = getattr(model, "world", None) if design is None else design
    if design is None:
        raise checks.InputError(
            f"{type(model).__name__} has no world; pass one, or trials, as the second argument"
        )
    if isinstance(design, World):
        sizes = {"subjects": subjects, "blocks": blocks, "trials": trials}
        shape = tuple(checks.count(name, size) for name, size in sizes.items())
        hazard = getattr(model, "hazard", 0.0) if hazard is None else hazard
        design = _draw_design(design, shape, hazard, design_key)
    design = as_trials(design)
    study = study_of(model, design, as_response(response), np.zeros(len(design)))
    drawn = _respond(study, checked_values(study, design, parameters or {}), response_key)
    result = Trials.from_frame(design.to_frame().assign(response=np.asarray(drawn)[design._places]))
    return result if design._evidence is None else result.with_evidence(design._evidence)


@eqx.filter_jit
def _respond(study: Study, values: Values, key: Key) -> Array:
    keys = jax.random.split(key, len(study.subject))
    return study.respond(values, lambda response, read, key: response._sample(key, read), keys)


def _draw_design(world: World, shape: tuple[int, ...], hazard: Numbers, key: Key) -> Trials:
    keys = jax.random.split(key, shape[0] * shape[1])
    drawn = jax.vmap(lambda key: world.sample(key, shape[2], hazard=hazard))(keys)
    states, seen = jax.tree.map(np.ravel, jax.device_get(drawn))
    subject, block, trial = np.indices(shape).reshape(3, -1) + 1
    labels = np.array([f"s{i:0{len(str(shape[0]))}}" for i in range(shape[0] + 1)])
    columns: dict[str, Any] = {"subject": labels[subject], "block": block, "trial": trial}
    if not isinstance(seen, Evidence):
        return Trials.from_frame(pd.DataFrame(columns | {"observation": seen, "state": states}))
    columns |= {"observation": seen.symbol, "state": states, "action": seen.action}
    return Trials.from_frame(pd.DataFrame(columns)).with_evidence(seen)
