"""Refuse images that are not in the units that were learned.

A faint image and one in other units look alike, and the tree would name either with confidence.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.hierarchy._network import Network

# Below this share of its contrast, a stroke is about as near to a blank as to its own pattern.
_FAINT = 0.6
# Two images that overlap may add up.
_BRIGHT = 2.5
# The same limits are this much wider where less is known, or where pixels are missing.
_DOUBT = 4


class Units(NamedTuple):
    """Over the images learned: the range of their least pixels, and of their greatest in size."""

    lowest: float
    highest_floor: float
    faintest: float
    brightest: float

    @classmethod
    def of(cls, images: Float[np.ndarray, "images height width"]) -> "Units":
        pixels = np.nan_to_num(images.astype(float)).reshape(len(images), -1)
        floors, peaks = pixels.min(axis=1), abs(pixels).max(axis=1)
        faintest = peaks.min(where=peaks > 0, initial=peaks.max())
        return cls(*map(float, (floors.min(), floors.max(), faintest, peaks.max())))

    def joined(self, other: "Units") -> "Units":
        lowest, faintest = min(self.lowest, other.lowest), min(self.faintest, other.faintest)
        floor, peak = (max(self[at], other[at]) for at in (1, 3))
        return Units(lowest, floor, faintest or self.faintest, peak)

    def require(self, images: Numbers, doubt: float = 1.0) -> None:
        """The images of one call are judged together, and blank ones fit any unit."""
        every = np.asarray(images, float)
        pixels, span = every[np.isfinite(every)], self.brightest - self.lowest
        if not (pixels.size and np.ptp(pixels) and span):
            return
        least, peak = pixels.min(), abs(pixels).max()
        hidden = _DOUBT if pixels.size < every.size else 1
        # Added noise, unlike a larger unit, also reaches below the least pixel that was learned.
        noise = 2 * max(self.lowest - least, 0)
        if (
            peak * doubt * hidden < _FAINT * self.faintest
            or peak - noise > _BRIGHT * doubt * self.brightest
            or np.median(pixels) < self.lowest - doubt * span / 3
            or least > self.highest_floor + doubt * span / 3
        ):
            raise checks.InputError(
                f"these images run from {least:.3g} to {pixels.max():.3g}, but those that were "
                f"learned reach from {self.lowest:.3g} to {self.brightest:.3g}; give them in the "
                "same units. If they are, pass faint ones together with one of the usual contrast"
            )


def require_units(network: Network, inputs: Numbers) -> None:
    """For a network of images. It knows only its patterns, so the limits are wide."""
    if not isinstance(network, Network) or network.patterns is None or len(network.input_shape) < 2:
        return
    if inputs is not None and not checks.is_traced((network.patterns, inputs)):
        Units.of(np.asarray(network.patterns)).require(network._checked(inputs), _DOUBT)
