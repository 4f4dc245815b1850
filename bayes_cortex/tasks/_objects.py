"""Random objects, and episodes of touching them (Lewis, Purdy, Ahmad and Hawkins 2019)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._types import Numbers, Seed
from bayes_cortex.models.column._objects import Objects, as_objects
from bayes_cortex.models.column._paths import along, tours
from bayes_cortex.models.column._touches import NOTHING, Touches
from bayes_cortex.models.column._twin import sensor_offsets

_DRAWS_PER_OBJECT = 100


class Episodes(NamedTuple):
    """Touches, with the object and the first sensor's point behind each. Index it by field."""

    touches: Touches
    objects: Int[np.ndarray, "episodes steps"]
    points: Int[np.ndarray, "episodes steps"]


def objects(
    count: int = 100,
    *,
    points: int = 10,
    grid: Sequence[int] = (4, 4),
    features: int = 10,
    seed: Seed = 0,
) -> Objects:
    """Distinct objects, each with random features at random points of a grid.

    Objects and features are labelled by their indices.
    """
    shape = [checks.count("a side of grid", side) for side in np.atleast_1d(grid).tolist()]
    if checks.count("points", points) > math.prod(shape):
        raise checks.InputError(f"points is {points}, but the grid has {math.prod(shape)} places")
    random, kinds = checks.as_generator(seed), checks.count("features", features)
    found: dict[Any, dict[Any, int]] = {}
    for _ in range(_DRAWS_PER_OBJECT * checks.count("count", count)):
        cells = np.sort(random.choice(math.prod(shape), points, replace=False))
        places, felt = (
            np.stack(np.unravel_index(cells, shape), 1),
            random.integers(kinds, size=points),
        )
        key = (places - places.min(axis=0)).tobytes(), felt.tobytes()
        found.setdefault(key, dict(zip(map(tuple, places.tolist()), felt.tolist(), strict=True)))
        if len(found) == count:
            return Objects(dict(enumerate(found.values())), range(kinds))
    raise checks.InputError(
        f"only {len(found)} distinct objects were found; add points or features"
    )


def touches(
    objects: Any,
    *,
    episodes: int = 1,
    steps: int = 10,
    sensors: int | Numbers = 1,
    swap_at: int | None = None,
    noise: float = 0.0,
    seed: Seed = 0,
) -> Episodes:
    """Touch random objects. A sensor visits every point, in random order, before it repeats one.

    Args:
        objects: `Objects`, or the mapping or table to make them from.
        episodes: The number of streams.
        steps: The touches in each.
        sensors: A number of sensors that move apart; or the offsets [sensors, dims] of ones that
            move together, as in `Twin`, of which only the first is sure to touch the object.
        swap_at: The step, counted from 0, at which another object takes the place of the first.
        noise: The chance that a sensor reports one of the other features.
        seed: For all of these.

    Returns:
        `touches`, `objects` and `points`, each of shape [episodes, steps, ...].
    """
    objects, random = as_objects(objects), checks.as_generator(seed)
    require_support("noise", checks.floats("noise", noise, 0), "unit_interval")
    apart = checks.count("sensors", sensors) if np.ndim(sensors) == 0 else 1
    steps = checks.count("steps", steps)

    def walk(which: Any) -> Any:
        return tours(objects, np.repeat(which[:, None], apart, 1), steps, random).swapaxes(1, 2)

    which = random.integers(len(objects), size=checks.count("episodes", episodes))
    points = walk(which)
    movements = np.asarray(along(objects, points).movements)
    if swap_at is not None:
        if checks.count("swap_at", swap_at) >= steps or len(objects) < 2:
            raise checks.InputError(f"swap_at needs two objects, and a step below {steps}")
        others = (which + random.integers(1, len(objects), size=episodes)) % len(objects)
        points[:, swap_at:] = walk(others)[:, : steps - swap_at]
        later = along(objects, points).movements
        movements = np.concatenate([movements[:, : swap_at + 1], later[:, swap_at + 1 :]], axis=1)

    if np.ndim(sensors):
        features = _felt_around(objects, sensors)[points[..., 0]]
    else:
        features = np.asarray(objects.point_features)[points]
    if (kinds := len(objects.features)) > 1:
        wrong = (features + random.integers(1, kinds, size=features.shape)) % kinds
        features = np.where(
            (random.random(features.shape) < noise) & (features >= 0), wrong, features
        )
    places = np.asarray(objects.point_locations)[points]
    if np.ndim(sensors):
        places = places + np.asarray(sensor_offsets(sensors, objects.dims))
    felt = Touches(
        features[..., 0] if features.shape[-1] == 1 else features,
        movements[:, :, 0] if apart == 1 else movements,
        locations=places[:, :, 0] if places.shape[2] == 1 else places,
    )
    return Episodes(felt, np.asarray(objects.point_objects)[points[..., 0]], points[..., 0])


def _felt_around(objects: Objects, sensors: Numbers) -> Int[np.ndarray, "points sensors"]:
    offsets = np.asarray(sensor_offsets(sensors, objects.dims))
    keys = np.column_stack([objects.point_objects, objects.point_locations])
    known = dict(zip(map(tuple, keys), objects.point_features.tolist(), strict=True))
    moved = keys[:, None] + np.pad(offsets, [(0, 0), (1, 0)])
    return np.array([[known.get(tuple(key), NOTHING) for key in row] for row in moved])
