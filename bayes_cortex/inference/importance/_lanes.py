"""The likelihood of many points, as lanes of one compiled program.

A lane is one block at one point. So any rows may have any numbers of points, nothing is padded, and
the memory that is used does not grow with the study.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._space import Space
from bayes_cortex.inference.importance._proposals import Points
from bayes_cortex.inference.importance._samples import Target, Terms
from bayes_cortex.inference.importance._weights import Logs

# One call takes about this many steps in all, and states of at most this many bytes.
_STEPS, _STATE_BYTES = 2**18, 2**27
_PRIOR_POINTS = 2048


@eqx.filter_jit
def _terms(
    density: LogDensity,
    blocks: Int[Array, " lanes"],
    points: Float[Array, "lanes size"],
    steps: int,
) -> Any:
    some = density.likelihood.of_blocks(blocks, jnp.arange(len(blocks), dtype=jnp.int32), steps)
    return some.terms(density.space.constrain(points))


def _in_calls(function: Callable[..., Array], width: int, *arrays: np.ndarray) -> np.ndarray:
    """Every call has the same width, so there is one compilation."""
    count = len(arrays[0])
    arrays = tuple(x[np.minimum(np.arange(count + -count % width), count - 1)] for x in arrays)
    found = [
        np.asarray(function(*(x[at : at + width] for x in arrays))) for at in range(0, count, width)
    ]
    return np.concatenate(found)[:count]


def with_fixed_width(function: Callable[[Array], Array], points: Points) -> Any:
    return _in_calls(function, _PRIOR_POINTS, points.astype(jnp.result_type(float))).astype(float)


@eqx.filter_jit
def _log_priors(space: Any, points: Array) -> Any:
    return jax.vmap(lambda point: space.log_prior(point, True))(points)


@eqx.filter_jit
def _row_priors(space: Space, rows: Int[Array, " points"], points: Array) -> Any:
    return space.log_priors(points, True, rows)


def log_priors(space: Any, points: Points) -> Logs:
    """Of a `Space` or a `Population`."""
    return np.asarray(with_fixed_width(lambda x: _log_priors(space, x), points))


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Each row has some blocks. Its target is the likelihood of those that are `counted`."""

    density: LogDensity
    blocks: Sequence[Int[np.ndarray, " some"]]
    counted: Sequence[np.ndarray]

    @classmethod
    def of(cls, density: LogDensity) -> "Lanes":
        rows = density.row_of_block
        blocks = np.split(np.argsort(rows, kind="stable"), np.bincount(rows).cumsum()[:-1])
        weights = np.asarray(density.weights)
        return cls(density, blocks, [weights[own] > 0 for own in blocks])

    @property
    def spare(self) -> float:
        """Points for each row, beyond the usual. A small study can afford many."""
        steps = sum(map(len, self.blocks)) * max(x for _, x in self.density.likelihood.by_length)
        return float(np.clip(2e8 / steps, 3000, 2**15))

    def target(self, with_prior: bool) -> Target:
        def target(points: Mapping[int, Points]) -> dict[int, tuple[Logs, Terms]]:
            priors = np.zeros(sum(map(len, points.values())))
            if with_prior:
                owners = self.density.row_of_block[[self.blocks[row][0] for row in points]]
                rows = np.repeat(owners, [len(x) for x in points.values()]).astype(np.int32)
                every = np.concatenate(list(points.values()), dtype=jnp.result_type(float))
                function = partial(_row_priors, self.density.space)
                priors = _in_calls(function, _PRIOR_POINTS, rows, every).astype(float)
            own = np.split(priors, np.cumsum([len(x) for x in points.values()])[:-1])
            found = {}
            for (row, terms), prior in zip(self._block_terms(points).items(), own, strict=True):
                found[row] = prior + terms[:, self.counted[row]].sum(axis=1, dtype=float), terms
            return found

        return target

    def _block_terms(self, points: Mapping[int, Points]) -> dict[int, Terms]:
        rows = list(points)
        found: dict[int, Terms] = {}
        lanes = np.cumsum([len(points[row]) * len(self.blocks[row]) for row in rows])
        for some in np.split(rows, np.flatnonzero(np.diff(lanes >> 20)) + 1):
            blocks = [np.tile(self.blocks[row], len(points[row])) for row in some]
            at = [
                np.repeat(points[row].astype(jnp.result_type(float)), len(self.blocks[row]), axis=0)
                for row in some
            ]
            terms = self._run(np.concatenate(blocks, dtype=np.int32), np.concatenate(at))
            parts = np.split(terms, np.cumsum(list(map(len, blocks)))[:-1])
            found |= {
                int(row): x.reshape(len(points[row]), -1)
                for row, x in zip(some, parts, strict=True)
            }
        return found

    def _run(self, blocks: np.ndarray, points: np.ndarray) -> np.ndarray:
        likelihood, terms = self.density.likelihood, np.empty(len(blocks), points.dtype)
        state = max(likelihood.block_bytes, 1)
        for span, steps in likelihood.by_length:
            if (own := np.isin(blocks, span)).any():
                width = max(min(_STEPS // steps, _STATE_BYTES // state, 64 * len(span)), 16)
                run = partial(_terms, self.density, steps=steps)
                terms[own] = _in_calls(run, width, blocks[own], points[own])
        return np.where(np.isnan(terms), -np.inf, terms)
