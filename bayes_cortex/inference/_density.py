"""A likelihood with its priors: the density that every method of fitting works on."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import with_array_leaves
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._jit import jit_arrays, jit_with
from bayes_cortex.inference._likelihood import Likelihood, Separable, Values
from bayes_cortex.inference._objective import Objective, Points, as_floats
from bayes_cortex.inference._population import Population, population_of
from bayes_cortex.inference._priors import support_of
from bayes_cortex.inference._space import Space

Pooling = Literal["complete", "none", "partial"]


class ZeroLikelihoodError(checks.InputError):
    """No start gives a block any likelihood. The argument is the block's index."""


class LogDensity(eqx.Module):
    """What a method sees. Points have one row under complete pooling, and else one per subject.

    Attributes:
        space: The parameters and their priors.
        population: How the subjects are spread, under partial pooling.
        start: Where searches begin.
        weights: 1 for each block that is fitted, and 0 for each that is held out.
        smooth: Whether the likelihood may be differentiated.
    """

    likelihood: Likelihood
    space: Space
    population: Population | None
    start: Points
    weights: Float[Array, " blocks"]
    pooling: str = eqx.field(static=True)
    smooth: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(
        cls,
        function: Callable[[Values, Tree], Float[Array, ""]],
        data: Tree,
        priors: Mapping[str, Any],
        pooling: Pooling = "complete",
        spread: Any = None,
    ) -> "LogDensity":
        """A density of your own, for any method's `run`.

        Args:
            function: One subject's log-likelihood, from the parameters by name and its data.
            data: Arrays with a row for each subject.
            priors: A NumPyro distribution for each parameter.
            pooling: As in `bc.fit`, as is `spread`.
        """
        data = jax.tree.map(jnp.asarray, data)
        subject = jnp.arange(len(jax.tree.leaves(data)[0]), dtype=jnp.int32)
        entries = {
            x: (*with_array_leaves((y, support_of(y))), y.shape()) for x, y in priors.items()
        }
        ranks = tuple((name, len(x.shape())) for name, x in priors.items())
        space, rows = Space.of(entries), rows_under(pooling, len(subject))
        usual = np.ones(space.size)
        population = population_of(space, rows, spread, usual) if pooling == "partial" else None
        likelihood, start = (
            Separable(function, data, ranks, subject=subject),
            np.zeros((rows, space.size)),
        )
        return cls(likelihood, space, population, start, jnp.ones(len(subject)), pooling)

    @property
    def rows(self) -> int:
        return len(self.start)

    @property
    def row_of_block(self) -> Int[np.ndarray, " blocks"]:
        return np.asarray(np.asarray(self.likelihood.subject) % self.rows)

    def on(self, mesh: Mesh | None) -> "LogDensity":
        """The same, with its blocks split over devices."""
        likelihood = dataclasses.replace(self.likelihood, mesh=mesh)
        return dataclasses.replace(self, likelihood=likelihood)

    def without(self, held_out: Bool[np.ndarray, " blocks"]) -> "LogDensity":
        return dataclasses.replace(self, weights=jnp.asarray(~held_out, float))

    def values(self, points: Float[Array, "rows size"]) -> dict[str, Array]:
        return self.space.constrain(points[0] if self.pooling == "complete" else points)

    def total(self, points: Float[Array, "rows size"]) -> tuple[Array, Float[Array, " blocks"]]:
        """The log-likelihood of the fitted blocks, and that of each block."""
        blocks = self.likelihood.terms(self.values(points))
        return jnp.where(self.weights > 0, blocks, 0).sum(), blocks

    def block_terms(self, points: Points) -> Float[np.ndarray, " blocks"]:
        at = as_floats(points)  # The gradient's program is compiled already.
        return np.asarray(
            jit_with(_loss, self)(at)[2] if self.smooth else _total(self, at)[1], float
        )

    def log_prior(self, points: Float[Array, "rows size"], group: Array | None) -> Array:
        """The density of all coordinates."""
        if self.population is None or group is None:
            return self.space.log_priors(points, True).sum()
        subjects = self.population.log_density(group, points).sum()
        return self.population.log_prior(group, True) + subjects

    def require_finite(self, points: Points) -> None:
        bad = ~np.isfinite(self.block_terms(points)) & (np.asarray(self.weights) > 0)
        if bad.any():
            raise ZeroLikelihoodError(int(bad.argmax()))

    def terms_at(
        self, draws: Float[np.ndarray, "chains draws rows size"]
    ) -> Float[np.ndarray, "chains draws blocks"]:
        return np.stack([_chain_terms(self, as_floats(chain)) for chain in draws])

    def blocks_by_subject(self) -> Int[np.ndarray, "subjects most"]:
        """Each subject's blocks, padded with -1."""
        subject = np.asarray(self.likelihood.subject)
        order, counts = np.argsort(subject, kind="stable"), np.bincount(subject)
        table = np.full((len(counts), counts.max()), -1, np.int32)
        table[np.arange(counts.max()) < counts[:, None]] = order
        return table

    def of_subjects(self, blocks: Any) -> "LogDensity":
        """That of the subjects in some rows of `blocks_by_subject`."""
        chosen = jnp.where(blocks < 0, blocks[:, :1], blocks).ravel()
        subject = jnp.repeat(jnp.arange(len(blocks), dtype=jnp.int32), blocks.shape[1])
        return dataclasses.replace(
            self,
            likelihood=self.likelihood.of_blocks(chosen, subject),
            weights=jnp.where(blocks.ravel() < 0, 0, self.weights[chosen]),
            start=self.start[: len(blocks)],
        )

    def alone(self, row: int) -> "LogDensity":
        """That of one row. All rows' densities share their compiled programs."""
        if self.rows == 1:
            return self
        own = self.of_subjects(self.blocks_by_subject()[row : row + 1])
        return dataclasses.replace(
            own, space=self.space.of_row(row), start=self.start[row : row + 1]
        )

    @property
    def neg_log_likelihood(self) -> Objective:
        """Each row's. Devices that work together must get their calls in one order."""
        program = jit_with(_loss, self)
        return Objective((lambda x: program(x)[:2],), None if self.likelihood.mesh is None else 1)

    def penalty(self, jacobian: bool) -> Objective:
        """Each row's negative log prior."""
        return Objective((jit_with(_priors, self.space, jacobian),))

    def group_penalty(self, jacobian: bool) -> Objective:
        return Objective((jit_with(_group_priors, self.population, jacobian),))


