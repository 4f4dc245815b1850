"""The flags that commands share, in groups. Nothing here imports JAX, so `--help` is instant."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from bayes_cortex.core._listing import Listing
from bayes_cortex.fitting.methods import METHODS
from bayes_cortex.study._list import RESPONSES, TASKS


class Pooling(StrEnum):
    COMPLETE = "complete"
    NONE = "none"
    PARTIAL = "partial"


def option(panel: str, text: str, *flags: str, **settings: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, **settings)


def listed(panel: str, listing: Listing, text: str = "", *more: str, own: bool = False) -> Any:
    """A flag that takes a name from a list, one of `more`, or with `own` a user's MODULE:NAME."""
    names = [*listing, *more]

    def parse(name: str) -> str:
        if name not in names and not (own and ":" in name):
            raise typer.BadParameter(
                f"{name!r} is not one of {', '.join(names)}{', or MODULE:NAME' * own}."
            )
        return name

    entries = [f"{name} ({summary})" for name, summary in listing.items()]
    entries += ["or your own, as MODULE:NAME or FILE.py:NAME"] * own
    return option(panel, f"{'; '.join(entries)}. {text}".strip(), parser=parse, metavar="NAME")


Seed = Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="Seed of all randomness.")]
Devices = Annotated[str | None, typer.Option(help="Split the work over: all, cpu, gpu, tpu or N.")]


@dataclass(frozen=True)
class Source:
    """The input, and what settles its ambiguities."""

    file: Annotated[
        Path, typer.Argument(help="CSV or .xlsx: subject, block, trial, observation, response.")
    ]
    column: Annotated[list[str] | None, option("File", "A column's own name: response=slider.")] = (
        None
    )
    encoding: Annotated[str | None, option("File", "Such as cp1251, if it is not Unicode.")] = None
    sheet: Annotated[str | None, option("File", "The workbook's sheet.")] = None
    decimal: Annotated[Literal[".", ","] | None, option("File", "The decimal mark.")] = None
    one: Annotated[list[str] | None, option("File", "The word or code that means 1.")] = None
    scale: Annotated[float | None, option("File", "Divide responses by it, such as 100.")] = None
    duplicates: Annotated[
        Literal["first", "last", "keep"] | None,
        option("File", "The rows to use of a repeated trial."),
    ] = None
    dates: Annotated[
        Literal["day-first", "month-first"] | None,
        option("File", "How a stream's dates are written."),
    ] = None
    missing: Annotated[
        list[str] | None,
        option("File", "A code for a missed response, such as -1; or COLUMN=CODE."),
    ] = None
    where: Annotated[
        list[str] | None, option("File", "Keep only rows with COLUMN=VALUE, or COLUMN!=VALUE.")
    ] = None


@dataclass(frozen=True)
class Setup:
    task: Annotated[str | None, listed("Task", TASKS)] = None
    low: Annotated[float, option("Task", "The coin's lowest bias.")] = 0.0
    high: Annotated[float, option("Task", "The coin's highest bias.")] = 1.0
    points: Annotated[int, option("Task", "The number of biases considered.", min=2)] = 40
    validity: Annotated[
        str | None, option("Task", "P(an urn gives its own symbol): a number, or a column.")
    ] = None
    temperature: Annotated[
        float | None, option("Model", "The reset's softness in nats: 0.25 to fit, else 0.")
    ] = None


@dataclass(frozen=True)
class Values:
    hazard: Annotated[
        float | None, option("Model", "Chance per trial that the state is redrawn.")
    ] = None
    gamma: Annotated[float | None, option("Model", "The weight of overreaction.")] = None
    threshold: Annotated[float | None, option("Model", "The surprise, in nats, that resets.")] = (
        None
    )
    rate: Annotated[float | None, option("Model", "The learning rate of delta or bcpnn.")] = None


@dataclass(frozen=True)
class Fitting:
    method: Annotated[
        str | None, listed("Fit", METHODS, "Default: map to fit, and nuts to compare.")
    ] = None
    pooling: Annotated[
        Pooling | None, option("Fit", "Default: complete to fit, and partial to compare.")
    ] = None
    response: Annotated[
        str | None, listed("Fit", RESPONSES, "Default: choice if all are 0 or 1.", own=True)
    ] = None
    autocorrelated: Annotated[
        bool, option("Fit", "Fit AR(1) errors in reports, or sticky choices.", "--autocorrelated")
    ] = False
    lapse: Annotated[bool, option("Fit", "Fit a rate of random choices.", "--lapse")] = False
    by: Annotated[list[str] | None, option("Fit", "A value for each level: gamma=condition.")] = (
        None
    )
    starts: Annotated[int, option("Fit", "Starting points of the optimiser.", min=1)] = 4
    warmup: Annotated[int, option("Fit", "Warm-up steps per chain.", min=1)] = 300
    draws: Annotated[int, option("Fit", "Draws per chain.", min=4)] = 1000
    devices: Devices = None
    seed: Seed = None


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show each argument that is a dataclass as the flags of its fields."""
    own = inspect.signature(command).parameters
    groups: Any = {
        name: x.annotation for name, x in own.items() if dataclasses.is_dataclass(x.annotation)
    }
    flags = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def call(**given: Any) -> None:
        made = {name: groups[name](*map(given.pop, names)) for name, names in flags.items()}
        command(**given, **made)

    shown = [x for name in own for x in (flags[name].values() if name in flags else [own[name]])]
    call.__signature__ = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in shown])  # type: ignore[attr-defined]
    call.__annotations__ = {x.name: x.annotation for x in shown}
    return call
