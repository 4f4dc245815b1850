"""The wiring of a column, laid out for arithmetic on words of bits."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, UInt16, UInt32

from bayes_cortex.models.column._settings import Sizes
from bayes_cortex.models.column._wiring import WORD, Wiring
from bayes_cortex.models.parts._words import Codes


class Tables(NamedTuple):
    """Output cell k is bit k // output_words of word k % output_words.

    Attributes:
        location: The points' location codes.
        output: The objects' codes.
        sensory: Each point's cell in each mini-column, or 0.
        feedback: The output cells that each sensory cell connects to.
    """

    location: Codes
    output: Codes
    sensory: UInt16[Array, "columns minicolumns words points"]
    feedback: UInt32[Array, "columns minicolumns cells output_words"]


def row_layout(side: int) -> tuple[int, int]:
    """Split a row of a module into equal words: their number, and the bits used of each."""
    bits = max(width for width in range(1, 33) if side % width == 0)
    return side // bits, bits


def run_length(size: int) -> int:
    """A row that is to be reduced is read in at most 32 runs of this length."""
    return min(max(16, -(-size // 512) * 16), size)


def in_runs(array: Any) -> Any:
    """Pad the last axis to whole runs."""
    spare = -array.shape[-1] % run_length(array.shape[-1])
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, spare)])


def tabulate(wiring: Wiring, sizes: Sizes) -> Tables:
    codes, sensory, outputs, feedforward = map(np.asarray, wiring[2:])
    columns, points, modules = codes.shape
    column, point, _ = np.indices((columns, points, 1), sparse=True)

    per_row, bits = row_layout(sizes.side)
    cells = (column * modules + np.arange(modules)) * sizes.side**2 + codes
    location = Codes.of(cells // bits, cells % bits, columns * modules * sizes.side * per_row)

    width = -(-sizes.output_cells // 32)
    output = Codes.of(column * width + outputs % width, outputs // width, columns * width)

    masks = np.zeros((*feedforward.shape[:3], points), np.uint16)
    minicolumn, cell = np.divmod(sensory, sizes.cells)
    masks[column, minicolumn, cell // WORD, point] = 1 << cell % WORD

    feedback = np.zeros((columns, sizes.minicolumns, feedforward.shape[2], WORD, width), np.uint32)
    used = np.nonzero(feedforward.any(axis=-1))
    rows = np.pad(feedforward[used], [(0, 0), (0, 32 * width - sizes.output_cells)])
    for index in range(WORD):
        planes = (rows >> index & 1).reshape(len(rows), 32, width).astype(np.uint32)
        feedback[used[0], used[1], used[2], index] = (
            planes << np.arange(32, dtype=np.uint32)[:, None]
        ).sum(axis=1)
    feedback = feedback.reshape(columns, sizes.minicolumns, -1, width)[:, :, : sizes.cells]
    return Tables(location, output, in_runs(masks), in_runs(feedback))
