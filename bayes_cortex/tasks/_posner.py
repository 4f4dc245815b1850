"""The Posner cuing task as a stream of images (Cowley et al.)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Seed

HEIGHT, WIDTH = 14, 56
CUE_STEPS, STIMULUS_STEPS, NOISE_STEPS = 5, 15, 10
_VALIDITY, _NOISE = 0.8, 0.1


class Posner(NamedTuple):
    """Trials of 5 images of a cue, 15 with the stimulus too, and 10 of noise.

    Attributes:
        images: Black and white.
        cues: -1 for an arrow to the left, 1 for one to the right, and 0 for a plus.
        sides: -1 for a stimulus on the left, and 1 for one on the right.
        kinds: "valid", "neutral" or "invalid".
    """

    images: Float[np.ndarray, "steps 14 56"]
    cues: Int[np.ndarray, " trials"]
    sides: Int[np.ndarray, " trials"]
    kinds: Shaped[np.ndarray, " trials"]


def _cue(direction: int) -> Float[np.ndarray, "14 56"]:
    y, x = np.indices((HEIGHT, WIDTH)) - np.array([HEIGHT - 1, WIDTH - 1])[:, None, None] / 2
    inside = (abs(y) < 6) & (abs(x) < 6)
    mark = abs(x * direction + abs(y) - 5.5) < 1 if direction else abs(x) < 1
    return (inside & (mark | (abs(y) < 1))).astype(np.float32)  # type: ignore[no-any-return]


def _stimulus(side: int) -> Float[np.ndarray, "14 56"]:
    image = np.zeros((HEIGHT, WIDTH), np.float32)
    image[3:11, 5:13] = 1
    return image if side < 0 else image[:, ::-1]


def posner(trials: int = 200, *, seed: Seed = 0) -> Posner:
    """The three cues are equally common, and an arrow points at the stimulus four times in five."""
    random = checks.as_generator(seed)
    cues = random.integers(-1, 2, size=checks.count("trials", trials))
    valid = random.random(trials) < np.where(cues, _VALIDITY, 0.5)
    sides = np.where(cues, cues, 1) * np.where(valid, 1, -1)
    frames = []
    for cue, side in zip(cues, sides, strict=True):
        frames += [_cue(cue)] * CUE_STEPS + [_cue(cue) + _stimulus(side)] * STIMULUS_STEPS
        frames += list(random.random((NOISE_STEPS, HEIGHT, WIDTH)) < _NOISE)
    kinds = np.array(["invalid", "neutral", "valid"])[cues * sides + 1]
    return Posner(np.array(frames, np.float32), cues, sides, kinds)
