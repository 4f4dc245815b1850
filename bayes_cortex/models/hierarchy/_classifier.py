"""An image classifier with scikit-learn's interface."""

import hashlib
import inspect
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._beliefs import from_edges
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.hierarchy import _passes as passes
from bayes_cortex.models.hierarchy._batches import over_inputs, positive_levels
from bayes_cortex.models.hierarchy._layers import Layer, fitting
from bayes_cortex.models.hierarchy._learner import Learner
from bayes_cortex.models.hierarchy._level import Mode
from bayes_cortex.models.hierarchy._memorise import Catalogue
from bayes_cortex.models.hierarchy._movies import movie, path, shifted, shifts
from bayes_cortex.models.hierarchy._network import Network
from bayes_cortex.models.hierarchy._node import Memory, Node
from bayes_cortex.models.hierarchy._readout import Readout, fitted
from bayes_cortex.models.hierarchy._refine import refine
from bayes_cortex.models.hierarchy._rows import Rows
from bayes_cortex.models.hierarchy._units import Units, require_units

Images = Float[np.ndarray, "images height width"]

_DEFAULT_LAYERS = (Layer(4, patterns=512, shared=True), Layer(2, members=8, shared=True))


class ImageClassifier:
    """Learns invariances from movies of sliding images, and classes at the top (George 2008, 2.6).

    Images are [count, height, width], with a background of 0. They are padded at the bottom and the
    right until the layers' blocks fit. After `fit`, `network_` is the network and `classes_` holds
    the labels of its top groups. Later images are refused unless they are in the units of these.

    Args:
        layers: The levels below the top node. The default is 512 patterns of 4 x 4 pixels, then
            blocks of 2 x 2 nodes.
        reach: How many pixels an image slides each way. With None it visits every position at
            which all of it is in view.
        sigma: As in `Network`. The default is 0.7 times the range of the training pixels.
        mode: How `predict` propagates; see `propagate`.
        seed: For k-means and `refine`.
        memorised: What the top node keeps: every frame of the "movies", or just the "images".

    Where the bottom nodes overlap, the top node divides its log evidence by the number of nodes
    that read a pixel, which would otherwise count that many times.
    """

    def __init__(
        self,
        layers: Sequence[Layer] | None = None,
        reach: int | None = 1,
        sigma: float | None = None,
        mode: Mode = "sum",
        seed: int = 0,
        memorised: Literal["movies", "images"] = "movies",
    ) -> None:
        self.memorised = memorised
        self.layers, self.reach, self.sigma, self.mode, self.seed = layers, reach, sigma, mode, seed

    def fit(self, images: Numbers, labels: Numbers) -> Self:
        images = _checked(images)
        if self.reach is not None:
            checks.count("reach", self.reach, least=0)
        classes, codes = np.unique(_labels(labels, images), return_inverse=True)
        checks.one_of("memorised", self.memorised, "movies", "images")
        layers = list(_DEFAULT_LAYERS if self.layers is None else self.layers)
        padded = _pad(images, fitting(layers, images.shape[1:]))
        sigma = (
            0.7 * (float(np.ptp(images.astype(float))) or 1.0) if self.sigma is None else self.sigma
        )
        learner = Learner([*layers, Layer()], sigma=sigma, seed=self.seed)
        # Large images visit fewer positions, which says nothing of how common their class is.
        prior = checks.floats("prior", np.bincount(codes) / len(codes))

        def movies() -> Iterator[Images]:
            return (movie(image, self.reach) for image in padded)

        sources = None
        if self.memorised == "movies":
            self.network_ = replace(learner.fit(movies, codes).network, {"prior": prior})
            if layers:
                sources = np.repeat(range(len(padded)), [len(path(x, self.reach)) for x in padded])
                frames = learner.winners(len(layers) - 1)
                sources = sources[_first(self._top_node, frames, codes[sources])]
        elif not layers:
            raise checks.InputError("memorised='images' needs a layer below the top node")
        else:
            for level in range(len(layers)):
                learner.fit_level(level, None if level else movies)
            still = np.concatenate([~path(image, self.reach).any(axis=1) for image in padded])
            # A movie passes its image's own place twice.
            stored = learner.winners(len(layers) - 1)[still][::2]
            root = _top(stored, codes, np.ones(len(codes)), learner.nodes(len(layers) - 1))
            self.network_ = Network(root, prior, sigma=sigma, input_shape=padded.shape[1:])
            sources = np.arange(len(padded))
        # Each image's number by its name, so that copies share one; and each top coincidence's.
        self._kept = {_name(image): at for at, image in enumerate(padded)}
        self._sources = None if sources is None else self._own(padded)[sources]
        self._readout: Readout | None = None
        self._units: Units | None = Units.of(images)
        self.classes_, self._image_shape = classes, images.shape[1:]
        return self

    def partial_fit(self, images: Numbers, labels: Numbers) -> Self:
        """Teach the top node more images, just where they stand, of old or new classes (2.6.5).

        The levels below do not change. All classes become equally probable, and the top node's
        chains become zeroth order.
        """
        inputs = self._inputs(images)
        network, labels = self.network_, _labels(labels, inputs)
        top, classes = self._top_node, np.union1d(self.classes_, labels)
        old = top._memory
        group = np.searchsorted(classes, np.append(self.classes_[old.group], labels))
        # Each new image weighs as much as an average coincidence of its class, if that has any.
        weights = np.append(old.weights * np.bincount(old.group)[old.group], np.ones(len(labels)))
        winners = np.asarray(over_inputs(_winners, network, inputs, None, "pool"))
        self._drop_readout()
        root = _top(np.concatenate([old.stored, winners]), group, weights, top.children)
        self.network_ = Network(
            root, sigma=network.sigma, durations=network.durations, input_shape=network.input_shape
        )
        if self._sources is not None:
            first = max(len(old.stored), max(self._kept.values()) + 1)
            self._kept = {_name(x): at for at, x in enumerate(inputs, first)} | self._kept
            self._sources = np.append(self._sources, self._own(inputs))
        if self._units is not None:
            self._units = self._units.joined(Units.of(inputs))
        self.classes_ = classes
        return self

    def refine(self, images: Numbers, labels: Numbers, **options: Any) -> Self:
        """Refine the tables by gradient; see `refine`.

        If the top node has memorised "movies", use other images than `fit` did. If it has memorised
        "images", the same will do: each is shown at every shift within `reach`, and is scored
        without its own memory.
        """
        inputs = self._inputs(images)
        codes = self._codes(labels, inputs)
        options.setdefault("seed", self.seed)
        if self.memorised == "images":
            own, members = self._own(inputs), np.bincount(self._top_node._memory.group)
            if lone := self.classes_[codes[(members[codes] < 2) & (own >= 0)]].tolist():
                raise checks.InputError(
                    f"the class {lone[0]!r} has one image, which cannot be scored without its own "
                    "memory; refine on other images, or fit on more"
                )
            inputs, sources = self._frames(inputs)
            codes, options["without"] = codes[sources], own[sources]
            # Weighing the memories of the very images that are scored would only fit those.
            below = range(len(self.network_.levels) - 1)
            options.setdefault("free", ["patterns", *(f"levels.{x}.weights" for x in below)])
        self.network_, _ = refine(self.network_, inputs, codes, **options)
        self._drop_readout()
        return self

    def fit_readout(self, images: Numbers, labels: Numbers, penalty: float = 1e-6) -> Self:
        """Learn how much each memorised image speaks for and against each class. This is ours.

        `predict` and `predict_proba` then use a linear readout of the top node's belief over those
        images, whatever the `mode`, and not the tree's own posterior. `network_` does not change.
        Call it last: `refine` and `partial_fit` drop it. An image with missing pixels still gets
        the tree's posterior, which allows for them.

        Args:
            images: Those of `fit`, or others, with no missing pixel. If the top node has memorised
                "images", each is shown at every shift within `reach`. A first fit leaves out
                every fifth, to calibrate the probabilities.
            labels: One for each image, with at least two of each class.
            penalty: On the squared weights, beside the mean squared hinge loss. More is smoother.
        """
        inputs = self._inputs(images)
        codes = self._codes(labels, inputs)
        penalty = float(checks.floats("penalty", penalty, 0))
        checks.require("penalty", penalty, 1e-10 < penalty < 1e6, "must lie from 1e-10 to 1e6")
        checks.require("images", inputs, ~np.isnan(inputs), "must be whole to fit a readout")
        if self._sources is None:
            raise checks.InputError(
                "a readout needs a layer below the top node, and a classifier that this release "
                "has fitted; call fit again"
            )
        held, examples = _fifth(inputs, codes, self.classes_), np.unique(self._sources)
        unheld = ~np.isin(examples, self._own(inputs[held]))
        frames, sources = self._frames(inputs)
        size = 12 * len(examples) * (len(frames) + 2 * len(examples))
        limits.fits(size, "this readout", "use fewer images, or a smaller reach")
        self._readout = fitted(
            self._evidence(frames), codes[sources], held[sources], unheld, penalty
        )
        return self

    def predict_proba(self, images: Numbers) -> Float[np.ndarray, "images classes"]:
        """Missing pixels may be NaN."""
        inputs = self._inputs(images)
        whole = ~np.isnan(inputs).any(axis=(1, 2))
        if self._readout is None or not whole.any():
            return self._posterior(inputs)
        logits = self._readout.logits(self._evidence(inputs[whole]))
        probabilities = np.empty((len(inputs), len(self.classes_)), logits.dtype)
        probabilities[whole] = softmax(logits, axis=1)
        if not whole.all():
            probabilities[~whole] = self._posterior(inputs[~whole])
        return probabilities

    def predict(self, images: Numbers) -> np.ndarray:
        best = self.predict_proba(images).argmax(axis=1)
        labels: np.ndarray = self.classes_[best]
        return labels

    def score(self, images: Numbers, labels: Numbers) -> float:
        predicted = self.predict(images)
        return float(np.mean(predicted == _labels(labels, predicted, self.classes_)))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **values: Any) -> Self:
        for name, value in values.items():
            checks.one_of("the setting", name, *self.get_params())
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, Tags, TargetTags

        return Tags("classifier", TargetTags(required=True), classifier_tags=ClassifierTags())

    @property
    def _top_node(self) -> Node:
        return self.network_.node(len(self.network_.levels) - 1)

    def _over(self, kernel: Any, inputs: Images, mode: Mode, *settings: Any) -> Any:
        positive = positive_levels(self.network_) if mode == "sum" else ()
        return over_inputs(kernel, self.network_, inputs, None, mode, positive, *settings)

    def _posterior(self, inputs: Images) -> Float[np.ndarray, "images classes"]:
        return np.asarray(from_edges(self._over(_classes, inputs, self.mode)).probs)

    def _evidence(self, inputs: Images) -> Float[np.ndarray, "images examples"]:
        examples, owners = np.unique(np.asarray(self._sources), return_inverse=True)
        return np.asarray(self._over(_examples, inputs, "sum", jnp.asarray(owners), len(examples)))

    def _drop_readout(self) -> None:
        if self._readout is not None:
            warnings.warn("the readout no longer fits; call fit_readout again", stacklevel=3)
        self._readout = None

    def _own(self, inputs: Images) -> Int[np.ndarray, " images"]:
        """The number under which each image was memorised, or -1."""
        return np.array([self._kept.get(_name(x), -1) for x in inputs])

    def _frames(self, inputs: Images) -> tuple[Images, Int[np.ndarray, " frames"]]:
        """The images at the shifts that the top node has not memorised, and each one's source."""
        reach = self.reach if self.memorised == "images" else 0
        frames = [shifted(x, shifts(x, reach).reshape(-1, 2)) for x in inputs]
        return np.concatenate(frames), np.repeat(range(len(frames)), list(map(len, frames)))

    def _codes(self, labels: Numbers, inputs: Images) -> Int[np.ndarray, " images"]:
        labels = _labels(labels, inputs)
        if len(unknown := np.setdiff1d(labels, self.classes_)):
            raise checks.InputError(f"the label {unknown.tolist()[0]!r} was not seen by fit")
        return np.asarray(np.searchsorted(self.classes_, labels))

    def _inputs(self, images: Numbers) -> Images:
        if not hasattr(self, "network_"):
            raise checks.InputError("the classifier is not trained; call fit first")
        images = _checked(images)
        checks.require_shape("images", images, (len(images), *self._image_shape), "as in fit")
        padded = _pad(images, self.network_.input_shape)
        if self._units is None:  # Formats 1 to 4 did not save them.
            require_units(self.network_, padded)
        else:
            self._units.require(images)
        return padded


