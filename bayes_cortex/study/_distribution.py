"""A model of a study as a NumPyro distribution, and the likelihood of each trial."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.agent._modes import Imagine, Mode
from bayes_cortex.agent._response import Response
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.study._conditions import By
from bayes_cortex.study._encode import is_bare, is_unplayed
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import checked_values, is_answered, study_of, trials_and_response
from bayes_cortex.study._replicates import replayed, replicating
from bayes_cortex.study._study import Study, trial_log_likelihood
from bayes_cortex.tasks._trials import Trials

Responses = Float[Array, "rows *columns"]


@in_precision
def log_likelihood(
    model: Updater,
    trials: Any,
    *,
    response: Response | str | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    by: By = None,
    formula: Formulas = None,
) -> Float[Array, " rows"]:
    """Return the log-likelihood of each trial's response, which is 0 where there is none.

    It is differentiable by the same fast path that `fit` takes. Inside a NumPyro program, use
    `bc.distribution`.

    Args:
        model: Any updater.
        trials: As in `fit`, as are `response`, `by` and `formula`.
        parameters: Values for the model or the response, by name. One with a leading axis has a
            row for each of `trials.subjects`. Any axis for a condition's levels comes next.
            A dict or a pandas object is matched by its labels.
    """
    trials, response = trials_and_response(trials, response)
    study = study_of(model, trials, response, by, formula)
    values = checked_values(study, trials, parameters)
    return trial_log_likelihood(study, values)[trials._table.places]


@in_precision
def distribution(
    model: Updater,
    trials: Any,
    *,
    response: Response | str | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    by: By = None,
    formula: Formulas = None,
) -> "StudyDistribution":
    """Return the NumPyro distribution of a study's responses, with an entry for each of its rows.

    The arguments are those of `bc.log_likelihood`, and any parameter may be a sampled one:

        gamma = numpyro.sample("gamma", dist.Beta(1, 4).expand([len(trials.subjects)]))
        responses = bc.distribution(model, trials, parameters={"gamma": gamma, "sigma": 0.1})
        numpyro.sample("response", responses, obs=responses.observed)

    With `response="evidence"`, it is over the observations.
    """
    trials, response = trials_and_response(trials, response)
    if is_unplayed(trials):
        raise checks.InputError(
            "each choice is drawn given the real trials before it, and this design has none; "
            "let an agent play it with bc.simulate"
        )
    study = study_of(
        model, trials, response, by, formula, unanswered=not is_answered(trials, response)
    )
    if response.scores_observations and trials._evidence is not None and not is_bare(trials):
        raise checks.InputError(
            "a distribution is over one array, and these trials' evidence has several; give "
            "bc.log_likelihood to numpyro.factor instead"
        )
    return StudyDistribution(study, trials, checked_values(study, trials, parameters))


class _Rows(eqx.Module):
    """A study whose responses go in and come out by row, in the table's own numbers.

    Attributes:
        mode: How responses are drawn, or why they cannot be.
        counts: For each column, where it has a response or is to get one.
        labels: For each column of labels, the number that stands for each.
    """

    study: Study
    values: dict[str, Array]
    task: Any
    mode: Mode | str
    replayed: tuple[str, ...]
    places: tuple[Int[Array, " rows"], Int[Array, " rows"]]
    padded: Int[Array, "blocks steps"]
    counts: dict[str, Bool[Array, " rows"]]
    labels: dict[str, Float[Array, " labels"]]

    def joined(self, by_block: Mapping[str, Array]) -> Responses:
        columns = []
        for name in self.study.columns:
            cells = by_block[name][self.places]
            cells = self.labels[name][cells.astype(jnp.int32)] if name in self.labels else cells
            counts = jnp.expand_dims(self.counts[name], range(1, cells.ndim))
            columns.append(jnp.where(counts, cells.astype(float), jnp.nan))
        return jnp.stack(columns, axis=1) if len(columns) > 1 else columns[0]

    def parted(self, value: Any) -> dict[str, Any]:
        names = self.study.columns
        return {x: value[:, i] for i, x in enumerate(names)} if names[1:] else {names[0]: value}

    @eqx.filter_jit
    def sample(self, keys: Key) -> Float[Array, "draws rows *columns"]:
        if isinstance(mode := self.mode, str):
            raise checks.InputError(mode)
        return jax.lax.map(lambda x: self.joined(self.study.sample(self.values, mode, x)), keys)  # type: ignore[no-any-return]

    @eqx.filter_jit
    def log_prob(self, value: Responses) -> Float[Array, " rows"]:
        script, cells, present, impossible = self.study.script, {}, {}, jnp.zeros((), bool)
        for name, given in self.parted(value).items():
            gaps = jnp.isnan(given).reshape(len(given), -1).all(axis=1)
            has = self.counts[name] & ~gaps
            if name in self.labels:
                matches = given[:, None] == self.labels[name][None]
                given, impossible = (
                    matches.argmax(axis=1),
                    impossible | (has & ~matches.any(axis=1)),
                )
            present[name], old = has[self.padded], script.trial[name]
            kept = jnp.expand_dims(present[name], range(2, old.ndim))
            cells[name] = jnp.where(kept, given[self.padded].astype(old.dtype), old)

        def holding(names: Any) -> Trial:
            flags = script.trial.present | {x: present[x] for x in names}
            trial = script.trial.with_values({x: cells[x] for x in names})
            return dataclasses.replace(trial, present=flags)

        trial = holding([x for x in cells if x not in self.replayed])
        script = script._replace(trial=trial, scored=holding(cells))
        if self.study.response.scores_observations:
            steps, model = Steps(self.padded.shape, None, script.observed), self.study.model
            script = script._replace(
                observation=model.prepare(self.task.shown_to(model, trial), steps)
            )
        study = dataclasses.replace(self.study, script=script, answered=self.padded >= 0)
        return jnp.where(impossible, -jnp.inf, study.log_likelihood(self.values)[self.places])


class _AsGiven(dist.constraints.Constraint):  # type: ignore[misc]
    """Any numbers. It offers no feasible value, or a mask would put that into later rows' past."""

    def __call__(self, value: Array) -> Bool[Array, "..."]:
        return jnp.ones(jnp.shape(value), bool)

    def tree_flatten(self) -> Any:
        return (), ((), {})


