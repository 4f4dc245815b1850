"""Arms that pay when they are chosen."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import require_support
from bayes_cortex.core._types import Numbers, Scalar, Seed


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
