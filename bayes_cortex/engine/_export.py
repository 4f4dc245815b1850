"""A run as a program that needs nothing but JAX."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._parameters import named_leaves
from bayes_cortex.core._steps import as_arrays, steps_of
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._keep import Keep, as_dict
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import checked_model, run
from bayes_cortex.engine._scan import Batch


@in_precision
def export(
    model: Updater,
    example: Tree,
    *,
    platforms: Sequence[str] = ("cpu", "cuda", "tpu"),
    keep: Keep = None,
) -> jax.export.Exported:
    """Export runs from the start of a batch of any size. `serialize()` turns the result into bytes.

    Its `call` takes [sequences, steps, ...], or a dict of such arrays by field for observations
    like `Touches`. It checks no values, and gives a dict of outputs, such as "belief.probs".

    Args:
        model: Any updater. Its arrays become constants.
        example: One sequence, which fixes the length and the types.
        platforms: Any of "cpu", "cuda", "rocm" and "tpu". None of them need be present.
        keep: As in `run`.
    """
    model, example = checked_model(model), as_arrays(example)
    model.prepare(example, steps_of(example, 1, None, None))
    platforms = [platforms] if isinstance(platforms, str) else list(platforms)
    for platform in platforms or [""]:
        checks.one_of("a platform", platform, "cpu", "cuda", "rocm", "tpu")
    (size,) = jax.export.symbolic_shape("sequences")
    fields = {
        name: jax.ShapeDtypeStruct((size, *leaf.shape), jnp.asarray(leaf).dtype)
        for name, leaf in named_leaves(example).items()
    }

    def one(model: Updater, observations: Tree) -> dict[str, jax.Array]:
        return as_dict(run(model, observations, keep=keep).outputs)

    def batch(given: Tree) -> Tree:
        leaves = [given] if "" in fields else [given[name] for name in fields]
        return Batch(model, {}).map(one, jax.tree.unflatten(jax.tree.structure(example), leaves))

    return jax.export.export(jax.jit(batch), platforms=platforms)(fields.get("", fields))
