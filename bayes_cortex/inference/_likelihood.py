"""The likelihood of a study's responses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._precision import in_precision
from bayes_cortex.core._run import checked_model
from bayes_cortex.core._scan import Batch
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Numbers, Tree
from bayes_cortex.inference._readings import Readings, readings
from bayes_cortex.inference._responses import Response, as_response
from bayes_cortex.inference._trials import Trials, as_trials

Values = Mapping[str, Array]


@dataclass(frozen=True)
class _Reader:
    """A response's `_read` as a hashable function, free of the response's arrays."""

    structure: Any

    def __call__(self, output: Output) -> Array:
        reading: Array = self.structure.unflatten([0] * self.structure.num_leaves)._read(output)
        return reading


class Study(eqx.Module):
    """A model, a response model and their trials, laid out as [blocks, steps]."""

    model: Updater
    response: Response
    observations: Tree
    observed: Bool[Array, "blocks steps"] | None
    responses: Float[Array, "blocks steps"]
    answered: Bool[Array, "blocks steps"]
    subject: Int[Array, " blocks"]

    @property
    def leaves(self) -> dict[str, _parameters.Leaf]:
        """The parameters of both models."""
        own, theirs = map(_parameters.parameters_of, (self.model, self.response))
        return own | {self._prefix(name) + name: leaf for name, leaf in theirs.items()}

    def _prefix(self, name: str) -> str:
        return "response." if name in _parameters.named_leaves(self.model) else ""

    def split(self, values: Values) -> tuple[dict[str, Array], dict[str, Array]]:
        """Part `values` into the model's and the response's, under their own names."""
        own = {
            name: values[name] for name in _parameters.named_leaves(self.model) if name in values
        }
        names = {
            self._prefix(name) + name: name for name in _parameters.named_leaves(self.response)
        }
        return own, {short: values[name] for name, short in names.items() if name in values}

    def _per_block(self, owner: Tree, values: Values) -> tuple[Tree, dict[str, Array]]:
        """Set the shared values in `owner`, and spread those with a subject axis over blocks."""
        leaves = _parameters.named_leaves(owner)
        values = {name: value.astype(leaves[name].dtype) for name, value in values.items()}
        varying = {n: v[self.subject] for n, v in values.items() if v.ndim > leaves[n].ndim}
        shared = {name: value for name, value in values.items() if name not in varying}
        return _parameters.replace(owner, shared), varying

    def readings(self, values: Values) -> Readings:
        batch = Batch(*self._per_block(self.model, self.split(values)[0]))
        read = _Reader(jax.tree.structure(self.response))
        return readings(batch, self.observations, self.observed, read)

    def respond(self, values: Values, function: Any, *per_block: Tree) -> Array:
        """Apply `function(response, readings, *rows)` to each block."""
        response, varying = self._per_block(self.response, self.split(values)[1])

        def one(own: Values, *rows: Tree) -> Any:
            return function(_parameters.replace(response, own), *rows)

        result: Array = jax.vmap(one)(varying, self.readings(values), *per_block)
        return result

    def log_likelihood(self, values: Values) -> Float[Array, "blocks steps"]:
        """Zero where there is no response."""
        logs = self.respond(values, type(self.response)._log_prob, self.responses, self.answered)
        return jnp.where(self.answered, logs, 0)


def lay_out(model: Updater, trials: Trials) -> Tree:
    """Check the observations, and return them and the observed flags as [blocks, steps]."""
    observations, observed = trials._observations()
    with trials._naming_rows():
        observations = model._prepare(observations, Steps((len(trials),), None, observed))
    model._check_length(None, Steps(trials._rows.shape))
    if not checks.is_traced(observations):
        observations = jax.device_get(observations)
    return jax.tree.map(jnp.asarray, trials._by_block((observations, observed)))


def study_of(
    model: Updater, trials: Trials, response: Response | str | None, responses: Numbers = None
) -> Study:
    model = checked_model(model)
    responses = trials._numbers("response") if responses is None else responses
    answered = ~np.isnan(responses)
    response = as_response(response, responses)
    responses = np.where(answered, responses, 0)
    # Under a caller's jit, the data is still known, and can still be checked.
    with jax.ensure_compile_time_eval():
        observations, observed = lay_out(model, trials)
        study = Study(
            model,
            response,
            observations,
            observed,
            jnp.asarray(trials._by_block(responses), float),
            jnp.asarray(trials._by_block(answered) & (trials._rows >= 0)),
            jnp.asarray(trials._subject_of_block, jnp.int32),
        )
    reading = eqx.filter_eval_shape(_first_reading, study)
    with trials._naming_rows():
        response._check(responses, reading.shape)
    return study


def _first_reading(study: Study) -> Array:
    observation = jax.tree.map(lambda leaf: leaf[0, 0], study.observations)
    _, output = study.model.step(study.model.init(jax.random.key(0)), observation)
    return study.response._read(output)


def checked_values(study: Study, trials: Trials, values: Mapping[str, Numbers]) -> dict[str, Array]:
    shared, own = _parameters.checked_values(study.leaves, values)
    for name, value in own.items():
        if len(value) != len(trials.subjects):
            raise checks.InputError(
                f"{name} has {len(value)} values, but there are {len(trials.subjects)} subjects"
            )
    return shared | own


trial_log_likelihood = eqx.filter_jit(Study.log_likelihood)


@in_precision
def log_likelihood(
    model: Updater,
    trials: Trials | pd.DataFrame,
    *,
    response: Response | str | None = None,
    parameters: Mapping[str, Numbers] | None = None,
) -> Float[Array, " rows"]:
    """Return the log-likelihood of each trial's response, which is 0 where there is none.

    It is differentiable by the same fast path that `fit` takes, so it suits a NumPyro model:

        gamma = numpyro.sample("gamma", dist.Beta(1, 4).expand([len(trials.subjects)]))
        terms = bc.log_likelihood(model, trials, parameters={"gamma": gamma, "sigma": 0.1})
        numpyro.factor("responses", terms.sum())

    Args:
        model: Any updater.
        trials: The study.
        response: As in `fit`.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row for each of `trials.subjects`.
    """
    trials = as_trials(trials, response)
    study = study_of(model, trials, response)
    values = checked_values(study, trials, parameters or {})
    return trial_log_likelihood(study, values)[trials._places]
