"""The likelihood of a study's responses."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._protocols import Checks, offered
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Tree
from bayes_cortex.engine._devices import gathered
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import checked_model
from bayes_cortex.engine._scan import Batch
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.study._aligned import aligned
from bayes_cortex.study._conditions import By, Condition, conditions_of
from bayes_cortex.study._readings import readings
from bayes_cortex.study._trials import Trials, scored
from bayes_cortex.study.responses._evidence import OwnEvidence
from bayes_cortex.study.responses._named import as_response
from bayes_cortex.study.responses._response import Response

Values = Mapping[str, Array]

# Padding of fewer steps than this costs less than one more compilation.
_MOST_SPANS, _FEW_STEPS = 5, 20_000


@dataclasses.dataclass(frozen=True)
class _Reader:
    """A response's `reading` as a hashable function, free of the response's arrays."""

    structure: Any

    def __call__(self, output: Output) -> Array:
        reading: Array = self.structure.unflatten([0] * self.structure.num_leaves).reading(output)
        return reading


class Study(eqx.Module):
    """A model, a response model and their trials, laid out as [blocks, steps].

    Attributes:
        levels: For each parameter that depends on a condition, each block's level.
        spans: Where blocks differ much in length, sets of them that run apart, for their `lengths`.
        is_binary: Whether every observation is 0 or 1, and so has no unit.
        mesh: The devices that the blocks are split over.
    """

    model: Updater
    response: Response
    observations: Tree
    observed: Bool[Array, "blocks steps"] | None
    responses: Float[Array, "blocks steps"]
    answered: Bool[Array, "blocks steps"]
    subject: Int[Array, " blocks"]
    levels: dict[str, Int[Array, " blocks"]]
    conditions: tuple[Condition, ...] = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)
    spans: tuple[Int[Array, " some"], ...] = ()
    lengths: tuple[int, ...] = eqx.field(static=True, default=())
    is_binary: bool = eqx.field(static=True, default=True)

    @property
    def always_free(self) -> list[str]:
        """The response's parameters, and those that depend on a condition."""
        names = [self._prefix(name) + name for name in _parameters.parameters_of(self.response)]
        return names + [x.parameter for x in self.conditions]

    @property
    def leaves(self) -> dict[str, _parameters.Leaf]:
        """The parameters of both models. One with a condition has a row for each level."""
        own, theirs = map(_parameters.parameters_of, (self.model, self.response))
        leaves = own | {self._prefix(name) + name: leaf for name, leaf in theirs.items()}
        for name, _, levels in self.conditions:
            leaf = _parameters.look_up(leaves, name)
            leaves[name] = leaf._replace(value=jnp.stack([leaf.value] * len(levels)))
        return leaves

    def condition(self, name: str) -> Condition | None:
        """The condition of a parameter, or of its group's value or spread."""
        names = name, name.removesuffix("_group"), name.removesuffix("_spread")
        return next((x for x in self.conditions if x.parameter in names), None)

    def meets(self, condition: Condition) -> Bool[np.ndarray, "subjects levels"]:
        """Whether each subject has a block at each level."""
        subject = np.asarray(self.subject)
        table = np.zeros((subject.max() + 1, len(condition.levels)), bool)
        table[subject, np.asarray(self.levels[condition.parameter])] = True
        return table

    def of_blocks(
        self, blocks: Int[Array, " some"], subject: Int[Array, " some"], steps: int | None = None
    ) -> "Study":
        timed = {x: getattr(self, x) for x in ("observations", "observed", "responses", "answered")}
        some = jax.tree.map(lambda x: x[:, :steps][blocks], timed)
        levels = {name: level[blocks] for name, level in self.levels.items()}
        return dataclasses.replace(
            self, subject=subject, levels=levels, spans=(), lengths=(), **some
        )

    def _by_span(self, function: Callable[["Study"], Tree]) -> Tree:
        """Join the spans' results: [blocks], or [blocks, steps, ...] with zeros as padding."""
        if not self.spans:
            return function(self)
        parts = [
            function(self.of_blocks(x, self.subject[x], n))
            for x, n in zip(self.spans, self.lengths, strict=True)
        ]

        def joined(*arrays: Array) -> Array:
            shape = (*self.answered.shape[: min(arrays[0].ndim, 2)], *arrays[0].shape[2:])
            whole = jnp.zeros(shape, arrays[0].dtype)
            for blocks, array in zip(self.spans, arrays, strict=True):
                whole = whole.at[blocks, *map(slice, array.shape[1:2])].set(array)
            return whole

        return jax.tree.map(joined, *parts)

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

    def _per_block(self, values: Values) -> tuple[dict[str, Array], dict[str, Array]]:
        """The values that all blocks share, and the others with a row for each block."""
        shared, varying, leaves = {}, {}, self.leaves
        for name, given in values.items():
            value = given.astype(leaves[name].value.dtype)
            index = [self.subject] * (value.ndim > leaves[name].value.ndim)
            index += [self.levels[name]] if name in self.levels else []
            if index:
                varying[name] = value[tuple(index)]
            else:
                shared[name] = value
        return shared, varying

    def respond(self, values: Values, function: Any, *per_block: Tree) -> Array:
        """Apply `function(response, readings, *rows)` to each block."""
        shared, varying = map(self.split, self._per_block(values))
        model = _parameters.replace(self.model, shared[0])
        response = _parameters.replace(self.response, shared[1])
        read = _Reader(jax.tree.structure(response))

        def one(own: Values, *rows: Tree) -> Any:
            return function(_parameters.replace(response, own), *rows)

        def some(varying: Tree, observations: Tree, observed: Tree, *rows: Tree) -> Any:
            found = readings(Batch(model, varying[0]), observations, observed, read)
            return jax.vmap(one)(varying[1], found, *rows)

        result: Array = gathered(
            self.mesh, some, varying, self.observations, self.observed, *per_block
        )
        return result

    def sample(self, values: Values, key: Key) -> Float[Array, "blocks steps"]:
        def draw(part: Study) -> Array:
            keys = jax.random.split(
                jax.random.fold_in(key, part.answered.shape[1]) if self.spans else key,
                len(part.subject),
            )
            return part.respond(
                values, lambda response, read, key: response.sample(key, read), keys
            )

        drawn: Array = self._by_span(draw)
        return drawn

    def terms_and_means(self, values: Values) -> tuple[Array, Array]:
        """Each trial's log-likelihood and its expected response, from one run."""

        def both(response: Response, readings: Array, *data: Array) -> tuple[Array, Array]:
            return _terms(response, readings, *data), response.mean(readings)

        terms, means = self._by_span(lambda x: x.respond(values, both, x.responses, x.answered))
        return terms, means

    def log_likelihood(self, values: Values) -> Float[Array, "blocks steps"]:
        """Zero where there is no response."""
        terms: Array = self._by_span(lambda x: x.respond(values, _terms, x.responses, x.answered))
        return terms

    def block_sums(self, values: Values) -> Float[Array, " blocks"]:
        sums: Array = self._by_span(lambda part: part.log_likelihood(values).sum(axis=1))
        return sums


