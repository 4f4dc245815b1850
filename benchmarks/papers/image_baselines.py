"""Three classifiers of images, each tuned on a held-out part of its own training images.

They get the images that the hierarchy gets, at the same shifts. The first two may also blur them.
The support vector machine works on their first 100 principal components.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.ndimage import gaussian_filter

from benchmarks.measure import Figures, nearest_neighbour, peer

BLURS, COMPONENTS, MOST_FOR_TUNING = (0.5, 1.0, 1.5, 2.0), 100, 5000
SHARPER = (1, 1), (1, 2), (1.4, 1), (1.4, 2)


class Split(NamedTuple):
    """`weights` say how much each training image should count."""

    images: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    queries: np.ndarray
    answers: np.ndarray


def _features(images: np.ndarray, blur: float) -> np.ndarray:
    """At unit length, Euclidean distance ranks neighbours as cosine distance does."""
    flat = gaussian_filter(images.astype(np.float32), (0, blur, blur)).reshape(len(images), -1)
    return flat / np.linalg.norm(flat, axis=1, keepdims=True)


def _nearest(split: Split, blur: float) -> float:
    known, queries = (_features(x, blur) for x in (split.images, split.queries))
    return np.mean(nearest_neighbour(known, split.labels, queries) == split.answers)


def _machine(
    split: Split, blur: float, gamma: float, penalty: float, weighed: bool = False
) -> float:
    known, queries = (_features(x, blur) for x in (split.images, split.queries))
    axes = peer("sklearn.decomposition").PCA(COMPONENTS, svd_solver="covariance_eigh").fit(known)
    machine = peer("sklearn.svm").SVC(C=penalty, gamma=gamma, cache_size=1000)
    machine.fit(
        axes.transform(known), split.labels, (split.weights / split.weights.mean()) ** weighed
    )
    return machine.score(axes.transform(queries), split.answers)


def _logits(layers: list[Any], images: Any) -> Any:
    """Three convolutions, then a readout of each channel's maximum and of the whole last map."""
    x = images[..., None]
    for depth, (kernel, bias) in enumerate(layers[:-1]):
        x = jax.lax.conv_general_dilated(
            x, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
        )
        count, height, width, channels = x.shape
        if depth < 2:
            x = x.reshape(count, height // 2, 2, width // 2, 2, channels).max(axis=(2, 4))
        x = jax.nn.relu(x + bias)
    x = jnp.hstack([x.max(axis=(1, 2)), x.reshape(len(x), -1) / x.shape[1]])
    return x @ layers[-1][0] + layers[-1][1]


@jax.jit
def _step(layers: Any, moments: Any, rate: Any, images: Any, labels: Any) -> Any:
    def loss(layers: Any) -> Any:
        logits = _logits(layers, images)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    changes, moments = optax.scale_by_adam().update(jax.grad(loss)(layers), moments)
    return jax.tree.map(lambda x, change: x - rate * change, layers, changes), moments


def _network(split: Split, rate: float, steps: int, seed: int) -> float:
    random, (classes, codes) = np.random.default_rng(seed), np.unique(split.labels, False, True)
    last = 64 * (1 + split.images[0].size // 16), len(classes)
    layers = [
        (random.normal(0, (2 / np.prod(x[:-1])) ** 0.5, x).astype("f4"), np.zeros(x[-1], "f4"))
        for x in [(5, 5, 1, 16), (3, 3, 16, 32), (5, 5, 32, 64), last]
    ]
    moments, images = optax.scale_by_adam().init(layers), split.images.astype("f4")
    batches = random.choice(len(codes), (steps, 32), p=split.weights / split.weights.sum())
    for done, rows in enumerate(batches):
        now = rate * min(done / 50, 1 - done / steps)
        layers, moments = _step(layers, moments, now, images[rows], codes[rows])
    parts = np.array_split(split.queries.astype("f4"), len(split.queries) // 500 + 1)
    found = np.concatenate([jax.jit(_logits)(layers, x).argmax(axis=1) for x in parts])
    return np.mean(classes[found] == split.answers)


def _climb(score: Callable[..., float], start: Any, factors: Any) -> tuple[float, ...]:
    """Multiply or divide each setting by its factor, for as long as that raises the score."""
    score, best, before = functools.cache(score), start, None
    while best != before:
        before = best
        for at, factor in enumerate(factors):
            moved = [
                (*best[:at], round(best[at] * x, 3), *best[at + 1 :]) for x in (factor, 1 / factor)
            ]
            best = max([best, *moved], key=lambda x: score(*x))
    return best


def _tuned_machine(tuning: Split, seed: int) -> tuple[Any, ...]:
    """Search on a sample. All the images may bear sharper settings, so try those on them."""
    chances = tuning.weights / tuning.weights.sum()
    some = np.random.default_rng(seed).choice(len(chances), MOST_FOR_TUNING, False, chances)
    fewer = Split(tuning.images[some], tuning.labels[some], np.ones(len(some)), *tuning[3:])
    blur, gamma, penalty = _climb(lambda *x: _machine(fewer, *x), (1.5, 4.0, 10.0), (1.4, 2.0, 4.0))
    near = [(round(blur / x, 3), gamma * y, penalty) for x, y in SHARPER]
    return *max(near, key=lambda x: _machine(tuning, *x)), True


def blurred_neighbour(tuning: Split, final: Split) -> tuple[float, float]:
    """The accuracy of a nearest neighbour by cosine distance, and the blur that it chose."""
    blur = max(BLURS, key=lambda x: _nearest(tuning, x))
    return _nearest(final, blur), blur


def baselines(tuning: Split, final: Split, seed: int) -> Figures:
    """`tuning` holds training images only. `best_baseline` leaves the network out."""
    neighbour, blur = blurred_neighbour(tuning, final)
    machine = _tuned_machine(tuning, seed)
    rate = max((0.003, 0.01), key=lambda x: _network(tuning, x, 500, seed))
    figures = {"blurred_neighbour": neighbour, "svm": _machine(final, *machine)}
    return figures | {
        "best_baseline": max(figures.values()),
        "convolutional_network": _network(final, rate, 3000, seed),
        "neighbour_blur": blur,
        "svm_settings": "blur {}, gamma {}, C {}".format(*machine),
    }
