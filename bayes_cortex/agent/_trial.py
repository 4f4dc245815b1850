"""One row of a study, as arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Shaped

from bayes_cortex.core._checks import InputError


class Trial(eqx.Module):
    """One row of a study, as a task or a response sees it: `trial["choice"]` is a cell.

    It has the task's columns and the response's. A label is its place among the column's labels,
    and `trial["response"]` is the task's first response, whatever its name. An empty cell holds a
    stand-in, so that any density is finite there, and `has` says so.
    """

    values: dict[str, Shaped[Array, "..."]]
    present: dict[str, Bool[Array, "..."]]
    aliases: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    def __contains__(self, name: str) -> bool:
        return dict(self.aliases).get(name, name) in self.values

    def __getitem__(self, name: str) -> Shaped[Array, "..."]:
        return self.values[self.column(name)]

    def has(self, name: str) -> Bool[Array, "..."]:
        """False where the cell is empty."""
        return self.present[self.column(name)]

    def column(self, name: str) -> str:
        """The table's own name for a column."""
        if name not in self:
            raise InputError(
                f"a trial has {', '.join(self.values)}, and no {name!r}; list it among the "
                "task's columns, or the response's covariates"
            )
        return dict(self.aliases).get(name, name)

    def with_values(self, values: Mapping[str, Shaped[Array, "..."]]) -> Self:
        """The same trial with other values in some cells, each in the type of its column."""
        new = {self.column(x): jnp.asarray(y, self[x].dtype) for x, y in values.items()}
        return dataclasses.replace(self, values=self.values | new)

    def emptied(self) -> Self:
        return dataclasses.replace(self, present={x: y & False for x, y in self.present.items()})
