"""Objects as features at locations, and the touches that sense them (Kawakami 2025, section 2)."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.column._touches import FARTHEST, NOTHING, Touches, checked_touches

if TYPE_CHECKING:
    import pandas as pd


class Objects(eqx.Module):
    """A set of objects, each a mapping from location to feature.

    Each (object, location) pair is a *point*. Points are numbered in the order given.

    Args:
        objects: `{label: {location: feature}}`. A location is a whole number or a tuple of them,
            and only differences within an object matter. Labels and features are any hashables.
        features: Features that may be sensed although no object has them, or an order for all.

    Examples:
        >>> Objects({"cup": {(0, 0): "rim", (0, 1): "handle"}, "can": {(0, 0): "rim"}})
        Objects(2 objects, 3 points, 2 features)
    """

    labels: tuple[Hashable, ...] = eqx.field(static=True)
    features: tuple[Hashable, ...] = eqx.field(static=True)
    point_objects: Int[Array, " points"]
    point_locations: Int[Array, "points dims"]
    point_features: Int[Array, " points"]
    _uniform: bool = eqx.field(static=True)  # Whether all objects have as many points.

    def __init__(
        self, objects: Mapping[Any, Mapping[Any, Any]], features: Iterable[Hashable] = ()
    ) -> None:
        if not isinstance(objects, Mapping) or not objects:
            raise checks.InputError(
                f"objects must be a mapping such as {{'cup': {{(0, 0): 'rim'}}}}, "
                f"with at least one object, but is {objects!r:.60}"
            )
        numbers = {feature: index for index, feature in enumerate(dict.fromkeys(features))}
        owners: list[int] = []
        locations: list[tuple[int, ...]] = []
        sensed: list[int] = []
        shapes: dict[frozenset[Any], Hashable] = {}
        for index, (label, points) in enumerate(objects.items()):
            places = _places(label, points, len(locations[0]) if locations else None)
            kinds = [_number(label, feature, numbers) for feature in points.values()]
            shape = frozenset(zip(map(tuple, places - places.min(axis=0)), kinds, strict=True))
            if len(shape) < len(points):
                raise checks.InputError(f"object {label!r} has a location twice")
            if shape in shapes:
                raise checks.InputError(
                    f"objects {shapes[shape]!r} and {label!r} are the same up to a shift, so no "
                    "touch can tell them apart; keep one"
                )
            shapes[shape] = label
            owners += [index] * len(kinds)
            locations += map(tuple, places)
            sensed += kinds
        self.labels, self.features = tuple(objects), tuple(numbers)
        self._uniform = len({len(points) for points in objects.values()}) == 1
        self.point_objects, self.point_locations, self.point_features = (
            jnp.asarray(np.array(column, np.int32)) for column in (owners, locations, sensed)
        )

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, features: Iterable[Hashable] = ()) -> Objects:
        """Read a table of points, with columns `object`, `feature`, `x`, and maybe `y` and `z`."""
        for name in ("object", "feature", "x"):
            if name not in frame:
                raise checks.InputError(f"there is no column {name!r} among {list(frame.columns)}")
        table = frame[["object", "feature", *(axis for axis in "xyz" if axis in frame)]]
        if (missing := table.isna().to_numpy()).any():
            row, column = np.argwhere(missing)[0]
            raise checks.InputError(f"row {table.index[row]}: {table.columns[column]} is missing")
        objects: dict[Hashable, dict[Any, Hashable]] = {}
        for row, label, feature, *place in table.itertuples():
            if tuple(place) in objects.setdefault(label, {}):
                raise checks.InputError(f"row {row}: {label!r} has location {tuple(place)} twice")
            objects[label][tuple(place)] = feature
        return cls(objects, features)

    def to_dict(self) -> dict[Hashable, dict[tuple[int, ...], Hashable]]:
        objects: dict[Hashable, dict[tuple[int, ...], Hashable]] = {}
        columns = self.point_objects, self.point_locations, self.point_features
        for owner, place, feature in zip(*(column.tolist() for column in columns), strict=True):
            objects.setdefault(self.labels[owner], {})[tuple(place)] = self.features[feature]
        return objects

    def to_frame(self) -> pd.DataFrame:
        """One row per point, in the order of a column's belief."""
        import pandas as pd

        axes = list("xyz") if self.dims <= 3 else [f"x{axis}" for axis in range(self.dims)]
        rows = [
            (label, *place, feature)
            for label, points in self.to_dict().items()
            for place, feature in points.items()
        ]
        return pd.DataFrame(rows, columns=["object", *axes[: self.dims], "feature"])

    @property
    def dims(self) -> int:
        return self.point_locations.shape[-1]

    @property
    def points(self) -> int:
        return self.point_objects.shape[-1]

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Objects({len(self)} objects, {self.points} points, {len(self.features)} features)"

    def index(self, label: Hashable) -> int:
        """The position of an object in `labels`, and so in beliefs over objects."""
        return position("object", label, self.labels)

    def touches(
        self, features: Sequence[Any], movements: Numbers = None, *, locations: Numbers = None
    ) -> Touches:
        """Encode one stream of touches.

        Args:
            features: One label per step, or one *list* of labels per step for several sensors.
                None stands for a sensor that touches nothing.
            movements: The movement before each touch. That before the first may be left out.
            locations: In place of those, where each touch is.
        """
        if (movements is None) == (locations is None):
            raise checks.InputError("give either movements or locations")

        def encode(feature: Any) -> Any:
            if isinstance(feature, list | np.ndarray):
                return [encode(part) for part in feature]
            return NOTHING if feature is None else position("feature", feature, self.features)

        sensed = checks.numeric("features", encode(list(features)))
        moves = checks.numeric("movements", locations if movements is None else movements)
        if moves.ndim == 1 and (self.dims == 1 or not moves.size):
            moves = moves.reshape(-1, self.dims)
        if locations is not None and moves.ndim:
            locations, moves = moves, np.diff(moves, axis=0, prepend=moves[:1])
        elif moves.ndim and len(moves) == len(sensed) - 1:
            moves = np.concatenate([np.zeros((1, *moves.shape[1:]), moves.dtype), moves])
        sensors, steps = sensed.shape[1] if sensed.ndim > 1 else 1, Steps(sensed.shape[:1])
        return checked_touches(self, Touches(sensed, moves, locations=locations), steps, sensors)

    def _corners(self) -> tuple[Int[np.ndarray, "objects dims"], Int[np.ndarray, " dims"]]:
        """Each object's least coordinates, and the size of a box that holds any one object."""
        owners, places = np.asarray(self.point_objects), np.asarray(self.point_locations)
        least = np.minimum.reduceat(places, np.searchsorted(owners, np.arange(len(self))))
        return least, (places - least[owners]).max(axis=0) + 1


