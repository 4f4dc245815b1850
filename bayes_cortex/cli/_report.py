"""Print results, and write the files of a comparison."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

import bayes_cortex as bc
from bayes_cortex.cli._terminal import say
from bayes_cortex.tables._write import write_csv

_CLEAR_ERRORS = 2


def warn(texts: Iterable[str], prefix: str = "") -> None:
    for text in texts:
        say(f"warning: {prefix}{text}", error=True)


def _table(frame: pd.DataFrame, number: str) -> str:
    formats = {name: "{:.0f}".format for name in frame if name.startswith("ess_")}
    formats |= {"r_hat": "{:.3f}".format}
    text = frame.to_string(index=False, float_format=number.format, formatters=formats, na_rep="")
    return str(text)


def print_fit(fit: bc.Fit) -> None:
    table = fit.summary().reset_index()
    if "subject" in table:
        table["subject"] = table["subject"].fillna("")
    say(f"{fit.trials}, fitted by {fit.method} with pooling {fit.pooling}; 95 % intervals")
    say(_table(table, "{:.5g}"))
    say(f"log-likelihood {fit.log_likelihood:.2f}")


def print_json(fit: bc.Fit) -> None:
    report = {
        "parameters": {
            name: fit._labels.nested(name, value) for name, value in fit.parameters.items()
        },
        "log_likelihood": fit.log_likelihood,
        "trials": int(fit.trials.to_frame()["response"].notna().sum()),
        "summary": json.loads(fit.summary().reset_index().to_json(orient="records")),
        "warnings": fit.warnings,
    }
    say(json.dumps(report))


def print_comparison(table: pd.DataFrame, fits: Mapping[str, bc.Fit]) -> None:
    shown = table.drop(columns=["method", "warning"]).dropna(axis=1).reset_index()
    say(f"Held-out log-likelihood (elpd) by {table['method'].iloc[0]}, best first\n")
    say(_table(shown, "{:.1f}") + "\n")
    for name in table.index:
        if fits[name].pooling != "none":
            row = fits[name].summary().iloc[0]
            interval = f"95 % interval {row['lower']:.3g} to {row['upper']:.3g}"
            say(f"{name}: {row.name} = {row['estimate']:.3g} ({interval})")
    if len(table) > 1:
        best, second = table.index[:2]
        gap, error = -table.loc[second, "elpd_diff"], table.loc[second].filter(like="se_diff").max()
        verdict = "predicts better than" if gap > _CLEAR_ERRORS * error else "cannot be told from"
        say(f"\n{best} {verdict} {second}: ahead by {gap:.1f}, standard error {error:.1f}.")
    for name, fit in fits.items():
        warn(filter(None, [*fit.warnings, table.loc[name, "warning"]]), f"{name}: ")


def write_comparison(table: pd.DataFrame, fits: Mapping[str, bc.Fit], folder: Path) -> None:
    from matplotlib.figure import Figure

    write_csv(table.reset_index(), folder / "comparison.csv")
    estimates = pd.concat({name: fit.summary() for name, fit in fits.items()}, names=["model"])
    write_csv(estimates.reset_index(), folder / "estimates.csv")
    for name, fit in fits.items():
        fit.to_arviz().to_netcdf(
            str(folder / (re.sub(r"[^\w-]+", "-", name).strip("-") + ".nc")), engine="h5netcdf"
        )

    figure = Figure((9, 3.8), layout="constrained")
    bc.plot.responses(fits, ax=figure.add_subplot())
    figure.savefig(folder / "beliefs.png", dpi=130)
    figure = Figure((3.4 * len(fits), 3.6), layout="constrained")
    for index, (name, fit) in enumerate(fits.items(), 1):
        bc.plot.parameter(fit, ax=figure.add_subplot(1, len(fits), index)).set_title(name)
    figure.savefig(folder / "parameters.png", dpi=130)
    figure = Figure((6.4, 3.4), layout="constrained")
    bc.plot.comparison(table, ax=figure.add_subplot())
    figure.savefig(folder / "comparison.png", dpi=130)
