"""An image classifier with scikit-learn's interface."""

import inspect
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import replace
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.hierarchy import _passes as passes
from bayes_cortex.models.hierarchy._batches import over_inputs
from bayes_cortex.models.hierarchy._layers import Layer
from bayes_cortex.models.hierarchy._learner import Learner
from bayes_cortex.models.hierarchy._level import Mode
from bayes_cortex.models.hierarchy._movies import movie
from bayes_cortex.models.hierarchy._network import Network
from bayes_cortex.models.hierarchy._node import Memory, Node
from bayes_cortex.models.hierarchy._refine import refine
from bayes_cortex.models.hierarchy._rows import Rows
from bayes_cortex.models.hierarchy._static import classify

Images = Float[np.ndarray, "images height width"]

_DEFAULT_LAYERS = (Layer(4, patterns=512, shared=True), Layer(2, members=8, shared=True))


class ImageClassifier:
    """Learns invariances from movies of sliding images, and classes at the top (George 2008, 2.6).

    Images are [count, height, width], with a background of 0. They are padded at the bottom and the
    right until the layers' blocks fit. After `fit`, `network_` is the network and `classes_` holds
    the labels of its top groups.

    Args:
        layers: The levels below the top node. The default is 512 patterns of 4 x 4 pixels, then
            blocks of 2 x 2 nodes.
        reach: How many pixels an image slides each way. With None it visits every position at
            which all of it is in view.
        sigma: As in `Network`. The default is 0.7 times the range of the training pixels.
        mode: How `predict` propagates; see `propagate`.
        seed: For k-means and `refine`.
    """

    def __init__(
        self,
        layers: Sequence[Layer] | None = None,
        reach: int | None = 1,
        sigma: float | None = None,
        mode: Mode = "sum",
        seed: int = 0,
    ) -> None:
        self.layers, self.reach, self.sigma, self.mode, self.seed = layers, reach, sigma, mode, seed

    def fit(self, images: Numbers, labels: Numbers) -> Self:
        images = _checked(images)
        if self.reach is not None:
            checks.count("reach", self.reach, least=0)
        classes, codes = np.unique(_labels(labels, images), return_inverse=True)
        layers = [*(_DEFAULT_LAYERS if self.layers is None else self.layers), Layer()]
        blocks = [
            np.broadcast_to(layer.fan_in, 2)
            for layer in layers
            if isinstance(layer.fan_in, int | tuple)
        ]
        block = np.prod([np.ones(2, int), *blocks], axis=0)
        padded = _pad(images, -(-np.array(images.shape[1:]) // block) * block)
        sigma = (
            0.7 * (float(np.ptp(images.astype(float))) or 1.0) if self.sigma is None else self.sigma
        )
        learner = Learner(layers, sigma=sigma, seed=self.seed)
        learner.fit(lambda: (movie(image, self.reach) for image in padded), codes)
        # Large images visit fewer positions, which says nothing of how common their class is.
        self.network_ = replace(
            learner.network, {"prior": checks.floats("prior", np.bincount(codes) / len(codes))}
        )
        self.classes_, self._image_shape = classes, images.shape[1:]
        return self

    def partial_fit(self, images: Numbers, labels: Numbers) -> Self:
        """Teach the top node more images, just where they stand, of old or new classes (2.6.5).

        The levels below do not change. All classes become equally probable, and the top node's
        chains become zeroth order.
        """
        inputs = self._inputs(images)
        network, labels = self.network_, _labels(labels, inputs)
        top, classes = network.node(len(network.levels) - 1), np.union1d(self.classes_, labels)
        old = top._memory
        group = np.searchsorted(classes, np.append(self.classes_[old.group], labels))
        # Each new image weighs as much as an average coincidence of its class, if that has any.
        weights = np.append(old.weights * np.bincount(old.group)[old.group], np.ones(len(labels)))
        winners = np.asarray(over_inputs(_winners, network, inputs, None, "pool"))
        stored = np.concatenate([old.stored, winners])
        root = Node._of(
            Memory(stored, group, np.arange(len(group)), weights, weights, None), top.children
        )
        self.network_ = Network(
            root, sigma=network.sigma, durations=network.durations, input_shape=network.input_shape
        )
        self.classes_ = classes
        return self

    def refine(self, images: Numbers, labels: Numbers, **options: Any) -> Self:
        """Refine the tables by gradient; see `refine`. Use images that `fit` has not memorised."""
        inputs = self._inputs(images)
        labels = _labels(labels, inputs)
        if len(unknown := np.setdiff1d(labels, self.classes_)):
            raise checks.InputError(f"the label {unknown.tolist()[0]!r} was not seen by fit")
        codes = np.searchsorted(self.classes_, labels)
        options.setdefault("seed", self.seed)
        self.network_, _ = refine(self.network_, inputs, codes, **options)
        return self

    def predict_proba(self, images: Numbers) -> Float[np.ndarray, "images classes"]:
        """Missing pixels may be NaN."""
        inputs = self._inputs(images)
        return np.asarray(classify(self.network_, inputs, mode=self.mode).probs)

    def predict(self, images: Numbers) -> np.ndarray:
        best = self.predict_proba(images).argmax(axis=1)
        labels: np.ndarray = self.classes_[best]
        return labels

    def score(self, images: Numbers, labels: Numbers) -> float:
        predicted = self.predict(images)
        return float(np.mean(predicted == _labels(labels, predicted)))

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

    def _inputs(self, images: Numbers) -> Images:
        if not hasattr(self, "network_"):
            raise checks.InputError("the classifier is not trained; call fit first")
        images = _checked(images)
        checks.require_shape("images", images, (len(images), *self._image_shape), "as in fit")
        return _pad(images, self.network_.input_shape)


def _winners(network: Network, weights: list[Rows], bottom: Rows, mode: Mode) -> Any:
    return passes.upward(network, weights, bottom, mode).messages[-2].argmax(axis=1)


def _checked(images: Numbers) -> Images:
    array = np.asarray(checks.with_gaps("images", images))
    if array.ndim != 3 or not math.prod(array.shape):
        raise checks.InputError(f"images has shape {array.shape}, but needs [count, height, width]")
    return array


def _labels(labels: Numbers, images: np.ndarray) -> np.ndarray:
    array = np.asarray(labels)
    checks.require_shape("labels", array, images.shape[:1], "one per image")
    return array


def _pad(images: Images, shape: Numbers) -> Images:
    return np.pad(images, [(0, 0), *((0, int(n)) for n in np.subtract(shape, images.shape[1:]))])
