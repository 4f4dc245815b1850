"""The high-order sequences of Cui, Ahmad and Hawkins (2016), with Cowley et al.'s noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._types import Seed
from bayes_cortex.models.sequence._encoders import Categories
from bayes_cortex.models.sequence._stream import Stream
from bayes_cortex.models.updating._world import World

_PAIRS = "6874230 1874235", "09785341 29785346", "6342785 1342780", "04358796 24358791"
SEQUENCES = [[int(symbol) for symbol in text] for pair in _PAIRS for text in pair.split()]
SYMBOLS, NOISE_SYMBOLS = 10, 5000


class HighOrder(NamedTuple):
    """A stream of the task.

    Attributes:
        symbols: 0 to 9 in the sequences, and 10 to 5009 for noise.
        endings: True at the last symbol of each sequence.
        encoder: Its codes, with one class for all the noise.
        stream: The symbols for a memory. With spatial noise it needs `room=80`.
        world: The task without added noise, for `Predictor`, which takes `classes`.
    """

    symbols: Int[np.ndarray, " steps"]
    endings: Bool[np.ndarray, " steps"]
    encoder: Categories
    stream: Stream
    world: World

    @property
    def classes(self) -> Int[np.ndarray, " steps"]:
        return self.symbols.clip(max=SYMBOLS)


def high_order(
    steps: int = 16_000,
    *,
    temporal: int = 0,
    spatial: float = 0.0,
    noise_from: int = 12_000,
    seed: Seed = 0,
) -> HighOrder:
    """Eight overlapping sequences in random order, with one noise symbol between them.

    For one seed, the stream before `noise_from` is the same whatever the noise.

    Args:
        steps: The length.
        temporal: How many symbols in a row, among a sequence's second to fourth, become noise.
        spatial: The chance that an active bit turns off. Others turn on to keep the mean number.
        noise_from: The step at which both begin.
        seed: For the order, the noise and the codes.
    """
    steps, random = checks.count("steps", steps), checks.as_generator(seed)
    checks.one_of("temporal", temporal, 0, 1, 2, 3)
    require_support("spatial", checks.floats("spatial", spatial, 0), "unit_interval")
    encoder = Categories(
        SYMBOLS + NOISE_SYMBOLS, predicted=SYMBOLS, seed=int(random.integers(2**31))
    )
    symbols: list[int] = []
    endings: list[bool] = []
    while len(symbols) < steps:
        sequence = list(SEQUENCES[random.integers(len(SEQUENCES))])
        noise, start = (SYMBOLS + random.integers(NOISE_SYMBOLS, size=4)).tolist(), random.random()
        if len(symbols) >= checks.count("noise_from", noise_from, least=0):
            first = 1 + int(start * (4 - temporal))
            sequence[first : first + temporal] = noise[:temporal]
        symbols += [*sequence, noise[-1]]
        endings += [False] * (len(sequence) - 1) + [True, False]
    values, columns = np.array(symbols[:steps]), None
    if spatial:
        columns = _flipped(
            np.asarray(encoder.codes)[values], encoder.size, spatial, noise_from, random
        )
    return HighOrder(
        values, np.array(endings[:steps]), encoder, Stream(values, columns=columns), _world()
    )


def _flipped(
    codes: Int[np.ndarray, "steps active"],
    size: int,
    chance: float,
    start: int,
    random: np.random.Generator,
) -> Int[np.ndarray, "steps room"]:
    active = codes.shape[1]
    columns = np.pad(codes, [(0, 0), (0, active)], constant_values=-1)
    for row in columns[start:]:
        on = np.zeros(size, bool)
        on[row[:active]] = True
        listed = np.flatnonzero(
            on ^ (random.random(size) < np.where(on, chance, chance * active / size))
        )
        row[:] = np.pad(listed[: len(row)], (0, max(len(row) - len(listed), 0)), constant_values=-1)
    return columns


def _world() -> World:
    """A state for each place in each sequence, and a last one for the noise between them."""
    emitted = np.concatenate([*SEQUENCES, [SYMBOLS]])
    ends = np.cumsum([len(sequence) for sequence in SEQUENCES])
    following = np.arange(1, len(emitted) + 1)
    following[[*ends - 1, -1]] = len(emitted) - 1
    transition = np.eye(len(emitted))[following]
    transition[-1] = np.isin(np.arange(len(emitted)), [0, *ends[:-1]]) / len(SEQUENCES)
    return World(transition[-1], np.eye(SYMBOLS + 1)[emitted], transition)
