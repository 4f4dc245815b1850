"""The temporal memory, 2048 x 32, on the 16,000-step high-order stream, beside brainblocks.

Both have 32 synapses on a segment and a threshold of 15. Brainblocks does not recycle segments,
and its time depends on how many a cell has, so it is run with 2, 4 and its default of 10. The
speed-ups are against its default, and `_vs_tuned` against whichever learns the stream fastest. It
gives only its bursting, where ours also predicts every cell and gives a belief.
"""

import time
from typing import Any

import jax
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, peer, race
from benchmarks.papers.noise import accuracy

S = bc.sequence
STEPS, LAST, PER_CELL = 16_000, 4000, (2, 4, 10)


def _published(task: Any) -> S.SequenceMemory:
    return S.SequenceMemory(task.encoder, S.Region(form="published"), backoff=False)


def _brainblocks(task: Any, segments: int) -> tuple[float, float, float]:
    """Seconds with learning on and then off, and the share of endings that then burst."""
    blocks = peer("brainblocks.blocks")
    source = blocks.BlankBlock(num_s=2048)
    learner = blocks.SequenceLearner(2048, 32, segments, 32, 15, always_update=True)
    learner.input.add_child(source.output, 0)
    learner.init()
    codes, seconds = np.asarray(task.encoder.codes)[task.symbols].tolist(), []
    for learn in (True, False):
        start, bursting = time.perf_counter(), []
        for code in codes:
            source.feedforward()
            source.output.acts = code
            learner.feedforward(learn)
            bursting.append(learner.get_anomaly_score())
        seconds.append(time.perf_counter() - start)
    return *seconds, np.mean(bursting, where=task.endings)


def _drift(seed: int) -> Figures:
    """The time of a step just after the 10,000th, and just before the 100,000th."""
    task = bc.tasks.high_order(100_000, seed=seed)
    model, state, kept = _published(task), None, []
    for part in task.symbols.reshape(-1, 5000):
        kept = [*kept[:3], (part, state)]
        state = bc.run(model, part, state=state).state
    entrants = {
        at: (lambda x=x, s=s: bc.run(model, x, state=s))
        for at, (x, s) in zip("ab", kept[2:], strict=True)
    }
    times = race(entrants, 3)
    return {"time_ratio_100k_to_10k": times["b"].seconds / times["a"].seconds}


def measure(seed: int, runs: int = 3) -> Figures:
    task = bc.tasks.high_order(STEPS, seed=seed)
    model = _published(task)
    entrants = {
        "learning": lambda: bc.run(model, task.symbols),
        "inference": lambda: bc.run(model.learning(False), task.symbols, state=trace.state),
    }
    start = time.perf_counter()
    trace = jax.block_until_ready(entrants["learning"]())
    first, ours = time.perf_counter() - start, race(entrants, runs)
    theirs = {segments: _brainblocks(task, segments) for segments in PER_CELL}
    rival = min((n for n in PER_CELL if theirs[n][2] < 0.01), key=theirs.get, default=PER_CELL[-1])
    figures: Figures = {"brainblocks_tuned_segments": rival}
    for index, (name, timing) in enumerate(ours.items()):
        figures[f"speedup_{name}"] = theirs[PER_CELL[-1]][index] / timing.seconds
        figures[f"speedup_{name}_vs_tuned"] = theirs[rival][index] / timing.seconds
        figures[f"us_{name}"] = 1e6 * timing.seconds / STEPS
        figures |= {f"brainblocks_{n}_us_{name}": 1e6 * theirs[n][index] / STEPS for n in PER_CELL}
    return figures | {
        **{f"brainblocks_{n}_bursting_at_endings": theirs[n][2] for n in PER_CELL},
        "bursting_at_endings": np.mean(
            np.asarray(entrants["inference"]().bursting), where=task.endings
        ),
        "accuracy": accuracy(task, np.asarray(trace.predicted[-LAST:])),
        "state_mb": sum(leaf.nbytes for leaf in jax.tree.leaves(trace.state)) / 1e6,
        "compile_seconds": first - ours["learning"].seconds,
        **_drift(seed),
    }
