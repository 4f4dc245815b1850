"""Five models' likelihoods as a competent user would write each by hand.

Every array has the sets of parameters on its last axis, each arm is an array of its own, the
arithmetic is linear, and the log-likelihood is summed inside the loop. None takes a missing trial.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Values = dict[str, jax.Array]
GRID = np.linspace(0.11, 0.89, 40, dtype=np.float32)


def _two_arms(
    learn: Callable[..., Any], mean: Callable[..., Any], start: Any, at: Values, data: Any
) -> Any:
    """`learn(state, chosen, outcome)` is one arm's step, and `mean(state)` its value."""

    def step(carry: Any, trial: Any) -> Any:
        (left, right, total), (choice, outcome) = carry, trial
        total += jax.nn.log_sigmoid((2 * choice - 1) * at["beta"] * (mean(right) - mean(left)))
        return (learn(left, choice == 0, outcome), learn(right, choice == 1, outcome), total), None

    zeros = jnp.zeros_like(at["beta"])
    start = jax.tree.map(lambda x: zeros + x, start)
    return jax.lax.scan(step, (start, start, zeros), data)[0][2]


def rescorla_wagner(at: Values, data: Any) -> Any:
    def learn(value: Any, chosen: Any, outcome: Any) -> Any:
        return value + chosen * at["rate"] * (outcome - value)

    return _two_arms(learn, lambda x: x, 0.5, at, data)


def hgf(at: Values, data: Any) -> Any:
    """Three levels, under the classic update, with the package's two guards."""
    top = jnp.exp(at["volatility_3"])

    def learn(state: Any, chosen: Any, outcome: Any) -> Any:
        mean, precision, upper, sure = state
        step = jnp.exp(at["volatility_2"] + upper)
        precision, sure, chance = (
            1 / (1 / precision + step),
            1 / (1 / sure + top),
            jax.nn.sigmoid(mean),
        )
        after, share = precision + chance * (1 - chance), step * precision
        move = (outcome - chance) / after
        error = precision / after + precision * move**2 - 1
        surer = sure + share / 2 * (share + (2 * share - 1) * error)
        surer = jnp.where(surer > 0, surer, sure)
        moved = upper + share / 2 * error / surer
        new = mean + move, after, jnp.where(abs(moved) <= 30, moved, upper), surer
        return tuple(
            jnp.where(chosen, *x) for x in zip(new, (mean, precision, upper, sure), strict=True)
        )

    return _two_arms(learn, lambda x: jax.nn.sigmoid(x[0]), (0.0, 1.0, 0.0, 1.0), at, data)


def bcpnn(at: Values, data: Any, noise: float = 1e-3) -> Any:
    """The traces of a win and of a loss, less their floor."""

    def learn(traces: Any, chosen: Any, outcome: Any) -> Any:
        gain = chosen * at["rate"] * (1 - noise)
        return tuple(
            (1 - at["rate"]) * x + gain * y
            for x, y in zip(traces, (outcome, 1 - outcome), strict=True)
        )

    return _two_arms(
        learn,
        lambda x: (x[0] + noise) / (x[0] + x[1] + 2 * noise),
        ((1 - noise) / 2,) * 2,
        at,
        data,
    )


def node(at: Values, data: Any) -> Any:
    """The belief that an arm's coincidence is a win."""

    def learn(belief: Any, chosen: Any, outcome: Any) -> Any:
        belief += at["switch"] * (0.5 - belief)
        fit = 0.5 + chosen * (outcome - 0.5) * (1 - at["noise"])
        return belief * fit / (belief * fit + (1 - belief) * (1 - fit))

    return _two_arms(learn, lambda x: x, 0.5, at, data)


def overreaction(at: Values, data: Any) -> Any:
    """Kawakami's Eq. 5.4 on 40 states, with normal reports of the mean."""
    table, ones = jnp.stack([1 - GRID, GRID]), jnp.ones_like(GRID)
    bare = table / table.sum(axis=1, keepdims=True)

    def step(carry: Any, trial: Any) -> Any:
        (belief, squares), symbol = carry, trial[0].astype(int)
        if symbol.ndim:  # Each lane has a trial of its own.
            likelihood, alone = (
                jnp.where(symbol, x[1][:, None], x[0][:, None]) for x in (table, bare)
            )
            total = jnp.where(symbol, *(table @ belief)[::-1])
        else:
            likelihood, alone, total = (
                table[symbol, :, None],
                bare[symbol, :, None],
                table[symbol] @ belief,
            )
        belief = (1 - at["gamma"]) / total * likelihood * belief + at["gamma"] * alone
        return (belief, squares + (trial[1] - GRID @ belief) ** 2), None

    zeros = jnp.zeros_like(at["gamma"])
    squares = jax.lax.scan(step, (ones[:, None] / len(GRID) + zeros, zeros), data)[0][1]
    return -squares / (2 * at["sigma"] ** 2) - len(data) * jnp.log(at["sigma"] * np.sqrt(2 * np.pi))
