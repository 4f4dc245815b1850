"""Refine a network's tables by gradient, through the same propagation that it infers with."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core import _parameters
from bayes_cortex.core._types import Numbers, Scalar, Seed
from bayes_cortex.engine._descent import descend
from bayes_cortex.models.hierarchy import _passes as passes
from bayes_cortex.models.hierarchy._batches import positive_levels
from bayes_cortex.models.hierarchy._network import Network

_KINDS = ("weights", "patterns", "sigma", "noise", "prior")


def refine(
    network: Network,
    inputs: Numbers,
    labels: Numbers = None,
    *,
    without: Numbers = None,
    free: Sequence[str] | None = None,
    steps: int = 200,
    batch_size: int = 32,
    optimizer: optax.GradientTransformation | None = None,
    seed: Seed = 0,
    progress_bar: bool = True,
) -> tuple[Network, Float[np.ndarray, " steps"]]:
    """Raise the log evidence of `inputs`, or with `labels` the log probability of their classes.

    The tree, the coincidences and every probability that is exactly zero stay as they are.

    Args:
        labels: A group of the top node for each input. Where bottom nodes overlap, the classes'
            evidence is tempered, as in `ImageClassifier`.
        without: For each labelled input, a coincidence of the top node that is left out when it is
            scored, or -1. An input that the top node has memorised would otherwise teach nothing.
        free: Any of "weights", "patterns", "sigma", "noise" and "prior", or one level's weights, as
            in "levels.0.weights". The default is all that the network has.
        optimizer: The default is Adam, with a rate that falls from 0.03 to 0. It works on patterns
            in units of sigma, and on the logarithms of the rest.

    Returns:
        The refined network, and the mean loss of each minibatch, in nats.
    """
    data = network._checked(inputs)
    if data.ndim != len(network.input_shape) + 1 or not len(data):
        raise checks.InputError(f"inputs have shape {data.shape}, but need one leading axis")
    if labels is not None:
        labels = checks.indices("labels", labels, len(network.prior), "classes")
        checks.require_shape("labels", labels, data.shape[:1], "one per input")
    if without is not None:
        if labels is None:
            raise checks.InputError("without= needs labels")
        rule = "must be a coincidence of the top node, or -1"
        without = checks.whole("without", without, -1, network.levels[-1]._size, rule)
        checks.require_shape("without", without, data.shape[:1], "one per input")
    leaves, positive = _parameters.parameters(network), positive_levels(network)
    offered = [name for name in leaves if name.rpartition(".")[2] in _KINDS]
    for name in free or ():
        checks.one_of("free", name, *dict.fromkeys(n.rpartition(".")[2] for n in offered), *offered)
    shifts = {
        name: jnp.zeros_like(leaves[name].value)
        for name in offered
        if free is None or name in free or name.rpartition(".")[2] in free
    }
    steps = checks.count("steps", steps)
    size = min(checks.count("batch_size", batch_size), len(data))
    random, losses = checks.as_generator(seed), []
    order = np.concatenate(
        [random.permutation(len(data)) for _ in range(steps * size // len(data) + 1)]
    )

    def gradient(shifts: dict[str, Array], rows: np.ndarray) -> Any:
        batch = jax.tree.map(lambda x: x[rows], (data, labels, without))
        gradients, each = _gradient(network, shifts, batch, positive)
        if not np.isfinite(each).all():
            raise checks.InputError(
                f"the network gives input {rows[np.isfinite(each).argmin()]} no probability; "
                "give it noise above 0, or lower the optimizer's rate"
            )
        losses.append(float(each.mean()))
        return gradients

    shifts = descend(
        gradient,
        shifts,
        np.split(order[: steps * size], steps),
        label="Refining",
        step_size=0.03,
        optimizer=optimizer,
        progress_bar=progress_bar,
    )
    return _shifted(network, shifts), np.array(losses)


@eqx.filter_jit
def _shifted(network: Network, shifts: dict[str, Array]) -> Network:
    values, leaves = {}, _parameters.named_leaves(network)
    for name, shift in shifts.items():
        value = leaves[name]
        moved = value + shift * leaves["sigma"] if name == "patterns" else value * jnp.exp(shift)
        if name in ("prior", "noise"):
            moved /= moved.sum() if name == "prior" else moved + 1 - value
        values[name] = moved
    return _parameters.replace(network, values)


@eqx.filter_jit
def _gradient(network: Network, shifts: Any, batch: Any, positive: tuple[int, ...]) -> Any:
    inputs, labels, without = batch

    def loss(shifts: dict[str, Array]) -> tuple[Scalar, Array]:
        model = _shifted(network, shifts)
        weights = [level._log_weights() for level in model.levels]
        bottom = model._sense(inputs.reshape(len(inputs), -1).T)
        up = passes.upward(model, weights, bottom, "sum", positive, model.patterns is not None)
        if labels is None:
            each = -passes.conclude(model, up)[1]
        else:
            logs = edges.settled(passes.classes(model, weights, up, "sum", without))
            each = -jnp.take_along_axis(logs, labels[None], 0)[0]
        return each.mean(), each

    return jax.grad(loss, has_aux=True)(shifts)
