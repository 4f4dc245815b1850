"""A traced function as a flat list of operations."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Shape = tuple[int, ...]
# Calls whose bodies stand in their place. So values are kept, but a custom derivative is lost.
_BODIES = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class Operation(NamedTuple):
    """Its inputs and outputs are places in a table of values. It can be called on arrays."""

    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)

    @property
    def params(self) -> dict[str, Any]:
        return dict(self.equation.params)

    @property
    def operands(self) -> list[Any]:
        """The shapes and types of its inputs."""
        return [x.aval for x in self.equation.invars]

    @property
    def results(self) -> list[Any]:
        return [x.aval for x in self.equation.outvars]

    def __call__(self, *values: Any) -> list[Any]:
        primitive: Any = self.equation.primitive
        with self.equation.ctx.manager:
            found = primitive.bind(*values, **primitive.get_bind_params(self.equation.params))
        return list(found) if primitive.multiple_results else [found]


class Program:
    """The first places in its table are those of its inputs."""

    def __init__(self, traced: ClosedJaxpr) -> None:
        self.inputs = list(range(len(traced.in_avals)))
        self._places = itertools.count(len(self.inputs))
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self.outputs = self._inline(traced, self.inputs)

    def _constant(self, value: Any) -> int:
        self.constants[place := next(self._places)] = value
        return place

    def _inline(self, traced: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        body = traced.jaxpr
        places = dict(zip(body.constvars, map(self._constant, traced.consts), strict=True))
        places |= zip(body.invars, inputs, strict=True)

        def find(x: Any) -> int:
            if isinstance(x, Literal):
                return self._constant(np.asarray(x.val, x.aval.dtype))  # type: ignore[attr-defined]
            return places[x]

        for each in body.eqns:
            given = list(map(find, each.invars))
            if each.primitive.name in _BODIES:
                found = self._inline(each.params[_BODIES[each.primitive.name]], given)
            else:
                found = [next(self._places) for _ in each.outvars]
                self.operations.append(Operation(each, given, found))
            places |= zip(each.outvars, found, strict=True)
        return list(map(find, body.outvars))

    def downstream(self, places: Collection[int]) -> set[int]:
        """These places, and all that are computed from them."""
        found = set(places)
        for each in self.operations:
            if not found.isdisjoint(each.inputs):
                found.update(each.outputs)
        return found
