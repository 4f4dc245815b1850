"""What importance sampling finds besides its draws, and when that shows a failure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_cortex.inference._diagnostics import EFFECTIVE_DRAWS, Wording

# Importance sampling serves about this many parameters a subject.
MOST_PARAMETERS = 6
_FEWEST, _NOISIEST = 100, 1.5


class ImportanceDiagnostics(NamedTuple):
    """The evidence, and the health of the weights.

    Attributes:
        evidence: The log marginal likelihood, and its Monte Carlo error.
        rows: The effective size, Pareto k, and whether that k, or a search for modes, shows a
            danger; `group` has the same.
        subjects: Each one's log probability given the others, its error and its Pareto k; `blocks`
            has the same.
        terms: Each block's log-likelihood at each draw.
        noise: The Monte Carlo error in the log-likelihood of a group.
        predicted: The centres, spreads and log weights of each subject's prior given the others.
    """

    evidence: Float[np.ndarray, " 2"]
    rows: Float[np.ndarray, "rows 3"]
    subjects: Float[np.ndarray, "subjects 3"]
    blocks: Float[np.ndarray, "blocks 3"]
    terms: Float[np.ndarray, "chains draws blocks"]
    group: Float[np.ndarray, " 3"] | None = None
    noise: float = 0.0
    predicted: tuple[np.ndarray, ...] | None = None

    @property
    def failed(self) -> np.ndarray:
        """For each row."""
        return np.asarray((self.rows[:, 0] < _FEWEST) | (self.rows[:, 2] > 0))

    @property
    def group_failed(self) -> bool:
        poor = self.group is not None and (self.group[0] < _FEWEST or self.group[2] > 0)
        return bool(poor or self.noise > _NOISIEST)

    def warnings(self, size: int, words: Wording) -> Iterator[str]:
        sizes, failed = self.rows[:, 0], self.failed
        remedy = (
            f"There are {size} parameters, which is many for this method: use nuts, or fix some."
            if size > MOST_PARAMETERS
            else "The posterior may have far-apart modes, or narrow plateaus. Take more draws or "
            "use tighter priors; for a smooth model, use nuts."
        )
        if failed.any():
            yield (
                f"Importance sampling failed{words.whom(failed)} (effective size down to "
                f"{sizes[failed].min():.0f}, Pareto k up to {self.rows[failed, 1].max():.2f}), so "
                f"the intervals and the evidence may be wrong. {remedy}"
            )
        if self.group is not None and self.group_failed:
            yield (
                f"Importance sampling failed for the group (effective size {self.group[0]:.0f}, "
                f"Pareto k {self.group[1]:.2f}, error of its log-likelihood {self.noise:.2f}), "
                f"so the intervals and the evidence may be wrong. {remedy}"
            )
        rough = ~failed & (sizes < EFFECTIVE_DRAWS)
        group = self.group is not None and not self.group_failed and self.group[0] < EFFECTIVE_DRAWS
        if rough.any() or group:
            whom = words.whom(rough) if rough.any() else " for the group"
            yield (
                f"The effective size is below {EFFECTIVE_DRAWS}{whom}, so the intervals are rough. "
                "Take more draws."
            )
