"""The total probability that a model's surprise gives to everything that could come next."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Tree
from bayes_cortex.engine._scan import Batch

_MOST_SYMBOLS, _POINTS = 256, 4001
# The grid of a density is finest at the last observation, and reaches this many scales from it.
_REACH = 1e5


def outcomes_like(model: Updater, observations: Tree) -> tuple[Any, Any] | None:
    """Every symbol, or a grid of numbers, each with its width. None for other observations."""
    if not hasattr(observations, "dtype") or observations[0].size != 1:
        return None
    seen, shape = np.asarray(observations, float).ravel(), (-1, *observations.shape[1:])
    if are_symbols(seen):
        symbols = np.arange(alphabet(model, seen, shape))
        return symbols.astype(observations.dtype).reshape(shape), np.ones(len(symbols))
    spread = np.arcsinh(_REACH) * np.linspace(-1, 1, _POINTS)
    grid = seen[-1] + (seen.std() or abs(seen[-1])) / 10 * np.sinh(spread)
    return grid.reshape(shape), np.gradient(grid)


def are_symbols(seen: Float[np.ndarray, " steps"]) -> bool:
    return bool((seen == np.round(seen)).all() and 0 <= seen.min() <= seen.max() < _MOST_SYMBOLS)


def takes_symbols(model: Updater, seen: Float[np.ndarray, " steps"]) -> bool:
    """Whole numbers beyond 0 and 1 may be rounded amounts, so the model must say otherwise."""
    if np.isin(seen, (0, 1)).all():
        return True
    try:
        model.prepare(np.array([0.5]), Steps((1,)))
    except InputError:
        return True
    state = eqx.filter_eval_shape(model.init, jax.random.key(0))
    first = model.prepare(seen[:1].astype(np.int32), Steps((1,)))
    output = eqx.filter_eval_shape(model.step, state, jax.tree.map(lambda x: x[0], first))[1]
    return isinstance(output.belief, Categorical) and type(model).prepare is Updater.prepare


def alphabet(model: Updater, seen: Float[np.ndarray, " steps"], shape: Any = (-1,)) -> int:
    """As many symbols as the model accepts; or as were seen, if it refuses none."""
    for symbol in range(int(seen.max()) + 1, _MOST_SYMBOLS):
        try:
            model.prepare(np.reshape([symbol], shape), Steps((1,)))
        except InputError:
            return symbol
    return max(int(seen.max()) + 1, 2)


def total_probability(model: Updater, state: Tree, outcomes: Tree, widths: Any) -> float:
    prepared = model.prepare(outcomes, Steps((len(widths),)))
    return float(np.exp(-np.asarray(_surprises(model, state, prepared), float)) @ widths)


@eqx.filter_jit
def _surprises(model: Updater, state: Tree, outcomes: Tree) -> Any:
    return Batch(model, {}).map(lambda model, x: model.step(state, x)[1].surprise, outcomes)
