"""What a method is given besides the problem, and what it gives back."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from bayes_cortex.core._types import Key
from bayes_cortex.engine._progress import progress
from bayes_cortex.fitting._draws import Draws, Settings
from bayes_cortex.fitting._modes import Mode, Target, find_mode
from bayes_cortex.fitting._problem import Problem


class Found(NamedTuple):
    """`choice` is the method that another one chose, and why."""

    mode: Mode
    draws: Draws | None = None
    choice: tuple[str, str] | None = None


class Job(NamedTuple):
    """`label` heads the progress bar, which None hides."""

    settings: Settings
    starts: Float[np.ndarray, "starts rows size"]
    key: Key
    mesh: Mesh | None = None
    label: str | None = None

    def progress(self, stage: str, total: int) -> AbstractContextManager[Callable[[int], None]]:
        return progress(f"{self.label}: {stage}", total, self.label is not None)

    def maximise(self, problem: Problem, target: Target) -> Mode:
        with self.progress("optimising", len(self.starts)) as advance:
            mode = find_mode(problem.on(self.mesh), target, self.starts, advance)
        problem.require_finite(mode.points)
        return mode
