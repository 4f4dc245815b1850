"""The commands and their flags."""

import dataclasses
import gc
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import bayes_cortex as bc
from bayes_cortex.cli import _options as flags
from bayes_cortex.cli._options import (
    Answer,
    Fitting,
    Plan,
    Setup,
    Source,
    Variant,
    grouped,
    listed,
    option,
)
from bayes_cortex.cli._terminal import say
from bayes_cortex.cli._wording import in_flags
from bayes_cortex.models._list import MODELS, USUAL

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bayes-cortex {bc.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    seed: flags.Seed = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    """Run, fit and compare belief updaters on a study. Start with `demo`, or `inspect` yours."""
    context.obj = seed or 0


def _seed(context: typer.Context, seed: int | None) -> int:
    """`--seed` may stand before or after the command's name."""
    return int(context.obj) if seed is None else seed


@contextmanager
def _tidy_ending() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind the stack as Ctrl-C does, so that scratch files are removed."""
    in_charge = threading.current_thread() is threading.main_thread()
    numbers = [
        x
        for x in signal.Signals
        if in_charge and x.name in ("SIGTERM", "SIGHUP") and signal.getsignal(x) is signal.SIG_DFL
    ]
    for number in numbers:
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _work(context: typer.Context, module: str) -> Any:
    """JAX is imported only once there is work for it."""
    gc.set_threshold(200_000, 20, 100)  # Importing and tracing make many objects, but few cycles.
    import_module("bayes_cortex.cli._machine").keep_compilations()
    context.with_resource(import_module("bayes_cortex.cli._warned").gathering())
    context.with_resource(_tidy_ending())
    return import_module(f"bayes_cortex.cli._{module}")


@app.command()
@grouped
def inspect(context: typer.Context, source: Source, setup: Setup) -> None:
    """Show how a study would be read, and the command to run next. Nothing is fitted."""
    _work(context, "inspecting").inspect(source, setup)


@app.command()
@grouped
def fit(
    context: typer.Context,
    source: Source,
    model: Annotated[str, listed("Model", MODELS, own=True)],
    setup: Setup,
    variant: Variant,
    answer: Answer,
    how: Fitting,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    save: Annotated[Path | None, typer.Option(help="Save the fit, for bc.load or --load.")] = None,
) -> None:
    """Fit one model to the responses."""
    how = dataclasses.replace(how, seed=_seed(context, how.seed))
    _work(context, "fitting").fit(source, setup, model, variant, answer, how, json, save)


@app.command()
@grouped
def compare(
    context: typer.Context,
    source: Source,
    out: Annotated[Path, typer.Option(help="The folder for the report, tables and posteriors.")],
    setup: Setup,
    variant: Variant,
    answer: Answer,
    how: Fitting,
    model: Annotated[
        list[str] | None,
        listed("Model", MODELS, "Repeat for each. Default: the first four.", own=True),
    ] = None,
    score: Annotated[
        Literal["loo", "kfold"] | None,
        typer.Option(help="Default: loo after sampling, else kfold."),
    ] = None,
    folds: Annotated[
        int | None, typer.Option(min=2, help="The folds of kfold. Default: 5.")
    ] = None,
    hold_out: Annotated[
        Literal["block", "subject"], typer.Option(help="What is predicted.")
    ] = "block",
) -> None:
    """Fit several models, rank them on held-out blocks, and write report.html.

    If it is cut off, the same command goes on from the fit that it had reached.
    """
    how = dataclasses.replace(how, seed=_seed(context, how.seed))
    _work(context, "fitting").compare(
        source, setup, model or list(USUAL), variant, answer, how, score, folds, out, hold_out
    )


@app.command()
@grouped
def run(
    context: typer.Context,
    source: Source,
    out: Annotated[Path, typer.Option(help="The CSV to write.")],
    setup: Setup,
    variant: Variant,
    answer: Answer,
    model: Annotated[
        str | None,
        listed("Model", MODELS, own=True),
    ] = None,
    load: Annotated[Path | None, option("Model", "A saved model, fit, or (model, state).")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep progress here, and resume from it.")
    ] = None,
    devices: flags.Devices = None,
    seed: flags.Seed = None,
) -> None:
    """Write each row, or each step of an .npy or .npz batch, with a model's belief and surprise.

    --set NAME=VALUE gives a parameter its value. --response adds each trial's predicted response.

    With --model sequence and no --task, FILE is a stream with columns timestamp and value. Each
    row gets its prediction, surprise and anomaly (0 to 1). --low and --high may give its range.
    """
    where = out, checkpoint, devices, _seed(context, seed)
    _work(context, "running").run(source, setup, variant, model, answer, load, *where)


@app.command()
@grouped
def audit(
    context: typer.Context,
    source: Source,
    setup: Setup,
    hazard: Annotated[
        float | None,
        option("Task", "Chance per trial of a change. Default: 0 for an urn, else estimated."),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    seed: flags.Seed = None,
) -> None:
    """Say how Bayesian people's reports are, for the group and for each subject."""
    _work(context, "auditing").audit(source, setup, hazard, json, _seed(context, seed))


@app.command()
@grouped
def recover(
    context: typer.Context,
    setup: Setup,
    variant: Variant,
    answer: Answer,
    plan: Plan,
    model: Annotated[
        list[str] | None,
        listed("Model", MODELS, "Repeat for each. Default: the first four.", own=True),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[Path | None, typer.Option(help="A folder for the tables and figures.")] = None,
    seed: flags.Seed = None,
) -> None:
    """Plan a study: simulate it, and see if its parameters and models can be told apart.

    Each simulated subject has parameters drawn from the priors.
    """
    _work(context, "recovering").recover(
        setup, model or list(USUAL), variant, answer, plan, json, out, _seed(context, seed)
    )


@app.command()
def demo(
    context: typer.Context,
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("bayes-cortex-demo"),
    seed: flags.Seed = None,
) -> None:
    """Audit a cortical column. Then simulate a small study, and compare the models on it."""
    _work(context, "demo").demo(out, _seed(context, seed))


@app.command()
def devices(context: typer.Context) -> None:
    """Show the devices that JAX found."""
    _work(context, "machine").print_devices()


def main() -> None:
    """Run the command line. Bad input gives one line on standard error, and exit status 2."""
    try:
        status = app(prog_name="bayes-cortex", standalone_mode=False)
    except typer.Abort:
        status = 130
    except Exception as error:
        if hasattr(error, "format_message"):  # A usage error of the argument parser.
            message = error.format_message()
            if "extra argument" in message:
                message += "; for several files, give their folder, or a pattern in quotes"
        elif isinstance(error, bc.InputError | bc.filtering.DivergenceError):
            message = in_flags(str(error))
        else:
            raise
        if message:
            say(" ".join(["error:", *message.split()]), error=True)
        status = 2
    sys.exit(status or 0)
