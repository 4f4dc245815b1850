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

from bayes_cortex.cli._wording import FLAGS, flag_of
from bayes_cortex.core._listing import Listing
from bayes_cortex.inference._list import METHODS
from bayes_cortex.responses._list import RESPONSES
from bayes_cortex.tasks._list import TASKS


class Pooling(StrEnum):
    COMPLETE = "complete"
    NONE = "none"
    PARTIAL = "partial"


def option(panel: str, text: str, *flags: str, **settings: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, **settings)


def listed(panel: str, listing: Listing, text: str = "", *, own: bool = False) -> Any:
    """A flag that takes a name from a list, or with `own` a user's MODULE:NAME."""
    names = list(listing)

    def parse(name: str) -> str:
        parts = name.split("+") if listing is RESPONSES else [name]
        if not set(parts) <= set(names) and not (own and ":" in name):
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
        Path, typer.Argument(help="A table of trials; or a folder, 'pattern' or zip of them.")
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
        Literal["first", "last", "keep", "merge"] | None,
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


def switch(panel: str, text: str, flag: str) -> Any:
    return option(panel, text, f"--{flag}")


@dataclass(frozen=True)
class Setup:
    """The study. Every model accepts these flags."""

    task: Annotated[str | None, listed("Task", TASKS)] = None
    low: Annotated[
        float | None, option("Task", "The lowest bias (0), or number (the least seen).")
    ] = None
    high: Annotated[float | None, option("Task", "The highest bias (1), or number.")] = None
    points: Annotated[
        int | None, option("Task", "The grid's size: 40, or 100 or more for numbers.", min=2)
    ] = None
    validity: Annotated[
        str | None, option("Task", "P(an urn gives its own symbol): a number, or a column.")
    ] = None
    noise: Annotated[
        str | None, option("Task", "The SD of an observation or outcome, or a column.")
    ] = None
    prior: Annotated[
        float | None, option("Task", "The SD of an arm's mean, before any outcome.")
    ] = None
    start: Annotated[
        float | None, option("Task", "Each arm's first value. Default: the outcomes' middle.")
    ] = None
    min_rt: Annotated[float | None, option("Task", "Times up to this are missing responses.")] = (
        None
    )
    rt_where: Annotated[
        list[str] | None, option("Task", "So are times without COLUMN=VALUE: correct=1.")
    ] = None


@dataclass(frozen=True)
class Variant:
    """The form of the models."""

    temperature: Annotated[
        float | None, option("Model", "The softness of a threshold. Default: 0.25; in run, 0.")
    ] = None
    order: Annotated[
        int | None, option("Model", "The symbols of context in counts and bcpnn.", min=0)
    ] = None
    levels: Annotated[int | None, option("Model", "The levels of hgf.", min=2, max=3)] = None
    per_arm: Annotated[
        bool, switch("Model", "An updater for each arm, not of which is better.", "per-arm")
    ] = False
    loss_rate: Annotated[
        bool, switch("Model", "A second rate, for negative errors.", "loss-rate")
    ] = False
    pearce_hall: Annotated[
        bool, switch("Model", "A rate that follows recent errors.", "pearce-hall")
    ] = False
    set: Annotated[
        list[str] | None,
        option("Model", "Any parameter's value or start: hazard=0.05."),
    ] = None


@dataclass(frozen=True)
class Answer:
    """The response, and its options."""

    response: Annotated[
        list[str] | None,
        listed("Response", RESPONSES, "Repeat to fit two. Default: the task's own.", own=True),
    ] = None
    autocorrelated: Annotated[
        bool | None,
        option(
            "Response",
            "AR(1) errors, which reports have by default; or sticky choices.",
            "--autocorrelated/--no-autocorrelated",
        ),
    ] = None
    gain: Annotated[bool, switch("Response", "Reports have a gain and an offset.", "gain")] = False
    log_odds: Annotated[
        bool, switch("Response", "Errors are on the log-odds scale.", "log-odds")
    ] = False
    student: Annotated[bool, switch("Response", "Errors follow Student's t.", "student")] = False
    stay: Annotated[bool, switch("Response", "The slider may be left where it was.", "stay")] = (
        False
    )
    lapse: Annotated[bool, switch("Response", "Some choices are random.", "lapse")] = False
    bias: Annotated[bool, switch("Response", "Some options are preferred.", "bias")] = False
    bonus: Annotated[bool, switch("Response", "Uncertain arms get a bonus.", "bonus")] = False
    read: Annotated[
        str | None, option("Response", "The output that slows a time. Default: surprise.")
    ] = None


@dataclass(frozen=True)
class Fitting:
    method: Annotated[str | None, listed("Fit", METHODS, "Default: auto.")] = None
    pooling: Annotated[
        Pooling | None,
        option(
            "Fit", "Default: partial for several subjects, but complete with mle, map or search."
        ),
    ] = None
    by: Annotated[list[str] | None, option("Fit", "A value for each level: gamma=condition.")] = (
        None
    )
    formula: Annotated[list[str] | None, option("Fit", "Such as 'gamma ~ age + drug'.")] = None
    free: Annotated[list[str] | None, option("Fit", "Fit this parameter too.")] = None
    fix: Annotated[list[str] | None, option("Fit", "Hold this one: NAME, or NAME=VALUE.")] = None
    starts: Annotated[int | None, option("Fit", "Starting points of the optimiser.", min=1)] = None
    warmup: Annotated[int | None, option("Fit", "Warm-up steps per chain of NUTS.", min=1)] = None
    draws: Annotated[int | None, option("Fit", "Draws per chain.", min=4)] = None
    devices: Devices = None
    seed: Seed = None


@dataclass(frozen=True)
class Plan:
    """A study that is yet to be run."""

    subjects: Annotated[int, option("Design", "Simulated from each model.", min=2)] = 100
    blocks: Annotated[int, option("Design", "For each subject.", min=1)] = 1
    trials: Annotated[int, option("Design", "In each block.", min=1)] = 100
    hazard: Annotated[
        float | None, option("Design", "Chance per trial of a change. Default: 0.05.")
    ] = None
    size: Annotated[
        int | None, option("Design", "The number of symbols or arms. Default: 2.", min=2)
    ] = None
    free: Annotated[list[str] | None, option("Fit", "Recover this parameter too.")] = None
    fix: Annotated[list[str] | None, option("Fit", "Hold this one: NAME, or NAME=VALUE.")] = None
    method: Annotated[str | None, listed("Fit", METHODS, "Default: auto.")] = None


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
    FLAGS.update(flag_of(x.name) for x in shown)
    call.__annotations__ = {x.name: x.annotation for x in shown}
    return call
