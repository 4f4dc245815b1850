"""Figures of audits, and of beliefs over objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Numbers
from bayes_cortex.inference._audit_result import Audit
from bayes_cortex.plot._style import GREY, axes, colour, literal

_MOST_TICKS = 30


def _named(audits: Audit | Mapping[str, Audit]) -> Mapping[str, Audit]:
    named = audits if isinstance(audits, Mapping) else {"": audits}
    if not named or not all(isinstance(each, Audit) for each in named.values()):
        raise checks.InputError("give the result of bc.audit, or a dict of them by name")
    return named


def audit(audits: Audit | Mapping[str, Audit], *, ax: Axes | None = None) -> Axes:
    """The distance from the reference at each step: the mean, and the middle 80 % of sequences."""
    named, ax = _named(audits), axes(ax)
    for index, (name, each) in enumerate(named.items()):
        distances = np.atleast_2d(each.total_variation)
        steps = np.flatnonzero(~np.isnan(distances).all(axis=0))
        distances = distances[:, steps]
        ax.plot(steps, np.nanmean(distances, axis=0), color=colour(index), label=literal(name))
        if len(distances) > 1:
            band = np.nanquantile(distances, [0.1, 0.9], axis=0)
            ax.fill_between(steps, *band, color=colour(index), alpha=0.15, linewidth=0)
    ax.set(xlabel="step", ylabel="total variation from the reference")
    ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if any(named):
        ax.legend(frameon=False)
    return ax


def calibration(audits: Audit | Mapping[str, Audit], *, ax: Axes | None = None) -> Axes:
    """How often a belief was right, against how sure it was. Larger dots hold more steps."""
    named, ax = _named(audits), axes(ax, 4.2, 4.0)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle=":")
    for index, (name, each) in enumerate(named.items()):
        table = each.calibration()
        ax.plot(table["stated"], table["observed"], color=colour(index), label=literal(name))
        sizes = 8 + 70 * table["steps"] / table["steps"].max()
        ax.scatter(table["stated"], table["observed"], sizes, color=colour(index))
    ax.set(xlabel="stated probability", ylabel="share right", aspect="equal")
    if any(named):
        ax.legend(frameon=False)
    return ax


def beliefs(
    belief: Any,
    *,
    labels: Sequence[Any] | None = None,
    truth: Numbers = None,
    ax: Axes | None = None,
) -> Axes:
    """One sequence's beliefs as shades, a row for each state. Dots mark the `truth`.

    `belief` is a trace, a categorical belief, or probabilities [steps, states].
    """
    belief = getattr(belief, "belief", belief)
    probs = np.asarray(checks.floats("belief", getattr(belief, "probs", belief), 2))
    ax = axes(ax)
    image = ax.imshow(
        probs.T, cmap="Blues", vmin=0, aspect="auto", origin="lower", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="belief", pad=0.02)
    if truth is not None:
        ax.plot(np.asarray(truth), ".", color=colour(1), label="truth")
    ax.set(xlabel="step", ylabel="state")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    if labels is not None:
        checks.require_shape("labels", np.empty(len(labels)), probs.shape[1:], "one for each state")
        rows = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
        ax.set_yticks(rows, [literal(labels[row]) for row in rows])
    return ax
