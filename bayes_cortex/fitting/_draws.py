"""How a fit is made, and the draws that it gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Settings(NamedTuple):
    method: str
    chains: int
    warmup: int
    draws: int
    target_accept: float
    steps: int
    batch_size: int | None


class Draws(NamedTuple):
    """The points and the group begin [chains, draws], as do the statistics of NUTS."""

    points: Float[np.ndarray, "chains draws rows size"]
    group: Float[np.ndarray, "chains draws group"] | None
    statistics: dict[str, np.ndarray]
