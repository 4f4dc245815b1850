"""A sequence memory as a cloned model, and the other way round.

A clone is a code: the cells that segments predict in one symbol's mini-columns.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.models.parts._dendrites import MOST_CELLS, Wiring
from bayes_cortex.models.parts._segments import FULL, Segments
from bayes_cortex.models.sequence._by_name import OfSymbols
from bayes_cortex.models.sequence._cloned import Cloned
from bayes_cortex.models.sequence._encoders import Categories, in_blocks
from bayes_cortex.models.sequence._memory import SequenceMemory
from bayes_cortex.models.sequence._region import Region, Synapses
from bayes_cortex.models.sequence._state import MemoryState
from bayes_cortex.models.sequence._tallies import VOTERS, Voters

Code = Bool[np.ndarray, "active cells"]
# A memory that is built from a cloned model has this many counts behind each cell's forecast.
_CONFIDENCE = 500.0


class _Graph:
    """The codes that a memory can reach, and for each the codes that it predicts."""

    def __init__(self, memory: SequenceMemory, state: MemoryState, most: int) -> None:
        assert isinstance(memory.encoder, Categories)
        self.layer, self.most = memory._layers[0], most
        self.columns = np.asarray(memory.encoder.codes[: memory.encoder.predicted])
        rule, wiring = self.layer.plan.segments, state.synapses[0].lateral[0].wiring()
        self.needed, cells = int(rule._to_fire), self.layer.plan.cells
        connected = wiring.permanences >= int(rule._units("connected"))
        strong = np.flatnonzero(connected.sum(axis=1) >= self.needed)
        self.sources = np.where(connected, wiring.sources * cells + wiring.cells, -1)[strong]
        self.owners = strong // rule.slots * cells + wiring.owners[strong]
        self.codes: list[list[Code]] = [[] for _ in self.columns]
        self.links: dict[tuple[int, int], dict[int, int]] = {}

        # Every context has a segment on the first mini-column of each symbol that has followed it.
        first = np.isin(self.owners // cells, self.columns[:, 0])
        heard = [x for row in self.sources[first] for x in self._parts(self._flags(row)).items()]
        for symbol, code in heard:
            for each in self._parts(self.predict(symbol, code)).items():
                self._number(*each)
        for symbol, code in heard:  # A sequence's first symbol was never predicted.
            if not any((code & x).sum() >= self.needed for x in self.codes[symbol]):
                self._number(symbol, code)
        for symbol in (at for at, found in enumerate(self.codes) if not found):
            self._number(symbol, np.zeros((self.columns.shape[1], cells), bool))
        while waiting := [x for x in self.states if x not in self.links]:
            for symbol, clone in waiting:
                parts = self._parts(self.predict(symbol, self.codes[symbol][clone]))
                self.links[symbol, clone] = {x: self._number(x, code) for x, code in parts.items()}

    @property
    def states(self) -> list[tuple[int, int]]:
        return [(x, clone) for x, found in enumerate(self.codes) for clone in range(len(found))]

    def _flags(self, cells: Any) -> Bool[np.ndarray, "columns cells"]:
        flags = np.zeros(self.layer.columns * self.layer.plan.cells + 1, bool)
        flags[cells] = True
        return flags[:-1].reshape(self.layer.columns, -1)

    def _parts(self, flags: Bool[np.ndarray, "columns cells"]) -> dict[int, Code]:
        codes = flags[self.columns]
        return {int(x): codes[x] for x in np.flatnonzero(codes.any(2).sum(1) >= self.needed)}

    def predict(self, symbol: int, code: Code) -> Bool[np.ndarray, "columns cells"]:
        active = self._flags([])
        active[self.columns[symbol]] = code
        counts = np.append(active, False)[self.sources].sum(axis=1)
        return self._flags(self.owners[counts >= self.needed])

    def _number(self, symbol: int, code: Code) -> int:
        """A new code becomes a clone while there is room, and else counts as the nearest."""
        known = self.codes[symbol]
        distances = [int((code ^ other).sum()) for other in known]
        if min(distances, default=1) == 0 or len(known) == self.most:
            return int(np.argmin(distances))
        known.append(code)
        return len(known) - 1


def as_cloned(memory: SequenceMemory, state: MemoryState, *, clones: int = 64) -> Cloned:
    """The twin of a trained memory: its knowledge as a `Cloned` model, for `bc.audit`.

    Each code of cells that the segments predict becomes a clone. It gives the next symbol the
    probability that the cells give it when just that code is active, and moves to the code that
    it predicts. Where it predicts none, it moves to all of the symbol's clones alike. So the two
    part where the memory bursts or holds several codes, and exact inference weighs them. The counts
    of `backoff` have no part in it.

    Args:
        memory: One region over `Categories`, with no context.
        state: What it has learned.
        clones: The most for a symbol. Further codes count as the nearest one.
    """
    if isinstance(memory, OfSymbols):
        memory = memory._wrapped
    if not isinstance(memory, SequenceMemory) or not isinstance(state, MemoryState):
        raise checks.InputError("give a SequenceMemory, and the state of one of its runs")
    if not isinstance(memory.encoder, Categories) or memory.context or len(memory.regions) > 1:
        raise checks.InputError("only one region over Categories, with no context, has this twin")
    if state.moment.time.ndim:
        raise checks.InputError("the state is that of a batch; pass traces[i].state")
    graph = _Graph(memory, state, checks.count("clones", clones))
    states, symbols = graph.states, memory.encoder._count
    codes = np.stack([graph.codes[symbol][clone][:VOTERS] for symbol, clone in states])
    columns = graph.columns[[symbol for symbol, _ in states], :VOTERS]
    voters = Voters(*(jnp.asarray(x) for x in (columns, codes.argmax(2), 1.0 * codes.any(2))))
    predicted = np.stack([graph.predict(x, graph.codes[x][i]).any(axis=1) for x, i in states])

    mix = state.moment.mix
    moment = state.moment._replace(mix=mix and mix._replace(backoff=None))

    def forecast(voters: Voters, predicted: Array) -> Array:
        return memory._believing(moment, state.counts, voters, predicted, jnp.zeros(())).logs

    beliefs = np.exp(np.asarray(jax.jit(jax.vmap(forecast))(voters, predicted), float))
    # The class of all other symbols, if there is one, has one clone and no context.
    sizes = np.array([*map(len, graph.codes), 1][:symbols])
    anywhere = (np.arange(sizes.max()) < sizes[:, None]) / sizes[:, None]
    prior = np.exp(np.asarray(memory.reset(state).moment.logs, float))[:, None] * anywhere
    transition = np.tile(prior, (*anywhere.shape, 1, 1))
    for at, belief in zip(states, beliefs, strict=True):
        moves = anywhere.copy()
        for symbol, clone in graph.links[at].items():
            moves[symbol] = np.arange(sizes.max()) == clone
        transition[at] = belief[:, None] * moves
    return Cloned(transition.reshape(prior.size, -1), int(sizes.max()), prior=prior.ravel())


def as_memory(cloned: Cloned, *, least: float = 0.01) -> tuple[SequenceMemory, MemoryState]:
    """A memory that knows what a cloned model does, and its state. It can go on learning.

    Each symbol gets two mini-columns, and each clone a cell in both. Each transition with a
    probability of `least` or more gets segments, and each cell counts the symbols that follow it.
    """
    if not isinstance(cloned, Cloned) or cloned.world.actions:
        raise checks.InputError(f"give a Cloned model without actions, not {cloned!r:.60}")
    checks.require("least", least, 0 < least <= 1, "must lie in (0, 1]")
    checks.at_most("clones", cloned.clones, MOST_CELLS, "the cells of a mini-column")
    symbols, cells, transition = cloned.symbols, cloned.clones, np.asarray(cloned.transition, float)
    after, before = np.nonzero(least <= transition.T)
    slot = np.arange(len(after)) - np.searchsorted(after // cells, after // cells)
    slots = int(slot.max(initial=0)) + 1 + cells
    rule = Segments(slots=slots, synapses=2, new=2, activation=2, matching=2, punishment=least / 10)
    memory = SequenceMemory(
        in_blocks(symbols, 2), Region(cells=cells, segments=rule), backoff=False
    )

    own, size = np.arange(2), 2 * symbols * slots
    wiring = Wiring(*np.zeros((3, size, 2), int), *np.zeros((2, size), int))
    strength = rule.connected + (1 - rule.connected) * transition[before, after]
    parts = (2 * (before // cells)[:, None] + own, (before % cells)[:, None])
    values = *parts, np.round(FULL * strength)[:, None], after % cells, 1
    for column in own:
        for table, value in zip(wiring, values, strict=True):
            table[(2 * (after // cells) + column) * slots + slot] = value

    state = memory.init(jax.random.key(0))
    synapses = (Synapses((memory._layers[0].lateral.wired(wiring),), None),)
    counts = state.counts if state.counts is None else jnp.asarray(_counts(cloned), float)
    mix = state.moment.mix and state.moment.mix.trusting_cells()
    moment = state.moment._replace(time=state.moment.time + 1, mix=mix)
    return memory, memory.reset(state._replace(synapses=synapses, counts=counts, moment=moment))


def _counts(cloned: Cloned) -> Float[np.ndarray, "rows 2 symbols"]:
    """For each cell, each mini-column and silence, the symbols that would have followed it."""
    symbols, prior = cloned.symbols, np.asarray(cloned.world.prior, float)
    by_cell = (
        np.asarray(cloned.transition, float).reshape(symbols, cloned.clones, symbols, -1).sum(3)
    )
    visits = cloned._visits().reshape(symbols, -1, 1) + np.finfo(float).tiny
    by_column = (visits * by_cell).sum(axis=1, keepdims=True) / visits.sum(axis=1, keepdims=True)
    rows = np.repeat(np.concatenate([by_cell, by_column], axis=1), 2, axis=0)
    silence = np.broadcast_to(prior.reshape(symbols, -1).sum(axis=1), (1, *rows.shape[1:]))
    return np.repeat(_CONFIDENCE * np.concatenate([rows, silence]).reshape(-1, 1, symbols), 2, 1)
