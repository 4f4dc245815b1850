"""Draw from a system."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Key, Numbers, Seed
from bayes_cortex.models.filtering._samples import Samples, checked_samples
from bayes_cortex.models.filtering._scheme import DivergenceError
from bayes_cortex.models.filtering._system import System


class Simulation(NamedTuple):
    data: Float[Array, "steps channels"]
    states: Float[Array, "steps states"]
    causes: Float[Array, "steps causes"]


def simulate(
    system: System, steps: int, *, causes: Numbers = None, substeps: int = 16, seed: Seed = 0
) -> Simulation:
    """Integrate a system under its smooth noise, from the first guess of its states.

    Args:
        system: The generative model.
        steps: The number of samples.
        causes: [steps, causes]: the top level's, exactly, joined by straight lines. By default they
            are drawn from their prior.
        substeps: Runge-Kutta steps for each sample.
        seed: For the noise.
    """
    if not isinstance(system, System):
        raise checks.InputError(f"system must be a System, but is {system!r:.60}")
    steps, substeps = checks.count("steps", steps), checks.count("substeps", substeps)
    given = Samples(np.zeros((steps, 1)), causes)
    causes = checked_samples(given, Steps((steps,)), 1, len(system.levels[-1].causes)).causes
    width = 2 * substeps * float(system.smoothness) / system.interval
    kernel = np.exp(
        -0.5 * (np.arange(-math.ceil(5 * width), math.ceil(5 * width) + 1) / width) ** 2
    )
    kernel /= np.linalg.norm(kernel)
    result: Simulation = _simulate(system, causes, kernel, checks.as_key(seed), steps, substeps)
    if (
        not checks.is_traced(result)
        and not (sound := np.isfinite(np.hstack(result)).all(axis=1)).all()
    ):
        step = int(sound.argmin())
        raise DivergenceError(
            f"the simulation diverged at step {step}; try more substeps", step, result
        )
    return result


@eqx.filter_jit
def _simulate(
    system: System, given: Array | None, kernel: Any, key: Key, steps: int, substeps: int
) -> Simulation:
    (states, causes), channels = system._sizes, system.channels
    top, points = len(system.levels[-1].causes), 2 * substeps * steps + 1
    white = jax.random.normal(key, (channels + causes + states, points + len(kernel) - 1))
    noise = jax.vmap(lambda row: jnp.convolve(row, kernel, "valid", precision="highest"))(white).T
    means = jnp.broadcast_to(jnp.asarray(system.cause_mean, float), (points, top))
    if given is not None:
        times = jnp.arange(points) / (2 * substeps)
        means = jax.vmap(lambda x: jnp.interp(times, jnp.arange(steps, dtype=float), x), 1, 1)(
            given
        )
        noise = noise.at[:, channels + causes - top : channels + causes].set(0)

    def everything(x: Array, point: Array) -> tuple[Array, Array, Array]:
        return system._driven(x, means[point], noise[point], {})

    def substep(x: Array, point: Array) -> tuple[Array, None]:
        slopes = [everything(x, point)[2]]
        for half in (1, 1, 2):
            slopes.append(everything(x + slopes[-1] * (half / (2 * substeps)), point + half)[2])
        return x + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / (6 * substeps), None

    def sample(x: Array, points: Array) -> tuple[Array, Simulation]:
        data, v, _ = everything(x, points[0])
        return jax.lax.scan(substep, x, points)[0], Simulation(data, x, v)

    return jax.lax.scan(
        sample, system._start()[0], 2 * jnp.arange(steps * substeps).reshape(steps, -1)
    )[1]
