"""McCall and Franklin's two tests of PC-CLA, and what they left for future work.

Section 8.1 is run with two readings of its noise: each bit is flipped with that chance (`error`),
or that share of the true bits moves to other places (`moved`). Section 8.2 shows a cycle of 8
patterns 200 times, clears the context, and scores the next showing without learning.
"""

from functools import partial
from typing import Any

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, race, with_interval, workers
from benchmarks.papers import pc_cla_context as context
from benchmarks.papers.pc_cla_context import f_score

S = bc.sequence
Published = partial(S.PredictiveCoding, form="published")
SIDE, LENGTH, SHOWINGS = 23, 8, 200
REGION = S.CodingRegion((2 * SIDE, 2 * SIDE))
ACTIVITIES, NOISES, TRIALS = (1, 2, 3, 4, 5), (0, 10, 20, 30, 40, 50), 500


def _patterns(random: np.random.Generator, count: int, side: int, share: float) -> np.ndarray:
    return context.patterns(random, count, side, round(share * side**2))


def _robustness(seed: int, activity: int) -> Figures:
    random, model = np.random.default_rng([seed, activity]), Published((16, 16), seed=seed)

    def alone(patterns: np.ndarray) -> Any:
        """A reset at every step leaves just the spatial pooling."""
        return S.Stream(patterns, reset=np.ones(len(patterns), bool))

    pattern = _patterns(random, 1, 16, activity / 100)
    trained = bc.run(model, alone(pattern.repeat(250, axis=0)))
    original = np.setdiff1d(trained.columns[0][-1], -1)

    def distance(patterns: np.ndarray) -> float:
        codes = np.asarray(
            bc.run(model.learning(False), alone(patterns), state=trained.state).columns[0]
        )
        differing = (codes >= 0).sum(1) + len(original) - 2 * np.isin(codes, original).sum(1)
        return float(differing.mean() / np.prod(model.regions[0].shape))

    figures = {"unrelated": distance(_patterns(random, TRIALS, 16, activity / 100))}
    for noise in NOISES:
        draws = random.random((TRIALS, 16, 16))
        chances = noise / 100 * np.where(pattern, 1, pattern.sum() / (~pattern).sum())
        figures[f"error_{noise}"] = distance(pattern ^ (draws < noise / 100))
        figures[f"moved_{noise}"] = distance(pattern ^ (draws < chances))
    return figures


def _two_levels(seed: int) -> Figures:
    sequence, figures = _patterns(np.random.default_rng(seed), LENGTH, SIDE, 0.02), {}
    for name, top_down in (("with", True), ("without", False)):
        model = Published((SIDE, SIDE), [REGION] * 2, errors=False, top_down=top_down, seed=seed)
        state = bc.run(model, np.tile(sequence, (SHOWINGS, 1, 1))).state
        test = bc.run(model.learning(False), sequence, state=model.reset(state))
        for kind, counts in {"top_down": test.input_counts, "temporal": test.column_counts}.items():
            for level, score in enumerate(f_score(counts[1:]).mean(axis=0), 1):
                figures[f"{kind}_{level}_{name}"] = score
    return figures


def _error_passing(seed: int) -> Figures:
    """The full model with three levels, at its first showing and its last ten."""
    sequence = _patterns(np.random.default_rng(seed), LENGTH, SIDE, 0.02)
    model = Published((SIDE, SIDE), [REGION] * 3, seed=seed)
    trace, figures = bc.run(model, np.tile(sequence, (SHOWINGS, 1, 1))), {}
    for name, part in {"first": slice(LENGTH), "last": slice(-10 * LENGTH, None)}.items():
        for level in range(3):
            figures[f"traffic_{level + 1}_{name}"] = float(trace.traffic[part, level].mean())
            figures[f"full_f_{level + 1}_{name}"] = f_score(trace.input_counts[part, level]).mean()
    return figures


def _unreliable(seed: int, share: float = 0.05) -> Figures:
    """A scattered share of the inputs is replaced by coin flips. The other inputs are scored."""
    random, figures = np.random.default_rng(seed), {}
    clean = np.tile(_patterns(random, LENGTH, SIDE, 0.02), (SHOWINGS, 1, 1))
    faulty = random.random((SIDE, SIDE)) < share
    shown = np.where(faulty, random.random(clean.shape) < 0.5, clean)
    for name, rate in (("learned", 0.005), ("fixed", 0.0)):
        model = Published((SIDE, SIDE), REGION, precision_rate=rate, seed=seed)
        said, truth = (
            np.asarray(bc.run(model, shown).prediction)[-81:-1, ~faulty],
            clean[-80:, ~faulty],
        )
        kinds = truth & said, truth & ~said, ~truth & said
        figures[f"precision_{name}"] = f_score([kind.sum() for kind in kinds])
        figures[f"false_alarms_{name}"] = kinds[2].sum(axis=1).mean()
    return figures


def _speed(seed: int) -> Figures:
    shown = np.tile(_patterns(np.random.default_rng(seed), LENGTH, SIDE, 0.02), (SHOWINGS, 1, 1))
    models = {n: Published((SIDE, SIDE), [REGION] * n, seed=seed) for n in (1, 2)}
    times = race({n: partial(bc.run, model, shown) for n, model in models.items()}, 3)
    return {f"steps_per_second_{n}": len(shown) / time.seconds for n, time in times.items()}


def measure(seed: int, runs: int = 100) -> Figures:
    seeds = range(1000 * seed, 1000 * seed + runs)
    with workers() as pool:
        grid = list(pool.map(partial(_robustness, seed), ACTIVITIES))
        found = {}
        trials = {_two_levels: runs, _error_passing: 10, _unreliable: 20, context.trial: 20}
        trials[partial(context.trial, errors=True)] = 20
        for trial, count in trials.items():
            rows = list(pool.map(trial, seeds[:count]))
            found |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
    figures = {f"error_at_{n}": max(row[f"error_{n}"] for row in grid) for n in (10, 50)}
    for level in (1, 2):
        for kind, label in (("temporal", "gain"), ("top_down", "top_down_gain")):
            gain = found[f"{kind}_{level}_with"] - found[f"{kind}_{level}_without"]
            figures |= with_interval(f"level{level}_{label}", gain)
    figures |= with_interval(
        "precision_gain", found["precision_learned"] - found["precision_fixed"]
    )
    for name, way in {"context_gain": "with", "context_gain_throughout": "throughout"}.items():
        figures |= with_interval(name, found[f"context_{way}"] - found["context_without"])
    gain = found["errors_context_with"] - found["errors_context_without"]
    figures |= with_interval("errors_context_gain", gain)
    figures |= {name: values.mean() for name, values in found.items()} | _speed(seed)
    for activity, row in zip(ACTIVITIES, grid, strict=True):
        figures |= {f"{name}_activity_{activity}": value for name, value in row.items()}
    return figures
