"""A task for PC-CLA in which the context has to come from above.

Each of four cues is followed by the same four patterns, and then by an ending of its own. After
training on whole sequences, without feedback, one of the middle two patterns is hidden by a random
one. The first region predicts one step ahead, so it loses the cue there. The score is the F1 of its
prediction of the ending, on the same synapses `with` and `without` feedback. `throughout` has
feedback during training too. `_beta_10` is the paper's F-score, which hardly minds predicting every
ending.

The regions pass their activity up, and learn as the original CLA does. `errors_` figures are for
the same regions passing errors, which is PC-CLA as published.
"""

from typing import Any

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures

S = bc.sequence
CUES, SHARED, SIDE, BITS, SHOWINGS, TESTS = 4, 4, 12, 8, 240, 40
LENGTH = SHARED + 2
SEQUENCES = np.array([[SHARED + x, *range(SHARED), SHARED + CUES + x] for x in range(CUES)])
RULE = S.Segments(slots=16, synapses=20, new=16, activation=10, matching=8, initial=0.31)
COMMON: dict[str, Any] = {"sparsity": 0.05, "radius": None, "segments": RULE, "orders": 1}
REGIONS = [
    S.CodingRegion((20, 20), cells=16, synapses=48, field=0.5, votes=8, **COMMON),
    S.CodingRegion((20, 20), cells=16, synapses=800, field=0.5, votes=3, **COMMON),
]


def patterns(random: np.random.Generator, count: int, side: int, bits: int) -> np.ndarray:
    first = np.tile(np.arange(side**2) < bits, (count, 1))
    return random.permuted(first, axis=1).reshape(count, side, side)


def f_score(counts: Any, beta: float = 10) -> Any:
    hits, misses, alarms = np.moveaxis(np.asarray(counts, float), -1, 0)
    weighted = (1 + beta**2) * hits
    return weighted / np.maximum(weighted + beta**2 * misses + alarms, 1)


def _world() -> bc.World:
    """A state for each place in each sequence."""
    size = SEQUENCES.size
    prior, transition = (np.arange(size) % LENGTH == 0) / CUES, np.eye(size, k=1)
    transition[LENGTH - 1 :: LENGTH] = prior
    return bc.World(prior, np.eye(SEQUENCES.max() + 1)[SEQUENCES.ravel()], transition)


def _stream(shown: np.ndarray) -> S.Stream:
    starts = np.arange(len(shown) * LENGTH) % LENGTH == 0
    return S.Stream(shown.reshape(-1, SIDE, SIDE), reset=starts)


def trial(seed: int, errors: bool = False) -> Figures:
    random = np.random.default_rng(seed)
    known = patterns(random, SEQUENCES.max() + 1, SIDE, BITS)
    lessons, tests = (known[random.choice(SEQUENCES, count)] for count in (SHOWINGS, TESTS))
    hidden = tests.copy()
    hidden[np.arange(TESTS), random.integers(2, 4, TESTS)] = patterns(random, TESTS, SIDE, BITS)

    model, alone = (
        S.PredictiveCoding((SIDE, SIDE), REGIONS, errors=errors, top_down=x, seed=seed)
        for x in (True, False)
    )
    state, own = (bc.run(x, _stream(lessons), keep=[]).state for x in (model, alone))
    exact = bc.run(S.CodingTwin(_world(), known, occlusion=1 / LENGTH), _stream(hidden))
    before_ending, figures = np.arange(TESTS * LENGTH) % LENGTH == LENGTH - 2, {}
    ways = {"with": (model, own), "without": (alone, own), "throughout": (model, state)}
    for name, (coder, learned) in ways.items():
        for suffix, shown in {"_whole": tests, "": hidden}.items():
            trace = bc.run(coder.learning(False), _stream(shown), state=learned)
            counts = np.asarray(trace.input_counts)[LENGTH - 1 :: LENGTH, 0]
            figures[f"context_{name}{suffix}"] = f_score(counts, 1).mean()
        figures[f"context_{name}_beta_10"] = f_score(counts).mean()
        distance = np.asarray(bc.audit(trace, exact).total_variation)
        figures[f"twin_distance_{name}"] = distance[before_ending].mean()
        figures[f"twin_excess_{name}"] = (trace.surprise - exact.surprise)[
            LENGTH - 1 :: LENGTH
        ].mean()
    return {"errors_" * errors + name: x for name, x in figures.items()}