dist.biject_to.register(_AsGiven, lambda _: dist.transforms.IdentityTransform())


class StudyDistribution(dist.Distribution):  # type: ignore[misc]
    """What `bc.distribution` returns. A value has an entry for each of the table's rows.

    Each entry's `log_prob` is given the earlier ones in its block. Where the table has no response,
    `log_prob` is 0 and `sample` gives NaN. A response of several columns adds an axis for them.
    Labels that are numbers stand for themselves, and others for their places in sorted order.

    Where choices decide what is seen, as on a bandit, the table knows the outcomes of the real
    choices only. So each choice is drawn and scored given the real trials before it.
    """

    pytree_data_fields = ("_arrays",)
    pytree_aux_fields = ("_static",)

    def __init__(self, study: Study, trials: Trials, values: dict[str, Array]) -> None:
        table, trial = trials._table, study.script.trial
        with jax.ensure_compile_time_eval():
            try:
                mode: Mode | str = replicating(study, trials)
            except checks.InputError as error:
                mode = str(error)
            labels = {x: _as_numbers(y) for x in study.columns if (y := table.labels(x))}
            if isinstance(mode, Imagine) and mode.widths is None and not labels:
                labels = {mode.column: mode.outcomes.astype(float)}
            counts = {x: jnp.asarray(np.asarray(trial.has(x))[table.places]) for x in study.columns}
            places: Any = jax.tree.map(jnp.asarray, (table.places, table.padded_rows))
        rows = _Rows(study, values, trials._task, mode, replayed(trials), *places, counts, labels)  # type: ignore[call-arg]
        self._arrays, static = eqx.partition(rows, eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        self._static = tuple(leaves), structure, is_answered(trials, study.response)
        event = (len(study.columns),) if study.columns[1:] else trial[study.columns[0]].shape[2:]
        super().__init__((len(table),), event, validate_args=False)

    @property
    def _rows(self) -> _Rows:
        rows: _Rows = eqx.combine(
            self._arrays, jax.tree.unflatten(self._static[1], self._static[0])
        )
        return rows

    @property
    def _unfitted(self) -> Updater:
        return self._rows.study.model

    @property
    def support(self) -> Any:
        return dist.constraints.independent(_AsGiven(), self.event_dim)

    @property
    @in_precision
    def observed(self) -> Responses | None:
        """The table's own responses, for `obs=`, with NaN where there is none. None without any."""
        rows = self._rows
        with jax.ensure_compile_time_eval():
            return rows.joined(rows.study.script.trial.values) if self._static[2] else None

    @in_precision
    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... rows"]:
        keys = jax.random.split(checks.as_key(key), math.prod(sample_shape))
        return self._rows.sample(keys).reshape(self.shape(sample_shape))

    @in_precision
    def log_prob(self, value: Numbers) -> Float[Array, "... rows"]:
        rows, shape = self._rows, self.shape()
        value = checks.with_gaps("a value of this distribution", value)
        draws = value.shape[: max(value.ndim - len(shape), 0)]
        checks.require_shape("the value", value, (*draws, *shape), "an entry for each of the rows")
        if not checks.is_traced((value, rows.labels)) and not draws:
            for name, labels in rows.labels.items():
                cells = np.asarray(rows.parted(value)[name], labels.dtype)
                known = np.isnan(cells) | np.isin(cells, labels)
                checks.require(name, cells, known, f"the labels are {np.asarray(labels)}")
        value = jnp.asarray(value, float)
        if not draws:
            return rows.log_prob(value)
        return jax.lax.map(rows.log_prob, value.reshape(-1, *shape)).reshape(*draws, shape[0])  # type: ignore[no-any-return]


def _as_numbers(labels: list[Any]) -> Float[Array, " labels"]:
    """The labels themselves, if they are numbers that stay apart as floats, or their places."""
    try:
        numbers = np.array(labels, jnp.result_type(float))
    except ValueError:
        numbers = np.zeros(len(labels))
    is_usable = np.isfinite(numbers).all() and len(set(numbers)) == len(labels)
    return jnp.asarray(numbers if is_usable else np.arange(len(labels)), float)
