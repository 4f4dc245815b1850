"""The dense forward filter beside dynamax: 1,000 sequences of 1,000 steps, beliefs kept.

Both return probabilities as [sequences, steps, states], and the log evidence. Our time includes
checking the input. From symbols, dynamax gets the faster of two forms: looking the likelihoods up
inside its compiled function, or receiving them ready-made.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures, peak_gb, peer, race

SEQUENCES, STEPS, SYMBOLS = 1000, 1000, 16


def _work(states: int, seed: int) -> tuple[bc.World, jax.Array]:
    random = np.random.default_rng(seed)
    world = bc.World(
        random.dirichlet(np.ones(states)),
        random.dirichlet(np.ones(SYMBOLS), states),
        random.dirichlet(np.ones(states), states),
    )
    return world, jnp.asarray(random.integers(SYMBOLS, size=(SEQUENCES, STEPS)))


def _ours(model: bc.Bayes, observations: Any) -> tuple[jax.Array, jax.Array]:
    traces = bc.run_batch(model, observations)
    return traces.belief.probs, traces.log_evidence


def _alone(states: int, seed: int) -> Any:
    world, symbols = _work(states, seed)
    return _ours(bc.Bayes(world), symbols)


def _entrants(states: int, seed: int) -> dict[str, Callable[[], Any]]:
    hmm_filter = peer("dynamax.hidden_markov_model").hmm_filter
    world, symbols = _work(states, seed)
    model, table = bc.Bayes(world), jnp.log(world.emission.T)
    logs = table[symbols]

    @jax.jit
    @jax.vmap
    def theirs(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = hmm_filter(world.prior, world.transition, logs)
        return result.filtered_probs, result.marginal_loglik

    from_symbols = jax.jit(lambda symbols: theirs(table[symbols]))
    return {
        "symbols": lambda: _ours(model, symbols),
        "likelihoods": lambda: _ours(model, bc.Evidence(log_likelihood=logs)),
        "dynamax_symbols": lambda: from_symbols(symbols),
        "dynamax_likelihoods": lambda: theirs(logs),
    }


def measure(seed: int, runs: int = 9) -> Figures:
    figures: Figures = {}
    for states in (8, 64):
        entrants = _entrants(states, seed)
        times = race(entrants, runs)
        probs, evidence = entrants["dynamax_likelihoods"]()
        for name in ("symbols", "likelihoods"):
            ours = entrants[name]()
            np.testing.assert_allclose(ours[0], probs, atol=1e-5)
            np.testing.assert_allclose(ours[1], evidence, rtol=1e-5)
        seconds = {name: timing.seconds for name, timing in times.items()}
        best = min(seconds["dynamax_symbols"], seconds["dynamax_likelihoods"])
        own = {
            "speedup": best / seconds["symbols"],
            "speedup_likelihoods": seconds["dynamax_likelihoods"] / seconds["likelihoods"],
            **{f"ns_{name}": 1e9 * each / (SEQUENCES * STEPS) for name, each in seconds.items()},
            "compile_seconds": times["symbols"].compile_seconds,
            "peak_gb": peak_gb(_alone, states, seed),
        }
        figures |= {f"{name}_k{states}": value for name, value in own.items()}
    return figures
