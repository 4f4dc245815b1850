"""A tree of HTM nodes, laid out level by level, and how it reads its input."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._labelled import STEPS, Labels
from bayes_cortex.core._parameters import Checked, parameter
from bayes_cortex.core._types import Numbers, Scalar
from bayes_cortex.core._weights import matmul
from bayes_cortex.models.hierarchy._level import Flat, Level, stacked
from bayes_cortex.models.hierarchy._node import Node
from bayes_cortex.models.hierarchy._rows import Rows

Place = tuple[int, int]
_NODE_BYTES = 500


class Network(Checked):
    """A tree of nodes, ready for inference. It is a pytree, and its tables can be differentiated.

    Level 0 holds the nodes that read the input, and any other node is one level above its highest
    child. Within a level, nodes are numbered from left to right. A `Node` may appear many times;
    if it fills a level, the level shares one set of tables.

    Args:
        root: The top node.
        prior: Over the top node's groups. The default is uniform.
        sigma: For real patterns: the likelihood is proportional to exp(-distance² / sigma²).
        noise: For symbols: the chance that one is replaced by a symbol drawn uniformly.
        durations: For each level, how many of its steps a chain lasts. The default is 1 below the
            top, and for ever at the top.
        input_shape: The shape of one input. The default is a vector.
    """

    levels: tuple[Level, ...]
    _symbols: Int[Array, "#nodes coincidences inputs"] | None
    _inputs: Int[Array, "nodes inputs"]  # -1 where a node has fewer.
    _alphabet: tuple[int, ...] = eqx.field(static=True)
    _children: tuple[tuple[tuple[Place, ...], ...], ...] = eqx.field(static=True)
    input_shape: tuple[int, ...] = eqx.field(static=True)
    durations: tuple[float, ...] = eqx.field(static=True)
    prior: Float[Array, " groups"] = parameter("simplex")
    patterns: Float[Array, "#nodes coincidences inputs"] | None = parameter("real")
    sigma: Scalar | None = parameter("positive", free=True)
    noise: Scalar | None = parameter("unit_interval", free=True)

    def __init__(
        self,
        root: Node,
        prior: Numbers = None,
        *,
        sigma: Numbers = 1.0,
        noise: Numbers = 0.0,
        durations: Sequence[float] | None = None,
        input_shape: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(root, Node):
            raise checks.InputError(f"root must be a Node, but is {root!r:.60}")
        _require_room(root)
        nodes, self._children = _arrange(root)
        levels: list[Level] = []
        for members, children in zip(nodes, self._children, strict=True):
            offsets = _offsets(levels, children) if levels else None
            levels.append(Level([node._memory for node in members], offsets))
        self.levels = tuple(levels)
        groups = root._memory.groups
        self.prior = checks.floats(
            "prior",
            np.full(groups, 1 / groups) if prior is None else Labels()("prior", prior, "groups"),
            1,
        )
        checks.require_shape("prior", self.prior, (groups,), "one per group of the top node")
        self.durations = checked_durations(durations, len(levels))

        inputs, self.input_shape = _input_positions(nodes[0], input_shape)
        self._inputs = stacked(inputs, jnp.int32, filler=-1)
        stored = [node._memory.stored for node in nodes[0][: len(levels[0]._sizes)]]
        self.patterns = self._symbols = self.sigma = self.noise = None
        alphabet = np.zeros(math.prod(self.input_shape), int)
        if len({node.patterns is None for node in nodes[0]}) > 1:
            raise checks.InputError("the bottom nodes must all hold patterns, or all hold symbols")
        if nodes[0][0].patterns is None:
            self._symbols, self.noise = stacked(stored, jnp.int32), checks.floats("noise", noise, 0)
            for node, positions in zip(nodes[0], inputs, strict=True):
                np.maximum.at(alphabet, positions, node._memory.stored.max(axis=0) + 1)
        else:
            self.patterns, self.sigma = stacked(stored, float), checks.floats("sigma", sigma, 0)
        self._alphabet = tuple(alphabet.tolist()) if self.patterns is None else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes in each level, from the bottom."""
        return tuple(level._nodes for level in self.levels)

    def node(self, level: int, index: int = 0) -> Node:
        """One node with its subtree, holding the network's current tables."""
        self._check_place(level, index)
        built: dict[Place, Any] = {}

        def build(level: int, index: int) -> Node:
            own, children = self.levels[level], self._children[level][index]
            inputs = None if level else np.asarray(self._inputs)[index]
            inputs = None if inputs is None else inputs[inputs >= 0]
            row = index % len(own._sizes)
            if (level, row) not in built:
                stored = np.asarray(own._coincidences if level else self._stored)[row]
                built[level, row] = own._memory(
                    row, stored[:, : len(children if inputs is None else inputs)]
                )
            return Node._of(built[level, row], [build(*place) for place in children], inputs)

        return build(level, index)

    def _check_limits(self) -> None:
        limits.within("depth", len(self.levels), "this tree")

    def __repr__(self) -> str:
        lines = (
            f"  level {height}: {level._nodes} x {level._size} coincidences, {level._groups} groups"
            for height, level in enumerate(self.levels)
        )
        return "\n".join([f"Network over inputs of shape {self.input_shape}", *lines])

    def _check_place(self, level: int, index: int) -> None:
        if level not in range(len(self.levels)) or index not in range(self.shape[level]):
            raise checks.InputError(
                f"there is no node {index} at level {level}; the levels have {self.shape} nodes"
            )

    @property
    def _stored(self) -> Array:
        stored = self._symbols if self.patterns is None else self.patterns
        assert stored is not None
        return stored

    def _checked(self, inputs: Numbers) -> Any:
        """Check inputs with any leading axes. NaN marks a missing entry."""
        if checks.is_pandas(inputs):
            axes = (STEPS, "entries") if inputs.ndim > 1 else ("entries",)
            inputs = Labels()("inputs", inputs, *axes)
        inputs, shape = checks.with_gaps("inputs", inputs), self.input_shape
        if inputs.shape[inputs.ndim - len(shape) :] != shape:
            raise checks.InputError(f"inputs have shape {inputs.shape}, but must end in {shape}")
        if not checks.is_traced(inputs):
            host = np.asarray(inputs)
            checks.require("inputs", host, ~np.isinf(host), "must be finite, or NaN if missing")
            if self.patterns is None:
                sizes = np.reshape(self._alphabet, shape)
                known = (host >= 0) & (host < sizes) & (np.floor(host + 0.0) == host)
                rule = "no node has that symbol there; use NaN for a missing one"
                checks.require("inputs", host, known | np.isnan(host) | (sizes == 0), rule)
        return jnp.asarray(checks.own(inputs), self.prior.dtype)

    def _sense(self, inputs: Float[Array, "size lanes"]) -> Rows:
        """The log-likelihood of each bottom coincidence, with missing entries marginalised."""
        seen = inputs[self._inputs]
        present = ~jnp.isnan(seen) & (self._inputs >= 0)[..., None]
        if self._symbols is not None:
            assert self.noise is not None
            sizes = jnp.asarray(self._alphabet, self.noise.dtype)[self._inputs]
            chance = (self.noise / jnp.maximum(sizes, 1))[:, None, :, None]
            match = self._symbols[..., None].astype(seen.dtype) == seen[:, None]
            logs = jnp.where(match, edges.log(1 - self.noise + chance), edges.log(chance))
            return edges.product(jnp.where(present[:, None], logs, 0), 2)
        assert self.patterns is not None
        assert self.sigma is not None
        # Section 2.3.2, as a density. Centring keeps the expanded square from cancelling.
        centre = jax.lax.stop_gradient(self.patterns[:, :1])
        stored = (self.patterns - centre) / self.sigma
        seen = jnp.where(present, jnp.where(present, seen, 0) - centre.mT, 0) / self.sigma
        present = present.astype(seen.dtype)
        constant = jnp.log(jnp.pi * self.sigma**2) / 2
        cross = matmul(
            jnp.concatenate([2 * stored, -(stored**2) - constant], axis=2),
            jnp.concatenate([seen, present], axis=1),
        )
        return cross - jnp.square(seen).sum(axis=1, keepdims=True)

    def _sources(self, height: int) -> list[int]:
        return _sources(self._children[height])

    def _below(self, height: int, messages: Sequence[Rows]) -> Flat:
        """The messages that a level reads, end to end, and a last row of zeros."""
        parts = [
            messages[source].reshape(-1, messages[0].shape[-1]) for source in self._sources(height)
        ]
        return jnp.concatenate([*parts, jnp.zeros_like(parts[0][:1])])

    def _scatter(self, height: int, flat: Flat) -> dict[int, Rows]:
        """Undo `_below`."""
        parts, start = {}, 0
        for source in self._sources(height):
            nodes, groups = self.levels[source]._nodes, self.levels[source]._groups
            parts[source] = flat[start : start + nodes * groups].reshape(nodes, groups, -1)
            start += nodes * groups
        return parts


