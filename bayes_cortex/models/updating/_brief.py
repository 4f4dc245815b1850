"""What a model is told of a task when it is built by name."""

from typing import NamedTuple

from bayes_cortex.core._checks import InputError
from bayes_cortex.models.updating._world import World


class Brief(NamedTuple):
    """Every model gets the same, and uses what it needs.

    Attributes:
        model: The model's own name, for messages.
        temperature: The softness of a hard threshold.
    """

    world: World | None = None
    model: str = ""
    temperature: float = 0.0

    def known_world(self) -> World:
        if self.world is None:
            raise InputError(f"--model {self.model} needs --task coin or --task urn")
        return self.world
