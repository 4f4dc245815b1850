"""Importance sampling where it is sound, and NUTS elsewhere."""

import dataclasses
from typing import ClassVar

import numpy as np

from bayes_cortex.core._checks import InputError
from bayes_cortex.core._types import Key
from bayes_cortex.inference._density import LogDensity, ZeroLikelihoodError
from bayes_cortex.inference._method import Posterior
from bayes_cortex.inference.importance._diagnostics import MOST_PARAMETERS, ImportanceDiagnostics
from bayes_cortex.inference.methods._importance import Importance
from bayes_cortex.inference.methods._nuts import NUTS

# The share of subjects whose sampling may fail, with a warning, before all are left to NUTS.
_FEW = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(NUTS):
    """`Importance` for up to six parameters a subject, if its weights are sound; or else `NUTS`."""

    uses_gradients: ClassVar[bool] = False
    leaves_out: ClassVar[tuple[str, ...]] = Importance.leaves_out

    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        importance, found = Importance(chains=self.chains, draws=self.draws), None
        reason = f"a subject has {target.space.size} parameters"
        if target.space.size <= MOST_PARAMETERS:
            try:
                found = importance.run(target, key, label)
            except ZeroLikelihoodError:
                raise
            except InputError:
                reason = "a prior is improper"
        if found is not None:
            weights = ImportanceDiagnostics(**found.diagnostics)
            if not weights.group_failed and weights.failed.mean() <= _FEW:
                whom = " for nearly all subjects" if weights.failed.any() else ""
                return dataclasses.replace(found, reason=f"its weights are sound{whom}")
            reason = "importance sampling failed"
        smooth = dataclasses.replace(target, smooth=True)
        if _is_differentiable(smooth):
            found = NUTS(**dataclasses.asdict(self)).run(smooth, key, label)
        else:
            found = found or importance.run(target, key, label)
            reason = f"the model has no gradient for NUTS, though {reason}"
        return dataclasses.replace(found, reason=reason)


def _is_differentiable(target: LogDensity) -> bool:
    """Whether no parameter moves the likelihood by jumps alone."""
    value, gradients = target.neg_log_likelihood(target.start)
    for axis in np.eye(target.space.size)[~np.any(gradients, axis=0)]:
        others = [target.neg_log_likelihood(target.start + x * axis) for x in (-1, 1)]
        if any((x != value).any() and not np.any(gradient @ axis) for x, gradient in others):
            return False
    return True
