"""Parameters that follow a formula, on their unconstrained scale."""

import dataclasses
import math
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.agent._agent import Trend
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._parameters import Leaf
from bayes_cortex.data._table import Table
from bayes_cortex.study._formulas import Coding, matrix_of

_RANGES = {"real": (-math.inf, math.inf), "unit_interval": (0.0, 1.0), "correlation": (-1.0, 1.0)}
# Of a coefficient's default prior, for a change of one `size` in its term.
COEFFICIENT_SD = 1.5


class Design(eqx.Module):
    """One parameter's formula on a study.

    Attributes:
        matrix: It has an axis for the steps only if a term changes within a block.
        names: Of the coefficients, such as "gamma:age".
        sizes: A usual change in each term: 1 for a level, and else its standard deviation.
        ends: The parameter's range, which decides its unconstrained scale.
    """

    matrix: Float[Array, "blocks *steps terms"]
    coding: Coding = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    sizes: tuple[float, ...] = eqx.field(static=True)
    ends: tuple[float, float] = eqx.field(static=True)

    @property
    def by_trial(self) -> bool:
        return self.matrix.ndim == 3

    @property
    def leaves(self) -> dict[str, Leaf]:
        zero = jnp.zeros((), self.matrix.dtype)
        return {
            name: Leaf(zero, "real", True, (0.0, COEFFICIENT_SD / size))
            for name, size in zip(self.names, self.sizes, strict=True)
        }

    def with_terms(self, places: list[int]) -> "Design":
        names, sizes = (tuple(x[i] for i in places) for x in (self.names, self.sizes))
        matrix = self.matrix[..., np.array(places, int)]
        return dataclasses.replace(self, matrix=matrix, names=names, sizes=sizes)  # type: ignore[arg-type]

    def moved(self, value: Array, known: Mapping[str, Array]) -> Float[Array, " blocks"] | Trend:
        """`value` and each known coefficient are one number, or one for each block."""
        given = [known.get(name, 0) for name in self.names]
        shape = jnp.broadcast_shapes(self.matrix.shape[:1], *map(jnp.shape, (value, *given)))
        zeros = jnp.zeros(shape, value.dtype)
        rows = [zeros + x for x in given]
        coefficients = jnp.stack(rows, axis=1) if rows else zeros[:, None][:, :0]
        trend = Trend(zeros + value, coefficients, self.coding.parameter, self.ends)
        return trend if self.by_trial else trend.at(self.matrix)


def usual_change(term: Float[np.ndarray, " rows"]) -> float:
    return 1.0 if np.isin(term, (0, 1)).all() else float(term.std()) or 1.0


def design_of(table: Table, coding: Coding, leaf: Leaf) -> Design:
    if leaf.value.ndim:
        raise checks.InputError(
            f"'{coding}' needs a parameter that is one number, and in no other formula or by="
        )
    terms, rows = matrix_of(table, coding)
    sizes = tuple(map(usual_change, rows.T))
    matrix = rows[table.padded_rows]
    matrix = matrix[:, 0] if (matrix == matrix[:, :1]).all() else matrix
    names = tuple(f"{coding.parameter}:{term}" for term in terms)
    return Design(
        jnp.asarray(matrix, float), coding, names, sizes, _RANGES.get(leaf.support, (0.0, math.inf))
    )
