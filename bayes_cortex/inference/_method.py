"""The contract of a method, and what it returns."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Key
from bayes_cortex.engine._progress import progress
from bayes_cortex.inference import _diagnostics, _summary
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._diagnostics import Wording
from bayes_cortex.inference._list import METHODS
from bayes_cortex.inference._modes import Density, Mode, find_mode
from bayes_cortex.inference._normal import log_evidence
from bayes_cortex.inference._starts import scatter

Scores = Float[np.ndarray, " units"]


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """What a method finds, on the unconstrained scale.

    Attributes:
        method: The one that was used.
        mode: A maximum, or the draws' mean, with the curvature there.
        draws: None for a point estimate.
        group: The draws of the group, under partial pooling.
        diagnostics: Plain arrays and numbers, which only the method reads.
        reason: Why another method chose this one, if it did.
    """

    method: "Method"
    mode: Mode
    draws: Float[np.ndarray, "chains draws rows size"] | None = None
    group: Float[np.ndarray, "chains draws group"] | None = None
    diagnostics: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    reason: str = ""

    @property
    def points(self) -> Float[np.ndarray, "chains draws rows size"]:
        """A point estimate counts as one draw of one chain."""
        return self.mode.points[None, None] if self.draws is None else self.draws

    def named(self, target: LogDensity) -> dict[str, Float[np.ndarray, "chains draws ..."]]:
        """The draws of each parameter on its own scale, and of its `_group` and `_spread`."""
        group = self.group
        if self.draws is None and self.mode.group is not None:
            group = self.mode.group.points[None]
        return _summary.named(target, self.points, group)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """A way to fit. Its fields are its options. A subclass defines `run`.

    The other methods interpret a posterior, and by default they take it to be a mode.

    Attributes:
        starts: How many starting points an optimiser tries. With 1 it finds the nearest maximum.
        maximises: Which density its `mode` is of.
        leaves_out: What `leave_out` can hold out without a new fit: "block", "subject" or neither.
    """

    starts: int = 4

    is_point_estimate: ClassVar[bool] = False
    uses_gradients: ClassVar[bool] = True
    maximises: ClassVar[Density] = "unconstrained"
    leaves_out: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        """Whole numbers among the options are counts."""
        for field in dataclasses.fields(self):
            if field.type is int:
                least = 4 if field.name == "draws" else 1
                number = checks.count(field.name, getattr(self, field.name), least)
                object.__setattr__(self, field.name, number)

    @abc.abstractmethod
    def run(self, target: LogDensity, key: Key, label: str | None = None) -> Posterior:
        """Fit. With a `label`, progress is shown under it."""

    @property
    def name(self) -> str:
        return METHODS.name_of(type(self)) or type(self).__name__

    @property
    def count(self) -> int:
        """How many draws it holds in memory."""
        return 1

    def mode(self, target: LogDensity, key: Key, label: str | None = None) -> Mode:
        """The maximum of the density that it `maximises`."""
        starts = scatter(target.space, target.start, self.starts, checks.as_generator(key))
        with stage(label, "optimising", len(starts)) as advance:
            mode = find_mode(target, self.maximises, starts, advance)
        target.require_finite(mode.points)
        return mode

    def normal(self, target: LogDensity, posterior: Posterior) -> Mode:
        """The posterior's mode on the unconstrained scale, which is never at an edge."""
        if self.maximises == "unconstrained":
            return posterior.mode
        return find_mode(target, "unconstrained", np.stack([target.start, posterior.mode.points]))

    def warnings(self, target: LogDensity, posterior: Posterior, words: Wording) -> Iterator[str]:
        """Each reason not to trust the posterior, as a sentence."""
        yield from _diagnostics.of_mode(posterior.mode, words)
        yield from _diagnostics.of_information(target, posterior.mode, words)

    def failure(self, posterior: Posterior) -> str:
        """Why nothing can be concluded from the posterior, or "" if the method did its work."""
        mode = posterior.mode
        has_converged = mode.converged.all() and (mode.group or mode).converged.all()
        return "" if has_converged else "The optimiser did not converge"

    def columns(
        self, posterior: Posterior, draws: Mapping[str, np.ndarray], own: Callable[[str], bool]
    ) -> _summary.Statistics:
        """What it adds to the summary of each quantity. `own` says which have a row a subject."""
        return {}

    def sample_stats(self, posterior: Posterior) -> dict[str, Float[np.ndarray, "chains draws"]]:
        """For ArviZ."""
        return {}

    def block_terms(
        self, target: LogDensity, posterior: Posterior
    ) -> Float[np.ndarray, "chains draws blocks"]:
        """Each block's log-likelihood at each draw."""
        return target.terms_at(posterior.points)

    def evidence(
        self, posterior: Posterior
    ) -> tuple[Float[np.ndarray, " 2"], Float[np.ndarray, "subjects 3"]] | None:
        """The log marginal likelihood and its error; and each subject's, with its Pareto k."""
        return None

    def row_evidence(
        self, target: LogDensity, posterior: Posterior
    ) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        """Without pooling, each subject's log marginal likelihood, and whether its fit is sound."""
        return log_evidence(target, self.normal(target, posterior)), posterior.mode.converged

    def leave_out(
        self, target: LogDensity, posterior: Posterior, unit: str, key: Key
    ) -> tuple[Scores, str]:
        """The log predictive density of each unit that has data, given the others; and a doubt."""
        raise NotImplementedError


def stage(
    label: str | None, name: str, total: int
) -> AbstractContextManager[Callable[[int], None]]:
    return progress(f"{label}: {name}", total, label is not None)
