"""The columns that a task reads."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

KEYS = ("subject", "block", "trial")


class Columns(NamedTuple):
    """The columns of a task's table, besides `subject`, `block` and `trial`.

    Attributes:
        observations: What the person sees, in order. The last one is what is learned about.
        responses: What the person does, in order.
        labels: Those of the columns that hold labels, each with its labels in order, or with None
            for those that the table has, sorted. Models get a label's place, from 0.
        covariates: Numbers that are known before the trial. Each needs a value in every row.
        schedule: Numbers that only simulation needs, such as each option's chance of paying.
        chooses: Whether the responses are actions, which decide what is seen and are learned from.
        holds: What the last observation is. "symbols" share their labels with the responses.
            None accepts any number, and takes 0s and 1s to be binary.
    """

    observations: tuple[str, ...] = ("observation",)
    responses: tuple[str, ...] = ("response",)
    labels: Mapping[str, Sequence[Any] | None] = MappingProxyType({})
    covariates: tuple[str, ...] = ()
    schedule: tuple[str, ...] = ()
    chooses: bool = False
    holds: Literal["binary", "numbers", "symbols"] | None = "numbers"

    @property
    def seen(self) -> str:
        return self.observations[-1]

    @property
    def done(self) -> str:
        return self.responses[0]

    @property
    def measures(self) -> tuple[str, ...]:
        return (*self.observations, *self.responses)

    @property
    def learned(self) -> tuple[str, ...]:
        """The columns that a model learns from."""
        return (*self.responses, *self.observations) if self.chooses else self.observations

    @property
    def may_be_binary(self) -> bool:
        return self.holds in (None, "binary")
