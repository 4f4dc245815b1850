"""How a fit is made, and the draws that it gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Importance sampling serves about this many parameters a subject.
MOST_PARAMETERS = 6
_FEWEST, _NOISIEST = 100, 1.5


class Settings(NamedTuple):
    method: str
    chains: int
    warmup: int
    draws: int
    target_accept: float
    steps: int
    batch_size: int | None


class Weighing(NamedTuple):
    """What importance sampling finds besides its draws.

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


class Draws(NamedTuple):
    """The points and the group begin [chains, draws], as do the statistics of NUTS."""

    points: Float[np.ndarray, "chains draws rows size"]
    group: Float[np.ndarray, "chains draws group"] | None
    statistics: dict[str, np.ndarray]
    weighing: Weighing | None = None
