"""Laplace's approximation."""

import dataclasses

from bayes_cortex.core._checks import as_generator
from bayes_cortex.core._types import Key
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._method import Method, Posterior
from bayes_cortex.inference._normal import sample


@dataclasses.dataclass(frozen=True, kw_only=True)
class Laplace(Method):
    """So many `draws` from a normal distribution about the mode, on the unconstrained scale."""

    draws: int = 1000

    @property
    def count(self) -> int:
        return self.draws

    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        mode = self.mode(target, key, label)
        return Posterior(self, mode, *sample(target, mode, self.draws, as_generator(key)))
