"""All that inference knows of the data: a log-likelihood with a term for each block."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from bayes_cortex.core._types import Tree
from bayes_cortex.engine._devices import gathered
from bayes_cortex.engine._lanes import over_rows

Values = Mapping[str, Array]


class Likelihood(eqx.Module):
    """Blocks are independent given the parameters, and each belongs to one subject.

    Attributes:
        mesh: The devices that the blocks are split over.
    """

    subject: Int[Array, " blocks"] = eqx.field(kw_only=True)
    mesh: Mesh | None = eqx.field(static=True, default=None, kw_only=True)

    @abc.abstractmethod
    def terms(self, values: Values) -> Float[Array, " blocks"]:
        """A value is shared by all subjects, or has a leading axis for them."""

    @abc.abstractmethod
    def of_blocks(
        self, blocks: Int[Array, " some"], subject: Int[Array, " some"], steps: int | None = None
    ) -> Self:
        """That of some blocks, which may repeat, as if they were these subjects'.

        One block may be every subject's. `steps` may be more than the blocks have.
        """

    @property
    def sizes(self) -> Int[np.ndarray, " blocks"]:
        """The number of observations behind each term."""
        return np.ones(len(self.subject), int)

    @property
    def by_length(self) -> list[tuple[Int[np.ndarray, " some"], int]]:
        """Sets of blocks that are best run together, each with the `steps` that they need."""
        return [(np.arange(len(self.subject)), 1)]

    @property
    def block_bytes(self) -> int:
        """The memory that one block takes while it runs."""
        return 0


class Separable(Likelihood):
    """`function(values, row)` is the log-likelihood of one subject's row of `data`."""

    function: Callable[[Values, Tree], Float[Array, ""]]
    data: Tree
    ranks: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def terms(self, values: Values) -> Float[Array, " blocks"]:
        own = {x: values[x][self.subject] for x, rank in self.ranks if values[x].ndim > rank}
        each = partial(over_rows, lambda own, row: self.function({**values, **own}, row))
        terms: Array = gathered(self.mesh, each, own, self.data)
        return terms

    def of_blocks(
        self, blocks: Int[Array, " some"], subject: Int[Array, " some"], steps: int | None = None
    ) -> Self:
        data = jax.tree.map(lambda x: x[blocks], self.data)
        return dataclasses.replace(self, data=data, subject=subject)
