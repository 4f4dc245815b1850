"""The commands and their flags."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_cortex as bc
from bayes_cortex.cli import _options as flags
from bayes_cortex.cli._options import Fitting, Setup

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
    """Run, fit and compare belief updaters on a CSV of trials. Start with `demo`."""
    context.obj = seed or 0


def _seed(context: typer.Context, seed: int | None) -> int:
    """`--seed` may stand before or after the command's name."""
    return int(context.obj) if seed is None else seed


def _work() -> Any:
    from bayes_cortex.cli import _commands

    return _commands


@app.command()
def fit(
    context: typer.Context,
    file: flags.File,
    task: flags.TaskFlag,
    model: flags.ModelFlag,
    low: flags.Low = Setup.low,
    high: flags.High = Setup.high,
    points: flags.Points = Setup.points,
    validity: flags.Validity = None,
    temperature: flags.Temperature = Setup.temperature,
    method: flags.MethodFlag = flags.Method.MAP,
    pooling: flags.PoolingFlag = flags.Pooling.COMPLETE,
    response: flags.ResponseFlag = None,
    autocorrelated: flags.Autocorrelated = False,
    lapse: flags.Lapse = False,
    warmup: flags.Warmup = Fitting.warmup,
    draws: flags.Draws = Fitting.draws,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    seed: flags.Seed = None,
) -> None:
    """Fit one model to the responses."""
    setup = Setup(task, low, high, points, validity, temperature)
    how = Fitting(
        method, pooling, response, autocorrelated, lapse, warmup, draws, _seed(context, seed)
    )
    _work().fit(file, setup, model, how, json)


@app.command()
def compare(
    context: typer.Context,
    file: flags.File,
    task: flags.TaskFlag,
    out: Annotated[Path, typer.Option(help="The folder for estimates, posteriors and figures.")],
    model: Annotated[
        list[flags.Model] | None,
        typer.Option(
            help="Repeat for each model. Default: all but bcpnn.", rich_help_panel="Model"
        ),
    ] = None,
    low: flags.Low = Setup.low,
    high: flags.High = Setup.high,
    points: flags.Points = Setup.points,
    validity: flags.Validity = None,
    temperature: flags.Temperature = Setup.temperature,
    method: flags.MethodFlag = flags.Method.NUTS,
    pooling: flags.PoolingFlag = None,
    response: flags.ResponseFlag = None,
    autocorrelated: flags.Autocorrelated = False,
    lapse: flags.Lapse = False,
    warmup: flags.Warmup = Fitting.warmup,
    draws: flags.Draws = Fitting.draws,
    score: Annotated[
        flags.Scoring | None, typer.Option(help="Default: loo after nuts, else kfold.")
    ] = None,
    folds: Annotated[int, typer.Option(min=2, help="The folds of kfold.")] = 5,
    seed: flags.Seed = None,
) -> None:
    """Fit several models, and rank them on held-out blocks.

    Pooling is partial by default, or complete if there is one subject.
    """
    setup = Setup(task, low, high, points, validity, temperature)
    how = Fitting(
        method, pooling, response, autocorrelated, lapse, warmup, draws, _seed(context, seed)
    )
    _work().compare(file, setup, model or list(flags.USUAL), how, score, folds, out)


@app.command()
def run(
    file: flags.File,
    model: flags.RunnerFlag,
    out: Annotated[Path, typer.Option(help="The CSV to write.")],
    task: flags.OptionalTask = None,
    low: flags.Low = Setup.low,
    high: flags.High = Setup.high,
    points: flags.Points = Setup.points,
    validity: flags.Validity = None,
    hazard: flags.Hazard = None,
    gamma: flags.Gamma = None,
    threshold: flags.Threshold = None,
    temperature: flags.Temperature = 0.0,
    rate: flags.Rate = None,
    seed: flags.Seed = None,
) -> None:
    """Write each row with a model's belief and surprise.

    Unless they are given, hazard is 0, gamma 0.1, threshold 1 and rate 0.1.

    With --model sequence, FILE has columns timestamp and value, and needs no other flag. Each row
    gets its prediction, surprise and anomaly (0 to 1).
    """
    setup = Setup(task, low, high, points, validity, temperature, hazard, gamma, threshold, rate)
    if model == "sequence":
        _work().run_stream(file, setup, out)
    else:
        _work().run(file, setup, flags.Model(model), out)


@app.command()
def demo(
    context: typer.Context,
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("bayes-cortex-demo"),
    seed: flags.Seed = None,
) -> None:
    """Audit a cortical column. Then simulate a small study, and compare the models on it."""
    from bayes_cortex.cli import _demo

    _demo.demo(out, _seed(context, seed))


def main() -> None:
    """Run the command line. Bad input gives one line on standard error, and exit status 2."""
    try:
        status = app(prog_name="bayes-cortex", standalone_mode=False)
    except typer.Abort:
        status = 130
    except Exception as error:
        if hasattr(error, "format_message"):  # A usage error of the argument parser.
            message = error.format_message()
        elif isinstance(error, bc.InputError):
            message = str(error)
        else:
            raise
        if message:
            print("error:", *message.split(), file=sys.stderr)
        status = 2
    sys.exit(status or 0)
