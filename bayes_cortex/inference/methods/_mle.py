"""The maximum of the likelihood."""

import dataclasses
from typing import ClassVar

from bayes_cortex.core._types import Key
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._method import Method, Posterior
from bayes_cortex.inference._modes import Density


@dataclasses.dataclass(frozen=True, kw_only=True)
class MLE(Method):
    """A point estimate by L-BFGS, from each of `starts` points."""

    is_point_estimate: ClassVar[bool] = True
    maximises: ClassVar[Density] = "mle"

    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        return Posterior(self, self.mode(target, key, label))
