"""The forecast behind a generalized filter's surprise.

The filter's own covariance is the curvature at one step, given an embedding that already holds the
sample, so it cannot say what comes next. A Gaussian over the states is therefore carried beside it,
by an extended Kalman filter on the same system, with each noise white and held over a step.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core._steps import select
from bayes_cortex.core._types import Flag, Index, Scalar
from bayes_cortex.models.filtering._operators import expm1
from bayes_cortex.models.filtering._roots import Matrix, Spread, apply, observe, product
from bayes_cortex.models.filtering._system import Parameters, States, System

Top = Float[Array, " top"]
Data = Float[Array, " channels"]
# The first guess has no stated variance, so the first sample has Student's t with this many degrees
# of freedom about it.
_FREEDOM = 4
# Past this many standard deviations, a linearisation is taken to have lost the states.
_LOST = 3


class Sight(NamedTuple):
    """The data near a point: their mean, its slopes, and the root of their noise."""

    mean: Data
    emission: Float[Array, "channels states"]
    from_top: Float[Array, "channels top"]
    noise: Float[Array, "channels noises"]


class Move(NamedTuple):
    """One step from near a point: where it ends, its slopes, and the root of its noise."""

    mean: States
    transition: Float[Array, "states states"]
    from_top: Float[Array, "states top"]
    noise: Float[Array, "states noises"]


class Track(NamedTuple):
    """The states given the samples so far.

    Attributes:
        guessing: True until a sample has been seen.
        steps: The number taken.
        origin: For a linear system, inside a run: both linearisations at 0.
    """

    mean: States
    spread: Spread
    guessing: Flag
    steps: Index
    origin: tuple[Move, Sight] | None = None

    @classmethod
    def of(cls, guess: Float[Array, "*batch states"], steps: Index) -> "Track":
        zero = jnp.zeros((*guess.shape, guess.shape[-1]), guess.dtype)
        return cls(guess, Spread(zero, zero), jnp.ones(jnp.shape(steps), bool), steps)


def _linearised(system: System, x: States, top: Top, changed: Parameters, part: int) -> Any:
    def value(x: States, top: Top, noise: Array) -> tuple[Array, Array]:
        return 2 * (system._driven(x, top, noise, changed)[part],)

    quiet = jnp.zeros(system.channels + sum(system._sizes), x.dtype)
    slopes, mean = jax.jacfwd(value, (0, 1, 2), has_aux=True)(x, top, quiet)
    return mean, *slopes


def _sight(system: System, x: States, top: Top, changed: Parameters) -> Sight:
    mean, emission, from_top, noise = _linearised(system, x, top, changed, 0)
    return Sight(mean, emission, from_top, noise[:, : system.channels + system._sizes[1]])


def _move(system: System, x: States, top: Top, changed: Parameters, parts: int) -> Move:
    """Exponential steps. What each misses of the flow corrects it, and also counts as noise."""
    size = len(x)
    identity = jnp.eye(size, dtype=x.dtype)

    def part(move: Move, _: None) -> tuple[Move, None]:
        flow, rates, from_top, noise = _linearised(system, move.mean, top, changed, 2)
        whole = jnp.pad(jnp.concatenate([rates, identity], axis=1), [(0, size), (0, 0)])
        excess, held = jnp.split(expm1(whole / parts)[:size], 2, axis=1)
        step, transition = apply(held, flow), identity + excess
        later = system._driven(move.mean + step, top, jnp.zeros_like(noise[0]), changed)[2]
        missed = apply(held, later - flow - apply(rates, step)) / 3
        noise = jnp.concatenate([product(held, noise[:, system.channels :]), missed[:, None]], 1)
        return Move(
            move.mean + step + missed,
            product(transition, move.transition),
            product(transition, move.from_top) + product(held, from_top),
            product(transition, move.noise) + noise,
        ), None

    blank = (jnp.zeros((size, width), x.dtype) for width in (len(top), sum(system._sizes) + 1))
    still = Move(x, identity, *blank)
    return jax.lax.scan(part, still, length=parts)[0] if size else still


def at_origin(system: System) -> tuple[Move, Sight]:
    x, top = jnp.zeros(system._sizes[0]), jnp.zeros(len(system.levels[-1].causes))
    move = _move(system, x, top, {}, 1)
    return move._replace(noise=move.noise[:, :-1]), _sight(system, x, top, {})


def _resolution(transition: Matrix, sight: Sight) -> States:
    """For each state, the change that the next few samples could just detect; 0 if none could."""
    slopes = [sight.emission / jnp.sqrt((sight.noise**2).sum(axis=1, keepdims=True))]
    for _ in range(min(len(transition), 4) - 1):
        slopes.append(product(slopes[-1], transition))
    information = (jnp.concatenate(slopes) ** 2).sum(axis=0)
    return jnp.where(information > 0, jax.lax.rsqrt(jnp.where(information > 0, information, 1)), 0)


def _student(squares: Data, variances: Data) -> Data:
    """-log of the density at errors whose standardised squares are given."""
    half = (_FREEDOM + 1) / 2
    constant = math.lgamma(half - 0.5) - math.lgamma(half) + math.log(_FREEDOM * math.pi) / 2
    return half * jnp.log1p(squares / _FREEDOM) + jnp.log(variances) / 2 + constant


class Forecaster(NamedTuple):
    """`changed` holds the parameters as learned so far. If not `linear`, a step has `parts`."""

    system: System
    changed: Parameters
    linear: bool
    parts: int

    def _ahead(self, track: Track, before: Top, top: Top) -> tuple[Move, Sight]:
        """The step to the coming sample, and that sample. The first sample follows no step."""
        between, started = (before + top) / 2, track.steps > 0
        if not self.linear:
            move = _move(self.system, track.mean, between, self.changed, self.parts)
            mean = jnp.where(started, move.mean, track.mean)
            return move._replace(mean=mean), _sight(self.system, mean, top, self.changed)
        move, sight = track.origin or at_origin(self.system)
        mean = move.mean + apply(move.transition, track.mean) + apply(move.from_top, between)
        mean = jnp.where(started, mean, track.mean)
        seen = sight.mean + apply(sight.emission, mean) + apply(sight.from_top, top)
        return move._replace(mean=mean), sight._replace(mean=seen)

    def step(self, track: Track, data: Data, before: Top, top: Top) -> tuple[Track, Scalar]:
        """Take in a sample, with the prior mean of the top causes at it and at the one before."""
        (move, sight), present = self._ahead(track, before, top), ~jnp.isnan(data)
        pushed = Spread.from_root(jnp.where(track.steps > 0, move.noise, 0))
        prior, noise = (
            track.spread.through(move.transition).plus(pushed),
            Spread.from_root(sight.noise),
        )
        error = jnp.where(present, jnp.where(present, data, 0) - sight.mean, 0)

        first = track.guessing & present.any()
        doubt = jnp.diag(jnp.where(first, _resolution(move.transition, sight), 0))
        variances = (
            prior.plus(Spread.from_root(doubt)).through(sight.emission).plus(noise).variances
        )
        squares = error**2 / variances
        # A guess that proves far off is given up in proportion, whatever the unit.
        prior = prior.plus(Spread.from_root(doubt * jnp.sqrt(1 + squares.sum())))
        change, spread, surprise = observe(prior, sight.emission, noise, error, present)
        if not self.linear:
            excess = jnp.where(first, 1, jnp.maximum(squares.max() / _LOST**2, 1))
            wider = Spread(prior.root * jnp.sqrt(excess), prior.rest * excess)
            change, spread, _ = observe(wider, sight.emission, noise, error, present)
        surprise = jnp.where(
            first, jnp.where(present, _student(squares, variances), 0).sum(), surprise
        )
        steps = jnp.minimum(track.steps + 1, 2**30)
        return Track(
            move.mean + change, spread, track.guessing & ~first, steps, track.origin
        ), surprise


def recovered(track: Track, guess: States) -> Track:
    """Start afresh from `guess` if the numbers have left all bounds."""
    sound = jnp.isfinite(track.mean).all() & jnp.isfinite(track.spread.variances).all()
    fresh = Track.of(jax.lax.stop_gradient(guess), track.steps)
    kept: Track = select(sound, track._replace(origin=None), fresh)
    return kept._replace(origin=track.origin)
