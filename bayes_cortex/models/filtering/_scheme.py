"""One step of generalized filtering, and what it reports. Online and offline use share it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core._beliefs import Gaussian
from bayes_cortex.core._steps import select
from bayes_cortex.core._types import Flag, Scalar, Tree
from bayes_cortex.models.filtering._energy import Coordinates, Errors, Means, Point
from bayes_cortex.models.filtering._learning import Descent, Linear, Posterior, Prior, posterior

ByLevel = tuple[Float[Array, "*steps channels"], ...]
_LARGEST = 1e30


class DivergenceError(RuntimeError):
    """The numbers left all bounds. `step` says where, and `result` has what came before."""

    def __init__(self, message: str, step: int = 0, result: Tree = None) -> None:
        super().__init__(message)
        self.step, self.result = step, result


class Estimate(NamedTuple):
    u: Means
    descent: Descent
    diverged: Flag


class Report(NamedTuple):
    states: Gaussian
    causes: Gaussian
    parameters: dict[str, Array]
    errors: ByLevel
    flow_errors: ByLevel
    free_energy: Scalar


class Scheme(NamedTuple):
    space: Coordinates
    prior: Prior
    memory: float
    length: float
    linear: Linear | None

    def start(self) -> Estimate:
        return Estimate(self.space.start(), Descent.of(self.prior), jnp.zeros((), bool))

    def evaluate(
        self, now: Estimate, drive: Errors, present: Array | None
    ) -> tuple[Point, Posterior]:
        if self.linear:
            point = self.linear.linearise(now.u)
            return point, self.linear.posterior(self.space, point, drive)
        point = self.space.linearise(now.u, self.prior.named(now.descent.values))
        return point, posterior(
            self.space, self.prior, now.u, now.descent.values, point, drive, present
        )

    def step(
        self, now: Estimate, drive: Errors, present: Array, coming: Array, damping: Scalar
    ) -> tuple[Estimate, Posterior]:
        """Evaluate, and move on by one substep. After a divergence the estimate stands still.

        `present` and `coming` flag the channels that have a sample now, and at the step's end.
        """
        point, found = self.evaluate(now, drive, present)
        if self.linear:
            u = self.linear.advance(self.space, now.u, point, drive)
        else:
            u = self.space.advance(now.u, point, drive, coming, self.length)
        after = Estimate(
            u, now.descent.step(found, self.memory, self.length, damping), now.diverged
        )
        numbers = jnp.concatenate([u, after.descent.values, found.cov.diagonal()])
        sound = ~now.diverged & (abs(numbers) < _LARGEST).all()
        return select(sound, after, now._replace(diverged=jnp.ones((), bool))), found

    def report(self, now: Estimate, found: Posterior) -> Report:
        system, errors = self.space.system, found.weighted_errors
        states, causes = (Gaussian(now.u[at], found.cov[at, at]) for at in self.space.places)
        sizes = [system.channels, *(len(level.causes) for level in system.levels)]
        flows = [len(level.states) for level in system.levels]
        parts = tuple(jnp.split(errors, np.cumsum([*sizes, *flows])[:-1]))
        learned = self.prior.named(now.descent.values)
        report = Report(
            states, causes, learned, parts[: len(sizes)], parts[len(sizes) :], found.free_energy
        )
        return jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), report)  # type: ignore[no-any-return]


def raise_if_diverged(diverged: Bool[Array, "*steps"], result: Tree, learns: bool) -> None:
    flags = np.asarray(diverged)
    if not flags.any():
        return
    *sequence, step = np.argwhere(flags)[0].tolist()
    remedies = ["more substeps", "lower log-precisions, or ones that vary less with the states"]
    if learns:
        remedies.append("tighter priors on what is learned")
    remedies.append("a better first guess")
    if not jax.config.read("jax_enable_x64"):
        remedies.append("float64")
    place = f"step {step}" + "".join(f" of sequence {index}" for index in sequence)
    raise DivergenceError(
        f"the filter diverged at {place}; try {'; or '.join(remedies)}", step, result
    )
