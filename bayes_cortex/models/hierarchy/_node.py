"""One HTM node as a user describes it (George 2008, sections 3.2.2 and A.1.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._labelled import Labels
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


class Node:
    """An HTM node with C coincidences and G temporal groups, and the subtree below it.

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
        groups = labels("groups", groups, *axes[getattr(groups, "ndim", 2) == 1 :])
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
    def _of(cls, memory: Memory, children: Sequence["Node"], inputs: Numbers = None) -> "Node":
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
        table = np.zeros((memory.groups, len(memory.stored), len(memory.stored)))
        table[memory.group[source], memory.member[source], memory.member[target]] = probs
        return table

    def _dense(self, per_state: np.ndarray) -> np.ndarray:
        table = np.zeros((self._memory.groups, len(self._memory.stored)))
        table[self._memory.group, self._memory.member] = per_state
        return table

    def __repr__(self) -> str:
        size, width = self._memory.stored.shape
        below = "children" if self.children else "inputs"
        return f"Node({size} coincidences, {self._memory.groups} groups, {width} {below})"


def _distributions(name: str, value: Numbers) -> np.ndarray:
    table = np.asarray(checks.numeric(name, value), float)
    checks.require_distribution(name, table)
    return table


def _group_table(groups: Numbers) -> np.ndarray:
    groups = np.asarray(checks.numeric("groups", groups))
    if groups.ndim not in (1, 2) or not groups.size:
        raise checks.InputError(f"groups has shape {groups.shape}, but needs [G, C] or [C]")
    if groups.ndim == 2:
        return _distributions("groups", groups)
    labels = np.asarray(checks.indices("groups", groups, len(groups), "groups"))
    sizes = np.bincount(labels)
    if not sizes.all():
        raise checks.InputError(f"group {sizes.argmin()} has no coincidence; number them from 0")
    table: np.ndarray = (np.arange(len(sizes))[:, None] == labels) / sizes[:, None]
    return table


def _stored(
    size: int, coincidences: Numbers, patterns: Numbers, children: Sequence[Node]
) -> np.ndarray:
    if coincidences is not None and patterns is not None:
        raise checks.InputError("give coincidences or patterns, not both")
    if coincidences is None and patterns is None:
        return np.arange(size)[:, None]
    name = "coincidences" if patterns is None else "patterns"
    stored = np.asarray(checks.numeric(name, coincidences if patterns is None else patterns))
    shape = (size, len(children) or max(stored.shape[-1] if stored.ndim == 2 else 1, 1))
    checks.require_shape(
        name, stored, shape, "a row per column of groups, a column per child or input"
    )
    if patterns is not None:
        checks.require(name, stored, np.isfinite(stored), "must be finite")
        return stored.astype(float)
    for column, child in enumerate(children):
        count = child._memory.groups
        good = (np.arange(shape[1]) != column) | ((stored >= 0) & (stored < count))
        checks.require(name, stored, good, f"child {column} has groups 0 to {count - 1}")
    return np.asarray(checks.indices(name, stored, _LARGEST_INDEX, "entries"))


def _memory(stored: np.ndarray, table: np.ndarray, initial: Numbers, transition: Numbers) -> Memory:
    first = table if initial is None else _distributions("initial", initial)
    checks.require_shape("initial", first, table.shape, "the shape of groups")
    inside = (table > 0) | (first > 0)
    if transition is not None:
        transition = np.asarray(checks.numeric("transition", transition), float)
        shape = (*table.shape, table.shape[1])
        checks.require_shape("transition", transition, shape, "a matrix per group")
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
        source, after = np.nonzero(transition[group, member])
        probs = transition[group[source], member[source], after]
        chains = Chains(source, state[group[source], after], probs)
    return Memory(stored, group, member, table[group, member], first[group, member], chains)
