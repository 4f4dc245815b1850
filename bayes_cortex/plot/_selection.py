"""The figure of a random-effects model selection."""

import numpy as np
from matplotlib.axes import Axes

from bayes_cortex.analysis._selection import Selection
from bayes_cortex.core._checks import InputError
from bayes_cortex.plot._fonts import in_any_script
from bayes_cortex.plot._style import NAMED_SUBJECTS, axes, colour, legend, literal


@in_any_script
def selection(found: Selection, *, ax: Axes | None = None) -> Axes:
    """Each subject's probability of each model, and beside them the group's frequencies."""
    if not isinstance(found, Selection):
        raise InputError("give the result of bc.select_models")
    models, ax = found.models.sort_values("frequency", ascending=False), axes(ax, 8.5)
    table = found.subjects[models.index]
    table = table.iloc[np.lexsort((-table.max(axis=1), table.to_numpy().argmax(axis=1)))]
    width = max(len(table) / 10, 1)
    places = np.append(np.arange(len(table)), len(table) + width)
    widths, bottom = np.append(np.full(len(table), 0.9), width), np.zeros(len(places))
    for index, (name, row) in enumerate(models.iterrows()):
        heights = np.append(table[name], row["frequency"])
        label = f"{literal(name)}: {row['frequency']:.2f}"
        if found._reliable:
            label += f" ({row['protected']:.2f})"
        ax.bar(places, heights, widths, bottom, color=colour(index), label=label)
        bottom += heights
    names = [*map(literal, table.index), "group"]
    shown = slice(0 if len(table) <= NAMED_SUBJECTS else -1, None)
    ax.set_xticks(places[shown], names[shown], rotation=90 * (len(table) <= NAMED_SUBJECTS))
    ax.set(xlabel="subject", ylabel="probability of each model", ylim=(0, 1))
    legend(ax, outside=True).get_legend().set_title("frequency (protected\nexceedance probability)")  # type: ignore[union-attr]
    return ax
