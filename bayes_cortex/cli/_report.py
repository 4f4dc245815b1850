"""Print results, as text or as JSON."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.cli import _warned
from bayes_cortex.cli._terminal import say

_AUDITED = ["prior_weight", "evidence_weight", "implied_gamma"]


def show(result: Any) -> None:
    """What a workflow has found so far. A task of 0s and 1s takes nothing from the data."""
    if isinstance(result, bc.workflows.Comparison):
        _print_comparison(result)
    elif not isinstance(result, bc.Task) or not result.columns.may_be_binary:
        say(result)


def _table(frame: pd.DataFrame, number: str) -> str:
    formats = {name: "{:.0f}".format for name in frame if name.startswith("ess_")}
    formats |= {"r_hat": "{:.3f}".format, "pareto_k": "{:.2f}".format}
    text = frame.to_string(index=False, float_format=number.format, formatters=formats, na_rep="")
    return str(text)


def print_fit(task: bc.Task, as_json: bool, fit: bc.Fit) -> None:
    found = fit.to_dict()
    if as_json:
        print_object(found | {"task": task.settings})
        return
    show(task)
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
    seen = fit.trials.to_frame()[task.columns.seen].dropna()
    if found["priors"] and not (task.columns.may_be_binary and seen.isin((0, 1)).all()):
        say("priors: " + "; ".join(f"{name} ~ {text}" for name, text in found["priors"].items()))
    for text in fit.warnings:
        _warned.warn(text)


def print_audit(found: bc.Audit, task: bc.Task, hazard: float | None, as_json: bool) -> None:
    figures, subjects, origin = found.summary(), found.by_subject(), ""
    if "hazard" in figures.index:
        hazard, origin = figures.loc["hazard", "estimate"], ", from the observations"
    elif hazard is None:
        hazard = task.ideal_hazard()
    if not as_json:
        show(task)
        say(f"Against exact Bayes with hazard {hazard:.3g}{origin}.\n{found}\n")
        say(subjects.to_string(float_format="{:.3f}".format, na_rep=""))
        return
    figures = figures.reindex(list(dict.fromkeys([*_AUDITED, *figures.index])))
    ends = {"estimate": "", "lower": "_lower", "upper": "_upper"}
    report = {name + ends[x]: figures.loc[name, x] for name in _AUDITED for x in ends}
    report |= {"level": found.level, "hazard": hazard, "task": task.settings}
    report |= {"left_out": found.left_out, "treated": found.treated, "sentence": found.sentence}
    summary = figures.reset_index().to_dict("records")
    print_object(report | {"summary": summary, "subjects": subjects.to_dict("index")})


def print_recovery(found: bc.Recovery, task: bc.Task, design: str, as_json: bool) -> None:
    if as_json:
        summary = found.summary().reset_index().to_dict("records")
        confusion = found.confusion.to_dict("index")
        print_object({"summary": summary, "confusion": confusion, "level": found.level})
    else:
        say(f"{task}\n{design}; {100 * found.level:g} % intervals\n\n{found}")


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
    for text in report.get("warnings", ()):
        _warned.warn(text)
    whole = {**report, "warnings": _warned.so_far()}
    say(json.dumps(_plain(whole), allow_nan=False, default=str))


def _print_comparison(comparison: bc.workflows.Comparison) -> None:
    fits, table, selection = comparison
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
        found = comparison.verdict
        lead = f"by {found.gap:.1f}, with a standard error of {found.error:.1f}"
        say(f"\n{found.best} leads {found.second} {lead}. {found.sentence}")
    if selection is not None:
        say(f"\nIf people differ in the model that they follow\n\n{selection}")
