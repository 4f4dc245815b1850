"""`jax.vmap`, with the batch on the last axis of every array inside the function.

JAX puts a batch first. A model's arrays are short, such as a value for each of two arms, and a
processor then has nothing to vectorise over. Here the function is traced for one member of the
batch, and each operation is batched on its own, so that the members are the processor's *lanes*.
That is the layout of a scan that is tuned by hand, and any model gets it from its one `step`.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from bayes_cortex.core._types import Tree
from bayes_cortex.engine._lane_rules import Lanes, Value, batched, spread
from bayes_cortex.engine._program import Operation, Program


def over_lanes(function: Callable[..., Tree], *rows: Tree) -> Tree:
    """Map over the first axis of `rows`. An array with one row is shared by all members."""
    leaves = jax.tree.leaves(rows)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    traced, result = jax.make_jaxpr(function, return_shape=True)(*one)
    body = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]

    def plain(arrays: Tree) -> Tree:
        return over_rows(partial(jax.core.eval_jaxpr, body, arrays[0]), *arrays[1])

    @eqx.filter_custom_jvp
    def fast(arrays: Tree) -> list[Array]:
        width = max(map(len, leaves))
        values = [x[0] if len(x) == 1 else Lanes(jnp.moveaxis(x, 0, -1)) for x in arrays[1]]
        found = _run(Program(ClosedJaxpr(body, arrays[0])), values, width)
        return [jnp.moveaxis(x, -1, 0) for x in found]

    # A `Program` has no custom derivatives, so a caller that differentiates it gets JAX's own.
    fast.def_jvp(lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))
    return jax.tree.unflatten(jax.tree.structure(result), fast((list(traced.consts), leaves)))


def over_rows(function: Callable[..., Tree], *rows: Tree) -> Tree:
    """The same by `jax.vmap`."""
    leaves, structure = jax.tree.flatten(rows)
    axes = tuple(None if len(x) == 1 else 0 for x in leaves)
    mapped: Any = jax.vmap(
        lambda *row: function(*jax.tree.unflatten(structure, row)),
        axes,
        axis_size=max(map(len, leaves)),
    )
    return mapped(*(x[0] if len(x) == 1 else x for x in leaves))


def _run(program: Program, inputs: Sequence[Value], width: int) -> list[Array]:
    values = program.constants | dict(enumerate(inputs))
    _evaluate(program.operations, values, width)
    return [spread(values[x], width) for x in program.outputs]


def _evaluate(operations: Iterable[Operation], values: dict[int, Value], width: int) -> None:
    for each in operations:
        given = [values[x] for x in each.inputs]
        if not any(isinstance(x, Lanes) for x in given):
            found = each(*given)
        elif each.name == "scan":
            found = _scan(each, given, width)
        elif each.name == "cond" and not isinstance(given[0], Lanes):
            branches = [
                partial(_run, Program(x), given[1:], width) for x in each.params["branches"]
            ]
            found = list(map(Lanes, lax.switch(given[0], branches)))
        else:
            found = list(map(Lanes, batched(each, given, width)))
        values |= zip(each.outputs, found, strict=True)


def _scan(operation: Operation, given: Sequence[Value], width: int) -> list[Value]:
    """What does not change from step to step is computed once, before the loop."""
    params = operation.params
    body = Program(traced := params["jaxpr"])
    # Operands are the fixed ones, the state and the steps'. Only the last have an axis more.
    carried, whole = (
        sum(x.ndim == y.ndim for x, y in zip(outer, inner, strict=True))
        for outer, inner in (
            (operation.results, traced.out_avals),
            (operation.operands, traced.in_avals),
        )
    )
    fixed = whole - carried
    state, moving = body.inputs[fixed:whole], body.inputs[fixed:]
    varying = body.downstream([at for at, x in enumerate(given) if isinstance(x, Lanes)])
    while more := {x for x, y in zip(state, body.outputs, strict=False) if y in varying} - varying:
        varying = body.downstream(varying | more)

    # A broadcast costs nothing inside the loop, and would be written out before it.
    broadcasts = (x for x in body.operations if x.name == "broadcast_in_dim")
    widened = [x.outputs[0] for x in broadcasts if x.results[0].size > x.operands[0].size]
    changing = body.downstream([*moving, *widened])
    before = body.constants | dict(enumerate(given[:fixed]))
    within = [x for x in body.operations if not x.outputs or not changing.isdisjoint(x.outputs)]
    _evaluate(
        (x for x in body.operations if x.outputs and x.outputs[0] not in changing), before, width
    )
    results = [*state, *body.outputs[carried:]]

    def arrays(values: Sequence[Value], places: Sequence[int]) -> tuple[list[Any], list[Any]]:
        pairs = zip(values, places, strict=True)
        found = [spread(x, width) if at in varying else x for x, at in pairs]
        return found[:carried], found[carried:]

    def step(carry: list[Any], now: list[Any]) -> tuple[list[Any], list[Any]]:
        values = before | dict(zip(moving, _marked([*carry, *now], moving, varying), strict=True))
        _evaluate(within, values, width)
        return arrays([values[x] for x in body.outputs], results)

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    last, kept = lax.scan(step, *arrays(given[fixed:], moving), **options)
    return _marked([*last, *kept], results, varying)


def _marked(arrays: Sequence[Any], places: Sequence[int], varying: Collection[int]) -> list[Value]:
    return [Lanes(x) if at in varying else x for x, at in zip(arrays, places, strict=True)]
