"""The small worlds behind the tasks. Models that run without a table need nothing more."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._labelled import STEPS, Labels
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._steps import array_module
from bayes_cortex.core._types import Numbers, Scalar, Seed
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._gaussian import GaussianWorld
from bayes_cortex.models.updating._world import World


def coin(low: float = 0.0, high: float = 1.0, points: int = 40) -> World:
    """A coin of unknown bias, uniform on [low, high].

    The states are the midpoints of `points` equal bins, and a belief's mean estimates P(1).
    """
    if not checks.is_traced((low, high)) and not 0 <= low < high <= 1:
        raise checks.InputError(f"low is {low} and high is {high}, but 0 <= low < high <= 1")
    points = checks.count("points", points, least=2)
    limits.within("states", points, "this coin")
    bias = low + (high - low) * (np.arange(points) + 0.5) / points
    return World(
        np.full(points, 1 / points), array_module(bias).stack([1 - bias, bias], axis=1), values=bias
    )


def urn(validity: Numbers) -> World:
    """Two urns, 0 and 1. Each gives its own symbol with probability `validity`.

    A belief's mean is the probability of urn 1.
    """
    validity = checks.floats("validity", validity, 0)
    require_support("validity", validity, "unit_interval")
    emission = [[validity, 1 - validity], [1 - validity, validity]]
    return World([0.5, 0.5], emission, values=[0, 1])


def urn_evidence(observations: Numbers, validity: Numbers) -> Evidence:
    """Evidence for `urn` with a validity for each step, which overrides the world's own.

    An observation that is NaN stays NaN, to be masked.
    """
    labels = Labels()
    symbols = checks.with_gaps("observations", labels("observations", observations, STEPS))
    validity = checks.numeric("validity", labels("validity", validity, STEPS))
    if validity.ndim:
        checks.require_shape("validity", validity, symbols.shape, "one number per observation")
    if not checks.is_traced(symbols):
        missing = np.isnan(symbols)
        checks.indices("observations", np.where(missing, 0, symbols), 2, "symbols")
        if validity.ndim:
            validity = array_module(validity).where(missing, 0.5, validity)
    require_support("validity", validity, "unit_interval")
    xp = array_module(symbols, validity)
    one = xp.where(symbols == 1, validity, xp.where(symbols == 0, 1 - validity, np.nan))
    return Evidence(symbols, likelihood=xp.stack([1 - one, one], axis=-1))


def gaussian(noise: float, low: float = 0.0, high: float = 1.0, points: int = 100) -> GaussianWorld:
    """A number that is uniform on [low, high], and is seen with noise of this standard deviation.

    The states are the midpoints of `points` equal bins. Observations are numbers, in any unit.
    """
    if not checks.is_traced((low, high)) and not -np.inf < low < high < np.inf:
        raise checks.InputError(f"low is {low} and high is {high}, but low must be below high")
    points = checks.count("points", points, least=2)
    limits.within("states", points, "this grid")
    return GaussianWorld(low + (high - low) * (np.arange(points) + 0.5) / points, noise)


def symbols(count: int, strengths: int = 8) -> World:
    """One of `count` symbols is favoured, by an unknown strength s between 0 and 1.

    It comes with probability s, and otherwise any does. A state is a symbol with one of `strengths`
    evenly spaced values of s. For two symbols this is `coin`.
    """
    count, strengths = checks.count("count", count, 2), checks.count("strengths", strengths)
    limits.within("states", count**2 * strengths, "this world's table")
    strength = (np.arange(strengths)[:, None] + 0.5) / strengths
    emission = (strength * np.eye(count)[:, None] + (1 - strength) / count).reshape(-1, count)
    return World(np.full(len(emission), 1 / len(emission)), emission)


class Bandit(eqx.Module):
    """Build it with `bc.tasks.bandit`."""

    means: Float[Array, " arms"]
    noise: Scalar | None

    def sample(self, key: Seed, steps: int, *, hazard: Numbers = 0.0) -> Float[Array, "steps arms"]:
        """What each arm would pay at each step.

        The means are dealt to the arms at random, at the start and then with chance `hazard`.
        """
        hazard = checks.floats("hazard", hazard, 0)
        require_support("hazard", hazard, "unit_interval")
        deal, change, pay = jax.random.split(checks.as_key(key), 3)
        deals = jnp.broadcast_to(self.means, (checks.count("steps", steps), len(self.means)))
        deals = jax.random.permutation(deal, deals, axis=1, independent=True)
        means = deals[jax.random.bernoulli(change, hazard, (steps,)).at[0].set(False).cumsum()]
        if self.noise is None:
            return jax.random.bernoulli(pay, means).astype(means.dtype)
        return means + self.noise * jax.random.normal(pay, means.shape)


def bandit(means: Numbers, noise: Numbers = None) -> Bandit:
    """Arms with these mean outcomes, for `bc.simulate`.

    With `noise`, outcomes are normal with that standard deviation. Without, they are 0 or 1.
    """
    means = checks.floats("means", means, 1)
    checks.count("the number of arms", len(means), 2)
    require_support("means", means, "unit_interval" if noise is None else "real")
    require_support("noise", noise, "nonnegative")
    return Bandit(means, None if noise is None else checks.floats("noise", noise, 0))
