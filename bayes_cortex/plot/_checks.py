"""Figures of predictive checks, of recovery, and of a comparison by subject."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_cortex.analysis._predictive import Predictive, Statistics
from bayes_cortex.analysis._recover import Recovery
from bayes_cortex.core._checks import InputError, one_of
from bayes_cortex.plot._fonts import in_any_script
from bayes_cortex.plot._style import GREY, NAMED_SUBJECTS, axes, colour, legend, literal


@in_any_script
def predictive(
    check: Predictive,
    statistic: str | None = None,
    *,
    statistics: Statistics | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The first block's responses among the replicates; or one statistic's distribution.

    Numbers get the replicates' 90 % band, and labels a row each, shaded by their share.
    """
    ax = axes(ax)
    if statistic is None:
        return _first_block(check, ax)
    observed, drawn = check.statistics(statistics)
    one_of("statistic", statistic, *drawn)
    values = drawn[statistic].dropna()
    span = None if values.nunique() > 1 else (values.min() - 0.01, values.max() + 0.01)
    ax.hist(values, 25, range=span, color=colour(0), label="replicates")
    if np.isfinite(observed[statistic]):
        ax.axvline(observed[statistic], color="black", label="observed")
    ax.locator_params("x", nbins=5)
    ax.set(xlabel=literal(statistic), ylabel="replicates")
    return legend(ax)


def _first_block(check: Predictive, ax: Axes) -> Axes:
    places = check.trials._table.rows[0][check.trials._table.rows[0] >= 0]
    rows = check.to_frame().iloc[places]
    if (labels := check.trials._table.labels(check.column)) is None:
        band = rows["trial"], rows["lower"], rows["upper"]
        ax.fill_between(*band, color=colour(0), alpha=0.2, linewidth=0, label="90 % of replicates")
        ax.plot(rows["trial"], rows["predicted"], color=colour(0))
    else:
        codes = np.arange(len(labels))
        shares = (check.replicates[:, places] == codes[:, None, None]).mean(axis=1)
        mesh = ax.pcolormesh(rows["trial"], codes, shares, cmap="Blues", vmin=0, vmax=1)
        ax.figure.colorbar(mesh, ax=ax, label="share of replicates")
        ax.set_yticks(codes, list(map(literal, labels)))
    if check.column in rows:
        responses = check.trials._table.values(check.column)[places]
        edge = "white" if labels else "black"
        ax.plot(
            rows["trial"],
            responses,
            "ko",
            markersize=5 if labels else 3,
            mec=edge,
            label="observed",
        )
    ax.set(
        xlabel="trial",
        ylabel=literal(f"{check.column} (dots: observed)" if labels else check.column),
    )
    return ax if labels else legend(ax)


@in_any_script
def recovery(
    found: Recovery,
    parameter: str | None = None,
    *,
    model: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and intervals against the truth, by default for the first parameter."""
    rows = found.to_frame()
    for column, label in (("model", model), ("parameter", parameter)):
        if label is not None:
            one_of(column, label, *rows[column].unique())
        rows = rows[rows[column] == (rows[column].iloc[0] if label is None else label)]
    ax, key = axes(ax, 4.4, 4.2), tuple(rows.iloc[0][["model", "parameter"]])
    covered = (rows["lower"] <= rows["true"]) & (rows["true"] <= rows["upper"])
    for index, (part, label) in enumerate([(rows[covered], "covers"), (rows[~covered], "misses")]):
        ax.vlines(part["true"], part["lower"], part["upper"], color=colour(index), alpha=0.4)
        ax.plot(part["true"], part["estimate"], ".", color=colour(index), label=f"interval {label}")
    ends = [rows["true"].min(), rows["true"].max()]
    ax.plot(ends, ends, color=GREY, linestyle=":")
    title = f"{key[0]}: r = {found.summary().loc[key, 'correlation']:.2f}"
    ax.set(xlabel=literal(f"true {key[1]}"), ylabel="estimate", title=literal(title))
    return legend(ax)


@in_any_script
def confusion(found: Recovery, *, ax: Axes | None = None) -> Axes:
    """The share of each generating model's studies that each fitted model wins."""
    table, ax = found.confusion, axes(ax, 4.8, 4.2)
    ax.imshow(table, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(table.to_numpy()):
        shade = "white" if share > 0.6 else "black"
        ax.text(column, row, f"{share:.2f}", ha="center", va="center", color=shade)
    ax.set_xticks(range(len(table)), list(map(literal, table.columns)), rotation=30, ha="right")
    ax.set_yticks(range(len(table)), list(map(literal, table.index)))
    ax.set(xlabel="best fitting model", ylabel="generating model")
    return ax


@in_any_script
def subjects(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw `bc.compare(fits, by="subject")`: each model against the best overall, by subject."""
    if not isinstance(table, pd.DataFrame) or "best" not in table or table.shape[1] < 3:
        raise InputError('give the result of bc.compare(fits, by="subject") for two fits or more')
    scores, ax = table.iloc[:, :-1], axes(ax)
    gaps = scores.iloc[:, 1:].sub(scores.iloc[:, 0], axis=0).sort_values(scores.columns[1])
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    for index, (name, gap) in enumerate(gaps.items()):
        ax.plot(gap.to_numpy(), "o", color=colour(index), markersize=4, label=literal(name))
    if len(gaps) <= NAMED_SUBJECTS:
        ax.set_xticks(range(len(gaps)), list(map(literal, gaps.index)), rotation=90)
    ax.set(
        xlabel="subject",
        ylabel=literal(f"held-out log-likelihood,\nless that of {scores.columns[0]}"),
    )
    return legend(ax)
