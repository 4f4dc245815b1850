"""The flags that commands share, in groups. Nothing here imports JAX, so `--help` is instant."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, TypedDict, is_typeddict

import typer

import bayes_cortex as bc
from bayes_cortex.cli._wording import FLAGS, flag_of


def option(panel: str, text: str, *flags: str, **settings: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, **settings)


def listed(panel: str, kind: Any, text: str = "", *, own: bool = True) -> Any:
    """A flag that takes a name from the catalogue, or with `own` a user's MODULE:NAME."""
    entries = [f"{name} ({summary})" for name, summary in bc.workflows.catalogue(kind).items()]
    if own:
        entries.append("or your own, as MODULE:NAME or FILE.py:NAME")
    return option(panel, f"{'; '.join(entries)}. {text}".strip(), metavar="NAME")


File = Annotated[
    Path, typer.Argument(help="A table of trials; or a folder, 'pattern' or zip of them.")
]
Models = Annotated[
    list[str] | None, listed("Model", "model", "Repeat for each. Default: the first four.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seed = Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="Seed of all randomness.")]
Devices = Annotated[str | None, typer.Option(help="Split the work over: all, cpu, gpu, tpu or N.")]
Method = Annotated[str, listed("Fit", "method", "Default: auto.", own=False)]
Fix = Annotated[list[str], option("Fit", "Hold this one: NAME, or NAME=VALUE.")]


class Source(TypedDict, total=False):
    """What settles the input's ambiguities."""

    column: Annotated[list[str], option("File", "A column's own name: response=slider.")]
    encoding: Annotated[str, option("File", "Such as cp1251, if it is not Unicode.")]
    sheet: Annotated[str, option("File", "The workbook's sheet.")]
    decimal: Annotated[Literal[".", ","], option("File", "The decimal mark.")]
    one: Annotated[list[str], option("File", "The word or code that means 1.")]
    scale: Annotated[float, option("File", "Divide responses by it, such as 100.")]
    duplicates: Annotated[
        Literal["first", "last", "keep", "merge"],
        option("File", "The rows to use of a repeated trial."),
    ]
    dates: Annotated[
        Literal["day-first", "month-first"], option("File", "How a stream's dates are written.")
    ]
    missing: Annotated[
        list[str], option("File", "A code for a missed response, such as -1; or COLUMN=CODE.")
    ]
    where: Annotated[
        list[str], option("File", "Keep only rows with COLUMN=VALUE, or COLUMN!=VALUE.")
    ]


class Setup(TypedDict, total=False):
    """The study. Every model accepts these flags."""

    task: Annotated[str, listed("Task", "task")]
    low: Annotated[float, option("Task", "The lowest bias (0), or number (the least seen).")]
    high: Annotated[float, option("Task", "The highest bias (1), or number.")]
    points: Annotated[int, option("Task", "The grid's size: 40, or 100 or more for numbers.")]
    validity: Annotated[
        str, option("Task", "P(an urn gives its own symbol): a number, or a column.")
    ]
    noise: Annotated[str, option("Task", "The SD of an observation or outcome, or a column.")]
    prior: Annotated[float, option("Task", "The SD of an arm's mean, before any outcome.")]
    start: Annotated[
        float, option("Task", "Each arm's first value. Default: the outcomes' middle.")
    ]
    min_rt: Annotated[float, option("Task", "Times up to this are missing responses.")]
    rt_where: Annotated[list[str], option("Task", "So are times without COLUMN=VALUE: correct=1.")]
    setting: Annotated[list[str], option("Task", "A setting of your own task: NAME=VALUE.")]


class Variant(TypedDict, total=False):
    """The form of the models."""

    temperature: Annotated[
        float, option("Model", "The softness of a threshold. Default: 0.25; in run, 0.")
    ]
    order: Annotated[int, option("Model", "The symbols of context in counts and bcpnn.")]
    levels: Annotated[int, option("Model", "The levels of hgf: 2 or 3.")]
    per_arm: Annotated[
        bool, option("Model", "An updater for each arm, not of which is better.", "--per-arm")
    ]
    loss_rate: Annotated[
        bool, option("Model", "A second rate, for negative errors.", "--loss-rate")
    ]
    pearce_hall: Annotated[
        bool, option("Model", "A rate that follows recent errors.", "--pearce-hall")
    ]
    set: Annotated[list[str], option("Model", "Any parameter's value or start: hazard=0.05.")]


class Answer(TypedDict, total=False):
    """The response, and its options."""

    response: Annotated[
        list[str], listed("Response", "response", "Repeat to fit two. Default: the task's own.")
    ]
    autocorrelated: Annotated[
        bool, option("Response", "AR(1) errors, which reports have by default; or sticky choices.")
    ]
    gain: Annotated[bool, option("Response", "Reports have a gain and an offset.", "--gain")]
    log_odds: Annotated[bool, option("Response", "Errors are on the log-odds scale.", "--log-odds")]
    student: Annotated[bool, option("Response", "Errors follow Student's t.", "--student")]
    stay: Annotated[bool, option("Response", "The slider may be left where it was.", "--stay")]
    lapse: Annotated[bool, option("Response", "Some choices are random.", "--lapse")]
    bias: Annotated[bool, option("Response", "Some options are preferred.", "--bias")]
    bonus: Annotated[bool, option("Response", "Uncertain arms get a bonus.", "--bonus")]
    read: Annotated[str, option("Response", "The output that slows a time. Default: surprise.")]


class Fitting(TypedDict, total=False):
    method: Method
    pooling: Annotated[
        Literal["complete", "none", "partial"],
        option(
            "Fit", "Default: partial for several subjects, but complete with mle, map or search."
        ),
    ]
    by: Annotated[list[str], option("Fit", "A value for each level: gamma=condition.")]
    formula: Annotated[list[str], option("Fit", "Such as 'gamma ~ age + drug'.")]
    free: Annotated[list[str], option("Fit", "Fit this parameter too.")]
    fix: Fix
    starts: Annotated[int, option("Fit", "Starting points of the optimiser.")]
    warmup: Annotated[int, option("Fit", "Warm-up steps per chain of NUTS.")]
    draws: Annotated[int, option("Fit", "Draws per chain.")]
    devices: Devices


class Scoring(TypedDict, total=False):
    score: Annotated[
        Literal["loo", "kfold"], typer.Option(help="Default: loo after sampling, else kfold.")
    ]
    folds: Annotated[int, typer.Option(help="The folds of kfold. Default: 5.")]
    hold_out: Annotated[
        Literal["block", "subject"], typer.Option(help="What is predicted. Default: block.")
    ]


class Plan(TypedDict, total=False):
    """A study that is yet to be run."""

    subjects: Annotated[int, option("Design", "Simulated from each model. Default: 100.")]
    blocks: Annotated[int, option("Design", "For each subject. Default: 1.")]
    trials: Annotated[int, option("Design", "In each block. Default: 100.")]
    hazard: Annotated[float, option("Design", "Chance per trial of a change. Default: 0.05.")]
    free: Annotated[list[str], option("Fit", "Recover this parameter too.")]
    fix: Fix
    method: Method


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show each argument that is a group as its flags. It gets those of them that were given."""
    own = inspect.signature(command).parameters
    groups = {x: y.annotation.__annotations__ for x, y in own.items() if is_typeddict(y.annotation)}

    @functools.wraps(command)
    def call(**given: Any) -> None:
        for group, names in groups.items():
            given[group] = {x: value for x in names if (value := given.pop(x)) not in (None, [])}
        command(**given)

    shown, by_keyword = [], inspect.Parameter.KEYWORD_ONLY
    for name, parameter in own.items():
        if name not in groups:
            shown.append(parameter.replace(kind=by_keyword))
        for flag, kind in groups.get(name, {}).items():
            shown.append(inspect.Parameter(flag, by_keyword, default=None, annotation=kind))
    call.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    call.__annotations__ = {x.name: x.annotation for x in shown}
    FLAGS.update(flag_of(x.name) for x in shown)
    return call
