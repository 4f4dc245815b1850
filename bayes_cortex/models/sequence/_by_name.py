"""The models of this family that have a name, in a size that suits a task."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._abilities import InPlace
from bayes_cortex.core._beliefs import Categorical, categorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Tree
from bayes_cortex.models.adapters._adapter import Adapter, PortableOutput
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.models.parts._segments import Segments
from bayes_cortex.models.sequence._cloned_online import OnlineCloned
from bayes_cortex.models.sequence._encoders import in_blocks
from bayes_cortex.models.sequence._memory import SequenceMemory
from bayes_cortex.models.sequence._region import Region
from bayes_cortex.models.sequence._state import MemoryState
from bayes_cortex.models.updating._evidence import as_evidence, only_symbols

_ACTIVE, _MOST_SLOTS = 4, 64


class BurstingOutput(PortableOutput):
    bursting: Float[Array, "*steps"]


class OfSymbols(Adapter, InPlace):
    """A memory that takes a task's evidence, and whose belief has a mean."""

    _wrapped: SequenceMemory

    @property
    def symbols(self) -> int:
        return self._wrapped.encoder._count  # type: ignore[union-attr]

    @property
    def in_place(self) -> bool:
        return self._wrapped.in_place

    def learning(self, on: bool = True) -> "OfSymbols":
        """The same model with learning on or off."""
        return OfSymbols(self._wrapped.learning(on))

    def reset(self, state: MemoryState) -> MemoryState:
        """Forget the sequence in progress, and nothing that was learned."""
        return self._wrapped.reset(state)

    def advance(
        self, state: MemoryState, observation: Tree, real: Flag, observed: Flag
    ) -> tuple[MemoryState, Output]:
        symbol = as_evidence(observation).symbol
        state, output = self._wrapped.advance(state, symbol, real, observed)
        return state, BurstingOutput(self.peek(state), output.surprise, output.bursting)

    def peek(self, state: MemoryState) -> Categorical:
        return categorical(self._wrapped.peek(state)._held, jnp.arange(self.symbols))

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        return only_symbols("A sequence memory", observations, steps, self.symbols)


def memory(spec: TaskSpec) -> Updater:
    """Each symbol has four mini-columns, with a slot for each pair that may precede it."""

    def build(symbols: int) -> Updater:
        limits.within("states", symbols**2, "the table of this memory's forecasts")
        rule = Segments(
            slots=min(symbols**2, _MOST_SLOTS),
            synapses=_ACTIVE,
            new=_ACTIVE,
            activation=2,
            matching=2,
            initial=0.55,
            punishment=0.004,
        )
        region, temperature = Region(segments=rule, paired=True), spec.temperature or None
        return OfSymbols(
            SequenceMemory(in_blocks(symbols, _ACTIVE), region, temperature=temperature)
        )

    return spec.over_symbols(build)


def cloned(spec: TaskSpec) -> Updater:
    return spec.over_symbols(OnlineCloned)