def checked_durations(durations: Sequence[float] | None, levels: int) -> tuple[float, ...]:
    if durations is None:
        return (1.0,) * (levels - 1) + (math.inf,)
    values = np.asarray(checks.numeric("durations", durations), float)
    checks.require_shape("durations", values, (levels,), "one per level")
    checks.require("durations", values, values >= 1, "must be 1 or above")
    return tuple(values.tolist())


def _require_room(root: Node) -> None:
    """Count the nodes a level at a time, since a few shared ones can stand for very many."""
    copies, depth, size = Counter([root]), 0, 0
    while copies:
        depth, above, copies = depth + 1, copies, Counter()
        for node, count in above.items():
            size += count * (_NODE_BYTES + 16 * len(node._memory.group))
            for child in node.children:
                copies[child] += count
    limits.within("depth", depth, "this tree")
    limits.fits(size, "this tree")


def _arrange(root: Node) -> tuple[list[list[Node]], Any]:
    """The nodes of each level, and the places of their children. It does not recurse."""
    nodes: list[list[Node]] = []
    children: list[list[tuple[Place, ...]]] = []
    stack: list[tuple[Node, list[Place]]] = [(root, [])]
    while stack:
        node, done = stack[-1]
        if len(done) < len(node.children):
            stack.append((node.children[len(done)], []))
            continue
        stack.pop()
        height = 1 + max((place[0] for place in done), default=-1)
        if height == len(nodes):
            nodes.append([])
            children.append([])
        if stack:
            stack[-1][1].append((height, len(nodes[height])))
        nodes[height].append(node)
        children[height].append(tuple(done))
    return nodes, tuple(map(tuple, children))


def _sources(children: Sequence[Sequence[Place]]) -> list[int]:
    return sorted({height for places in children for height, _ in places})


def _offsets(levels: Sequence[Level], children: Sequence[Sequence[Place]]) -> list[np.ndarray]:
    starts, total = {}, 0
    for source in _sources(children):
        starts[source] = total
        total += levels[source]._nodes * levels[source]._groups
    return [
        np.array([starts[height] + index * levels[height]._groups for height, index in places])
        for places in children
    ]


def _input_positions(
    leaves: Sequence[Node], shape: Sequence[int] | None
) -> tuple[list[np.ndarray], tuple[int, ...]]:
    positions, start = [], 0
    for node in leaves:
        width = node._memory.stored.shape[1]
        positions.append(start + np.arange(width) if node.inputs is None else node.inputs)
        start += width
    needed = int(max(each.max() for each in positions)) + 1
    shape = (needed,) if shape is None else tuple(checks.count("input_shape", n) for n in shape)
    if math.prod(shape) < needed:
        raise checks.InputError(f"input_shape is {shape}, but a node reads position {needed - 1}")
    return positions, shape
