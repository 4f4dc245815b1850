"""Outputs by name, such as "belief.mean", and the choice of which to keep."""

import dataclasses
from collections.abc import Iterable
from typing import TypeAlias

import equinox as eqx
import jax

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import Checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output, Updater
from bayes_cortex.core._parameters import dotted, named_leaves
from bayes_cortex.core._types import Tree

Keep: TypeAlias = str | Iterable[str] | None


class NotKept(eqx.Module):
    """Stands for a batch's dropped states, so that resuming from them is an error."""


def wanted(model: Updater, keep: Keep) -> frozenset[str] | None:
    if keep is None:
        return None
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
    if not all(isinstance(name, str) for name in names):
        raise checks.InputError(f"keep must list the names of outputs, but is {keep!r:.60}")
    checked = model.checked_outputs if isinstance(model, Checks) else ()
    return frozenset([*names, "surprise", *checked])


def _public(name: str) -> str:
    belief, held, _ = name.partition("._weights")
    return f"{belief}.probs" if held else name


def trimmed(keep: frozenset[str] | None, output: Output) -> Output:
    """The output with None in place of what is not kept."""
    if keep is None:
        return output
    fields = [field.name for field in dataclasses.fields(output)]
    known = dict.fromkeys([*fields, *map(_public, named_leaves(output)), "state"])
    for name in sorted(keep):
        checks.one_of("an output to keep", name, *known)

    def kept(path: Tree, leaf: Tree) -> Tree:
        name = _public(dotted(path))
        return leaf if keep & {name, name.partition(".")[0]} else None

    result: Output = jax.tree.map_with_path(kept, output)
    return result


def as_dict(output: Output) -> dict[str, jax.Array]:
    def plain(node: Tree) -> Tree:
        if not isinstance(node, Categorical):
            return node
        return {"probs": node.probs if node._has_probs else None, "mean": node.mean}

    return named_leaves(jax.tree.map(plain, output, is_leaf=lambda x: isinstance(x, Categorical)))
