"""The Pictures problem (George 2008, sections 2.6.1 to 2.6.5) on a 64-4-1 network.

`refined_accuracy` is for our network, whose fields and groups overlap, with a readout.
`thesis_refined_accuracy` is for the 64-4-1 network, refined by gradient. Both are supervised on
distorted images that the test does not hold, so the baselines get those too. `shuffled_` has random
groups of the same sizes in place of temporal ones. Settings were chosen on seeds 1001 and 9001 up.
"""

import copy
import dataclasses
import time
from functools import partial
from typing import Any

import jax
import numpy as np

import bayes_cortex as bc
from bayes_cortex.models.hierarchy import _movies
from benchmarks.measure import Figures, nearest_neighbour, own_peak_gb, workers
from benchmarks.papers.image_baselines import Split, baselines, blurred_neighbour

H = bc.hierarchy
SCALES = (0.6, 0.75, 0.9, 1.05, 1.25)
STEPS = 150
LAYERS = (H.Layer(4, groups=200, shared=True), H.Layer(4, members=20, shared=True))
OVERLAPPING, PENALTY = H.Layer(6, stride=2, patterns=512, neighbours=3, shared=True), 1e-5


def trained(without: tuple[str, ...] = (), shuffled: bool = False) -> H.ImageClassifier:
    images, names = bc.tasks.pictures(SCALES)
    kept = ~np.isin(names, without)
    layers = [dataclasses.replace(layer, shuffled=shuffled) for layer in LAYERS]
    return H.ImageClassifier(layers, reach=None, sigma=0.5, mode="pool").fit(
        images[kept], names[kept]
    )


def everywhere(images: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each image at every position."""
    frames = [_movies.shifted(x, _movies.shifts(x, None).reshape(-1, 2)) for x in images]
    return np.concatenate(frames), np.repeat(names, [len(each) for each in frames])


def _few_shot(seed: int) -> Figures:
    """Teach three new categories at 10 random positions each, and test them at all the others."""
    new, random = ("L", "mug", "helicopter"), np.random.default_rng(seed)
    images, names = bc.tasks.pictures([0.9])
    frames, names = everywhere(images[np.isin(names, new)], names[np.isin(names, new)])
    shown = np.concatenate(
        [random.choice(np.flatnonzero(names == name), 10, False) for name in new]
    )
    hidden = ~np.isin(np.arange(len(names)), shown)
    predicted = trained(without=new).partial_fit(frames[shown], names[shown]).predict(frames)
    return {
        f"few_shot_{name}": np.mean(predicted[hidden & (names == name)] == name) for name in new
    }


def _data(seed: int) -> tuple[Any, Any]:
    """The images to test on, and those to refine on."""
    test_key, refine_key = jax.random.split(jax.random.key(seed))
    test = bc.tasks.distorted_pictures(188, seed=test_key)
    return test, bc.tasks.distorted_pictures(100, seed=refine_key)


def _rivals(seed: int) -> Figures:
    (test, extra), train = _data(seed), everywhere(*bc.tasks.pictures(SCALES))

    def split(extra: Any, test: Any) -> Split:
        weights = np.concatenate([np.full(len(x[1]), 1 / len(x[1])) for x in (train, extra)])
        return Split(*map(np.concatenate, zip(train, extra, strict=True)), weights, *test)

    final, tuning = split(extra, test), split([x[960:] for x in extra], [x[:960] for x in extra])
    # The unrefined networks' rival: the extra images choose its blur, and nothing else.
    plain = [Split(*train, np.ones(len(train[1])), x.queries, x.answers) for x in (tuning, final)]
    return baselines(tuning, final, seed) | {
        "blurred_neighbour_without_extra": blurred_neighbour(*plain)[0],
        "nearest_neighbour": np.mean(nearest_neighbour(*train, test[0]) == test[1]),
        "nearest_neighbour_with_extra": np.mean(nearest_neighbour(*final[:2], test[0]) == test[1]),
    }


def _thesis(seed: int) -> Figures:
    (test, extra), start = _data(seed), time.perf_counter()
    classifier = trained()
    figures = {"train_seconds": time.perf_counter() - start, "train_peak_gb": own_peak_gb()}
    train = everywhere(*bc.tasks.pictures(SCALES))
    figures |= {
        "train_images": len(train[1]),
        "train_accuracy": classifier.score(*train),
        "test_accuracy": classifier.score(*test),
    }
    read_out = copy.copy(classifier).fit_readout(*extra, PENALTY)
    figures["thesis_readout_accuracy"], start = read_out.score(*test), time.perf_counter()
    classifier.set_params(mode="sum").refine(*extra, steps=STEPS, seed=seed, progress_bar=False)
    figures |= {
        "refine_seconds": time.perf_counter() - start,
        "thesis_refined_accuracy": classifier.score(*test),
    }
    return figures | _few_shot(seed) | {"peak_gb": own_peak_gb()}


def _overlapping(seed: int, shuffled: bool = False) -> Figures:
    (test, extra), start = _data(seed), time.perf_counter()
    layers = [dataclasses.replace(OVERLAPPING, shuffled=shuffled)]
    classifier = H.ImageClassifier(layers, reach=None, sigma=0.5, seed=seed)
    unrefined = copy.copy(classifier.fit(*bc.tasks.pictures(SCALES)))
    classifier.fit_readout(*extra, PENALTY)
    figures = {
        "overlapping_seconds": time.perf_counter() - start,
        "overlapping_accuracy": unrefined.score(*test),
        "refined_accuracy": classifier.score(*test),
    }
    return {"shuffled_" * shuffled + name: x for name, x in figures.items()}


def _shuffled(seed: int) -> Figures:
    return {"shuffled_test_accuracy": trained(shuffled=True).score(*_data(seed)[0])}


def measure(seed: int) -> Figures:
    with workers() as pool:
        ways = _thesis, _rivals, _overlapping, partial(_overlapping, shuffled=True), _shuffled
        jobs = [pool.submit(way, seed) for way in ways]
        return {name: x for job in jobs for name, x in job.result().items()}
