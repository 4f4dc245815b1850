"""What can be asked for by name."""

from typing import Literal

from bayes_cortex.inference._list import METHODS
from bayes_cortex.models._list import MODELS
from bayes_cortex.responses._list import RESPONSES
from bayes_cortex.tasks._list import TASKS


def catalogue(kind: Literal["model", "task", "response", "method"]) -> dict[str, str]:
    """The names of one kind of thing, each with a summary. This does not import JAX."""
    return dict({x.kind: x for x in (MODELS, TASKS, RESPONSES, METHODS)}[kind])
