"""The graph that a cloned model has learned."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.optimize import minimize
from scipy.sparse.csgraph import shortest_path

from bayes_cortex.core import _checks as checks
from bayes_cortex.models.sequence._cloned import Cloned
from bayes_cortex.plot._fonts import in_any_script
from bayes_cortex.plot._style import GREY, axes, colour, literal

_MOST_STATES = 400


@in_any_script
def clones(
    model: Cloned, *, least: float = 0.05, labels: list[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Each clone that is in use as a dot in its symbol's colour, with arrows for its transitions.

    Args:
        model: A `Cloned` model. With actions, each transition has its likeliest action's
            probability.
        least: Less probable transitions are left out, and so are clones that get less than this
            share of a typical clone's visits.
        labels: A name for each symbol.
    """
    if not isinstance(model, Cloned):
        raise checks.InputError("give a Cloned model; for an OnlineCloned, model.learned(state)")
    checks.require("least", least, 0 < least <= 1, "must lie in (0, 1]")
    names = list(map(literal, range(model.symbols) if labels is None else labels))
    checks.require(
        "the number of labels", len(names), len(names) == model.symbols, "needs one a symbol"
    )
    visits = model._visits()
    used = np.flatnonzero(visits >= least * (visits**2).sum())
    checks.at_most("the number of clones in use", len(used), _MOST_STATES, "what a figure can show")
    moves = np.asarray(model.transition).reshape(-1, len(visits), len(visits)).max(axis=0)
    moves = np.where(moves >= least, moves, 0)[np.ix_(used, used)]
    places, ax = _layout(moves > 0), axes(ax, 6.4, 5.4)
    size = float(np.clip(9000 / len(used), 40, 400))
    for start, end in np.argwhere(moves * (1 - np.eye(len(used)))):
        gap, width = size**0.5 / 2 + 1, 0.3 + 1.2 * moves[start, end]
        style = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.12", "color": GREY}
        style |= {"shrinkA": gap, "shrinkB": gap, "linewidth": width, "mutation_scale": 8}  # type: ignore[dict-item]
        ax.annotate("", tuple(places[end]), tuple(places[start]), arrowprops=style)
    symbols, loops = (used // model.clones).tolist(), np.diag(moves) > 0
    rims = ["black" if loop else "none" for loop in loops]
    xs, ys = places.T
    ax.scatter(xs, ys, size, list(map(colour, symbols)), edgecolors=rims, linewidths=1.5)
    for x, y, symbol in zip(xs, ys, symbols, strict=True):
        ax.text(x, y, names[symbol], color="white", ha="center", va="center", size=size**0.5 / 1.7)
    ax.set_title(
        "A ringed clone can follow itself" if loops.any() else "", size="small", color=GREY
    )
    ax.set_aspect("equal")
    ax.margins(0.08)
    ax.set_axis_off()
    return ax


def _layout(linked: np.ndarray) -> Float[np.ndarray, "states 2"]:
    """Places whose distances are near those in the graph (Kamada and Kawai 1989)."""
    count, lengths = len(linked), shortest_path(linked, directed=False, unweighted=True)
    lengths = np.where(np.isfinite(lengths), lengths, lengths[np.isfinite(lengths)].max() + 1)
    weights = (1 - np.eye(count)) / np.maximum(lengths, 1) ** 2
    centre = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centre @ lengths**2 @ centre / 2)
    start = np.pad(vectors * np.sqrt(abs(values)), [(0, 0), (2, 0)])[:, -2:][:, ::-1]
    start = start + np.random.default_rng(0).normal(0, 0.05, start.shape)

    def stress(flat: np.ndarray) -> tuple[float, np.ndarray]:
        gaps = flat.reshape(-1, 1, 2) - flat.reshape(-1, 2)
        apart = np.linalg.norm(gaps, axis=2) + np.eye(count)
        errors = weights * (apart - lengths)
        slopes = 4 * ((errors / apart)[..., None] * gaps).sum(axis=1)
        return (errors * (apart - lengths)).sum(), slopes.ravel()

    return np.asarray(minimize(stress, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(-1, 2))
