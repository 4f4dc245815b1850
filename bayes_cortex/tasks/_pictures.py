"""The Pictures problem (George 2008, section 2.2), with drawings of our own."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Shaped

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Seed
from bayes_cortex.tasks._drawings import DRAWINGS

Labelled = tuple[Float[np.ndarray, "images 32 32"], Shaped[np.ndarray, " images"]]

_FIELD = 32
_SIDE = 20  # Of a drawing at scale 1, in pixels.


def _segments(strokes: str) -> Float[np.ndarray, "segments 2 2"]:
    """The ends of each straight piece, as (row, column) in the unit square."""
    points = ([(int(p[1]), int(p[0])) for p in stroke.split()] for stroke in strokes.split(","))
    ends: np.ndarray = np.divide([pair for line in points for pair in itertools.pairwise(line)], 8)
    return ends


def _draw(segments: Float[np.ndarray, "segments 2 2"]) -> Float[np.ndarray, "32 32"]:
    image = np.zeros((_FIELD, _FIELD), np.float32)
    for start, end in np.floor(segments + 0.5):
        pixels = np.floor(np.linspace(start, end, int(abs(end - start).max()) + 1) + 0.5)
        image[tuple(pixels.astype(int).T)] = 1
    return image


def pictures(scales: Sequence[float] = (0.7, 0.85, 1.0, 1.2)) -> Labelled:
    """Return 48 categories of line drawing, centred, at each scale; and their names.

    The images are 32 x 32, with lines of 1 on a field of 0. Scale 1 is about 20 pixels across.
    """
    sizes = np.asarray(checks.floats("scales", scales, 1), float)
    checks.require("scales", sizes, (sizes >= 0.2) & (sizes <= 1.5), "must lie from 0.2 to 1.5")
    sides = np.round(sizes * _SIDE)
    images = [
        _draw(_segments(strokes) * side + (_FIELD - 1 - side) // 2)
        for strokes in DRAWINGS.values()
        for side in sides
    ]
    return np.array(images), np.repeat(list(DRAWINGS), len(sides))


def distorted_pictures(
    per_category: int, *, deleted: float = 0.1, noise: float = 0.01, seed: Seed = 0
) -> Labelled:
    """Return test images like those of section 2.6.2, and their names.

    Each axis of a drawing is scaled by 0.6 to 1.3. It is turned by up to 10 degrees, and placed
    anywhere that it fits. Then each of its pixels is `deleted` with that chance, and each pixel of
    the field is turned on with the chance `noise`.
    """
    for name, chance in (("deleted", deleted), ("noise", noise)):
        checks.require(name, chance, 0 <= chance <= 1, "must lie between 0 and 1")
    random = checks.as_generator(seed)
    names = np.tile(list(DRAWINGS), checks.count("per_category", per_category))
    shapes = {name: _segments(strokes) for name, strokes in DRAWINGS.items()}
    images = []
    for name in names:
        angle = np.radians(random.uniform(-10, 10))
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        segments = shapes[name] * _SIDE * random.uniform(0.6, 1.3, 2) @ turn
        segments -= segments.min(axis=(0, 1))
        image = _draw(segments + random.uniform(0, _FIELD - 1 - segments.max(axis=(0, 1))))
        image *= random.random(image.shape) >= deleted
        images.append(np.maximum(image, random.random(image.shape) < noise))
    return np.array(images), names
