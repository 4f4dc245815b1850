"""Figures of fits and of their comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_cortex.analysis._verdict import MEASURED
from bayes_cortex.core._checks import InputError, one_of
from bayes_cortex.fitting._result import Fit
from bayes_cortex.models.adapters._adapter import name_of
from bayes_cortex.plot._fonts import in_any_script
from bayes_cortex.plot._style import GREY, NAMED_SUBJECTS, axes, colour, literal


@in_any_script
def responses(
    fits: Fit | Mapping[str, Fit], *, subject: Any = None, block: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw each fit's predictions over the responses of one block, by default the first."""
    fits = {name_of(fits.model): fits} if isinstance(fits, Fit) else fits
    if not fits:
        raise InputError("fits is empty")
    tables = {name: _one_block(fit, subject, block) for name, fit in fits.items()}
    rows = next(iter(tables.values()))
    ax = axes(ax, width=8)
    fit = next(iter(fits.values()))
    column, ylabel = fit._study.columns[0], "response and model's prediction"
    if (labels := fit.trials._table.labels(column)) is None:
        schema = fit.trials._task.columns
        if column == schema.done and schema.seen not in schema.labels:
            ax.plot(rows["trial"], rows[schema.seen], "|", color="0.65", label=literal(schema.seen))
        ax.plot(
            rows["trial"], rows[column], "o", color="black", markersize=3, label=literal(column)
        )
    elif len(labels) == 2:
        chosen = fit.trials._table.values(column)[rows.index]
        ax.plot(rows["trial"], chosen, "o", color="black", markersize=3, label=literal(column))
        ylabel = literal(f"chance of {labels[1]}")
    else:
        tables = {
            name: x.assign(predicted=chances(fits[name])[x.index]) for name, x in tables.items()
        }
        ax.axhline(1 / len(labels), color=GREY, linestyle=":", label="guessing")
        ax.set_ylim(0, 1.02)
        ylabel = f"chance of the real {column}"
    for index, (name, table) in enumerate(tables.items()):
        ax.plot(table["trial"], table["predicted"], color=colour(index), label=literal(name))
    title = f"Subject {rows['subject'].iloc[0]}, block {rows['block'].iloc[0]}"
    ax.set(xlabel="trial", ylabel=ylabel, title=literal(title))
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def chances(fit: Fit) -> np.ndarray:
    """The probability of each row's first response, whatever came with it."""
    study, column = fit._study, fit._study.columns[0]
    found = np.where(study.script.trial.has(column), np.exp(fit._at_estimate[0][column]), np.nan)
    return np.asarray(found[fit.trials._table.places])


def _one_block(fit: Fit, subject: Any, block: Any) -> pd.DataFrame:
    table = fit._predictions().reset_index(drop=True)
    for column, label in (("subject", subject), ("block", block)):
        labels = table[column].astype(str)
        if label is not None:
            one_of(column, str(label), *labels.unique())
        table = table[labels == (labels.iloc[0] if label is None else str(label))]
    return table.sort_values("trial")


@in_any_script
def parameter(fit: Fit, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one parameter, by default the first, with 95 % intervals for subjects and group."""
    table = fit.summary()
    name = name or str(table.index[0]).replace("_group", "")
    one_of("name", name, *table.index.unique())
    rows = table.loc[[name]].sort_values("estimate")
    ax = axes(ax)
    places = np.arange(len(rows))
    ax.vlines(places, rows["lower"], rows["upper"], color=colour(0))
    ax.plot(places, rows["estimate"], "o", color=colour(0), markersize=4)
    stem, bracket, entry = name.partition("[")
    group_name = f"{name}_group" if ":" in name else f"{stem}_group{bracket}{entry}"
    if group_name in table.index:
        group = table.loc[group_name]
        ax.axhspan(group["lower"], group["upper"], color=colour(1), alpha=0.15, linewidth=0)
        ax.axhline(group["estimate"], color=colour(1), label="group")
        ax.legend(frameon=False, loc="upper left")
    if "subject" not in rows or rows["subject"].isna().all():
        ax.set_xticks([0], ["all"])
    elif len(rows) <= NAMED_SUBJECTS:
        ax.set_xticks(places, [literal(label) for label in rows["subject"]], rotation=90)
    ax.set(xlabel="subject, in order of estimate", ylabel=literal(f"{name} (95 % interval)"))
    return ax


@in_any_script
def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the result of `bc.compare`: each model's shortfall, with its margin and verdict."""
    ax = axes(ax, height=1.6 + 0.45 * len(table))
    places = -np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    # A margin means nothing for a score that is unreliable, or that rests on too few units.
    margins = table["margin"].where(table["verdict"].isin(MEASURED))
    ends = (table["elpd_diff"] + sign * margins for sign in (-1, 1))
    ax.hlines(places, *ends, color=colour(0), linewidth=3, label="95 % margin of error")
    ax.plot(table["elpd_diff"], places, "o", color="black")
    ax.set_yticks(places, [f"{literal(name)}\n({x})" for name, x in table["verdict"].items()])
    ax.set(xlabel="held-out log-likelihood, relative to the best", ylabel="model")
    ax.margins(y=0.15)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
