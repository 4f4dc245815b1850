"""Random small trees, and brute force over them in float64."""

import itertools
import math
from typing import NamedTuple

import numpy as np

import bayes_cortex as bc


class Plain(NamedTuple):
    groups: np.ndarray
    children: tuple
    coincidences: np.ndarray | None
    initial: np.ndarray
    transition: np.ndarray


def distributions(random, inside):
    table = random.uniform(0.1, 1, inside.shape) * inside
    return table / table.sum(axis=-1, keepdims=True)


def random_tree(random, shape, kind, size=3, groups=2):
    """`shape` nests tuples like the tree. The kind fixes the tables' sizes, not their values."""
    children = tuple(random_tree(random, part, kind, 2 + i % 2, 2) for i, part in enumerate(shape))
    if kind == "full":
        size = 3
    inside = np.ones((groups, size), bool)
    if kind != "full":
        inside = np.arange(groups)[:, None] == random.permutation(size) % groups
    if kind == "overlapping":
        inside[0, inside[0].argmin()] = True
    coincidences = random.integers(2, size=(size, len(children))) if children else None
    moves = distributions(random, np.repeat(inside[:, None], size, axis=1))
    return Plain(
        distributions(random, inside), children, coincidences, distributions(random, inside), moves
    )


def to_node(tree):
    children = [to_node(child) for child in tree.children]
    return bc.hierarchy.Node(
        tree.groups, children, tree.coincidences, initial=tree.initial, transition=tree.transition
    )


def places(tree):
    """Map each node's id to its (level, index)."""
    found = {}

    def visit(node):
        level = 1 + max((visit(child) for child in node.children), default=-1)
        found[id(node)] = level, sum(place[0] == level for place in found.values())
        return level

    visit(tree)
    return found


def assignments(tree, prior, likelihood, pool=False):
    """Every joint assignment of place -> (group, coincidence), with its probability."""
    where = places(tree)

    def expand(node, group):
        for c in np.flatnonzero(node.groups[group]).tolist():
            p = 1 if pool else node.groups.item(group, c)
            if not node.children:
                p *= likelihood.item(where[id(node)][1], c)
            below = (
                list(expand(child, node.coincidences[c, i]))
                for i, child in enumerate(node.children)
            )
            for parts in itertools.product(*below):
                states = {where[id(node)]: (group, c)}
                for part, _ in parts:
                    states |= part
                yield states, p * math.prod(q for _, q in parts)

    return [(states, prior.item(g) * p) for g in range(len(prior)) for states, p in expand(tree, g)]


def forward(tree, prior, likelihoods, restarts):
    """The forward algorithm on the joint (chain, coincidence) states of all nodes of an even tree.

    Yields each step's evidence, and its posterior as a list of (states, probability).
    """
    where = places(tree)

    def move(node, old, restart, group):
        place = where[id(node)]
        if restart <= place[0]:
            group, before = old[place]
        if restart > place[0]:
            row = node.initial[group]
        else:
            row = (
                node.transition[group, before]
                if restart == place[0]
                else np.eye(node.groups.shape[1])[before]
            )
        for c in np.flatnonzero(row):
            below = (
                list(move(child, old, restart, node.coincidences[c, i]))
                for i, child in enumerate(node.children)
            )
            for parts in itertools.product(*below):
                states = {place: (group, c)}
                for part, _ in parts:
                    states |= part
                yield states, row[c] * math.prod(q for _, q in parts)

    belief, top = {(): 1.0}, where[id(tree)][0]
    for likelihood, restart in zip(likelihoods, restarts, strict=True):
        new = {}
        for old, p in belief.items():
            for group, chance in enumerate(prior) if restart > top else [(None, 1)]:
                for states, q in move(tree, dict(old), restart, group):
                    fit = np.prod(
                        [likelihood[i, c] for (level, i), (_, c) in states.items() if not level]
                    )
                    key = tuple(sorted(states.items()))
                    new[key] = new.get(key, 0) + p * chance * q * fit
        total = sum(new.values())
        belief = {key: p / total for key, p in new.items()}
        yield total, [(dict(key), p) for key, p in belief.items()]


def marginal(joint, place, part, size, combine=sum):
    """`part` is 0 for groups, and 1 for coincidences."""
    terms = [[0] for _ in range(size)]
    for states, p in joint:
        terms[states[place][part]].append(p)
    values = np.array(list(map(combine, terms)))
    return values / (values.sum() or 1)
