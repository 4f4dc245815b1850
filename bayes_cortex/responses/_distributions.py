"""NumPyro's distributions where its own lose digits in float32, and those of lapses and sliders."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln, logit
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core._logspace import log_mix
from bayes_cortex.core._types import Flag, Key, Scalar

Values = Float[Array, "*draws"]
_MANY_DEGREES = 40.0


class Student(dist.StudentT):  # type: ignore[misc]
    """For many degrees of freedom the two log-gammas cancel, so their difference is a series."""

    def log_prob(self, value: Values) -> Values:
        df, error = self.df, (value - self.loc) / self.scale
        is_few = df < _MANY_DEGREES
        few, many = jnp.where(is_few, df, 1), jnp.where(is_few, 1, df)
        exact = gammaln((few + 1) / 2) - gammaln(few / 2) - jnp.log(few / 2) / 2
        series = -1 / (4 * many) + many**-3 / 24 - many**-5 / 20
        constant = jnp.where(is_few, exact, series) - math.log(2 * math.pi) / 2
        logs: Values = constant - jnp.log(self.scale) - (df + 1) / 2 * jnp.log1p(error**2 / df)
        return logs

    @property
    def mean(self) -> Scalar:
        """The centre, which exists for any degrees of freedom."""
        return jnp.asarray(self.loc)


class Bernoulli(dist.BernoulliLogits):  # type: ignore[misc]
    """Its density keeps its digits at any logit, and its derivative at 0."""

    def log_prob(self, value: Array) -> Values:
        return jax.nn.log_sigmoid(jnp.where(value > 0, self.logits, -self.logits))


class Lapsing(dist.Distribution):  # type: ignore[misc]
    """With this `chance` any option of `base`, all alike; and otherwise a draw of `base`."""

    pytree_data_fields = ("base", "chance")
    has_enumerate_support = True

    def __init__(self, base: dist.Distribution, chance: Scalar) -> None:
        self.base, self.chance = base, chance
        super().__init__(validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        return self.base.support

    def enumerate_support(self, expand: bool = True) -> Int[Array, " options"]:
        return jnp.asarray(self.base.enumerate_support(expand))

    def log_prob(self, value: Array) -> Values:
        logs = self.base.log_prob(value)
        uniform = jnp.full_like(logs, -math.log(len(self.enumerate_support())))
        return log_mix(logs, uniform, self.chance)

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*draws"]:
        return jax.random.categorical(
            key, self.log_prob(self.enumerate_support()), shape=sample_shape
        )


def at_end(report: Values) -> Bool[Array, "*draws"]:
    return (report <= 0) | (report >= 1)


def log_odds(report: Values, edge: Scalar) -> Values:
    """An end of the slider counts as the point that is `edge` away from it."""
    return logit(jnp.where(at_end(report), jnp.clip(report, edge, 1 - edge), report))


class OnLogOdds(dist.Distribution):  # type: ignore[misc]
    """A probability whose log odds follow `base`. An end has all the mass within `edge` of it.

    Draws reach an end only if the study's slider `has_ends`.
    """

    pytree_data_fields = ("base", "edge", "has_ends")
    support = dist.constraints.unit_interval

    def __init__(self, base: dist.Distribution, edge: Scalar, has_ends: Flag | bool) -> None:
        self.base, self.edge, self.has_ends = base, edge, has_ends
        super().__init__(validate_args=False)

    def log_prob(self, value: Values) -> Values:
        odds = log_odds(value, self.edge)
        inside = self.base.log_prob(odds) - jax.nn.log_sigmoid(odds) - jax.nn.log_sigmoid(-odds)
        error = (odds - self.base.loc) / self.base.scale
        beyond = jax.scipy.stats.norm.logcdf(jnp.where(value > 0, -error, error))
        return jnp.where(at_end(value), beyond - jnp.log(self.edge), inside)

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Values:
        drawn = jax.nn.sigmoid(self.base.sample(key, sample_shape))
        info, is_near = jnp.finfo(drawn.dtype), jnp.minimum(drawn, 1 - drawn) < self.edge
        inside = jnp.clip(drawn, info.tiny, 1 - info.epsneg)
        return jnp.where(is_near & self.has_ends, jnp.round(drawn), inside)

    @property
    def mean(self) -> Scalar:
        """The median."""
        return jax.nn.sigmoid(self.base.loc)


class Staying(dist.Distribution):  # type: ignore[misc]
    """The `last` report again with this `chance`, if there `is_last`; or else a draw of `base`."""

    pytree_data_fields = ("base", "chance", "last", "is_last")
    support = dist.constraints.real

    def __init__(
        self, base: dist.Distribution, chance: Scalar, last: Scalar, is_last: Bool[Array, ""]
    ) -> None:
        self.base, self.chance, self.last, self.is_last = base, chance, last, is_last
        super().__init__(validate_args=False)

    def log_prob(self, value: Values) -> Values:
        moved = self.base.log_prob(value) + jnp.where(self.is_last, jnp.log1p(-self.chance), 0)
        kept = jnp.log(self.chance)
        if isinstance(self.base, OnLogOdds):  # An end has a mass, so a move may repeat it.
            again = jnp.logaddexp(kept, moved + jnp.log(self.base.edge))
            kept = jnp.where(at_end(value), again, kept)
        return jnp.where(self.is_last & (value == self.last), kept, moved)

    def sample(self, key: Key, sample_shape: tuple[int, ...] = ()) -> Values:
        move, stay = jax.random.split(key)
        stays = self.is_last & jax.random.bernoulli(stay, self.chance, sample_shape)
        return jnp.where(stays, self.last, self.base.sample(move, sample_shape))

    @property
    def mean(self) -> Scalar:
        """That of a move."""
        return jnp.asarray(self.base.mean)
