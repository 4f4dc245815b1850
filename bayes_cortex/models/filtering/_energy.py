"""Generalized prediction errors, their curvature, and the step of the states along them.

Errors are [orders, channels]. The channels are the data, the causes, and then the flows. The vector
u holds each order of the states, and then each order of the causes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core._weights import matmul
from bayes_cortex.models.filtering._operators import stiff_expm1, temporal_precision
from bayes_cortex.models.filtering._system import Parameters, System

Errors = Float[Array, "orders channels"]
Slopes = Float[Array, "orders channels size"]
Means = Float[Array, " size"]


class Point(NamedTuple):
    """The system, linearised about u.

    Attributes:
        errors: What they would be if the data and the prior means of the causes were 0.
        slopes: Their derivative with respect to u, with the system's Jacobians held constant.
        log_precisions: Of each channel.
        leanings: Their derivative with respect to u.
    """

    errors: Errors
    slopes: Slopes
    log_precisions: Float[Array, " channels"]
    leanings: Float[Array, "channels size"]


class Coordinates(NamedTuple):
    """A system with `order` derivatives of its states, and `cause_order` of its causes."""

    system: System
    order: int
    cause_order: int

    @property
    def size(self) -> int:
        states, causes = self.system._sizes
        return (self.order + 1) * states + (self.cause_order + 1) * causes

    @property
    def places(self) -> tuple[slice, slice]:
        """Where the states and the causes themselves are in u."""
        states, causes = self.system._sizes
        return slice(states), slice((self.order + 1) * states, (self.order + 1) * states + causes)

    def start(self) -> Means:
        u = jnp.zeros(self.size)
        for place, guess in zip(self.places, self.system._start(), strict=True):
            u = u.at[place].set(guess)
        return u

    def pick(self) -> tuple[Any, Any]:
        """Constant maps from u to the states [orders, states, size], and likewise to the causes."""
        (states, causes), rows = self.system._sizes, np.eye(self.size)
        x = rows[: (self.order + 1) * states].reshape(self.order + 1, states, self.size)
        v = rows[(self.order + 1) * states :].reshape(self.cause_order + 1, causes, self.size)
        return x, np.pad(v, [(0, self.order - self.cause_order), (0, 0), (0, 0)])

    def motion(self) -> Float[Array, "size size"]:
        return jnp.asarray(self.shift(), float)

    def shift(self) -> Float[np.ndarray, "size size"]:
        """D, which moves each derivative down one order."""
        x, v = (np.concatenate([each[1:], 0 * each[:1]]) for each in self.pick())
        rows = [each.reshape(-1, self.size) for each in (x, v[: self.cause_order + 1])]
        return np.concatenate(rows)

    def linearise(self, u: Means, changed: Parameters) -> Point:
        system, (x, v) = self.system, self.pick()
        states, top = system._sizes[0], len(system.levels[-1].causes)
        inputs = jnp.asarray(np.concatenate([x, v], axis=1), u.dtype)

        def evaluate(at: Array) -> Any:
            return 2 * (system._evaluate(at[:states], at[states:], changed),)

        at = jnp.concatenate([u[place] for place in self.places])
        jacobian, value = jax.jacfwd(evaluate, has_aux=True)(at)

        def stacked(g: Array, f: Array) -> Array:
            return jnp.concatenate([g, jnp.zeros((top, *g.shape[1:]), g.dtype), f])

        data = np.zeros((self.order + 1, system.channels, self.size))
        own = jnp.asarray(
            np.concatenate([data, v, np.concatenate([x[1:], 0 * x[:1]])], axis=1), u.dtype
        )
        slopes = own - matmul(stacked(jacobian.g, jacobian.f)[None], inputs)
        errors = matmul(slopes, u).at[0].set(matmul(own[0], u) - stacked(value.g, value.f))
        return Point(
            errors, slopes, value.log_precisions, matmul(jacobian.log_precisions, inputs[0])
        )

    def drive(
        self, data: Float[Array, "orders data"], causes: Float[Array, "orders top"]
    ) -> Errors:
        """What the data and the prior means of the top causes add to the errors."""
        states, lower = self.system._sizes[0], self.system._sizes[1] - causes.shape[1]
        causes = jnp.pad(causes, [(0, self.order + 1 - len(causes)), (lower, states)])
        return jnp.concatenate([data, -causes], axis=1)

    def errors(self, point: Point, drive: Errors) -> Errors:
        """As in the reference implementation, the highest order of a flow's error is set to 0."""
        errors = point.errors + drive
        return errors.at[-1, errors.shape[1] - self.system._sizes[0] :].set(0)

    def precisions(self, point: Point, present: Array | None) -> Float[Array, " channels"]:
        """`present` is false for the data channels that have no sample."""
        return jnp.exp(point.log_precisions) * self.counted(point, present)

    def counted(self, point: Point, present: Array | None) -> Float[Array, " channels"]:
        ones = jnp.ones_like(point.log_precisions)
        return ones if present is None else ones.at[: len(present)].set(present.astype(ones.dtype))

    def weigh(self, precisions: Array, array: Array) -> Array:
        """Multiply errors, or slopes, by their precision."""
        temporal = temporal_precision(self.order, self.system.smoothness / self.system.interval)
        mixed = matmul(temporal.astype(array.dtype), array.reshape(len(array), -1)).reshape(
            array.shape
        )
        return mixed * precisions.reshape(1, -1, *[1] * (array.ndim - 2))

    def imbalance(
        self, point: Point, errors: Errors, present: Array | None
    ) -> Float[Array, " channels"]:
        """The derivative of the energy with respect to each channel's log-precision."""
        squares = (errors * self.weigh(self.precisions(point, present), errors)).sum(axis=0)
        return (squares - (self.order + 1) * self.counted(point, present)) / 2

    def advance(
        self, u: Means, point: Point, drive: Errors, present: Array | None, length: float
    ) -> Means:
        """Follow du/dt = Du - dU/du exactly for the linearised system, as the data move on.

        The data's Taylor series forces u with a polynomial in time, so the exponential needs only
        one more row for each order, however many channels there are.
        """
        errors, orders, motion = self.errors(point, drive), self.order + 1, self.motion()
        weighted = flat(self.weigh(self.precisions(point, present), point.slopes))
        later = [jnp.pad(drive[k:], [(0, k), (0, 0)]) for k in range(1, orders)]
        forces = -matmul(weighted.T, flat(jnp.stack([errors, *later], axis=-1)))
        forces = forces.at[:, 0].add(
            matmul(motion, u) - matmul(self.imbalance(point, errors, present), point.leanings)
        )
        rates = motion - matmul(weighted.T, flat(point.slopes))
        scale = jax.lax.stop_gradient(1 + abs(forces).max() / (1 + abs(rates).max()))
        clock = jnp.eye(orders, self.size + orders, self.size - 1, u.dtype).at[0].set(0)
        whole = jnp.concatenate([jnp.concatenate([rates, forces / scale], axis=1), clock])
        return u + scale * stiff_expm1(length * whole, self.size)[: self.size]

    def propagators(self, point: Point, length: float) -> tuple[Array, Array]:
        """For a linear system, the maps from the present force and from the drive to the step."""
        weighted = flat(self.weigh(self.precisions(point, None), point.slopes))
        size, (orders, channels) = self.size, point.errors.shape
        shift = np.kron(np.eye(orders, k=1), np.eye(channels))
        whole = jnp.asarray(
            np.pad(shift, (2 * size, 0))
            + np.pad(np.eye(size), [(0, size + len(shift)), (size, len(shift))]),
            float,
        )
        whole = whole.at[:size, :size].set(self.motion() - matmul(weighted.T, flat(point.slopes)))
        top = stiff_expm1(length * whole.at[:size, 2 * size :].set(-weighted.T))[:size]
        from_force = top[:, size : 2 * size]
        return from_force, top[:, 2 * size :] + matmul(from_force, weighted.T)


def flat(slopes: Slopes) -> Float[Array, "errors size"]:
    return slopes.reshape(-1, slopes.shape[-1])