def _top(stored: np.ndarray, group: np.ndarray, weights: np.ndarray, children: Any) -> Node:
    return Node._of(Memory(stored, group, np.arange(len(group)), weights, weights, None), children)


def _first(top: Node, frames: np.ndarray, codes: np.ndarray) -> Int[np.ndarray, " coincidences"]:
    """The first frame that shows each of the top node's coincidences, in its class."""
    catalogue, memory = Catalogue(), top._memory
    shown, stored = (
        catalogue.label(np.column_stack(x).astype(np.int32))
        for x in ((codes, frames), (memory.group, memory.stored))
    )
    return np.asarray(np.unique(shown, return_index=True)[1][stored])


def _fifth(images: Images, codes: np.ndarray, classes: np.ndarray) -> Bool[np.ndarray, " images"]:
    """Flag every fifth image of each class, and all its copies."""
    names, held = np.array([_name(x) for x in images]), []
    for code, label in enumerate(classes.tolist()):
        if len(own := list(dict.fromkeys(names[codes == code]))) < 2:
            raise checks.InputError(f"each class needs two images, but {label!r} has {len(own)}")
        held += own[1::5]
    return np.isin(names, held)


def _name(image: np.ndarray) -> str:
    return hashlib.sha256(image.astype(np.float32).tobytes()).hexdigest()


