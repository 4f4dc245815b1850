"""Feedback in the Pictures network (George 2008, Appendix B, sections 4.8.1 and 4.9).

The thesis's two experiments use its network on all 48 training drawings, at a trained scale and at
random positions. `unseen_` figures are for distorted drawings that no network has seen. They come
from a network whose groups are neighbourhoods, and whose top node has also memorised 60 other
distortions of each drawing. `thesis_unseen_` is the thesis's network on the same images, and
`groups_only_unseen_` is ours without those other distortions. A pair is two such unseen drawings of
different kinds, each anywhere in one field, and `trained_` pairs are of training drawings.
"""

import numpy as np

import bayes_cortex as bc
from bayes_cortex.models.hierarchy import _movies
from benchmarks.measure import Figures
from benchmarks.papers import pictures

H = bc.hierarchy
TICKS, PAIRS = (0, 2, 4), 192
FLIPPED = 0.1  # The share of pixels that noise inverts.
# The sigma at which exp(-distance² / sigma²) is the likelihood of such noise.
SIGMA = np.log((1 - FLIPPED) / FLIPPED) ** -0.5


def _placed(copies: int, random: np.random.Generator) -> np.ndarray:
    images = bc.tasks.pictures([1.05])[0]
    places = (random.choice(_movies.shifts(image, None).reshape(-1, 2), copies) for image in images)
    return np.concatenate(list(map(_movies.shifted, images, places)))


def _beliefs(network: H.Network, images: np.ndarray) -> bc.Categorical:
    return H.propagate_in_time(network, images, levels=[0])[0]


def _mean(name: str, values: np.ndarray) -> Figures:
    return {name: values.mean(), f"{name}_se": values.std(ddof=1) / np.sqrt(len(values))}


def _denoising(network: H.Network, random: np.random.Generator) -> Figures:
    clean = _placed(2, random)
    noisy = abs(clean - (random.random(clean.shape) < FLIPPED))
    beliefs = _beliefs(network, noisy)
    wrong = np.asarray(H.render(network, beliefs.probs.argmax(axis=-1)) != clean[:, None]).sum(
        axis=(2, 3)
    )
    entropy = np.asarray(beliefs.entropy).mean(axis=2) / np.log(2)
    figures = {"images": len(clean), "wrong_pixels_input": (noisy != clean).sum(axis=(1, 2)).mean()}
    for name, values in (("wrong_pixels", wrong), ("entropy_bits", entropy)):
        figures |= {f"{name}_tick_{tick}": values[:, tick].mean() for tick in TICKS}
        for tick in TICKS[1:]:
            figures |= _mean(f"{name}_fall_at_{tick}", values[:, tick - 2] - values[:, tick])
    return figures


def _contours(network: H.Network, random: np.random.Generator) -> Figures:
    """Erase one node's patch of a straight line, and record that node's belief cells."""
    patterns, clean = network.node(0).patterns.reshape(-1, 4, 4), _placed(2, random)
    straight = [
        index
        for index, patch in enumerate(patterns)
        if patch.sum() == 4 and (patch.all(axis=0).any() or patch.all(axis=1).any())
    ]
    seen = np.asarray(_beliefs(network, clean).probs[:, 0].argmax(axis=-1))
    images, cells = [], []
    for image, labels in zip(clean, seen, strict=True):
        lines = np.flatnonzero(np.isin(labels, straight))
        if len(lines) > 1:
            gap, real = random.choice(lines, 2, replace=False)
            images.append(image.copy())
            images[-1].flat[network.node(0, gap).inputs] = 0
            across = np.flatnonzero((patterns == patterns[labels[gap]].T).all(axis=(1, 2)))[0]
            cells.append([(gap, labels[gap]), (real, labels[real]), (gap, across)])
    probs, (nodes, columns) = (
        np.asarray(_beliefs(network, np.array(images)).probs),
        np.transpose(cells),
    )
    figures: Figures = {"contours": len(images)}
    for name, node, column in zip(("illusory", "real", "control"), nodes, columns, strict=True):
        responses = probs[np.arange(len(images)), :, node, column]
        figures |= {f"{name}_tick_{tick}": responses[:, tick].mean() for tick in range(5)}
    return figures


def _unseen(network: H.Network, seed: int) -> Figures:
    clean = bc.tasks.distorted_pictures(4, deleted=0, noise=0, seed=2 * seed + 1)[0]
    noisy = abs(clean - (np.random.default_rng(seed).random(clean.shape) < FLIPPED))
    before, after = (
        np.asarray(H.reconstruct(network, noisy, feedback=x) != clean).sum(axis=(1, 2)).mean()
        for x in (False, True)
    )
    figures = {"before": before, "after": after, "ratio": after / before}
    return {f"unseen_wrong_pixels_{name}": x for name, x in figures.items()}


def _pairs(
    classifier: H.ImageClassifier, images: np.ndarray, names: np.ndarray, seed: int
) -> Figures:
    pairs = np.random.default_rng(seed).integers(len(images), size=(2 * PAIRS, 2))
    pairs = pairs[names[pairs[:, 0]] != names[pairs[:, 1]]][:PAIRS]
    shown, truth = images[pairs].max(axis=1), np.sort(names[pairs], axis=1)
    found = H.explain_away(classifier.network_, shown).groups
    likeliest = np.argsort(-np.asarray(H.classify(classifier.network_, shown).log_probs))[:, :2]
    return {
        name: (np.sort(classifier.classes_[np.asarray(x)], axis=1) == truth).all(axis=1).mean()
        for name, x in {"both_objects_found": found, "both_among_two_likeliest": likeliest}.items()
    }


def _overlapping(images: np.ndarray, names: np.ndarray) -> H.ImageClassifier:
    layers = [H.Layer(4, neighbours=3, shared=True)]
    return H.ImageClassifier(layers, reach=None, sigma=SIGMA).fit(images, names)


def tolerant(seed: int) -> H.ImageClassifier:
    others = bc.tasks.distorted_pictures(60, deleted=0, noise=0, seed=2 * seed)
    images, names = map(
        np.concatenate, zip(bc.tasks.pictures(pictures.SCALES), others, strict=True)
    )
    return _overlapping(images, names)


def measure(seed: int) -> Figures:
    learned, random = pictures.trained().network_, np.random.default_rng(seed)
    network = H.Network(
        learned.node(2), learned.prior, sigma=SIGMA, input_shape=learned.input_shape
    )
    figures = _denoising(network, random) | _contours(network, random)
    figures |= {f"thesis_{name}": x for name, x in _unseen(network, seed).items()}
    groups_only = _overlapping(*bc.tasks.pictures(pictures.SCALES)).network_
    figures |= {f"groups_only_{name}": x for name, x in _unseen(groups_only, seed).items()}
    classifier, names = tolerant(seed), np.repeat(bc.tasks.pictures([1.05])[1], 4)
    fresh = bc.tasks.distorted_pictures(10, deleted=0, noise=0, seed=2 * seed + 1)
    trained = _pairs(classifier, _placed(4, random), names, seed)
    figures |= {f"trained_{name}": x for name, x in trained.items()}
    figures["found_alone"] = classifier.score(*fresh)
    return figures | _unseen(classifier.network_, seed) | _pairs(classifier, *fresh, seed)
