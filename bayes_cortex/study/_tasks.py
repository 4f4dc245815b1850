"""How each task turns a table's columns into evidence, and what it tells the models.

Each takes the trials, which may be None, and its flags. A flag that is None is taken from the data.
"""

import dataclasses
import math
import unicodedata
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_cortex import tasks
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._parameters import require_support
from bayes_cortex.models.adapters._brief import Brief, Scale
from bayes_cortex.models.updating._gaussian import Measurement
from bayes_cortex.models.updating._world import World
from bayes_cortex.study._answers import labels_of, values_of
from bayes_cortex.study._lay_out import Hint
from bayes_cortex.study._trials import Trials
from bayes_cortex.study.rules._options import ReadWarning

# An observation may lie this many standard deviations of its noise outside the range.
_REACH = 5
# The default start of a bandit's arms may lie this many from the mean outcome.
_REACH_OF_START = 4
_MOST_LABELS = 200
# The fewest and the most points of a default grid.
_POINTS = 100, 1000


class Prepared(NamedTuple):
    """`settings` are the flags with their defaults, and `world` is what `simulate` draws from."""

    trials: Trials | None
    brief: Brief
    settings: dict[str, Any]
    world: Any = None


def coin(trials: Trials | None, low: float = 0.0, high: float = 1.0, points: int = 40) -> Prepared:
    return Prepared(
        trials,
        Brief(world=tasks.coin(low, high, points)),
        {"low": low, "high": high, "points": points},
    )


def urn(trials: Trials | None, validity: float | str | None = None) -> Prepared:
    if validity in (None, ""):
        raise InputError("--task urn needs --validity: a number, or a column's name")
    if not isinstance(validity, str):
        return Prepared(trials, Brief(world=tasks.urn(validity)), {"validity": validity})
    if trials is not None:
        column = trials._spelling(validity)
        with trials._naming_rows(validity=column):
            evidence = tasks.urn_evidence(trials._numbers("observation"), trials._numbers(column))
        trials = trials.with_evidence(Hint(evidence))
    return Prepared(trials, Brief(world=World([0.5, 0.5], values=[0, 1])), {"validity": validity})


def gaussian(
    trials: Trials | None,
    noise: float | str | None = None,
    low: float | None = None,
    high: float | None = None,
    points: int | None = None,
) -> Prepared:
    """The range is by default the observations' own, and the noise that of successive ones."""
    if trials is None:
        if noise is None or isinstance(noise, str) or low is None or high is None:
            raise InputError(
                "without a table, --task gaussian needs numbers for --noise, --low and --high"
            )
        require_support("noise", usual := noise, "positive")
    else:
        seen = _varied(trials, "observation")
        if isinstance(trials._evidence, Hint):  # It is another Task's.
            trials = dataclasses.replace(trials, _evidence=None)
        low, high = (
            float(np.nanmin(seen)) if low is None else low,
            float(np.nanmax(seen)) if high is None else high,
        )
        noise = _noise_of_steps(trials, seen) if noise is None else noise
        each: Any = noise
        with trials._naming_rows(noise=trials._spelling(str(noise))):
            if isinstance(noise, str):
                each = trials._numbers(trials._spelling(noise))
                checks.require("noise", each, np.isnan(seen) | (each > 0), "must be above 0")
                trials = trials.with_evidence(Hint(Measurement(seen, each)))
            require_support("noise", usual := float(np.nanmedian(each)), "positive")
            outside = np.maximum(low - seen, seen - high) > _REACH * each
            rule = (
                f"lies far outside the range {low:g} to {high:g}; see --low, --high and --missing"
            )
            checks.require("observations", seen, ~outside | (low >= high), rule)
    points, no_grid = _points((high - low) / usual, points)
    width = high - low
    scale = Scale(low, high, usual, (low + high) / 2, width / math.sqrt(12), unit=width)
    brief = Brief(
        "gaussian", tasks.gaussian(usual, low, high, points), scale=scale, no_grid=no_grid
    )
    return Prepared(trials, brief, {"noise": noise, "low": low, "high": high, "points": points})


def _points(range_in_noises: float, given: int | None) -> tuple[int, str]:
    """The size of the grid, and why no model may use it if it is a default that is too coarse.

    A grid is coarse if a state can lie a standard deviation from every point of it.
    """
    enough = math.ceil(range_in_noises) if 0 < range_in_noises < math.inf else 0
    points = min(max(enough, _POINTS[0]), _POINTS[1]) if given is None else given
    if enough <= 2 * checks.count("points", points, 2):
        return points, ""
    doubt = (
        f"a grid of {points} points is too coarse for the noise; pass --points {enough}, "
        "or use a model without a grid"
    )
    if given is None:
        return points, doubt
    warnings.warn(doubt, ReadWarning, stacklevel=2)
    return points, ""


