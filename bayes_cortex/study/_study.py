"""A study as arrays, and the likelihood of its responses."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.agent._agent import Agent, Script
from bayes_cortex.agent._loop import play
from bayes_cortex.agent._modes import Describe, Mode, Score
from bayes_cortex.agent._response import Response
from bayes_cortex.core import _limits as limits
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Key, Tree
from bayes_cortex.engine._devices import gathered
from bayes_cortex.engine._members import Part
from bayes_cortex.engine._run import outline
from bayes_cortex.inference._likelihood import Likelihood, Values
from bayes_cortex.study._conditions import Condition
from bayes_cortex.study._designs import Design

ByColumn = dict[str, Float[Array, "blocks steps"]]


class Study(Likelihood):
    """A model, a response and their trials, laid out as [blocks, steps].

    Attributes:
        answered: The trials that count.
        columns: With `responds_first`, as in `Agent`.
        levels: For each parameter that depends on a condition, each block's level.
        designs: For each parameter that follows a formula, that formula.
        spans: Where blocks differ much in length, sets of them that run apart, for their `lengths`.
        is_binary: Whether every observation is 0 or 1, and so has no unit.
    """

    model: Updater
    response: Response
    script: Script
    answered: Bool[Array, "blocks steps"]
    columns: tuple[str, ...] = eqx.field(static=True)
    responds_first: bool = eqx.field(static=True)
    levels: dict[str, Int[Array, " blocks"]]
    conditions: tuple[Condition, ...] = eqx.field(static=True)
    designs: dict[str, Design]
    spans: tuple[Int[Array, " some"], ...]
    lengths: tuple[int, ...] = eqx.field(static=True)
    is_binary: bool = eqx.field(static=True)

    @property
    def always_free(self) -> list[str]:
        """The response's parameters, and those that depend on a condition or a formula."""
        names = [self._prefix(name) + name for name in _parameters.parameters(self.response)]
        names += [x.parameter for x in self.conditions]
        return names + [x for name, design in self.designs.items() for x in (name, *design.names)]

    @property
    def leaves(self) -> dict[str, _parameters.Leaf]:
        """The parameters of both models. One with a condition has a row for each level."""
        own, theirs = map(_parameters.parameters, (self.model, self.response))
        leaves = own | {self._prefix(name) + name: leaf for name, leaf in theirs.items()}
        for name, _, levels in self.conditions:
            leaf = _parameters.look_up(leaves, name)
            leaves[name] = leaf._replace(value=jnp.stack([leaf.value] * len(levels)))
        for design in self.designs.values():
            leaves |= design.leaves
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

    def _prefix(self, name: str) -> str:
        return "response." if name in _parameters.named_leaves(self.model) else ""

    def split(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Part `values` into the model's and the response's, under their own names."""
        own, theirs = map(_parameters.named_leaves, (self.model, self.response))
        names = {self._prefix(name) + name: name for name in theirs}
        return (
            {name: values[name] for name in own if name in values},
            {short: values[name] for name, short in names.items() if name in values},
        )

    def agent(self, values: Values) -> Agent:
        """With those values, by subject and level, given to the blocks."""
        shared, own, leaves = {}, {}, self.leaves
        for name, given in values.items():
            value = given.astype(leaves[name].value.dtype)
            index = [self.subject] if value.ndim > leaves[name].value.ndim else []
            index += [self.levels[name]] if name in self.levels else []
            if index:
                own[name] = value[tuple(index)]
            else:
                shared[name] = value
        known = shared | own
        moved = {
            name: design.moved(known.get(name, leaves[name].value), known)
            for name, design in self.designs.items()
        }
        modules = map(_parameters.replace, (self.model, self.response), self.split(shared))
        parts = map(Part, modules, self.split(own | moved))
        return Agent(*parts, self.columns, self.responds_first)  # type: ignore[call-arg, arg-type]

    def _play(self, values: Values, mode: Mode, key: Key | None = None) -> Tree:
        """What `mode` gives, as [blocks, steps] with zeros after a span's end."""
        if self.spans:
            parts = []
            for blocks, steps in zip(self.spans, self.lengths, strict=True):
                own = None if key is None else jax.random.fold_in(key, steps)
                parts.append(
                    self.of_blocks(blocks, self.subject[blocks], steps)._play(values, mode, own)
                )
            return jax.tree.map(self._joined, *parts)
        agent = self.agent(values)
        script = self.script._replace(
            terms={name: x.matrix for name, x in self.designs.items() if x.by_trial},
            key=None if key is None else jax.random.split(key, self.answered.shape),
        )
        return gathered(
            self.mesh, lambda x, y: play(agent.with_rows(x), y, mode), agent.rows, script
        )

    def _joined(self, *arrays: Array) -> Array:
        whole = jnp.zeros(self.answered.shape, arrays[0].dtype)
        for blocks, array in zip(self.spans, arrays, strict=True):
            whole = whole.at[blocks, : array.shape[1]].set(array)
        return whole

    def log_likelihood(self, values: Values) -> Float[Array, "blocks steps"]:
        """Zero where there is no response."""
        return jnp.where(self.answered, self._play(values, Score()), 0)

    def describe(self, values: Values) -> tuple[ByColumn, ByColumn]:
        """Each column's log-likelihood and its expected response, from one run."""
        terms, means = self._play(values, Describe())
        return {name: jnp.where(self.answered, x, 0) for name, x in terms.items()}, means

    def sample(self, values: Values, mode: Mode, key: Key) -> ByColumn:
        drawn: ByColumn = self._play(values, mode, key)
        return drawn

    def terms(self, values: Values) -> Float[Array, " blocks"]:
        if not self.spans:
            summed = dataclasses.replace(self, script=self.script._replace(summed=self.answered))
            return jnp.asarray(summed._play(values, Score()))
        sums = jnp.zeros(len(self.subject))
        for blocks, steps in zip(self.spans, self.lengths, strict=True):
            part = self.of_blocks(blocks, self.subject[blocks], steps).terms(values)
            sums = sums.astype(part.dtype).at[blocks].set(part)
        return sums

    def of_blocks(
        self, blocks: Int[Array, " some"], subject: Int[Array, " some"], steps: int | None = None
    ) -> Self:
        have = self.answered.shape[1]

        def cut(array: Any) -> Any:
            """Steps beyond the study's own repeat its last, and do not count."""
            if steps is None or steps <= have:
                return array[:, :steps][blocks]
            return array[blocks][:, np.minimum(np.arange(steps), have - 1)]

        script, answered = jax.tree.map(cut, (self.script, self.answered))
        if answered.shape[1] > have:
            answered = answered & (np.arange(answered.shape[1]) < have)
        return dataclasses.replace(
            self,
            script=script,
            answered=answered,
            subject=subject,
            levels={name: level[blocks] for name, level in self.levels.items()},
            designs={
                name: dataclasses.replace(
                    x, matrix=cut(x.matrix) if x.by_trial else x.matrix[blocks]
                )
                for name, x in self.designs.items()
            },
            spans=(),
            lengths=(),
        )

    @property
    def sizes(self) -> Int[np.ndarray, " blocks"]:
        return np.asarray(np.asarray(self.answered).sum(axis=1))

    @property
    def by_length(self) -> list[tuple[Int[np.ndarray, " some"], int]]:
        if not self.spans:
            return [(np.arange(len(self.subject)), self.answered.shape[1])]
        return list(zip(map(np.asarray, self.spans), self.lengths, strict=True))

    @property
    def block_bytes(self) -> int:
        return limits.bytes_of(outline(self.model, 0))


trial_log_likelihood = eqx.filter_jit(Study.log_likelihood)
described = eqx.filter_jit(Study.describe)
trial_samples = eqx.filter_jit(Study.sample)