def _terms(response: Response, readings: Array, responses: Array, answered: Array) -> Array:
    return jnp.where(answered, response.log_prob(readings, responses, answered), 0)


def _spans(lengths: Int[np.ndarray, " blocks"]) -> list[Int[np.ndarray, " some"]]:
    """Part the blocks by length, for as long as that saves much padding. Each part compiles."""
    spans = [np.argsort(lengths, kind="stable")]
    while len(spans) < _MOST_SPANS:
        savings = [np.arange(1, len(x) + 1) * (lengths[x[-1]] - lengths[x]) for x in spans]
        which = int(np.argmax([saving.max() for saving in savings]))
        cost = sum(len(x) * lengths[x[-1]] for x in spans)
        if savings[which].max() < max(cost / 4, _FEW_STEPS):
            break
        spans[which : which + 1] = np.split(spans[which], [savings[which].argmax() + 1])
    return spans if len(spans) > 1 else []


def lay_out(model: Updater, trials: Trials) -> Tree:
    """Check the observations, and return them and the observed flags as [blocks, steps]."""
    observations, observed = trials._observations()
    with trials._naming_rows():
        observations = model._prepare(observations, Steps((len(trials),), None, observed))
    offered(Checks, model)._check_length(None, Steps(trials._rows.shape))
    if not checks.is_traced(observations):
        observations = jax.device_get(observations)
    return jax.tree.map(jnp.asarray, trials._by_block((observations, observed)))


