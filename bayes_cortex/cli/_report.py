"""Print results, and write the files of a comparison."""

import io
import itertools
import json
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.analysis._verdict import Verdict
from bayes_cortex.cli import _warned
from bayes_cortex.cli._terminal import say
from bayes_cortex.data._write import as_csv
from bayes_cortex.fitting._words import prior_text

REPORT = "report.html"
_NO_FONT = (
    "Matplotlib knows no font for some labels, so a PNG shows boxes; the report has them as text. "
    "Install one for their script, such as Noto Sans CJK, and delete Matplotlib's cache folder"
)


def warn(texts: Iterable[str], prefix: str = "") -> None:
    for text in texts:
        _warned.warn(prefix + text)


def _table(frame: pd.DataFrame, number: str) -> str:
    formats = {name: "{:.0f}".format for name in frame if name.startswith("ess_")}
    formats |= {"r_hat": "{:.3f}".format, "pareto_k": "{:.2f}".format}
    text = frame.to_string(index=False, float_format=number.format, formatters=formats, na_rep="")
    return str(text)


def print_task(task: bc.Task) -> None:
    """A binary task takes nothing from the data."""
    if task.name not in (None, "coin", "urn"):
        say(task)


def _priors(fit: bc.Fit) -> dict[str, str]:
    return {} if fit.method == "mle" else {name: prior_text(x) for name, x in fit.priors.items()}


def print_fit(fit: bc.Fit, task: bc.Task) -> None:
    print_task(task)
    table = fit.summary().reset_index()
    if "subject" in table:
        table["subject"] = table["subject"].fillna("")
    say(f"{fit.trials}, fitted by {fit.method} with pooling {fit.pooling}; 95 % intervals")
    say(_table(table.dropna(axis=1, how="all"), "{:.5g}"))
    say(f"log-likelihood {fit.log_likelihood:.2f}")
    if fit.has_evidence:
        say(f"log evidence {fit.log_evidence!r}")
    if fit.reason:
        say(f"The method {fit.method} was chosen because {fit.reason}.")
    if len(fit.contrasts()):
        say(
            "\nContrasts, on the unconstrained scale\n"
            + _table(fit.contrasts().reset_index(), "{:.5g}")
        )
    if (priors := _priors(fit)) and not fit._study.is_binary:
        say("priors: " + "; ".join(f"{name} ~ {text}" for name, text in priors.items()))


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null. Other numbers keep every digit."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return (
        None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value
    )


def print_object(report: Mapping[str, Any]) -> None:
    """Its `warnings` are its own, and all others that the command has raised."""
    warn(report.get("warnings", ()))
    whole = {**report, "warnings": _warned.so_far()}
    say(json.dumps(_plain(whole), allow_nan=False, default=str))


def print_json(fit: bc.Fit, task: bc.Task) -> None:
    report = {
        "parameters": {
            name: fit._labels.nested(name, value) for name, value in fit.parameters.items()
        },
        "log_likelihood": fit.log_likelihood,
        "trials": int(np.sum(fit._study.answered)),
        "summary": fit.summary().reset_index().to_dict("records"),
        "contrasts": fit.contrasts().reset_index().to_dict("records"),
        "task": task.settings,
        "priors": _priors(fit),
        "method": fit.method,
        "warnings": fit.warnings,
    }
    evidence = fit.log_evidence if fit.has_evidence else None
    report["log_evidence"] = None if evidence is None else float(evidence)
    if evidence is not None:
        report["log_evidence_error"] = evidence.error
        report["log_evidence_subjects"] = evidence.subjects.to_dict("index")
    print_object(report)


