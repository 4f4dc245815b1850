"""Find the data's own scale for each parameter, from any start and in any unit.

It serves the parameters that declare no prior. One set of parameters is fitted roughly to the whole
study, or without pooling to each subject, by walks along each coordinate that need neither a
derivative nor a step size. Where the log-likelihood falls by 1 on each side gives a centre and a
standard error. The *unit* of a real number is that error times the root of the number of
responses: what one response can tell (Kass and Wasserman 1995).
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from bayes_cortex.core._checks import InputError
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._lbfgs import minimise
from bayes_cortex.inference._objective import Evaluation, Points, on_host
from bayes_cortex.inference._priors import LOG_SD, REAL_SD
from bayes_cortex.inference._space import RawNormal, Space

_ROUNDS, _REFINEMENTS, _PROBES = 8, 3, 80
# A logarithm or logit is flat if nothing happens this far away; a real number, at float32's end.
_FARTHEST = {False: 45.0, True: 1e18}
# One that has been level for this far stays level. A gain beyond that is mere rounding.
_PLATEAU = 4.0


def needs_data(space: Space) -> bool:
    return any(map(_is_moved, space.priors)) or bool(_has_unit(space).any())


def _is_moved(prior: object) -> bool:
    return isinstance(prior, RawNormal) and prior.from_data


def _has_unit(space: Space) -> np.ndarray:
    """Whether each coordinate has a unit that only the data can tell."""
    declared = [
        name
        for name, x in zip(space.names, space.priors, strict=True)
        if isinstance(x, RawNormal) and x.unitless
    ]
    return np.asarray(space.linear() & ~np.isin(space.owners, declared))


def calibrated(target: LogDensity, start: np.ndarray) -> tuple[Space, Points]:
    """The space in the data's units, with default priors moved there, and each row's raw start.

    `target` must be on the raw scale.
    """
    if target.pooling != "none" or not any(_is_moved(x) for x in target.space.priors):
        space, raw = _calibrated(target, start)
        return space, np.tile(raw, (target.rows, 1))
    rows = [_calibrated(target.alone(row), start) for row in range(target.rows)]
    spaces, raws = zip(*rows, strict=True)
    priors = tuple(
        jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *own) if _is_moved(own[0]) else own[0]
        for own in zip(*(x.priors for x in spaces), strict=True)
    )
    origin, unit = np.median([(x.origin, x.unit) for x in spaces], axis=0)
    return dataclasses.replace(target.space, priors=priors).rescaled(origin, unit), np.array(raws)


def _calibrated(target: LogDensity, start: np.ndarray) -> tuple[Space, np.ndarray]:
    space, fitted = target.space, np.asarray(target.weights) > 0
    count = max(int(target.likelihood.sizes[fitted].sum()), 1)
    linear, raw = space.linear(), start.copy()
    steps = np.where(linear & (raw != 0), abs(raw) / 10, 1.0)

    def loss(raw: np.ndarray) -> float:
        total = -target.block_terms(np.tile(raw, (target.rows, 1)))[fitted].sum()
        return float(total) if np.isfinite(total) else math.inf

    def sweep(value: float, precise: bool) -> tuple[float, np.ndarray]:
        ends = np.empty((space.size, 2))
        for index, axis in enumerate(np.eye(space.size)):
            line = _Line(lambda t, axis=axis: loss(raw + t * axis), value, bool(linear[index]))  # type: ignore[misc]
            ends[index] = line.walk(steps[index], precise) + raw[index]
            raw[index], value = raw[index] + line.place, line.value
            reach = abs(ends[index] - raw[index]).min()
            steps[index] = reach if np.isfinite(reach) else steps[index]
        return value, ends

    def pooled(points: np.ndarray) -> Evaluation:
        values, gradients = target.neg_log_likelihood(
            np.tile(raw + scales * points, (target.rows, 1))
        )
        return values.sum(keepdims=True), gradients.sum(axis=0, keepdims=True) * scales

    value = loss(raw)
    for _ in range(_ROUNDS):
        before, (value, ends) = value, sweep(value, False)
        if target.smooth and np.isfinite(value):
            # Along a plateau, the search would only run off.
            scales = np.where(linear, steps * math.sqrt(count), np.isfinite(ends).all(axis=1))
            move = scales * minimise(on_host(pooled), np.zeros((1, space.size)))[0][0]
            raw += move / max(abs(move[~linear]).max(initial=0) / _PLATEAU, 1)
            before, value = value if scales.all() else before, loss(raw)
        if not before - value > 1:
            break
    for _ in range(_REFINEMENTS):  # A walk ends anywhere within 1 of the best; its ends do not.
        value, ends = sweep(value, True)
        middle = np.where(np.isfinite(ends), ends, raw[:, None]).mean(axis=1)
        middle = np.where(np.isfinite(ends).all(axis=1), middle, raw)
        if (lower := loss(middle)) < value:
            raw[:], value = middle, lower

    # At the edge of a range, the centre is where the likelihood begins to fall.
    found = np.isfinite(ends)
    centre = np.where(found, ends, 0).sum(axis=1) / np.maximum(found.sum(axis=1), 1)
    known = found.all(axis=1)
    if loss(centre) > loss(raw) + 2 * space.size:  # Edges of a ridge need not meet on it.
        centre = np.where(found.any(axis=1), raw, 0)
    error = np.ptp(np.where(found, ends, 0), axis=1) / math.sqrt(8)
    scaled, unit = _has_unit(space), error * math.sqrt(count)
    if (scaled & ~known).any():
        unit = np.where(known, unit, _scale_of_priors(space))
    origin, unit = np.where(scaled, centre, 0), np.where(scaled, unit, 1)
    means, sds = space.unflatten(centre), space.unflatten(np.where(linear, REAL_SD * unit, LOG_SD))
    priors = tuple(
        RawNormal(jnp.asarray(means[name], float), jnp.asarray(sds[name], float), True)
        if _is_moved(prior)
        else prior
        for name, prior in zip(space.names, space.priors, strict=True)
    )
    space = dataclasses.replace(space, priors=priors)

    def cost(raw: np.ndarray) -> float:
        return loss(raw) / target.rows - float(space.log_prior(jnp.asarray(raw), False))

    # The walks know nothing of a prior that the user gave, which may rule their end out.
    best = start if cost(start) < cost(centre) - 2 * space.size else centre
    return space.rescaled(origin, unit), best


def _scale_of_priors(space: Space) -> np.ndarray:
    """It serves where the data give no scale."""
    try:
        quartiles = np.quantile(space.draw(jax.random.key(0), 256), [0.25, 0.75], axis=0)
    except InputError:  # An improper prior has none either.
        return np.ones(space.size)
    return np.asarray(np.ptp(quartiles, axis=0) / 1.35)


class _Line:
    """A function of one number, and the lowest point that is known of it."""

    def __init__(self, function: Callable[[float], float], value: float, linear: bool) -> None:
        self.function, self.value, self.linear, self.place = function, value, linear, 0.0

    def walk(self, step: float, precise: bool) -> np.ndarray:
        """Go down. Return the places on either side where it has risen by 1, or infinities."""
        ends = np.array([-np.inf, np.inf])
        for _ in range(_ROUNDS):
            for side, sign in enumerate((-1, 1)):
                place = self.place
                reach = self._reach(sign, step, precise, ends[1 - side])
                ends[side], step = self.place + sign * reach, reach if reach < np.inf else step
            if place == self.place:
                break
        return ends

    def _reach(self, sign: int, step: float, precise: bool, wall: float) -> float:
        """`wall` is where the function has risen on the other side, if that is known."""
        near, far, slack = 0.0, math.inf, 1.05 if precise else 4.0
        for _ in range(_PROBES):
            if not self.linear and math.isfinite(wall):
                step = min(step, _PLATEAU - abs(self.place - wall))
                if step <= near:
                    return math.inf
            value = self.function(self.place + sign * step)
            # Far from the answer, rounding alone moves the loss by more than 1.
            noise = max(1.0, 3e-6 * abs(self.value)) if np.isfinite(self.value) else 1.0
            rise = 0.0 if value == self.value else (value - self.value) / noise
            if rise < -0.1:
                wall = self.place + sign * step if rise < -1 and math.isfinite(wall) else wall
                self.place, self.value = self.place + sign * step, value
                near, far, step = 0.0, math.inf, step * (3 if self.linear else 1.5)
                continue
            if 1 / slack < rise < slack:
                return float(step / math.sqrt(rise))
            near, far = (step, far) if rise < 1 else (near, step)
            if far < near * (1.02 if precise else 1.3):
                return near
            if near > _FARTHEST[self.linear]:
                return math.inf
            most = 30 if self.linear else 2
            step *= np.clip(rise**-0.5 if rise > 0 else most, 0.03, most)
            if not near * 1.01 < step < far / 1.01:
                step = math.sqrt(near * far) if near and far < math.inf else step
        return near or step