def study_of(
    model: Updater,
    trials: Trials,
    response: Response | str | None,
    responses: Numbers = None,
    by: By = None,
) -> Study:
    model = checked_model(model)
    responses = trials._numbers("response") if responses is None else responses
    answered = ~np.isnan(responses)
    response = as_response(response, responses)
    if isinstance(response, OwnEvidence):
        response.require_forecast(model)
    # A real response stands in for a missing one, so that any density is finite there.
    responses = np.where(answered, responses, np.nan_to_num(responses[answered.argmax()]))
    conditions, levels = conditions_of(trials, by)
    lengths = np.bincount(trials._places[0])
    spans = _spans(lengths)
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
            {name: jnp.asarray(level, jnp.int32) for name, level in levels.items()},
            conditions,
            spans=tuple(jnp.asarray(x, jnp.int32) for x in spans),
            lengths=tuple(int(lengths[x[-1]]) for x in spans),
            is_binary=_is_binary(trials),
        )
    reading = eqx.filter_eval_shape(lambda x: x.response.reading(first_output(x)), study)
    with trials._naming_rows():
        response.check(responses, reading.shape)
    outline = jax.ShapeDtypeStruct((study.answered.shape[1], *reading.shape), reading.dtype)
    logs = eqx.filter_eval_shape(
        response.log_prob, outline, *map(_first, (study.responses, study.answered))
    )
    checks.require_shape(
        f"{type(response).__name__}.log_prob", logs, outline.shape[:1], "one number a trial"
    )
    return study


def _is_binary(trials: Trials) -> bool:
    """Symbols that come with likelihoods count, and so do likelihoods alone."""
    seen = trials._observations()[0]
    if isinstance(seen, Evidence):
        seen = seen.symbol
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(seen) if not checks.is_traced(x)]
    return all(np.isin(x[~np.isnan(x)], (0, 1)).all() for x in leaves)


def _first(rows: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)


def first_output(study: Study) -> Output:
    observation = jax.tree.map(lambda leaf: leaf[0, 0], study.observations)
    return study.model.step(study.model.init(jax.random.key(0)), observation)[1]


def checked_values(study: Study, trials: Trials, values: Mapping[str, Numbers]) -> dict[str, Array]:
    levels = {x.parameter: x.levels for x in study.conditions}
    values = {
        name: aligned(name, x, trials.subjects, levels.get(name)) for name, x in values.items()
    }
    shared, own = _parameters.checked_values(study.leaves, values)
    for name, value in own.items():
        if len(value) != len(trials.subjects):
            raise checks.InputError(
                f"{name} has {len(value)} values, but there are {len(trials.subjects)} subjects"
            )
    return shared | own


trial_log_likelihood = eqx.filter_jit(Study.log_likelihood)
terms_and_means = eqx.filter_jit(Study.terms_and_means)
trial_samples = eqx.filter_jit(Study.sample)


@in_precision
def log_likelihood(
    model: Updater,
    trials: Any,
    *,
    response: Response | str | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    by: By = None,
) -> Float[Array, " rows"]:
    """Return the log-likelihood of each trial's response, which is 0 where there is none.

    It is differentiable by the same fast path that `fit` takes, so it suits a NumPyro model:

        gamma = numpyro.sample("gamma", dist.Beta(1, 4).expand([len(trials.subjects)]))
        terms = bc.log_likelihood(model, trials, parameters={"gamma": gamma, "sigma": 0.1})
        numpyro.factor("responses", terms.sum())

    Args:
        model: Any updater.
        trials: As in `fit`, as are `response` and `by`.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row for each of `trials.subjects`. Any axis for a condition's levels comes next.
            A dict or a pandas object is matched by its labels.
    """
    trials, response = scored(trials, response)
    study = study_of(model, trials, response, by=by)
    values = checked_values(study, trials, {} if parameters is None else parameters)
    return trial_log_likelihood(study, values)[trials._places]