def print_comparison(
    table: pd.DataFrame, fits: Mapping[str, bc.Fit], selection: bc.Selection | None
) -> None:
    shown = (
        table.drop(columns=["method", "warning", "log_evidence_error"], errors="ignore")
        .dropna(axis=1)
        .reset_index()
    )
    for (method, reason), names in itertools.groupby(
        fits, lambda x: (fits[x].method, fits[x].reason)
    ):
        if reason:
            say(f"{', '.join(names)}: fitted by {method}, because {reason}.")
    say(f"Held-out log-likelihood (elpd) by {table['method'].iloc[0]}, best first\n")
    say(_table(shown, "{:.1f}") + "\n")
    for name in table.index:
        if fits[name].pooling != "none":
            row = fits[name].summary().iloc[0]
            interval = f"95 % interval {row['lower']:.3g} to {row['upper']:.3g}"
            say(f"{name}: {row.name} = {row['estimate']:.3g} ({interval})")
    if len(table) > 1:
        found = Verdict.of(table)
        lead = f"by {found.gap:.1f}, with a standard error of {found.error:.1f}"
        say(f"\n{found.best} leads {found.second} {lead}. {found.sentence}")
    if selection is not None:
        say(f"\nIf people differ in the model that they follow\n\n{selection}")
    for name, fit in fits.items():
        warn(filter(None, [*fit.warnings, table.loc[name, "warning"]]), f"{name}: ")


def _posterior_files(names: Iterable[str]) -> dict[str, str]:
    """A file for each model, though two names may differ only in case or punctuation."""
    files: dict[str, str] = {}
    for name in dict.fromkeys(names):
        stem = re.sub(r"[^\w-]+", "-", name).strip("-")
        while f"{stem}.nc".casefold() in map(str.casefold, files.values()):
            stem += "_"
        files[name] = f"{stem}.nc"
    return files


def files_of(names: Iterable[str], selection: bool = False) -> list[str]:
    files = [REPORT, "comparison.csv", "estimates.csv", *_posterior_files(names).values()]
    files += ["beliefs.png", "parameters.png", "comparison.png"]
    return [*files, "selection.csv", "subjects.csv", "selection.png"] if selection else files


def _netcdf(fit: bc.Fit) -> bytes:
    data, buffer = fit.to_arviz(), io.BytesIO()
    tree = data.to_datatree() if hasattr(data, "to_datatree") else data
    packed = {
        node.path: {name: {"zlib": True} for name, x in node.data_vars.items() if x.ndim}
        for node in tree.subtree
    }
    tree.to_netcdf(buffer, engine="h5netcdf", encoding=packed)
    return buffer.getvalue()


def png(figure: Any) -> bytes:
    with warnings.catch_warnings(record=True, action="always") as caught:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    texts = (_NO_FONT if "Glyph" in str(x.message) else str(x.message) for x in caught)
    for text in dict.fromkeys(texts):
        warnings.warn(text, stacklevel=1)
    return buffer.getvalue()


def comparison_files(
    table: pd.DataFrame, fits: Mapping[str, bc.Fit], selection: bc.Selection | None
) -> dict[str, bytes]:
    """Each file's name and bytes. They are made in memory, as HDF5 can crash on a full disk."""
    from matplotlib.figure import Figure

    estimates = pd.concat({name: fit.summary() for name, fit in fits.items()}, names=["model"])
    files = {file: _netcdf(fits[name]) for name, file in _posterior_files(fits).items()}
    files["comparison.csv"] = as_csv(table.reset_index())
    files["estimates.csv"] = as_csv(estimates.reset_index())

    figure = Figure((9, 3.8), layout="constrained")
    bc.plot.responses(fits, ax=figure.add_subplot())
    files["beliefs.png"] = png(figure)
    figure = Figure((3.4 * len(fits), 3.6), layout="constrained")
    for index, (name, fit) in enumerate(fits.items(), 1):
        bc.plot.parameter(fit, ax=figure.add_subplot(1, len(fits), index)).set_title(name)
    files["parameters.png"] = png(figure)
    figure = Figure((6.4, 3.4), layout="constrained")
    bc.plot.comparison(table, ax=figure.add_subplot())
    files["comparison.png"] = png(figure)
    if selection is not None:
        files["selection.csv"] = as_csv(selection.models.reset_index())
        files["subjects.csv"] = as_csv(selection.subjects.assign(best=selection.best).reset_index())
        figure = Figure((8.5, 3.6), layout="constrained")
        bc.plot.selection(selection, ax=figure.add_subplot())
        files["selection.png"] = png(figure)
    return files
