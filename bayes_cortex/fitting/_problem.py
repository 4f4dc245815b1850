"""A study with its free parameters: the densities that every method of fitting works on."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.engine._jit import jit_arrays
from bayes_cortex.fitting._lbfgs import Points
from bayes_cortex.fitting._population import Population
from bayes_cortex.fitting._space import Space
from bayes_cortex.study._study import Study

Evaluation = tuple[Float[np.ndarray, " rows"], Points]


class ZeroLikelihoodError(checks.InputError):
    """No start gives a block any likelihood. The argument is the block's index."""


class Problem(eqx.Module):
    """Points have one row under complete pooling, and else one row per subject.

    Attributes:
        population: How the subjects are spread, under partial pooling.
        weights: 1 for each block that is fitted, and 0 for each that is held out.
        smooth: Whether the likelihood may be differentiated.
    """

    study: Study
    space: Space
    population: Population | None
    weights: Float[Array, " blocks"]
    pooling: str = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True, default=True)

    @property
    def row_of_block(self) -> Int[np.ndarray, " blocks"]:
        return np.asarray(np.asarray(self.study.subject) % self.rows)

    @property
    def is_split(self) -> bool:
        return self.study.mesh is not None

    def on(self, mesh: Mesh | None) -> "Problem":
        """The same, with its blocks split over devices."""
        return dataclasses.replace(self, study=dataclasses.replace(self.study, mesh=mesh))

    def values(self, points: Float[Array, "rows size"]) -> dict[str, Array]:
        return self.space.constrain(points[0] if self.pooling == "complete" else points)

    def trial_terms(self, points: Float[Array, "rows size"]) -> Float[Array, "blocks steps"]:
        return self.study.log_likelihood(self.values(points))

    def total(self, points: Float[Array, "rows size"]) -> tuple[Array, Float[Array, " blocks"]]:
        """The log-likelihood of the fitted blocks, and that of each block."""
        blocks = self.study.block_sums(self.values(points))
        return jnp.where(self.weights > 0, blocks, 0).sum(), blocks

    def block_terms(self, points: Points) -> Float[np.ndarray, " blocks"]:
        at = _as_floats(points)  # The gradient's program is compiled already.
        return np.asarray((_likelihood(self, at)[0] if self.smooth else _total(self, at))[1], float)

    def log_prior(self, points: Float[Array, "rows size"], group: Array | None) -> Array:
        """The density of all coordinates."""
        if self.population is None or group is None:
            return self.space.log_priors(points, True).sum()
        subjects = self.population.log_density(group, points).sum()
        return self.population.log_prior(group, True) + subjects

    def require_finite(self, points: Points) -> None:
        for block in np.flatnonzero(
            ~np.isfinite(self.block_terms(points)) & (np.asarray(self.weights) > 0)
        ):
            raise ZeroLikelihoodError(int(block))

    def informed(self) -> Bool[np.ndarray, "subjects size"]:
        """False at the entries for levels of a condition that a subject never met."""
        table = np.ones((self.rows, len(self.space.owners)), bool)
        for condition in self.study.conditions:
            own, meets = (
                np.equal(self.space.owners, condition.parameter),
                self.study.meets(condition),
            )
            table[:, own] = np.repeat(meets, own.sum() // meets.shape[1], axis=1)
        return table

    def blocks_by_subject(self) -> Int[np.ndarray, "subjects most"]:
        """Each subject's blocks, padded with -1."""
        subject = np.asarray(self.study.subject)
        order, counts = np.argsort(subject, kind="stable"), np.bincount(subject)
        table = np.full((len(counts), counts.max()), -1, np.int32)
        table[np.arange(counts.max()) < counts[:, None]] = order
        return table

    def of_subjects(self, blocks: Any) -> "Problem":
        """The problem of the subjects in some rows of `blocks_by_subject`."""
        chosen = jnp.where(blocks < 0, blocks[:, :1], blocks).ravel()
        subject = jnp.repeat(jnp.arange(len(blocks), dtype=jnp.int32), blocks.shape[1])
        return dataclasses.replace(
            self,
            study=self.study.of_blocks(chosen, subject),
            weights=jnp.where(blocks.ravel() < 0, 0, self.weights[chosen]),
            rows=1 if self.pooling == "complete" else len(blocks),
        )

    def alone(self, row: int) -> "Problem":
        """The problem of one row. All rows' problems share their compiled programs."""
        if self.rows == 1:
            return self
        own = self.of_subjects(self.blocks_by_subject()[row : row + 1])
        return dataclasses.replace(own, space=self.space.of_row(row))

    def misfit(self, points: Points) -> Evaluation:
        """Each row's negative log-likelihood, summed in float64, and its gradient."""
        (_, blocks), gradient = _likelihood(self, _as_floats(points))
        blocks = np.where(np.asarray(self.weights) > 0, np.asarray(blocks, float), 0)
        return _negated((np.bincount(self.row_of_block, blocks, self.rows), gradient))

    def penalty(self, points: Points, jacobian: bool) -> Evaluation:
        """Each row's negative log prior, and its gradient."""
        return _negated(_priors(self.space, _as_floats(points), jacobian))

    def group_penalty(self, groups: Points, jacobian: bool) -> Evaluation:
        return _negated(_group_priors(self.population, _as_floats(groups), jacobian))


_total = jit_arrays(Problem.total)


def _as_floats(points: Points) -> Any:
    """A compiled call takes a NumPy array faster than `jnp.asarray` does."""
    return np.asarray(points, jnp.result_type(float))


def _negated(result: tuple[Any, Array]) -> Evaluation:
    """A value that is not finite counts as the worst, even an infinite density."""
    values = np.asarray(result[0], float)
    return np.where(np.isfinite(values), -values, np.inf), -np.asarray(result[1], float)


@jit_arrays
def _likelihood(problem: Problem, points: Array) -> Any:
    return jax.value_and_grad(problem.total, has_aux=True)(points)


@jit_arrays
def _priors(space: Space, points: Array, jacobian: bool) -> Any:
    values, pull_back = jax.vjp(lambda x: space.log_priors(x, jacobian), points)
    return values, pull_back(jnp.ones_like(values))[0]


@jit_arrays
def _group_priors(population: Population, groups: Array, jacobian: bool) -> Any:
    return jax.vmap(jax.value_and_grad(lambda x: population.log_prior(x, jacobian)))(groups)
