"""The commands and their flags."""

import gc
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_cortex as bc
from bayes_cortex.cli import _options as flags
from bayes_cortex.cli._flags import arguments, shown
from bayes_cortex.cli._options import grouped, listed, option
from bayes_cortex.cli._terminal import say
from bayes_cortex.cli._wording import in_flags, spelled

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
    context.obj = seed


def _seed(context: typer.Context, seed: int | None) -> dict[str, Any]:
    """`--seed` may stand before or after the command's name."""
    return arguments(seed=context.obj if seed is None else seed)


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


def _begin(context: typer.Context) -> Any:
    """Return the module that prints results. JAX is imported only once there is work for it."""
    gc.set_threshold(200_000, 20, 100)  # Importing and tracing make many objects, but few cycles.
    from bayes_cortex.cli import _machine, _report, _warned

    _machine.keep_compilations()
    context.with_resource(_warned.gathering())
    context.with_resource(_tidy_ending())
    return _report


def _say_where(out: Path) -> None:
    say(f"\nEstimates, posteriors and figures are in {out}\nThe report is {out / 'report.html'}")


def _line(command: str, file: object, *groups: Any) -> str:
    words = ["bayes-cortex", command, shlex.quote(str(file)), *map(spelled, groups)]
    return " ".join(filter(None, words))


@app.command()
@grouped
def inspect(
    context: typer.Context, file: flags.File, source: flags.Source, setup: flags.Setup
) -> None:
    """Show how a study would be read, and the command to run next. Nothing is fitted."""
    _begin(context)
    found = bc.workflows.inspect(file, **arguments(source, setup))
    suggested = dict(found.options)
    task = {"task": suggested.pop("task", None)}
    say(in_flags(found.text))
    say(f"\nNext:\n  {_line(found.workflow, file, source, task, setup, suggested)}")


@app.command()
@grouped
def fit(
    context: typer.Context,
    file: flags.File,
    source: flags.Source,
    model: Annotated[str, listed("Model", "model")],
    setup: flags.Setup,
    variant: flags.Variant,
    answer: flags.Answer,
    fitting: flags.Fitting,
    seed: flags.Seed = None,
    json: flags.Json = False,
    save: Annotated[Path | None, typer.Option(help="Save the fit, for bc.load or --load.")] = None,
) -> None:
    """Fit one model to the responses."""
    report = _begin(context)
    options = arguments(variant, answer, fitting, _seed(context, seed), model=model, save=save)
    task = bc.workflows.read_task(
        file, **arguments(source, setup), response=options.get("response")
    )
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):  # They follow the table.
        bc.workflows.fit(task, **options, show=partial(report.print_fit, task, json))


@app.command()
@grouped
def compare(
    context: typer.Context,
    file: flags.File,
    source: flags.Source,
    out: Annotated[Path, typer.Option(help="The folder for the report, tables and posteriors.")],
    setup: flags.Setup,
    variant: flags.Variant,
    answer: flags.Answer,
    fitting: flags.Fitting,
    scoring: flags.Scoring,
    model: flags.Models = None,
    seed: flags.Seed = None,
) -> None:
    """Fit several models, rank them on held-out blocks, and write report.html.

    If it is cut off, the same command goes on from the fit that it had reached.
    """
    report, seeded, shareable = _begin(context), _seed(context, seed), bc.workflows.shareable
    from bayes_cortex.cli._warned import so_far

    options = arguments(variant, answer, fitting, scoring, seeded, models=model, out=out)
    task = bc.workflows.read_task(
        file, **arguments(source, setup), response=options.get("response")
    )
    given: dict[str, Any] = {**source, **setup, "model": model, **variant, **answer, **fitting}
    for name in given.keys() & {"task", "model", "response"}:
        names = [given[name]] if isinstance(given[name], str) else given[name] or []
        given[name] = list(map(shown, names))
    command = _line("compare", shareable(file), given, seeded, scoring, {"out": shareable(out)})
    bc.workflows.compare(
        task, **options, show=report.show, command=command, notes=so_far(), wording=in_flags
    )
    _say_where(out)


@app.command()
@grouped
def run(
    context: typer.Context,
    file: flags.File,
    source: flags.Source,
    out: Annotated[Path, typer.Option(help="The CSV to write.")],
    setup: flags.Setup,
    variant: flags.Variant,
    answer: flags.Answer,
    model: Annotated[str | None, listed("Model", "model")] = None,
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
    report = _begin(context)
    options = arguments(source, setup, variant, answer, _seed(context, seed), model=model)
    options |= arguments(out=out, load=load, checkpoint=checkpoint, devices=devices)
    say(f"Wrote {bc.workflows.run(file, **options, show=report.show)} rows to {out}")


@app.command()
@grouped
def audit(
    context: typer.Context,
    file: flags.File,
    source: flags.Source,
    setup: flags.Setup,
    hazard: Annotated[
        float | None,
        option("Task", "Chance per trial of a change. Default: 0 for an urn, else estimated."),
    ] = None,
    json: flags.Json = False,
    seed: flags.Seed = None,
) -> None:
    """Say how Bayesian people's reports are, for the group and for each subject."""
    report = _begin(context)
    task = bc.workflows.read_task(file, **arguments(source, setup))
    found = bc.audit(task, **arguments(_seed(context, seed), hazard=hazard))
    report.print_audit(found, task, hazard, json)


@app.command()
@grouped
def recover(
    context: typer.Context,
    setup: flags.Setup,
    variant: flags.Variant,
    answer: flags.Answer,
    plan: flags.Plan,
    source: flags.Source,
    model: flags.Models = None,
    size: Annotated[
        int | None, option("Design", "The number of symbols or arms. Default: 2.")
    ] = None,
    design: Annotated[
        Path | None, option("Design", "A table of trials, all of which each subject repeats.")
    ] = None,
    json: flags.Json = False,
    out: Annotated[Path | None, typer.Option(help="A folder for the tables and figures.")] = None,
    seed: flags.Seed = None,
) -> None:
    """Plan a study: simulate it, and see if its parameters and models can be told apart.

    Each simulated subject has parameters drawn from the priors.
    """
    report = _begin(context)
    options = arguments(variant, answer, plan, _seed(context, seed), models=model, out=out)
    reading = arguments(source, setup, size=size)
    task = bc.workflows.read_task(design, **reading, response=options.get("response"))
    found = bc.workflows.recover(task, **options)
    used = {
        x.name: options.get(x.name, x.default) for x in signature(bc.recover).parameters.values()
    }
    each = "{blocks} x {trials} trials and hazard {hazard:g}".format(**used)
    if task.has_trials:
        each = f"the design's {len(task.trials)} trials"
    report.print_recovery(
        found, task, f"{used['studies']} subjects for each model, with {each}", json
    )


@app.command()
def demo(
    context: typer.Context,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write. Default: bayes-cortex-demo.")
    ] = None,
    seed: flags.Seed = None,
) -> None:
    """Audit a cortical column. Then simulate a small study, and compare the models on it."""
    report = _begin(context)
    _say_where(bc.workflows.demo(**arguments(_seed(context, seed), out=out), show=report.show))


@app.command()
def devices() -> None:
    """Show the devices that JAX found."""
    from bayes_cortex.cli._machine import print_devices

    print_devices()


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