def as_objects(objects: Any) -> Objects:
    if isinstance(objects, Objects):
        return objects
    return Objects.from_frame(objects) if hasattr(objects, "itertuples") else Objects(objects)


def position(kind: str, label: Hashable, known: Sequence[Hashable]) -> int:
    if label not in known:
        shown = ", ".join(map(repr, known[:8])) + (", ..." if len(known) > 8 else "")
        raise checks.InputError(f"the {kind} {label!r} is unknown; the {kind}s are {shown}")
    return known.index(label)


def _places(label: Hashable, points: Any, dims: int | None) -> Int[np.ndarray, "points dims"]:
    if not isinstance(points, Mapping) or not points:
        raise checks.InputError(
            f"object {label!r} must map at least one location to a feature, but is {points!r:.60}"
        )
    rows: list[Any] = [place if isinstance(place, tuple) else (place,) for place in points]
    dims = dims or max(len(rows[0]), 1)
    for place in rows:
        numbers = all(
            isinstance(x, int | float | np.number) and abs(float(x)) < FARTHEST for x in place
        )
        if len(place) != dims or not numbers or any(x != int(x) for x in place):
            raise checks.InputError(
                f"object {label!r} has the location {place!r}, but needs {dims} whole numbers"
            )
    return np.array(rows, np.int64)


def _number(label: Hashable, feature: Any, numbers: dict[Hashable, int]) -> int:
    if feature is None or not isinstance(feature, Hashable) or feature != feature:
        raise checks.InputError(f"object {label!r} has {feature!r} for a feature; give a label")
    return numbers.setdefault(feature, len(numbers))
