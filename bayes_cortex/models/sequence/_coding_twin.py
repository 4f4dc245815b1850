"""The twin of a predictive coder: exact Bayesian prediction of the next pattern."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Traits, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps, select
from bayes_cortex.core._types import Flag, Key, Numbers, Scalar, Tree
from bayes_cortex.core._weights import matmul
from bayes_cortex.models.sequence._coding import checked_bits
from bayes_cortex.models.sequence._encoders import Patterns
from bayes_cortex.models.sequence._stream import Stream, as_stream
from bayes_cortex.models.sequence._twin import Predictor
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._filter import FilterState
from bayes_cortex.models.updating._world import World


class PatternOutput(Output):
    prediction: Float[Array, "..."]


class CodingTwin(Updater):
    """Exact inference on what `PredictiveCoding` observes, with the same `belief` and `surprise`.

    Each symbol of a world is shown as a pattern. The output also has `prediction`, the probability
    of each bit of the next input.

    Args:
        world: The source, without actions. To learn it, use the `world` of a `Cloned` model.
        patterns: [symbols, ...], of 0 and 1.
        noise: The chance that each bit is flipped.
        occlusion: The chance that a whole input is replaced by random bits, as sparse as the rest.
    """

    _predictor: Predictor
    _patterns: Bool[Array, "symbols ..."]
    noise: Scalar = parameter("unit_interval", free=True)
    occlusion: Scalar = parameter("unit_interval")

    def __init__(
        self, world: World, patterns: Numbers, *, noise: Numbers = 0.001, occlusion: Numbers = 0.0
    ) -> None:
        self._predictor, bits = Predictor(world), np.asarray(checks.numeric("patterns", patterns))
        assert world.emission is not None
        if bits.ndim < 2 or len(bits) != world.emission.shape[-1]:
            raise checks.InputError(
                f"patterns have shape {bits.shape}, but need one for each of the world's "
                f"{world.emission.shape[-1]} symbols"
            )
        checks.require("patterns", bits, (bits == 0) | (bits == 1), "must be 0 or 1")
        self._patterns = jnp.asarray(bits, bool)
        self.noise = checks.floats("noise", noise, 0)
        self.occlusion = checks.floats("occlusion", occlusion, 0)

    @property
    def _chances(self) -> Float[Array, "symbols_and_one bits"]:
        """Of each bit under each symbol, and last under an occlusion."""
        clean = self._patterns.reshape(len(self._patterns), -1)
        shown = jnp.where(clean, 1 - self.noise, self.noise)
        return jnp.concatenate([shown, jnp.full_like(shown[:1], shown.mean())])

    def _next(self, state: FilterState) -> Float[Array, " symbols_and_one"]:
        return jnp.append((1 - self.occlusion) * self._predictor.peek(state).probs, self.occlusion)

    def init(self, key: Key) -> FilterState:
        return self._predictor.init(key)

    def step(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        return self._take(state, observation, jnp.ones((), bool))

    def skip(self, state: FilterState, observation: Tree) -> tuple[FilterState, Output]:
        return self._take(state, observation, jnp.zeros((), bool))

    def _take(self, old: FilterState, observation: Tree, seen: Flag) -> tuple[FilterState, Output]:
        stream, exact = jax.tree.map(jnp.asarray, as_stream(observation)), self._predictor.filter
        if stream.reset is not None:
            old = select(stream.reset.astype(bool), self.init(jax.random.key(0)), old)
        seen &= ~jnp.isnan(stream.values).any()
        bits, chances = seen & (stream.values.ravel() > 0), self._chances
        logs = logspace.log(jnp.where(bits[None], chances, 1 - chances)).sum(axis=1)
        by_symbol = logspace.log_mix(logs[:-1], logs[-1:], self.occlusion)
        by_state = logspace.log_sum(logspace.log(exact.world._emission()) + by_symbol[None])
        state = exact.step(old, Evidence(log_likelihood=jnp.where(seen, by_state, 0)))[0]
        surprise = jnp.where(bits, -self.peek(old).log_probs, 0).sum()
        surprise /= jnp.maximum(bits.sum(), 1).astype(surprise.dtype)
        prediction = matmul(self._next(state), chances).reshape(self._patterns.shape[1:])
        return state, PatternOutput(self.peek(state), surprise, prediction)

    def peek(self, state: FilterState) -> Categorical:
        expected = matmul(self._next(state), self._chances)
        return Categorical(expected / expected.sum())

    @property
    def traits(self) -> Traits:
        return Traits(no_forecast="it is a mean over the true bits of the input")

    def prepare(self, observations: Tree, steps: Steps) -> Stream:
        return checked_bits(observations, steps, Patterns(self._patterns.shape[1:]))
