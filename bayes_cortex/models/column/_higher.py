"""A column above the others, whose locations are whole objects (Kawakami 2025, section 3.3)."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._labelled import Labels
from bayes_cortex.core._types import Numbers, Seed
from bayes_cortex.models.column._column import Column
from bayes_cortex.models.column._objects import position

_ARRANGEMENTS = 8


class HigherColumn:
    """Stores each object of a column at a place on a map, and selects among them.

    An object is one cell in each module, and those cells point to its output cells below. Selecting
    is a single lookup, so this class works on the host and is not compiled.

    Args:
        column: The columns below. This one takes its sizes and thresholds from them.
        similarity: [objects, objects], such as `Similarity.table`. Similar objects are then placed
            near each other. Without it the places are random.
        features: `{label: features}` that describe the objects here. By default, those that each
            object has below.
        seed: For the codes and the arrangement.

    Attributes:
        places: `{label: (x, y)}`.
    """

    def __init__(
        self,
        column: Column,
        similarity: Numbers = None,
        *,
        features: Mapping[Any, Iterable[Hashable]] | None = None,
        seed: Seed = 0,
    ) -> None:
        if not isinstance(column, Column):
            raise checks.InputError(f"column must be a Column, but is {column!r:.60}")
        self._below, self._labels = column, column.objects.labels
        random, sizes = checks.as_generator(seed), column.sizes
        if len(self._labels) > sizes.side**2:
            raise checks.InputError(
                f"{len(self._labels)} objects do not fit modules of {sizes.side**2} cells; "
                "raise Sizes(side=...)"
            )
        places = _arrange(self._labels, similarity, random)
        self.places = dict(zip(self._labels, map(tuple, places.tolist()), strict=True))
        self._phases = (
            places[:, None] + random.integers(sizes.side, size=(sizes.modules, 2))
        ) % sizes.side

        if features is None:
            features = {label: at.values() for label, at in column.objects.to_dict().items()}
        self._minicolumns: dict[Hashable, Any] = {}
        owners, segments = [], []
        for label, described in features.items():
            for feature in dict.fromkeys([described] if isinstance(described, str) else described):
                fresh = random.choice(sizes.minicolumns, sizes.active_minicolumns, replace=False)
                minicolumns = self._minicolumns.setdefault(feature, fresh)
                owners.append(column.objects.index(label))
                segments.append(
                    minicolumns * sizes.cells + random.integers(sizes.cells, size=len(fresh))
                )
        self._owners = np.array(owners, int)
        self._segments = np.array(segments, int).reshape(-1, sizes.active_minicolumns)

    def __repr__(self) -> str:
        return f"HigherColumn({len(self._labels)} objects, {len(self._minicolumns)} features)"

    def pick(self, seed: Seed = 0, *, among: Iterable[Hashable] | None = None) -> Hashable:
        """S1: activate one stored cell of one module at random, and return its object."""
        random, index = checks.as_generator(seed), self._below.objects.index
        stored = range(len(self._labels)) if among is None else [index(label) for label in among]
        if not stored:
            raise checks.InputError("among is empty, so there is nothing to pick")
        module = self._phases[:, random.integers(self._phases.shape[1])]
        cell = module[random.choice(stored)]
        return self._labels[int((module == cell).all(axis=-1).argmax())]

    def move(self, label: Hashable, movement: Numbers) -> Hashable | None:
        """S2: the object that a movement on the map reaches from `label`, if there is one."""
        vector = np.asarray(checks.numeric("movement", movement))
        checks.require_shape("movement", vector, (2,), "a step in x and one in y")
        checks.require("movement", vector, vector % 1 == 0, "must be a whole number")
        cells = (self._phases[self._below.objects.index(label)] + vector) % self._below.sizes.side
        reached = np.flatnonzero((self._phases == cells).all(axis=(1, 2)))
        return self._labels[reached[0]] if len(reached) else None

    def having(self, *features: Hashable) -> list[Hashable]:
        """S3: the objects whose location cells are driven by each of these features in turn."""
        sizes, chosen = self._below.sizes, np.ones(len(self._labels), bool)
        for feature in features:
            position("feature", feature, tuple(self._minicolumns))
            counts = np.isin(self._segments // sizes.cells, self._minicolumns[feature]).sum(axis=1)
            driven = self._owners[counts + 0.5 > float(self._below.thresholds.location)]
            chosen &= np.isin(np.arange(len(chosen)), driven)
        return [self._labels[index] for index in np.flatnonzero(chosen)]

    def recall(self, label: Hashable) -> Int[Array, "columns active_output_cells"]:
        """The output cells below that a selected object activates."""
        return self._below.codes(label)


def _arrange(labels: tuple[Hashable, ...], similarity: Numbers, random: np.random.Generator) -> Any:
    """Give each object a place on a square, with the least similarity-weighted distance."""
    from scipy.optimize import quadratic_assignment

    count = len(labels)
    grid = np.stack(np.divmod(np.arange(count), int(np.ceil(count**0.5))), axis=1)
    if similarity is None:
        return grid[random.permutation(count)]
    similarity = Labels(objects=labels)("similarity", similarity, "objects", "objects")
    matrix = np.asarray(checks.numeric("similarity", similarity), float)
    checks.require_shape("similarity", matrix, (count, count), "a row and a column per object")
    checks.require("similarity", matrix, np.isfinite(matrix), "must be finite")
    distances = np.linalg.norm(grid[:, None] - grid, axis=-1)
    options = {"rng": random, "P0": "randomized"}
    tries = [
        quadratic_assignment(matrix + matrix.T, distances, options=options)
        for _ in range(_ARRANGEMENTS)
    ]
    return grid[min(tries, key=lambda result: result.fun).col_ind]
