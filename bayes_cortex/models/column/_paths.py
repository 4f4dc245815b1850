"""Random paths over objects."""

from typing import Any

import numpy as np
from jaxtyping import Int

from bayes_cortex.models.column._objects import Objects
from bayes_cortex.models.column._touches import Touches


def spans(objects: Objects) -> tuple[Int[np.ndarray, " objects"], Int[np.ndarray, " objects"]]:
    """Each object's first point, and its number of points."""
    counts = np.bincount(np.asarray(objects.point_objects))
    return counts.cumsum() - counts, counts


def tours(
    objects: Objects, which: Int[np.ndarray, "*paths"], steps: int, random: np.random.Generator
) -> Int[np.ndarray, "*paths steps"]:
    """Visit all points of an object in a random order, then again in another."""
    first, counts = (each[which][..., None] for each in spans(objects))
    rounds, widest = -(-steps // counts.min()), counts.max()
    draws = random.random((*which.shape, rounds, widest))
    order = np.where(np.arange(widest) < counts[..., None], draws, 2).argsort(axis=-1)
    lap, place = np.divmod(np.arange(steps), counts)
    flat = order.reshape(*which.shape, -1)
    points: Any = first + np.take_along_axis(flat, lap * widest + place, axis=-1)
    return points  # type: ignore[no-any-return]


def along(objects: Objects, points: Int[np.ndarray, "paths steps ..."]) -> Touches:
    """What a sensor feels that visits these points."""
    places = np.asarray(objects.point_locations)[points]
    movements = np.diff(places, axis=1, prepend=places[:, :1])
    return Touches(np.asarray(objects.point_features)[points], movements, locations=places)
