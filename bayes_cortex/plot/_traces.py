"""Figures of one run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._types import Numbers
from bayes_cortex.plot._fonts import in_any_script
from bayes_cortex.plot._style import axes, colour, legend, literal, named

_MOST_TICKS = 30


def _over_steps(ax: Axes, ylabel: str) -> Axes:
    ax.set(xlabel="step", ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _series(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 1:
        raise checks.InputError(
            f"{name} has shape {array.shape}, but needs [steps]; from a batch, take traces[i]"
        )
    return array


@in_any_script
def trajectory(traces: Any, *, truth: Numbers = None, ax: Axes | None = None) -> Axes:
    """The belief's mean at each step, for one trace or a dict of them by name."""
    ax = axes(ax)
    for index, (name, trace) in enumerate(named(traces).items()):
        mean = getattr(trace, "belief", trace).mean
        if mean is None:
            raise checks.InputError("this belief has no mean; draw it with bc.plot.beliefs")
        mean = mean[:, 0] if mean.shape[1:] == (1,) and _is_gaussian(trace) else mean
        ax.plot(_series("the mean", mean), color=colour(index), label=literal(name))
    if truth is not None:
        ax.plot(_series("truth", truth), "k:", drawstyle="steps-mid", label="truth")
    return legend(_over_steps(ax, "mean of the belief"))


def _is_gaussian(trace: Any) -> bool:
    return isinstance(getattr(trace, "belief", trace), Gaussian)


@in_any_script
def surprise(traces: Any, *, window: int = 1, ax: Axes | None = None) -> Axes:
    """Surprise, as a mean over the last `window` steps. A triangle marks an infinite one."""
    ax, kernel = axes(ax), np.ones(checks.count("window", window))
    for index, (name, trace) in enumerate(named(traces).items()):
        values = _series("surprise", trace.surprise)
        finite = np.isfinite(values)
        sums, counts = (
            np.convolve(x, kernel)[: len(values)] for x in (np.where(finite, values, 0), finite)
        )
        ax.plot(
            sums / np.where(counts > 0, counts, np.nan), color=colour(index), label=literal(name)
        )
        steps, top = np.flatnonzero(~finite), ax.get_xaxis_transform()
        ax.plot(steps, np.full(len(steps), 0.97), "^", color=colour(index), transform=top)
    return legend(_over_steps(ax, "surprise (nats)"))


@in_any_script
def states(
    belief: Any,
    *,
    values: Numbers = None,
    truth: Numbers = None,
    labels: Sequence[Any] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each state's mean with its credible band. Dotted lines are the `truth`.

    `belief` is a trace or its belief. A categorical one needs its states' `values`.
    """
    checks.require("level", level, 0 < level < 1, "must lie strictly between 0 and 1")
    belief, tails = getattr(belief, "belief", belief), np.array([1 - level, 1 + level]) / 2
    if isinstance(belief, Gaussian) and belief.mean.ndim == 2:
        mean, sd = np.asarray(belief.mean), np.sqrt(np.diagonal(belief.cov, axis1=1, axis2=2))
        lower, upper = (mean + ndtri(tail) * sd for tail in tails)
    elif isinstance(belief, Categorical) and belief.probs.ndim == 2 and values is not None:
        values, probs = np.asarray(checks.numeric("values", values)), np.asarray(belief.probs)
        checks.require_shape("values", values, probs.shape[1:], "one for each state")
        below, mean = probs[:, np.argsort(values)].cumsum(axis=1), (probs @ values)[:, None]
        lower, upper = (np.sort(values)[(below[:, :-1] < tail).sum(axis=1), None] for tail in tails)
    else:
        raise checks.InputError(
            "give one sequence's Gaussian belief, or a categorical one and values="
        )
    labels = (
        [f"state {i}" if mean.shape[1] > 1 else "" for i in range(mean.shape[1])]
        if labels is None
        else labels
    )
    checks.require_shape("labels", np.empty(len(labels)), mean.shape[1:], "one for each state")
    ax, steps = axes(ax), np.arange(len(mean))
    for i, label in enumerate(labels):
        ax.plot(mean[:, i], color=colour(i), label=literal(label))
        ax.fill_between(steps, lower[:, i], upper[:, i], color=colour(i), alpha=0.2, linewidth=0)
    if truth is not None:
        ax.plot(np.asarray(truth), "k:", linewidth=1.2)[0].set_label("truth")
    return legend(_over_steps(ax, f"state ({100 * level:g} % band)"))


@in_any_script
def raster(cells: Numbers | Mapping[str, Numbers], *, ax: Axes | None = None) -> Axes:
    """A mark for each active cell at each step. A dict by name gets a colour for each entry.

    `cells` is flags [steps, ...], or whole numbers [steps, any] that list cells and are padded with
    -1.
    """
    ax = axes(ax)
    for index, (name, given) in enumerate(named(cells).items()):
        array = np.asarray(checks.numeric("cells", given))
        if array.ndim < 2:
            raise checks.InputError(f"cells has shape {array.shape}, but needs [steps, cells]")
        array, listed = array.reshape(len(array), -1), array.dtype.kind == "i"
        steps, places = np.nonzero(array >= 0 if listed else array > 0.5)
        rows, size = array[steps, places] if listed else places, max(14 - 9 * index, 2)
        ax.scatter(steps, rows, size, colour(index), marker="s", linewidths=0, label=literal(name))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return legend(_over_steps(ax, "cell"), outside=True)


@in_any_script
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
