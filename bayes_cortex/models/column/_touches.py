"""What the sensors of columns feel."""

from __future__ import annotations

import dataclasses
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import Steps, fields
from bayes_cortex.core._types import Numbers, Seed, Tree

NOTHING = -1
FARTHEST = 2**20
FeatureCodes = Int[Array, "columns features active"]


class Known(Protocol):
    """What touches are checked against: `Objects`."""

    @property
    def dims(self) -> int: ...

    @property
    def features(self) -> tuple[Any, ...]: ...


class Touches(eqx.Module):
    """What a column senses, as indices. `Objects.touches` makes them from your own labels.

    Attributes:
        features: [steps], or [steps, sensors]: indices into `Objects.features`, and -1 where a
            sensor touches nothing.
        movements: [steps, dims], or [steps, sensors, dims] if the sensors move apart: the movement
            just *before* each touch. The very first is not used.
        locations: Likewise, where each touch is on its object, for the models that are told.
        minicolumns: [steps, sensors, any], to activate these in place of the features' own codes;
            -1 pads a row. A column's `corrupt` fills it.
    """

    features: Int[Array, "..."]
    movements: Int[Array, "..."]
    locations: Int[Array, "..."] | None
    minicolumns: Int[Array, "..."] | None

    def __init__(
        self,
        features: Numbers,
        movements: Numbers,
        *,
        locations: Numbers = None,
        minicolumns: Numbers = None,
    ) -> None:
        self.features, self.movements, self.locations, self.minicolumns = fields(
            checks.maybe_masked,
            features=features,
            movements=movements,
            locations=locations,
            minicolumns=minicolumns,
        )

    def __getitem__(self, index: Any) -> Touches:
        part: Touches = jax.tree.map(lambda leaf: leaf[index], self)
        return part

    def _sensed(self, codes: FeatureCodes) -> Int[Array, "columns sensed"]:
        """The active mini-columns of one touch, each once, padded with -1."""
        features = jnp.asarray(self.features, jnp.int32).reshape(len(codes))
        if self.minicolumns is None:
            sensed = codes[jnp.arange(len(codes)), features]
        else:
            sensed = once(jnp.asarray(self.minicolumns, jnp.int32))
        return jnp.where(features[:, None] >= 0, sensed, NOTHING)

    def _corrupted(
        self, model: Any, codes: FeatureCodes, size: int, noise: float, seed: Seed
    ) -> Touches:
        require_support("noise", checks.floats("noise", noise, 0), "unit_interval")
        lead = self.features.shape[: -1 if len(codes) > 1 else None]
        touches = model.prepare(self, Steps(lead))
        features = np.asarray(touches.features).reshape(*lead, len(codes))
        own, random = np.asarray(codes)[np.arange(len(codes)), features], checks.as_generator(seed)
        others = random.integers(size, size=own.shape)
        noisy: Touches = dataclasses.replace(
            touches, minicolumns=np.where(random.random(own.shape) < noise, others, own)
        )
        return noisy


def once(lists: Int[Array, "columns sensed"]) -> Int[Array, "columns sensed"]:
    return jnp.where(jnp.tril(lists[:, :, None] == lists[:, None], -1).any(axis=-1), NOTHING, lists)


def checked_touches(
    objects: Known, touches: Tree, steps: Steps, sensors: int, minicolumns: int | None = None
) -> Touches:
    """Without the number of `minicolumns`, any that the touches list are dropped."""
    if not isinstance(touches, Touches):
        raise checks.InputError(
            "observations must be Touches, such as objects.touches(features, movements)"
        )
    checks.numeric("features", touches.features)  # Only a run can take a masked touch.
    lead, dims, kinds = steps.shape, objects.dims, len(objects.features)
    if sensors > 1 or touches.features.shape != lead:
        checks.require_shape("features", touches.features, (*lead, sensors), "one for each sensor")
    rule = f"features are whole numbers from 0 to {kinds - 1}, or -1 for no contact"
    checked = {
        "features": checks.whole(
            "features", steps.without_unseen(touches.features), NOTHING, kinds, rule
        )
    }
    for name, given in {"movements": touches.movements, "locations": touches.locations}.items():
        if given is not None:
            if given.shape != (*lead, sensors, dims):
                checks.require_shape(name, given, (*lead, dims), f"{dims} whole numbers a touch")
            rule = "must be a whole number of grid steps"
            checked[name] = checks.whole(
                name, steps.without_padding(given), -FARTHEST, FARTHEST, rule
            )
    if minicolumns is not None and (given := touches.minicolumns) is not None:
        shape = (*lead, sensors, max(given.shape[-1], 1))
        checks.require_shape("minicolumns", given, shape, "a list for each step and column")
        rule = f"mini-columns are whole numbers from 0 to {minicolumns - 1}, or -1"
        checked["minicolumns"] = checks.whole(
            "minicolumns", steps.without_unseen(given), NOTHING, minicolumns, rule
        )
    return Touches(**checked)