def _classes(network: Network, weights: list[Rows], bottom: Rows, mode: Mode, positive: Any) -> Any:
    up = passes.upward(network, weights, bottom, mode, positive)
    return passes.classes(network, weights, up, mode)


def _examples(
    network: Network, weights: list[Rows], bottom: Rows, mode: Mode, *settings: Any
) -> Any:
    """Each memorised image's log evidence: that of its best coincidence."""
    positive, owners, count = settings
    logs = edges.settled(passes.upward(network, weights, bottom, mode, positive).likelihoods[-1])
    return jax.ops.segment_max(logs[0], owners, count)


def _winners(network: Network, weights: list[Rows], bottom: Rows, mode: Mode) -> Any:
    up, below = passes.upward(network, weights, bottom, mode), network.levels[-2]
    # A neighbourhood stands for the coincidence at its centre.
    is_own = below._layout == "full" and below._groups == below._size
    return (up.likelihoods if is_own else up.messages)[-2].argmax(axis=1)


def _checked(images: Numbers) -> Images:
    array = np.asarray(checks.with_gaps("images", images))
    if array.ndim != 3 or not math.prod(array.shape):
        raise checks.InputError(f"images has shape {array.shape}, but needs [count, height, width]")
    return array


def _labels(labels: Numbers, images: np.ndarray, classes: Numbers = ()) -> np.ndarray:
    """One label an image. They, and any `classes` to compare them with, are all text or all not."""
    import pandas as pd

    array = np.asarray(labels)
    checks.require_shape("labels", array, images.shape[:1], "one per image")
    # Beside text, NumPy would turn NaN into "nan".
    cells = np.asarray(labels, object) if isinstance(labels, list | tuple) else array
    if missing := np.flatnonzero(pd.isna(cells) | np.ma.getmask(labels)).tolist():
        raise checks.EntryError("labels", (missing[0],), "is missing; leave that image out")
    kinds = {isinstance(x, str): x for x in [*np.asarray(classes).tolist(), *array.tolist()]}
    if len(kinds) > 1:
        raise checks.InputError(
            f"labels and classes mix text and numbers, such as {kinds[True]!r} and {kinds[False]!r}"
        )
    return array


def _pad(images: Images, shape: Numbers) -> Images:
    return np.pad(images, [(0, 0), *((0, int(n)) for n in np.subtract(shape, images.shape[1:]))])
