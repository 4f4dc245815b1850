"""The Bayesian twin of a column: the same objects as a world of (object, location) states."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core import _logspace as logspace
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.column._objects import Objects, as_objects
from bayes_cortex.models.column._touches import NOTHING, Touches, checked_touches
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._world import World


class Twin(eqx.Module):
    """What an ideal observer of some objects knows.

    `bc.Bayes(twin.world)` is the ideal observer, and `bc.SurpriseReset(twin.world, math.inf)` is
    Definition 5.1 of Kawakami (2025). Give either `twin.evidence(touches)`.

    The first states are the objects' points, in the order of a column's belief, and the prior is
    uniform over them. The rest lie around the objects, where a sensor feels nothing.

    Args:
        objects: `Objects`, or the mapping or table to make them from.
        noise: The chance that a sensor reports one of the other features. Contact is certain.
        sensors: [sensors, dims], the fixed offsets of sensors that move together. A state is the
            location of the first.
        reach: The longest movement along an axis, if that is more than the objects are wide.

    Attributes:
        world: Its actions are movements. Its symbols are the features, then "nothing".
        state_objects: The object of each state.
    """

    objects: Objects
    world: World
    state_objects: Int[Array, " states"]
    _offsets: Int[Array, "sensors dims"]
    _felt: Int[Array, "sensors states"]
    _confusion: Float[Array, "symbols symbols"]
    _reach: tuple[int, ...] = eqx.field(static=True)
    _torus: tuple[int, ...] = eqx.field(static=True)

    @jax.ensure_compile_time_eval()
    def __init__(
        self, objects: Any, *, noise: Numbers = 0.0, sensors: Numbers = None, reach: int = 0
    ) -> None:
        self.objects = objects = as_objects(objects)
        self._offsets = sensor_offsets(sensors, objects.dims)
        offsets, (corners, box) = np.asarray(self._offsets), objects._corners()
        longest = np.maximum(box - 1, checks.count("reach", reach, least=0))
        torus = 2 * longest + 1 + abs(offsets).max(axis=0)
        self._reach, self._torus = tuple(longest.tolist()), tuple(torus.tolist())
        cells = int(np.prod(torus, dtype=float))
        what, remedy = (
            f"a twin of {len(objects)} objects in a box of {box.tolist()}",
            "use a coarser grid",
        )
        limits.within("states", cells * len(objects), what, remedy)
        limits.fits(32 * cells**2 * len(objects), what, remedy)

        owners = np.asarray(objects.point_objects)
        places = np.asarray(objects.point_locations) - corners[owners]
        points = owners * cells + np.ravel_multi_index(places.T, self._torus)
        order = np.concatenate([points, np.setdiff1d(np.arange(len(objects) * cells), points)])
        numbers = np.argsort(order).astype(np.int32)
        grid = np.indices(self._torus).reshape(objects.dims, -1).T

        def after(movement: Any) -> Any:
            ends = np.ravel_multi_index((grid + movement).T, self._torus, mode="wrap")
            return numbers[order - order % cells + ends[order % cells]]

        kinds = len(objects.features)
        symbols = np.pad(
            objects.point_features, (0, len(order) - len(points)), constant_values=kinds
        )
        self._felt = jnp.asarray(np.stack([symbols[after(offset)] for offset in offsets]))
        self._confusion = _confusion(kinds, noise)
        self.state_objects = jnp.asarray(order // cells, jnp.int32)
        self.world = World(
            (symbols < kinds) / len(points),
            self._confusion[self._felt[0]] if len(offsets) == 1 else None,
            movements=np.stack([after(movement) for movement in grid]),
        )

    def __repr__(self) -> str:
        sizes = f"{self.world.states} states, {self.world.actions} movements"
        return f"Twin({self.objects}, {sizes}, sensors={len(self._offsets)})"

    def evidence(self, touches: Touches, *, located: bool = False) -> Evidence:
        """The same touches as this world's observations: one step, a stream or a batch.

        If `located`, the observer is also told the first sensor's location on the object.
        """
        sensors = len(self._offsets)
        lead = touches.movements.shape[:-1] if isinstance(touches, Touches) else ()
        if sensors > 1 and lead and touches.features.shape == lead:
            raise checks.InputError("a twin's sensors move together: give one movement a step")
        touches = checked_touches(self.objects, touches, Steps(lead), sensors)
        if not checks.is_traced(touches):
            near = abs(np.asarray(touches.movements)) <= self._reach
            rule = f"the twin reaches {list(self._reach)}; raise Twin(reach=...)"
            checks.require("movements", touches.movements, near, rule)
        symbols = jnp.where(touches.features == NOTHING, len(self._confusion) - 1, touches.features)
        action = self._action(touches.movements)
        if sensors == 1 and not located:
            return Evidence(symbols.reshape(lead), action=action)
        logs = logspace.log(self._confusion).T[symbols.reshape(*lead, sensors)]
        parts = [logs[..., sensor, self._felt[sensor]] for sensor in range(sensors)]
        if located:
            if touches.locations is None:
                raise checks.InputError("located=True needs touches that have locations")
            places = jnp.asarray(touches.locations).reshape(*lead, -1, self.objects.dims)[
                ..., :1, :
            ]
            there = (places == jnp.expand_dims(self.objects.point_locations, range(len(lead)))).all(
                axis=-1
            )
            spare = [(0, 0)] * len(lead) + [(0, self.world.states - self.objects.points)]
            parts.append(jnp.where(jnp.pad(there, spare), 0, -jnp.inf))
        return Evidence(log_likelihood=sum(parts[1:], parts[0]), action=action)

    def by_object(self, belief: Categorical) -> Categorical:
        """Sum a belief over the states of each object."""
        probs = jnp.moveaxis(belief.probs, -1, 0)
        checks.require_shape("the belief", probs, (self.world.states, *probs.shape[1:]), "a twin's")
        sums = jax.ops.segment_sum(probs, self.state_objects, len(self.objects))
        return Categorical(jnp.moveaxis(sums, 0, -1))

    def _action(self, movements: Int[Array, "... dims"]) -> Int[Array, "..."]:
        axes = tuple(jnp.moveaxis(movements, -1, 0))
        return jnp.ravel_multi_index(axes, self._torus, mode="wrap").astype(jnp.int32)


def sensor_offsets(sensors: Numbers, dims: int) -> Int[Array, "sensors dims"]:
    """Checked offsets, relative to the first sensor."""
    offsets = np.zeros((1, dims)) if sensors is None else checks.numeric("sensors", sensors)
    rows = max(len(np.atleast_2d(offsets)), 1)
    checks.require_shape("sensors", offsets, (rows, dims), "an offset for each sensor")
    return checks.whole("sensors", offsets - offsets[0], -(2**20), 2**20, "must be a whole number")


def _confusion(kinds: int, noise: Numbers) -> Float[Array, "symbols symbols"]:
    """P(reported | present), with "nothing" last."""
    noise = checks.floats("noise", noise, 0)
    require_support("noise", noise, "unit_interval")
    correct = 1 - noise if kinds > 1 else 1
    features = jnp.where(np.eye(kinds, dtype=bool), correct, noise / max(kinds - 1, 1))
    return jnp.pad(features, (0, 1)).at[kinds, kinds].set(1)
