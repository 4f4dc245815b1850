"""A partially pooled fit, beside the same model and priors written plainly in NumPyro.

Eq. 5.4 with 40 states, for 32 simulated subjects of 4 blocks of 75 trials. The plain model is
centred, which suits subjects with this much data. Each side has one core, and 4 chains of 300 +
500. The figure is the least bulk ESS among the four group parameters, over the time without
compilation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy.special import expit

import bayes_cortex as bc
from bayes_cortex.inference._arviz import convergence
from benchmarks.measure import Figures, Timing, timed, workers

SUBJECTS, BLOCKS, TRIALS, CHAINS, WARMUP, DRAWS = 32, 4, 75, 4, 300, 500
GROUP = ("gamma_group", "sigma_group", "gamma_spread", "sigma_spread")


def _study(seed: int) -> tuple[bc.Overreaction, bc.Trials]:
    model, random = bc.Overreaction(bc.tasks.coin(0.1, 0.9, 40), 0.1), np.random.default_rng(seed)
    values = {
        "gamma": expit(random.normal(-2.5, 0.8, SUBJECTS)),
        "sigma": random.lognormal(-2.2, 0.3, SUBJECTS),
    }
    design = {"subjects": SUBJECTS, "blocks": BLOCKS, "trials": TRIALS, "hazard": 0.05}
    return model, bc.simulate(model, parameters=values, seed=seed, **design)


def _plain(seed: int) -> tuple[Any, Timing]:
    model, trials = _study(seed)
    world, frame = model.world, trials.to_frame()
    table = jnp.log(world.emission.T)

    def means(gamma: jax.Array, observations: jax.Array) -> jax.Array:
        def step(belief: jax.Array, symbol: jax.Array) -> tuple[jax.Array, jax.Array]:
            belief = jnp.logaddexp(
                jnp.log1p(-gamma) + jax.nn.log_softmax(belief + table[symbol]),
                jnp.log(gamma) + jax.nn.log_softmax(table[symbol]),
            )
            return belief, jnp.exp(belief) @ world.values

        return jax.lax.scan(step, jnp.log(world.prior), observations)[1]

    def program(observations: jax.Array, responses: jax.Array) -> None:
        gamma = numpyro.sample("gamma_group", dist.Uniform(0, 1))
        sigma = numpyro.sample("sigma_group", dist.LogNormal(np.log(0.1), 1.5))
        spreads = [numpyro.sample(name, dist.HalfNormal(1)) for name in GROUP[2:]]
        with numpyro.plate("subjects", SUBJECTS):
            logits = numpyro.sample(
                "logits", dist.Normal(jax.scipy.special.logit(gamma), spreads[0])
            )
            logs = numpyro.sample("logs", dist.Normal(jnp.log(sigma), spreads[1]))
        expected = jax.vmap(means)(jax.nn.sigmoid(logits).repeat(BLOCKS), observations)
        numpyro.sample(
            "said", dist.Normal(expected, jnp.exp(logs).repeat(BLOCKS)[:, None]), obs=responses
        )

    def sample() -> Any:
        options = {"chain_method": "sequential", "progress_bar": False}
        chains = MCMC(
            NUTS(program), num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, **options
        )
        data = (frame[x].to_numpy().reshape(-1, TRIALS) for x in ("observation", "response"))
        chains.run(jax.random.key(seed), *map(jnp.asarray, data))
        return _stacked(chains.get_samples(group_by_chain=True))

    return timed(sample)


def _stacked(draws: Any) -> np.ndarray:
    return np.stack([draws[name] for name in GROUP], axis=-1)


def _ours(seed: int) -> dict[str, tuple[Any, Timing]]:
    """Each method runs twice, so that the second time has no tracing in it either."""
    model, trials = _study(seed)
    options = {"pooling": "partial", "warmup": WARMUP, "draws": DRAWS, "seed": seed}
    options["response"] = bc.GaussianReport()  # Independent errors, as in the plain model.
    found = {}
    for method in ("nuts", "laplace", "svi"):

        def fit(method: Any = method) -> np.ndarray:
            return _stacked(bc.fit(model, trials, method=method, batch_size=8, **options).draws)

        first, (draws, second) = timed(fit)[1], timed(fit)
        found[method] = draws, Timing(second.seconds, first.compile_seconds)
    return found


def measure(seed: int) -> Figures:
    with workers() as pool:
        plain, ours = pool.submit(_plain, seed), pool.submit(_ours, seed)
        runs = ours.result() | {"plain": plain.result()}
    exact, figures = runs["nuts"][0], {}
    for name, (draws, time) in runs.items():
        gaps = abs(draws.mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) / exact.std(axis=(0, 1))
        figures |= {
            f"seconds_{name}": time.seconds,
            f"compile_seconds_{name}": time.compile_seconds,
        }
        if name != "nuts":
            figures |= {
                f"error_of_means_{name}": gaps[:2].max(),
                f"error_of_spreads_{name}": gaps[2:].max(),
            }
        if name in ("nuts", "plain"):
            figures[f"ess_{name}"] = convergence(draws)["ess_bulk"].min()
        else:
            figures[f"time_share_{name}"] = time.seconds / runs["nuts"][1].seconds
    assert figures["error_of_means_plain"] < 0.2, "the two posteriors differ"
    rates = [figures[f"ess_{name}"] / figures[f"seconds_{name}"] for name in ("nuts", "plain")]
    return {"speedup": rates[0] / rates[1]} | figures
