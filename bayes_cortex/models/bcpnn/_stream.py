"""BCPNN as an updater that learns the statistics of a stream."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, with_mean
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Scalar, Tree
from bayes_cortex.core._weights import matmul
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.bcpnn._networks import normalized
from bayes_cortex.models.bcpnn._rules import Incremental, Traces
from bayes_cortex.models.updating._evidence import as_evidence, only_symbols

# Above this, the square of the noise keeps every trace from underflowing.
_LEAST_NOISE = 1e-9
# Each running average costs rate / 4 nats a step in noise. By default they cost this much in all.
_COST = 0.05


class StreamState(NamedTuple):
    traces: Traces
    recent: Float[Array, "order symbols"]
    logs: Float[Array, " symbols"]


class BCPNN(Updater):
    """Predicts the next symbol from the last few, by the incremental Bayesian rule.

    Each of the last `order` symbols is a hypercolumn, and the belief is Zeitler and Heyder's
    Eq. 6, normalised. The traces start uniform. At an unobserved step they decay without input, and
    its hypercolumn is uniform. With `order=0` and no noise this is `DeltaRule`.

    Args:
        rate: The learning rate, in (0, 1]. The default is 0.1 for two symbols, and falls as there
            are more probabilities to learn, so that a random stream costs 0.05 nats over guessing.
        symbols: Their number.
        order: How many earlier symbols the prediction depends on.
        noise: The background activity.
    """

    symbols: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    rate: Scalar = parameter("unit_interval", free=True)
    noise: Scalar = parameter("unit_interval")

    def __init__(
        self, rate: Numbers = None, symbols: int = 2, *, order: int = 1, noise: Numbers = 1e-3
    ) -> None:
        self.symbols = checks.count("symbols", symbols, 2)
        self.order = checks.count("order", order, 0)
        if rate is None:
            averages = (self.symbols - 1) * (1 + self.order * (self.symbols - 1))
            rate = min(4 * _COST / averages, 0.1)
        rule = Incremental(rate, noise)
        self.rate, self.noise = rule.rate, rule.noise

    @property
    def _rule(self) -> Incremental:
        rule = object.__new__(Incremental)  # Unchecked, since a fit may pass through a rate of 0.
        vars(rule).update(rate=self.rate, noise=self.noise)
        return rule

    def init(self, key: Key) -> StreamState:
        recent = jnp.full((self.order, self.symbols), 1 / self.symbols, self.rate.dtype)
        post = jnp.full(self.symbols, 1 / self.symbols, self.rate.dtype)
        single, joint = 1 - self.noise, (1 - self.noise**2) * jnp.outer(recent, post)
        return self._state(
            Traces(single * recent.ravel(), single * post, joint, jnp.zeros((), jnp.int32), None),
            recent,
        )

    def _state(self, traces: Traces, recent: Float[Array, "order symbols"]) -> StreamState:
        def without_zeros() -> Array:
            """Eq. 6, less the terms that are the same for every symbol."""
            _, post, joint = self._rule.probabilities(traces)
            return (1 - self.order) * jnp.log(post) + matmul(recent.ravel(), jnp.log(joint))

        logs = jax.lax.cond(
            self.noise > _LEAST_NOISE,
            without_zeros,
            lambda: self._rule.support(traces, recent.ravel()),
        )
        return StreamState(traces, recent, normalized(logs))

    def _shifted(self, state: StreamState, seen: Float[Array, " symbols"]) -> Array:
        return jnp.concatenate([seen[None], state.recent])[: self.order]

    def step(self, state: StreamState, observation: Tree) -> tuple[StreamState, Output]:
        symbol = jnp.asarray(as_evidence(observation).symbol, jnp.int32)
        seen = jax.nn.one_hot(symbol, self.symbols, dtype=state.recent.dtype)
        surprise = -jnp.where(seen > 0, self.peek(state).log_probs, 0).sum()
        state = self._state(
            self._rule.update(state.traces, state.recent.ravel(), seen), self._shifted(state, seen)
        )
        return state, Output(self.peek(state), surprise)

    def skip(self, state: StreamState, observation: Tree) -> tuple[StreamState, Output]:
        unknown = jnp.full(self.symbols, 1 / self.symbols, state.recent.dtype)
        silence = jnp.zeros_like(state.traces.pre), jnp.zeros_like(unknown)
        state = self._state(
            self._rule.update(state.traces, *silence), self._shifted(state, unknown)
        )
        return state, Output(self.peek(state), jnp.zeros((), unknown.dtype))

    def peek(self, state: StreamState) -> Categorical:
        belief = Categorical(log_probs=state.logs, values=jnp.arange(self.symbols))
        if self.order:
            return belief
        # With no context Eq. 6 is the bias alone, so its mean needs no logarithm.
        post = self._rule.probabilities(state.traces)[1]
        post = jnp.where(post.sum() > 0, post, 1)
        mean = matmul(post, jnp.arange(self.symbols, dtype=post.dtype)) / post.sum()
        return with_mean(belief._held, mean)

    def prepare(self, observations: Tree, steps: Steps) -> Int[Array, "*steps"]:
        return only_symbols("BCPNN", observations, steps, self.symbols)


def for_task(spec: TaskSpec) -> Updater:
    """A number says little about the next one's bin, so by default only its bias is learned."""
    order = int(not spec.has_numbers) if spec.order is None else spec.order
    return spec.over_symbols(lambda symbols: BCPNN(symbols=symbols, order=order))
