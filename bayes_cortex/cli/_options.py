"""The flags that commands share. Nothing here imports JAX, so that `--help` is instant."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class Task(StrEnum):
    COIN = "coin"
    URN = "urn"


class Model(StrEnum):
    BAYES = "bayes"
    OVERREACTION = "overreaction"
    SURPRISE_RESET = "surprise-reset"
    DELTA = "delta"
    BCPNN = "bcpnn"


# What `compare` ranks unless it is told otherwise.
USUAL = (Model.BAYES, Model.OVERREACTION, Model.SURPRISE_RESET, Model.DELTA)


# What `run` takes: any of the models, or the sequence memory.
Runner = StrEnum("Runner", {**{model.name: model.value for model in Model}, "SEQUENCE": "sequence"})  # type: ignore[misc]


class Method(StrEnum):
    MLE = "mle"
    MAP = "map"
    NUTS = "nuts"


class Pooling(StrEnum):
    COMPLETE = "complete"
    NONE = "none"
    PARTIAL = "partial"


class Response(StrEnum):
    REPORT = "report"
    CHOICE = "choice"


class Scoring(StrEnum):
    LOO = "loo"
    KFOLD = "kfold"


def _option(panel: str, text: str, *flags: str, **settings: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, **settings)


File = Annotated[
    Path, typer.Argument(help="CSV with columns subject, block, trial, observation, response.")
]
Seed = Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="Seed of all randomness.")]

_TASK = _option("Task", "A coin of unknown bias, or one of two urns.")
TaskFlag = Annotated[Task, _TASK]
OptionalTask = Annotated[Task | None, _TASK]
Low = Annotated[float, _option("Task", "The coin's lowest bias.")]
High = Annotated[float, _option("Task", "The coin's highest bias.")]
Points = Annotated[int, _option("Task", "The number of biases considered.", min=2, max=100_000)]
Validity = Annotated[
    str | None, _option("Task", "P(an urn gives its own symbol): a number, or a column's name.")
]

ModelFlag = Annotated[Model, _option("Model", "The updater.")]
RunnerFlag = Annotated[
    Runner, _option("Model", "The updater, or a memory for a stream of numbers.")
]
Hazard = Annotated[float | None, _option("Model", "Chance per trial that the state is redrawn.")]
Gamma = Annotated[float | None, _option("Model", "The weight of overreaction.")]
Threshold = Annotated[float | None, _option("Model", "The surprise, in nats, that resets.")]
Temperature = Annotated[float, _option("Model", "The softness of the reset's gate, in nats.")]
Rate = Annotated[float | None, _option("Model", "The learning rate of delta or bcpnn.")]

MethodFlag = Annotated[Method, _option("Fit", "Maximum likelihood or posterior, or sampling.")]
PoolingFlag = Annotated[
    Pooling | None, _option("Fit", "Parameters shared, separate, or hierarchical over subjects.")
]
ResponseFlag = Annotated[
    Response | None, _option("Fit", "Default: choice if all responses are 0 or 1, else report.")
]
Autocorrelated = Annotated[bool, _option("Fit", "Fit AR(1) errors in reports.", "--autocorrelated")]
Lapse = Annotated[bool, _option("Fit", "Fit a rate of random choices.", "--lapse")]
Warmup = Annotated[int, _option("Fit", "Warm-up steps per chain.", min=1)]
Draws = Annotated[int, _option("Fit", "Draws per chain.", min=4)]


@dataclass(frozen=True)
class Setup:
    """The task and the values of the models' parameters."""

    task: Task | None
    low: float = 0.0
    high: float = 1.0
    points: int = 40
    validity: str | None = None
    temperature: float = 0.25
    hazard: float | None = None
    gamma: float | None = None
    threshold: float | None = None
    rate: float | None = None


@dataclass(frozen=True)
class Fitting:
    method: Method
    pooling: Pooling | None
    response: Response | None = None
    autocorrelated: bool = False
    lapse: bool = False
    warmup: int = 300
    draws: int = 1000
    seed: int = 0
