"""A study with its free parameters: the densities that every method of fitting works on."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.inference._lbfgs import Points
from bayes_cortex.inference._likelihood import Study
from bayes_cortex.inference._space import Space

Evaluation = tuple[Float[np.ndarray, " rows"], Points]


class Problem(eqx.Module):
    """Points have one row under complete pooling, and else one row per subject.

    Attributes:
        spread: The prior of the between-subject standard deviations, under partial pooling.
        weights: 1 for each block that is fitted, and 0 for each that is held out.
    """

    study: Study
    space: Space
    spread: Any
    weights: Float[Array, " blocks"]
    pooling: str = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    def values(self, points: Float[Array, "rows size"]) -> dict[str, Array]:
        return self.space.constrain(points[0] if self.pooling == "complete" else points)

    def trial_terms(self, points: Float[Array, "rows size"]) -> Float[Array, "blocks steps"]:
        return self.study.log_likelihood(self.values(points))

    def total(self, points: Float[Array, "rows size"]) -> tuple[Array, Float[Array, " blocks"]]:
        """The log-likelihood of the fitted blocks, and that of each block."""
        blocks = self.trial_terms(points).sum(axis=1)
        return jnp.where(self.weights > 0, blocks, 0).sum(), blocks

    def log_hyperprior(self, group: Float[Array, " two_sizes"], jacobian: bool) -> Array:
        """The density of the group's means and log spreads, which are concatenated."""
        mean, log_spread = jnp.split(group, 2)
        spread: Array = (self.spread.log_prob(jnp.exp(log_spread)) + log_spread).sum()
        return self.space.log_prior(mean, jacobian) + spread

    def block_terms(self, points: Points) -> Float[np.ndarray, " blocks"]:
        return np.asarray(_likelihood(self, jnp.asarray(points, float))[0][1], float)

    def misfit(self, points: Points) -> Evaluation:
        """Each row's negative log-likelihood, summed in float64, and its gradient."""
        (_, blocks), gradient = _likelihood(self, jnp.asarray(points, float))
        blocks = np.where(np.asarray(self.weights) > 0, np.asarray(blocks, float), 0)
        rows = np.asarray(self.study.subject) % self.rows
        return -np.bincount(rows, blocks, self.rows), -np.asarray(gradient, float)

    def penalty(self, points: Points, jacobian: bool) -> Evaluation:
        """Each row's negative log prior, and its gradient."""
        return _negated(_prior(self.space, jnp.asarray(points, float), jacobian))

    def group_penalty(self, groups: Points, jacobian: bool) -> Evaluation:
        return _negated(_hyperprior(self, jnp.asarray(groups, float), jacobian))


def _negated(result: tuple[Array, Array]) -> Evaluation:
    return -np.asarray(result[0], float), -np.asarray(result[1], float)


@eqx.filter_jit
def _likelihood(problem: Problem, points: Array) -> Any:
    return jax.value_and_grad(problem.total, has_aux=True)(points)


@eqx.filter_jit
def _prior(space: Space, points: Array, jacobian: bool) -> Any:
    return jax.vmap(jax.value_and_grad(lambda point: space.log_prior(point, jacobian)))(points)


@eqx.filter_jit
def _hyperprior(problem: Problem, groups: Array, jacobian: bool) -> Any:
    density = jax.value_and_grad(lambda group: problem.log_hyperprior(group, jacobian))
    return jax.vmap(density)(groups)
