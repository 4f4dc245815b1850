"""One HTM node as a user describes it (George 2008, sections 3.2.2 and A.1.2)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._labelled import Labels
from bayes_cortex.core._parameters import Leaf, OwnParameters, require_support
from bayes_cortex.core._types import Numbers

_LARGEST_INDEX = 2**24  # Symbols travel as float32, so that NaN can mark a missing one.


class Chains(NamedTuple):
    """The transitions that can happen, between states of the same group."""

    source: Int[np.ndarray, " edges"]
    target: Int[np.ndarray, " edges"]
    probs: Float[np.ndarray, " edges"]


class Memory(NamedTuple):
    """A node's tables, in sparse form. A *state* is a pair of a group and one of its members.

    Attributes:
        stored: Real patterns, or whole numbers that name symbols or the children's groups.
        chains: None for zeroth-order chains, which draw each coincidence afresh from `weights`.
    """

    stored: np.ndarray
    group: Int[np.ndarray, " states"]
    member: Int[np.ndarray, " states"]
    weights: Float[np.ndarray, " states"]
    initial: Float[np.ndarray, " states"]
    chains: Chains | None

    @property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    def edges(self) -> Chains:
        if self.chains is not None:
            return self.chains
        source, target = np.nonzero(self.group[:, None] == self.group)
        return Chains(source, target, self.weights[target])


class Node(OwnParameters):
    """An HTM node with C coincidences and G temporal groups, and the subtree below it.

    Its tables may be traced. Their zeros are then unknown, and take as much room and time as any
    other entry, so train a large sparse tree through `bc.unconstrain(Network(node))`.

    Args:
        groups: [G, C], P(coincidence | group); or [C], the one group of each coincidence, whose
            members are then equally likely.
        children: The nodes below. A node without any reads the input.
        coincidences: [C, children], each child's group. At the bottom, [C, inputs] symbols; by
            default such a node has one input, whose symbols are its coincidences.
        patterns: [C, inputs], real patterns, in place of `coincidences` at the bottom.
        inputs: At the bottom, the positions in the flattened input that the node reads. By
            default, nodes read successive positions from left to right.
        initial: [G, C], each chain's first coincidence. The default is `groups`.
        transition: [G, C, C], P(next coincidence | this one, group). Only the rows of a group's
            own members are read. By default each coincidence is drawn afresh from `groups`.
    """

    def __init__(
        self,
        groups: Numbers,
        children: Sequence["Node"] = (),
        coincidences: Numbers = None,
        *,
        patterns: Numbers = None,
        inputs: Numbers = None,
        initial: Numbers = None,
        transition: Numbers = None,
    ) -> None:
        self.children = tuple(children)
        if not all(isinstance(child, Node) for child in self.children):
            raise checks.InputError("children must be a list of Node")
        if self.children and (coincidences is None or patterns is not None or inputs is not None):
            raise checks.InputError(
                "a node with children takes coincidences, not patterns or inputs"
            )
        labels, axes = Labels(), ("groups", "coincidences")
        if getattr(groups, "ndim", 2) == 1:
            groups = labels("groups", groups, "coincidences")
        else:
            groups = labels("groups", groups, *axes)
        initial = labels("initial", initial, *axes)
        coincidences = labels("coincidences", coincidences, "coincidences", "columns")
        patterns = labels("patterns", patterns, "coincidences", "columns")
        table = _group_table(groups)
        stored = _stored(table.shape[1], coincidences, patterns, self.children)
        self._memory = _memory(stored, table, initial, transition)
        self.inputs: Int[np.ndarray, " inputs"] | None = None
        if inputs is not None:
            self.inputs = np.asarray(checks.indices("inputs", inputs, 2**31 - 1, "positions"))
            checks.require_shape("inputs", self.inputs, stored.shape[1:], "one per stored column")

    @classmethod
    def _of(cls, memory: Memory, children: Sequence["Node"], inputs: Numbers = None) -> Self:
        node = object.__new__(cls)
        node._memory, node.children, node.inputs = memory, tuple(children), inputs
        return node

    @property
    def patterns(self) -> Float[np.ndarray, "coincidences inputs"] | None:
        return self._memory.stored if self._memory.stored.dtype.kind == "f" else None

    @property
    def coincidences(self) -> Int[np.ndarray, "coincidences children"] | None:
        return self._memory.stored if self.patterns is None else None

    @property
    def groups(self) -> Float[np.ndarray, "groups coincidences"]:
        return self._dense(self._memory.weights)

    @property
    def initial(self) -> Float[np.ndarray, "groups coincidences"]:
        return self._dense(self._memory.initial)

    @property
    def transition(self) -> Float[np.ndarray, "groups coincidences coincidences"]:
        memory, (source, target, probs) = self._memory, self._memory.edges()
        shape = memory.groups, len(memory.stored), len(memory.stored)
        places = memory.group[source], memory.member[source], memory.member[target]
        return _scattered(shape, places, probs)

    def _dense(self, per_state: np.ndarray) -> np.ndarray:
        memory = self._memory
        shape = memory.groups, len(memory.stored)
        return _scattered(shape, (memory.group, memory.member), per_state)

    def _tables(self) -> dict[str, Any]:
        tables = {"groups": self.groups, "initial": self.initial, "patterns": self.patterns}
        if self._memory.chains is not None:
            transition = self.transition
            unread = transition.sum(axis=-1, keepdims=True) == 0
            tables["transition"] = transition + unread * np.eye(transition.shape[-1])
        return {name: table for name, table in tables.items() if table is not None}

    def _places(self) -> dict["Node", str]:
        """Each distinct node, children first, with the prefix of its names where it first is."""
        places: dict[Node, str] = {}

        def visit(node: Node, prefix: str) -> None:
            if node not in places:
                for index, child in enumerate(node.children):
                    visit(child, f"{prefix}children.{index}.")
                places[node] = prefix

        visit(self, "")
        return places

    def list_parameters(self) -> dict[str, Leaf]:
        """The tables of the whole subtree. Those that nodes share are listed once."""
        owners: dict[int, tuple[Node, str]] = {}
        for node, prefix in self._places().items():
            owners.setdefault(id(node._memory), (node, prefix))
        return {
            prefix + name: Leaf(
                jnp.asarray(table, float), "real" if name == "patterns" else "simplex", False
            )
            for node, prefix in owners.values()
            for name, table in node._tables().items()
        }

    def replace_parameters(self, values: Mapping[str, Array]) -> Self:
        memories: dict[int, Memory] = {}
        nodes: dict[Node, Self] = {}
        for node, prefix in self._places().items():
            old = node._memory
            if id(old) not in memories:
                new = {x: _floats(x, values.get(prefix + x, y)) for x, y in node._tables().items()}
                stored = new.get("patterns", old.stored)
                memories[id(old)] = _memory(
                    stored, new["groups"], new["initial"], new.get("transition")
                )
            children = [nodes[child] for child in node.children]
            nodes[node] = self._of(memories[id(old)], children, node.inputs)
        return nodes[self]

    def __repr__(self) -> str:
        size, width = self._memory.stored.shape
        below = "children" if self.children else "inputs"
        return f"Node({size} coincidences, {self._memory.groups} groups, {width} {below})"


def _scattered(shape: tuple[int, ...], places: tuple[np.ndarray, ...], values: Any) -> np.ndarray:
    table: Any = np.zeros(shape)
    if checks.is_traced(values):
        table = jnp.zeros(shape, values.dtype).at[places].set(values)
    else:
        table[places] = values
    return table  # type: ignore[no-any-return]


def _floats(name: str, value: Numbers) -> Any:
    """A NumPy array, unless it is being traced."""
    array = checks.numeric(name, value)
    return array.astype(float) if checks.is_traced(array) else np.array(array, float)


def _may_be_positive(table: Any) -> Bool[np.ndarray, "..."]:
    return np.ones(table.shape, bool) if checks.is_traced(table) else table > 0


def _distributions(name: str, value: Numbers) -> np.ndarray:
    table: np.ndarray = _floats(name, value)
    checks.require_distribution(name, table)
    return table


def _group_table(groups: Numbers) -> np.ndarray:
    groups = checks.numeric("groups", groups)
    if groups.ndim not in (1, 2) or not groups.size:
        raise checks.InputError(f"groups has shape {groups.shape}, but needs [G, C] or [C]")
    if groups.ndim == 2:
        return _distributions("groups", groups)
    _require_known("groups", groups)
    labels = np.asarray(checks.indices("groups", groups, len(groups), "groups"))
    sizes = np.bincount(labels)
    if not sizes.all():
        raise checks.InputError(f"group {sizes.argmin()} has no coincidence; number them from 0")
    table: np.ndarray = (np.arange(len(sizes))[:, None] == labels) / sizes[:, None]
    return table


def _require_known(name: str, value: Numbers) -> None:
    if checks.is_traced(value):
        raise checks.InputError(
            f"{name} holds whole numbers that shape the node, and cannot be traced; "
            "give a list or a NumPy array"
        )


def _stored(
    size: int, coincidences: Numbers, patterns: Numbers, children: Sequence[Node]
) -> np.ndarray:
    if coincidences is not None and patterns is not None:
        raise checks.InputError("give coincidences or patterns, not both")
    if coincidences is None and patterns is None:
        return np.arange(size)[:, None]
    name = "coincidences" if patterns is None else "patterns"
    stored: np.ndarray = (
        checks.numeric(name, coincidences) if patterns is None else _floats(name, patterns)
    )
    shape = (size, len(children) or max(stored.shape[-1] if stored.ndim == 2 else 1, 1))
    checks.require_shape(
        name, stored, shape, "a row per column of groups, a column per child or input"
    )
    if patterns is not None:
        require_support(name, stored, "real")
        return stored
    _require_known(name, stored)
    stored = np.asarray(stored)
    for column, child in enumerate(children):
        count = child._memory.groups
        good = (np.arange(shape[1]) != column) | ((stored >= 0) & (stored < count))
        checks.require(name, stored, good, f"child {column} has groups 0 to {count - 1}")
    return np.asarray(checks.indices(name, stored, _LARGEST_INDEX, "entries"))


def _memory(stored: np.ndarray, table: np.ndarray, initial: Numbers, transition: Numbers) -> Memory:
    first = table if initial is None else _distributions("initial", initial)
    checks.require_shape("initial", first, table.shape, "the shape of groups")
    inside = _may_be_positive(table) | _may_be_positive(first)
    if transition is not None:
        transition = _floats("transition", transition)
        shape = (*table.shape, table.shape[1])
        checks.require_shape("transition", transition, shape, "a matrix per group")
    if transition is not None and not checks.is_traced((table, first, transition)):
        transition = np.where(inside[..., None], transition, np.eye(table.shape[1]))
        checks.require_distribution("transition", transition)
        leaves = inside[..., None] & ~inside[:, None] & (transition > 0)
        checks.require("transition", transition, ~leaves, "that coincidence is not in the group")
    # Where each coincidence has one group, state i is coincidence i, which saves a lookup.
    group, member = np.nonzero(inside.T)[::-1] if (inside.sum(0) == 1).all() else np.nonzero(inside)
    chains = None
    if transition is not None:
        state = np.zeros(table.shape, int)
        state[group, member] = np.arange(len(group))
        source, after = np.nonzero(_may_be_positive(transition)[group, member] & inside[group])
        probs = transition[group[source], member[source], after]
        chains = Chains(source, state[group[source], after], probs)
    return Memory(stored, group, member, table[group, member], first[group, member], chains)