def rows_under(pooling: str, subjects: int) -> int:
    checks.one_of("pooling", pooling, "complete", "none", "partial")
    if pooling == "partial" and subjects < 2:
        raise checks.InputError("partial pooling needs two or more subjects; use complete pooling")
    return 1 if pooling == "complete" else subjects


_total = jit_arrays(LogDensity.total)


@jit_arrays
def _chain_terms(target: LogDensity, chain: Array) -> Any:
    return jax.lax.map(lambda points: target.total(points)[1], chain)


def _negated(values: Array, gradients: Array) -> tuple[Array, Array]:
    """A value that is not finite counts as the worst, even an infinite density."""
    return jnp.where(jnp.isfinite(values), -values, jnp.inf), -gradients


def _loss(target: LogDensity, points: Array) -> Any:
    """And each block's log-likelihood."""
    (total, blocks), gradients = jax.value_and_grad(target.total, has_aux=True)(points)
    fitted, subject = jnp.where(target.weights > 0, blocks, 0), target.likelihood.subject
    values = jax.ops.segment_sum(fitted, subject, target.rows) if target.rows > 1 else total[None]
    return *_negated(values, gradients), blocks


def _priors(space: Space, jacobian: bool, points: Array) -> Any:
    values, pull_back = jax.vjp(lambda x: space.log_priors(x, jacobian), points)
    return _negated(values, pull_back(jnp.ones_like(values))[0])


def _group_priors(population: Population, jacobian: bool, groups: Array) -> Any:
    each = jax.value_and_grad(lambda x: population.log_prior(x, jacobian))
    return _negated(*jax.vmap(each)(groups))
