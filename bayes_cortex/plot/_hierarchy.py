"""Figures of HTM hierarchies."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayes_cortex.core._checks import InputError
from bayes_cortex.models.hierarchy._microcircuit import Microcircuit
from bayes_cortex.plot._style import axes

_GAP = 0.6


def microcircuit(circuit: Microcircuit, step: int = -1, *, ax: Axes | None = None) -> Axes:
    """Draw one step of a node's activity, with cortical layers down and columns across.

    Cells that stand for a chain, and not for a column, are spread over the whole width.
    """
    if not -len(circuit.belief) <= step < len(circuit.belief):
        raise InputError(f"step is {step}, but there are {len(circuit.belief)} steps")
    bands = {
        "L1  feedback, by chain": circuit.feedback,
        "L2/3  output, by chain": circuit.output,
        "L2/3  sequence cells": circuit.sequence,
        "L2/3  with feedback": circuit.sequence_with_feedback,
        "L4  coincidence": circuit.coincidence,
        "L5  belief": circuit.belief,
        "L5  timed belief": circuit.timed_belief,
    } | {f"L6  to child {i}, by its chain": each for i, each in enumerate(circuit.to_children)}
    ax, columns = axes(ax, width=7.5, height=5), circuit.belief.shape[1]
    top, middles = 0.0, []
    for activity in bands.values():
        cells = np.atleast_2d(activity[step])
        height = min(len(cells), 3)
        extent = (-0.5, columns - 0.5, top + height, top)
        image = ax.imshow(
            cells, "cividis", vmin=0, vmax=1, extent=extent, aspect="auto", interpolation="nearest"
        )
        middles.append(top + height / 2)
        top += height + _GAP
    ax.set_yticks(middles, list(bands))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(
        ylim=(top - _GAP, 0),
        xlabel="Column (coincidence). A row by chain has one part for each chain",
        ylabel="Layer and population",
    )
    ax.figure.colorbar(image, ax=ax, label="Share of the population's activity")
    return ax