def _varied(trials: Trials, column: str) -> np.ndarray:
    values = trials._numbers(column)
    if len(np.unique(values[~np.isnan(values)])) < 2:
        raise InputError(
            f"{trials._source}, column {column!r}: it needs two or more different values"
        )
    return values


def _noise_of_steps(trials: Trials, seen: np.ndarray) -> float:
    """From the median difference between successive observations, which rare jumps do not move."""
    steps = abs(np.diff(np.where(trials._rows >= 0, seen[trials._rows], np.nan), axis=1))
    steps = steps[~np.isnan(steps)]
    if not len(steps) or not np.median(steps):
        raise InputError(
            f"{trials._source}: successive observations do not show the noise; pass --noise"
        )
    return float(np.median(steps) / (0.6745 * math.sqrt(2)))


def _labels(trials: Trials | None, column: str, count: int | None) -> list[Any]:
    if trials is None:
        return list(range(checks.count("the number of labels", 2 if count is None else count, 2)))
    labels = labels_of(trials, column) or []
    if not 2 <= len(labels) <= _MOST_LABELS or count not in (None, len(labels)):
        hint = "; if they are numbers, pass --task gaussian" * (len(labels) > _MOST_LABELS)
        raise InputError(
            f"{trials._source}, column {column!r}: it has {len(labels)} labels, but needs "
            f"{count or f'2 to {_MOST_LABELS}'}{hint}"
        )
    _doubt_spellings(trials, column, labels)
    _doubt_sets(trials, column, labels)
    return labels


def _doubt_spellings(trials: Trials, column: str, labels: list[Any]) -> None:
    first: dict[str, Any] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".")
        if (other := first.setdefault(plain, label)) != label:
            doubt = (
                f"{other!r} and {label!r} count as two labels; if they are one, spell it one way"
            )
            warnings.warn(
                f"{trials._source}, column {column!r}: {doubt}", ReadWarning, stacklevel=2
            )


def _doubt_sets(trials: Trials, column: str, labels: list[Any]) -> None:
    """Warn if blocks have their own sets of labels, as when each has a new pair of pictures."""
    codes, block = values_of(trials, column), trials._places[0]
    known = ~np.isnan(codes)
    met = np.zeros((len(trials._rows), len(labels)))
    met[block[known], codes[known].astype(int)] = 1
    sets = connected_components(met.T @ met)[1]
    several = np.flatnonzero(np.bincount(sets) > 1)
    if len(several) > 1:
        first, second = (labels[np.argmax(sets == x)] for x in several[:2])
        warnings.warn(
            f"{trials._source}, column {column!r}: {first} and {second} never share a block, but "
            f"all {len(labels)} labels count as possible on every trial; if blocks have their own, "
            "give them the same labels in each",
            ReadWarning,
            stacklevel=2,
        )


def symbols(trials: Trials | None, size: int | None = None) -> Prepared:
    labels = _labels(trials, "observation", size)
    return Prepared(
        trials, Brief("symbols", tasks.symbols(len(labels)), len(labels)), {"labels": labels}
    )


def bandit(
    trials: Trials | None,
    noise: float | str | None = None,
    prior: float | None = None,
    size: int | None = None,
    start: float | None = None,
) -> Prepared:
    """Every arm starts at `start`, by default the middle of the outcomes' range.

    The other defaults are the outcomes' standard deviation, and their root mean square around it.
    """
    if isinstance(noise, str):
        raise InputError("on a bandit, --noise must be a number")
    require_support("noise", noise, "positive")
    require_support("prior", prior, "positive")
    require_support("start", start, "real")
    arms = _labels(trials, "choice", size)
    if trials is None:
        noise, prior, start = noise or 1.0, prior or 1.0, start or 0.0
        low, high, two_valued = start - prior - 2 * noise, start + prior + 2 * noise, False
    else:
        paid = _varied(trials, "outcome")
        paid = paid[~np.isnan(paid)]
        low, high, two_valued = float(paid.min()), float(paid.max()), len(np.unique(paid)) == 2
        if start is None:
            start = (low + high) / 2
            if not two_valued and abs(start - paid.mean()) > _REACH_OF_START * paid.std():
                raise InputError(
                    f"{trials._source}: a few extreme outcomes put the middle of their range, "
                    f"{start:g}, far from their mean, {paid.mean():.4g}; pass --start, the value "
                    "that people expect of an arm at first, or --missing for a code"
                )
        noise = noise or float(paid.std())
        prior = prior or float(np.sqrt(np.mean((paid - start) ** 2)))
    unit = high - low if two_valued else 2 * noise
    scale = Scale(low, high, noise, start, prior, two_valued, unit)
    brief = Brief("bandit", tasks.gaussian(noise, low, high, 20), len(arms), scale)
    world = tasks.bandit(start + np.linspace(-prior, prior, len(arms)) / 2, noise)
    settings = {"arms": arms, "start": start, "noise": noise, "prior": prior}
    return Prepared(trials, brief, settings, world)
