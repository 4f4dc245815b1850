"""Inference on sequences (George 2008, Table 4.1 and Appendix A.2).

A step is static propagation in which each node's table P(coincidence | group) gives way to its
chains' prediction, the sum in Eq. 4.3.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core._beliefs import Categorical, from_edges
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._steps import Steps, fields
from bayes_cortex.core._types import Index, Key, Numbers, Scalar, Tree
from bayes_cortex.engine._run import run
from bayes_cortex.models.hierarchy import _passes as passes
from bayes_cortex.models.hierarchy._level import normalized
from bayes_cortex.models.hierarchy._network import Network, checked_durations
from bayes_cortex.models.hierarchy._rows import Rows


class Timed(eqx.Module):
    """Inputs with an external timing signal (section 4.6.3). Time is on each field's first axis.

    Attributes:
        gate: Where it is false no chain moves, and the input is more evidence about the same
            coincidences.
        restart: How many levels, from the bottom, begin new chains at this step. The next level up
            then takes one step. It overrides the network's durations.
    """

    inputs: Float[Array, "..."]
    gate: Bool[Array, "*steps"] | None
    restart: Int[Array, "*steps"] | None

    def __init__(self, inputs: Numbers, gate: Numbers = None, restart: Numbers = None) -> None:
        self.inputs, self.gate, self.restart = fields(
            checks.with_gaps, inputs=inputs, gate=gate, restart=restart
        )


class DynamicState(NamedTuple):
    """By level, over states: the prediction for the current step, and alpha of Eq. 4.3."""

    predicted: list[Rows]
    alpha: list[Rows]
    belief: Float[Array, " groups"]
    ages: Int[Array, " levels"]  # Steps since each level's chain began; 0 before the first input.


class DynamicOutput(Output):
    coincidences: tuple[Categorical, ...]
    groups: tuple[Categorical, ...]
    expected: Categorical
    restart: Int[Array, "*steps"]


class Variables(NamedTuple):
    """Everything that one step computes, by level. The lanes are before and after the input."""

    predicted: list[Rows]
    likelihoods: list[Rows]
    up: list[Rows]
    down: list[Rows]
    expectations: list[Rows]
    evidence: Scalar


class DynamicNetwork(Updater):
    """A network that follows a sequence. Each level steps once per chain of the level below.

    `belief` is over the top node's groups. The output also has, by level, the beliefs over
    `coincidences` and `groups`; `expected`, the bottom nodes' belief just before the input; and
    `restart`, as in `Timed`. Impossible evidence gives infinite surprise and is otherwise ignored.

    Args:
        network: The tree.
        durations: For each level, how many of its steps a chain lasts; by default the network's.
        timing: With "fixed", chains last exactly that long, and filtering is exact. With
            "inferred", they last that long on average: each step weighs every number of levels
            that may have restarted, and then keeps the most probable, which is an approximation.
            The default is "fixed" if the durations are whole numbers. `Timed` overrides either.
        feedback: With "step", every input reaches every belief at once. With "chain", a node hears
            from its parent only when its chain begins, as in the thesis (Eq. 4.5); that changes
            the beliefs below the top, and neither `belief` nor `surprise`.
    """

    network: Network
    durations: tuple[float, ...] = eqx.field(static=True)
    timing: Literal["fixed", "inferred"] = eqx.field(static=True)
    feedback: Literal["step", "chain"] = eqx.field(static=True)

    def __init__(
        self,
        network: Network,
        durations: Sequence[float] | None = None,
        *,
        timing: Literal["fixed", "inferred"] | None = None,
        feedback: Literal["step", "chain"] = "step",
    ) -> None:
        if not isinstance(network, Network):
            raise checks.InputError(f"network must be a Network, but is {network!r:.60}")
        checks.one_of("timing", timing, "fixed", "inferred", None)
        checks.one_of("feedback", feedback, "step", "chain")
        require_even_depth(network)
        self.network, self.feedback = network, feedback
        durations = network.durations if durations is None else durations
        self.durations = checked_durations(durations, len(network.levels))
        whole = np.array_equal(self.durations, np.round(self.durations))
        self.timing = timing or ("fixed" if whole else "inferred")
        if self.timing == "fixed" and not whole:
            raise checks.InputError(f"fixed timing needs whole durations, not {self.durations}")

    def init(self, key: Key) -> DynamicState:
        start = [
            jnp.broadcast_to(level._log_initial(), (level._nodes, level._group.shape[1], 1))
            for level in self.network.levels
        ]
        ages = jnp.zeros(len(start), jnp.int32)
        return DynamicState(start, start, edges.log(self.network.prior), ages)

    def peek(self, state: DynamicState) -> Categorical:
        return from_edges(state.belief)

    def step(self, state: DynamicState, observation: Tree) -> tuple[DynamicState, DynamicOutput]:
        return self._step(state, _as_timed(observation), observed=True)[:2]

    def skip(self, state: DynamicState, observation: Tree) -> tuple[DynamicState, DynamicOutput]:
        return self._step(state, _as_timed(observation), observed=False)[:2]

    def predict_next(self, observations: Tree, *, state: DynamicState | None = None) -> Categorical:
        """Return the bottom nodes' belief over their next coincidences, [nodes, coincidences].

        `render` turns the most probable of them into an input.
        """
        last = run(self, observations, state=state).state
        blank = np.zeros((1, *self.network.input_shape))
        expected = run(self, blank, observed=[False], state=last).expected
        return from_edges(expected._held.log_probs[0])

    def prepare(self, observations: Tree, steps: Steps) -> Timed:
        timed, network = _as_timed(observations), self.network
        shape = (*steps.shape, *network.input_shape)
        inputs = timed.inputs
        if inputs.shape == steps.shape and network.input_shape == (1,):
            inputs = inputs[..., None]
        checks.require_shape("inputs", inputs, shape, "one input of the network per step")
        signals = {}
        for name, size in (("gate", 2), ("restart", len(network.levels) + 1)):
            if (signal := getattr(timed, name)) is not None:
                checks.require_shape(name, signal, steps.shape, "one per step")
                signals[name] = checks.indices(name, steps.without_padding(signal), size, "values")
        return Timed(network._checked(steps.without_unseen(inputs)), **signals)

    def _restarts(self, state: DynamicState, timed: Timed) -> tuple[Int[Array, " options"], Array]:
        """How many levels may restart, where -1 means that nothing moves; and the log priors."""
        levels, dtype = len(self.durations), self.network.prior.dtype
        priors = jnp.zeros(1, dtype)
        if timed.restart is not None:
            options = jnp.asarray(timed.restart, jnp.int32)[None]
        elif self.timing == "fixed":
            limits = jnp.asarray(np.minimum(self.durations, 2**31 - 1).astype(np.int32))
            options = jnp.cumprod((state.ages >= limits).astype(jnp.int32)).sum(dtype=jnp.int32)[
                None
            ]
        else:
            ends = np.array([1 / duration for duration in self.durations] + [0])
            chances = np.cumprod([1, *ends[:-1]]) * (1 - ends)
            options = jnp.asarray(np.flatnonzero(chances), jnp.int32)
            priors = jnp.asarray(np.log(chances[chances > 0]), dtype)
        if timed.gate is not None:
            options = jnp.where(jnp.asarray(timed.gate, bool), options, -1)
        return jnp.where(state.ages[0] == 0, levels, options), priors

    def _propagate(self, state: DynamicState, bottom: Rows, restart: Index) -> Variables:
        network, predicted = self.network, []
        for height, level in enumerate(network.levels):
            held = state.predicted[height] if height else state.alpha[0]
            moved = jnp.where(restart == height, level._advance(state.alpha[height]), held)
            predicted.append(
                passes.rescaled(jnp.where(restart > height, level._log_initial(), moved))[0]
            )
        up = passes.upward(
            network, predicted, jnp.concatenate([jnp.zeros_like(bottom), bottom], -1)
        )
        joint = edges.times(passes.log_prior(network), up.messages[-1])
        totals, scales = edges.total(joint, 1)[0, 0], jnp.concatenate(up.scales).sum(axis=(0, 1))
        evidence = edges.times(totals[1], scales[1] - scales[0] - totals[0])
        heard = up.messages
        if self.feedback == "chain":
            heard = [jnp.zeros_like(message) for message in heard]
        down, expectations = passes.downward(network, predicted, heard)
        return Variables(predicted, up.likelihoods, up.messages, down, expectations, evidence)

    def _step(
        self, state: DynamicState, timed: Timed, observed: bool
    ) -> tuple[DynamicState, DynamicOutput, Variables]:
        network = self.network
        inputs = jnp.asarray(timed.inputs, network.prior.dtype).reshape(
            math.prod(network.input_shape), 1
        )
        bottom = network._sense(inputs if observed else jnp.full_like(inputs, jnp.nan))
        options, priors = self._restarts(state, timed)
        each = jax.vmap(lambda restart: self._propagate(state, bottom, restart))(options)
        posteriors, evidence = edges.normalize(edges.times(priors, each.evidence), 0)
        possible = ~jnp.isneginf(evidence)
        posteriors = jnp.where(possible, posteriors, priors)
        best = posteriors.argmax()

        def lane(values: Array) -> Array:
            return jnp.where(possible, values[..., 1:], values[..., :1])

        def mixed(
            first: Array, second: Array, pick: Any = lane, shares: Array = posteriors
        ) -> Categorical:
            logs = jax.vmap(normalized)(pick(edges.times(first, second)))[..., 0]
            return from_edges(edges.total(edges.times(shares[:, None, None], logs), 0)[0])

        coincidences = tuple(map(mixed, each.expectations, each.likelihoods))
        groups = tuple(map(mixed, each.down, each.up))
        expected = mixed(each.expectations[0], each.likelihoods[0], lambda x: x[..., :1], priors)

        kept: Variables = jax.tree.map(lambda leaf: leaf[best], each)
        likelihoods, up, down, expectations = jax.tree.map(lane, kept[1:5])
        kept = Variables(kept.predicted, likelihoods, up, down, expectations, evidence)
        alpha = [
            edges.times(predicted, level._to_states(likelihood))
            for level, predicted, likelihood in zip(
                network.levels, kept.predicted, likelihoods, strict=True
            )
        ]
        restart, heights = options[best], jnp.arange(len(alpha), dtype=jnp.int32)
        # Ages saturate, so that a chain without an end never overflows.
        older = jnp.minimum(state.ages + (restart == heights).astype(jnp.int32), 2**30)
        state = DynamicState(
            kept.predicted,
            alpha,
            groups[-1]._held.log_probs[0],
            jnp.where(restart > heights, 1, older),
        )
        surprise = -evidence if observed else jnp.zeros_like(evidence)
        return (
            state,
            DynamicOutput(self.peek(state), surprise, coincidences, groups, expected, restart),
            kept,
        )


def _as_timed(observation: Tree) -> Timed:
    return observation if isinstance(observation, Timed) else Timed(observation)


def require_even_depth(network: Network) -> None:
    for height in range(1, len(network.levels)):
        if network._sources(height) != [height - 1]:
            raise checks.InputError(
                f"a node at level {height} has a child more than one level below it, but levels "
                "keep time together; put a node between them"
            )
