"""Adaptive importance sampling, which needs no derivative and gives the evidence too."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from bayes_cortex.core._checks import as_generator
from bayes_cortex.core._types import Key
from bayes_cortex.engine._threads import threads
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._diagnostics import Wording, of_information
from bayes_cortex.inference._method import Method, Posterior, Scores, stage
from bayes_cortex.inference._summary import Statistics
from bayes_cortex.inference.importance._diagnostics import ImportanceDiagnostics
from bayes_cortex.inference.importance._refits import refitted
from bayes_cortex.inference.importance._sampler import Run
from bayes_cortex.inference.importance._sampling import USUAL_ROUNDS, sample_posterior
from bayes_cortex.inference.importance._targets import is_wide
from bayes_cortex.inference.importance._weights import WORST_K


@dataclasses.dataclass(frozen=True, kw_only=True)
class Importance(Method):
    """Its draws are reshaped to (`chains`, `draws`). Above 1,000 it takes more points in step."""

    chains: int = 4
    draws: int = 1000

    uses_gradients: ClassVar[bool] = False
    leaves_out: ClassVar[tuple[str, ...]] = ("block", "subject")

    @property
    def count(self) -> int:
        return self.chains * self.draws

    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        with stage(label, "importance sampling", USUAL_ROUNDS) as advance, _run(target, key) as run:
            found = sample_posterior(
                target, (self.chains, self.draws), run._replace(report=advance)
            )
        return Posterior(self, found.mode, found.draws, found.group, found.diagnostics._asdict())

    def warnings(self, target: LogDensity, posterior: Posterior, words: Wording) -> Iterator[str]:
        yield from _weights(posterior).warnings(target.space.size, words)
        why = "has far-apart peaks. Look at the draws, and not only at their mean."
        yield from of_information(target, posterior.mode, words, why)

    def failure(self, posterior: Posterior) -> str:
        weights = _weights(posterior)
        return "Importance sampling failed" if weights.group_failed or weights.failed.any() else ""

    def columns(
        self, posterior: Posterior, draws: Mapping[str, np.ndarray], own: Callable[[str], bool]
    ) -> Statistics:
        """There are no chains, so the columns that compare them are empty."""
        weights, found = _weights(posterior), {}
        for name, values in draws.items():
            health = weights.rows if weights.group is None or own(name) else weights.group[None]
            shape = values.shape[2:]
            size, k = (np.broadcast_to(x.squeeze(), shape[::-1]).T for x in health.T[:2])
            empty = np.full(shape, np.nan)
            found[name] = {"ess_bulk": size, "ess_tail": empty, "r_hat": empty, "pareto_k": k}
        return found

    def block_terms(
        self, target: LogDensity, posterior: Posterior
    ) -> Float[np.ndarray, "chains draws blocks"]:
        return _weights(posterior).terms

    def evidence(self, posterior: Posterior) -> Any:
        return _weights(posterior).evidence, _weights(posterior).subjects

    def row_evidence(
        self, target: LogDensity, posterior: Posterior
    ) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        return _weights(posterior).subjects[:, 0], ~_weights(posterior).failed

    def leave_out(
        self, target: LogDensity, posterior: Posterior, unit: str, key: Key
    ) -> tuple[Scores, str]:
        """By reweighting, and by sampling again where the weights are too uneven."""
        weights, subject = _weights(posterior), np.asarray(target.likelihood.subject)
        owners = np.arange(len(subject)) if unit == "block" else subject
        table = weights.blocks if unit == "block" else weights.subjects
        scores, scored = table[:, 0].copy(), np.unique(owners[target.likelihood.sizes > 0])
        uneven, doubtful = [x for x in scored if not table[x, 2] <= WORST_K], 0
        if unit == "subject" and target.pooling == "partial":
            for each in uneven:
                rest = self.run(target.without(owners == each), key)
                scores[each] = weights.evidence[0] - _weights(rest).evidence[0]
                doubtful += bool(self.failure(rest))
        elif uneven and (unit, target.pooling) != ("subject", "none"):
            held_out = [np.flatnonzero(owners == x) for x in uneven]
            with _run(target, key) as run:
                scores[uneven], doubtful = refitted(target, posterior.mode, weights, held_out, run)
        doubt = (
            f"The scores of {doubtful} of {len(scored)} {unit}s are unreliable, even after a refit."
        )
        return scores[scored], doubt if doubtful else ""


@contextmanager
def _run(target: LogDensity, key: Key) -> Iterator[Run]:
    mesh = target.likelihood.mesh
    with threads(1 if is_wide(mesh) else None) as parallel:
        yield Run(as_generator(key), parallel, mesh)


def _weights(posterior: Posterior) -> ImportanceDiagnostics:
    return ImportanceDiagnostics(**posterior.diagnostics)
