"""Whether the descent of the means is stable, and within float32's reach. This runs on the host.

Generalized motion moves each derivative into the one below, and only the errors' precision damps
that. A high order has little precision, so beyond some order an error grows at every step.
"""

import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.models.filtering._energy import Coordinates, Point
from bayes_cortex.models.filtering._operators import unit_precision

Square = Float[np.ndarray, "size size"]
# The most that a run may amplify an error.
_MOST_GROWTH = 10


@eqx.filter_jit
def _at_start(space: Coordinates) -> Point:
    return space.linearise(space.start(), {})


class Stability(NamedTuple):
    """The descent of the means, linearised at the first guess."""

    space: Coordinates
    slopes: Float[np.ndarray, "orders channels size"]
    log_precisions: Float[np.ndarray, " channels"]

    @classmethod
    def of(cls, space: Coordinates) -> "Stability | None":
        """None if its numbers are being traced, or are not finite."""
        if checks.is_traced(space):
            return None
        with jax.ensure_compile_time_eval():
            point = _at_start(space)
        slopes, logs = np.asarray(point.slopes, float), np.asarray(point.log_precisions, float)
        return cls(space, slopes, logs) if np.isfinite(slopes).all() and logs.max() < 300 else None

    def _matrices(self, order: int, cause_order: int) -> tuple[Square, Square, Square]:
        """D; the curvature; and the slope of the force, which omits the flows' highest order."""
        system, (states, causes) = self.space.system, self.space.system._sizes
        kept = np.r_[
            : (order + 1) * states,
            self.space.places[1].start + np.arange((cause_order + 1) * causes),
        ]
        slopes = self.slopes[: order + 1, :, kept]
        felt = slopes.copy()
        felt[-1, slopes.shape[1] - states :] = 0
        scales = (math.sqrt(2) * float(system.smoothness) / system.interval) ** np.arange(order + 1)
        temporal = unit_precision(order) * np.outer(scales, scales)
        weighted = np.tensordot(temporal, slopes, 1) * np.exp(self.log_precisions)[:, None]
        curvature, force = (np.tensordot(weighted, x, ((0, 1), (0, 1))) for x in (slopes, felt))
        return self.space.shift()[np.ix_(kept, kept)], curvature, force

    def stiffness(self) -> float:
        """The log of the fastest rate over the slowest, or over 1 a sample if that is more."""
        rates = np.linalg.eigvalsh(self._matrices(*self.space[1:])[1])
        return math.log(max(rates[-1], 1) / max(rates[0], 1))

    def growth(self, order: int, cause_order: int, substeps: int) -> float:
        """The log of the factor by which a sample's steps amplify the worst error."""
        from scipy.linalg import expm

        motion, curvature, force = self._matrices(order, cause_order)
        size = len(motion)
        rounding = size * np.finfo(float).eps * abs(curvature).max()
        if rounding > 1:
            return 0.0
        whole = np.pad(np.hstack([motion - curvature, np.eye(size)]), [(0, size), (0, 0)])
        step = np.eye(size) + expm(whole / substeps)[:size, size:] @ (motion - force)
        if not np.isfinite(step).all():
            return math.inf
        return substeps * math.log(max(abs(np.linalg.eigvals(step)).max() - rounding, 1))


def require_stable(space: Coordinates, substeps: int, steps: Any) -> None:
    """Refuse orders at which an error would grow over so many steps, if lower ones are stable."""
    if checks.is_traced(steps) or (descent := Stability.of(space)) is None:
        return

    def stable(order: int, cause_order: int) -> bool:
        return descent.growth(order, cause_order, substeps) * int(steps) <= math.log(_MOST_GROWTH)

    _, order, cause_order = space
    if stable(order, cause_order):
        return
    lower = ((n, d) for n in range(order, 0, -1) for d in range(min(n, cause_order), -1, -1))
    if (best := next((pair for pair in lower if stable(*pair)), None)) is None:
        return
    rate = math.expm1(min(descent.growth(order, cause_order, substeps), 99))
    message = (
        f"with order={order} and cause_order={cause_order}, the filter's means are unstable at "
        f"these precisions: an error grows by {rate:.1%} "
        f"at each of {int(steps)} steps; use order={best[0]}"
    )
    if space.system._sizes[1] or cause_order > best[0]:
        message += f" and cause_order={best[1]}"
    if order > 2:
        raise checks.InputError(message)
    # This is the order of `tracker`, whose evidence is wanted at any precision.
    warnings.warn(f"{message}. The surprise does not depend on it", RuntimeWarning, stacklevel=2)
