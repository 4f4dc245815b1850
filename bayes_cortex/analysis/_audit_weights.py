"""Grether's weights and the gamma of Eq. 5.4, from reports with noise of an unknown kind.

First, maximum likelihood chooses the scale of the noise, its size and the share that is carried.
Then the rule's parameters are set so that the errors of the forecasts are uncorrelated with
instruments that depend on the evidence alone (Young's refined instrumental variables). Where the
rule is linear, that step is consistent even if the first one described the noise wrongly.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_cortex.analysis._audit_carried import allowances, widened
from bayes_cortex.analysis._audit_reports import Groups, Kind, Observer, Points, Reports
from bayes_cortex.analysis._audit_result import Figures
from bayes_cortex.analysis._audit_solvers import GAINS, LEAST_NOISE, instrumented, likeliest

_STARTS = {False: [0.9, 1.0, 0.5], True: [0.1, 0.0, 0.5]}


class Weights(NamedTuple):
    figures: Figures
    subjects: list[Figures]
    treated: dict[str, int]


def estimate(reports: Reports, level: float, subject: Groups | None = None) -> Weights:
    """The figures of the whole group, and of each subject if `subject` numbers them."""
    observer = Observer(reports)
    rows = np.arange(len(reports.responses))
    everyone, sample = np.zeros_like(rows), observer.sample()
    some = np.flatnonzero(sample == 0)
    if not len(some):
        return Weights({}, [{}] * (0 if subject is None else subject.max() + 1), observer.treated)
    figures: Figures = {}
    subjects: list[Figures] = [] if subject is None else [{} for _ in range(subject.max() + 1)]
    losses, paths = [], []
    for mixes in (False, True):
        fits = []
        for kind in observer.kinds(mixes):
            start = np.array([[*_STARTS[mixes], 1.0 if kind.logarithmic else 0.1]])
            fits.append((*likeliest(observer, kind, sample, start, 0.05), kind))
        point, loss, kind = min(fits, key=lambda fit: fit[1][0])
        point, (found,) = instrumented(observer, kind, everyone, point, level, subject)
        losses.append(loss[0])
        paths.append(observer.path(kind, point[0], some))
        if not mixes:
            live = observer.run(kind, rows, point[everyone])[2].live.any(axis=-1)
        several = subject is not None and len(subjects) > 1
        own = _each(observer, kind, subject, point, level) if several else [found] * len(subjects)
        if observer.values is not None:
            allowance = allowances(observer, kind, point)
            found, *own = (widened(x, allowance) for x in (found, *own))
        figures |= found
        subjects = [old | new for old, new in zip(subjects, own, strict=True)]

    bayes = observer.path(Kind(mixes=False), np.array([1, 1, GAINS[0], 1]), some)
    best = paths[int(np.argmin(losses))]
    departure, left = (((best - path) ** 2).sum() for path in (bayes, paths[1]))
    if "implied_gamma" in figures and departure > LEAST_NOISE**2 * len(best):
        figures["gamma_explains"] = max(1 - float(left / departure), 0.0), math.nan, math.nan
    settled = int((observer.scored & ~live).sum())
    return Weights(figures, subjects, observer.treated | {"ruled_out": settled})


def _each(
    observer: Observer, kind: Kind, subject: Any, point: Points, level: float
) -> list[Figures]:
    """Each subject's figures, starting from the group's `point`."""
    starts = point.repeat(subject.max() + 1, axis=0)
    found: list[Figures] = [{}] * len(starts)
    # A mean is dear to follow, and the group's noise and instruments serve most subjects.
    if observer.values is not None:
        found = instrumented(observer, kind, subject, starts, level)[1]
    pending = np.where(np.array([not x for x in found])[subject], subject, -1)
    if (pending >= 0).any():
        starts = likeliest(observer, kind, pending, starts, 0.5)[0]
        again = instrumented(observer, kind, pending, starts, level)[1]
        found = [old or new for old, new in zip(found, again, strict=True)]
    return found
