"""One column's Bayesian input layer: each segment is a naive Bayes classifier of the location."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core._types import Index
from bayes_cortex.models.bcpnn._placed import Sizes
from bayes_cortex.models.bcpnn._rules import Active, Rule, Traces
from bayes_cortex.models.parts._hashing import scramble


class InputLayer(NamedTuple):
    """A segment gets a unit in `basal` when it is first used, so idle ones take no memory.

    Attributes:
        basal: Traces from the location input to the segments.
        units: Each segment's unit, or -1.
        grown: How many segments each cell has started, including any that it had to reuse.
        taken: The units in use.
    """

    basal: Traces
    units: Int[Array, "minicolumns cells segments"]
    grown: Int[Array, "minicolumns cells"]
    taken: Index


class Response(NamedTuple):
    """In the sensed mini-columns: each cell's activity and best segment, and which burst."""

    activity: Float[Array, "sensed cells"]
    segments: Int[Array, "sensed cells"]
    bursts: Bool[Array, " sensed"]


def empty(rule: Rule, sizes: Sizes, points: int, sparse: bool) -> InputLayer:
    """The dense form has a unit for every possible segment, as in the paper."""
    shape = sizes.minicolumns, sizes.cells, sizes.segments
    units = jnp.full(shape, -1, jnp.int32)
    room = min(2 * points * sizes.active_minicolumns, units.size) if sparse else units.size
    basal = rule.init(sizes.location_cells, room, sparse=sparse)
    return InputLayer(basal, units, jnp.zeros(shape[:2], jnp.int32), jnp.zeros((), jnp.int32))


def respond(
    rule: Rule, layer: InputLayer, minicolumns: Int[Array, " sensed"], location: Array, strict: bool
) -> Response:
    """Take the best segment of each cell, and normalise the predicted cells of each mini-column.

    Where none is predicted, a cell with the fewest segments is fully active.
    """
    used, rows = minicolumns >= 0, jnp.maximum(minicolumns, 0)
    units, cells = layer.units[rows], layer.units.shape[1]
    bias, evidence = rule._terms(
        layer.basal, Active(location), jnp.maximum(units, 0).ravel(), strict
    )
    logs = jnp.where(units < 0, -jnp.inf, (bias + evidence).reshape(units.shape))
    posterior = jnp.exp(jnp.minimum(logs.max(axis=-1), 0))
    predicted = jnp.where(posterior >= 1 / cells, posterior, 0)
    total = predicted.sum(axis=1, keepdims=True)

    places = jnp.arange(cells, dtype=jnp.int32)[None]
    turn = (scramble(rows[:, None] * cells + places, location.sum()) >> 16).astype(jnp.int32)
    least = (jnp.minimum(layer.grown[rows], 2**14) * 2**16 + turn).argmin(axis=1)
    burst = (places == least[:, None].astype(jnp.int32)).astype(total.dtype)
    activity = jnp.where(total > 0, predicted / jnp.where(total > 0, total, 1), burst)
    best = jnp.take_along_axis(units, logs.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return Response(jnp.where(used[:, None], activity, 0), best, used & (total[:, 0] == 0))


def learn(
    rule: Rule, layer: InputLayer, minicolumns: Array, location: Array, response: Response
) -> InputLayer:
    """A bursting cell starts a segment, or reuses its oldest. Then the active segments learn."""
    winners = response.activity.argmax(axis=1).astype(jnp.int32)
    slots = layer.grown[minicolumns, winners] % layer.units.shape[2]
    held = layer.units[minicolumns, winners, slots]
    wanted = response.bursts & (held < 0)
    fresh = layer.taken + jnp.cumsum(wanted, dtype=jnp.int32) - 1
    given = wanted & (fresh < len(layer.basal.post))
    held = jnp.where(given, fresh, held)
    segments = jnp.where(response.bursts[:, None], held[:, None], response.segments)
    active = Active(
        jnp.where(response.activity > 0, segments, -1).ravel(), response.activity.ravel()
    )
    return InputLayer(
        rule.update(layer.basal, Active(location), active),
        layer.units.at[minicolumns, winners, slots].set(held),
        layer.grown.at[minicolumns, winners].add(response.bursts.astype(jnp.int32)),
        layer.taken + given.sum(dtype=jnp.int32),
    )


def warn_if_full(layers: list[InputLayer]) -> None:
    if lost := sum(int(x.grown.sum()) - int(x.taken) for x in layers):
        remedy = "they share others, so raise Sizes(segments=...)"
        if any(x.taken == len(x.basal.post) < x.units.size for x in layers):
            remedy = "learned ones do not fire again, so raise the rule's rate or lower its noise"
        message = f"{lost} contexts found no free segment; {remedy}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
