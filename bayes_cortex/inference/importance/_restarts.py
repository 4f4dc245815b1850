"""A search for the modes that adaptation passed by.

Weights cannot show a mode where no point fell. So sampling restarts from random places in the
prior. Some rows are tried first, and all of them if that finds anything.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from bayes_cortex.inference.importance._proposals import Normal, Points, Student
from bayes_cortex.inference.importance._samples import Sampler, Terms, WeightedSample
from bayes_cortex.inference.importance._weights import Logs, log_total, resampled

_WAVES, _RESTARTS = 4, 24
# A mode with less than exp(-_SLIGHT) of the mass is let be.
_SLIGHT = 5.0


def find_modes(sampler: Sampler, samples: Sequence[WeightedSample], prior: Normal) -> None:
    """Give each sample the modes that it lacks. If they keep coming, it has too many."""
    everyone = sampler.random.permutation(len(samples))
    affordable = len(samples) * (sampler.spare - 2500) / 2000
    rows = np.resize(everyone, int(np.clip(affordable, 3, _RESTARTS)))
    for wave in range(_WAVES):
        restarts = _restarts(sampler, rows, samples[0], prior)
        if not (found := _adopt(sampler, samples, list(zip(rows, restarts, strict=True)))):
            return
        again = sorted(found) if wave else everyone
        rows = np.repeat(again, max(_RESTARTS // len(again), 3))
    for row in found:
        samples[row].too_many_modes = True


def _restarts(
    sampler: Sampler, rows: np.ndarray, like: WeightedSample, prior: Normal
) -> list[WeightedSample]:
    def target(points: Mapping[int, Points]) -> dict[int, tuple[Logs, Terms]]:
        teams = {row: [x for x in points if rows[x] == row] for row in rows[list(points)]}
        joined = {row: np.vstack([points[x] for x in team]) for row, team in teams.items()}
        found: dict[int, tuple[Logs, Terms]] = {}
        for row, (values, terms) in sampler.target(joined).items():
            ends = np.cumsum([len(points[x]) for x in teams[row]])[:-1]
            parts = zip(np.split(values, ends), np.split(terms, ends), strict=True)
            found |= dict(zip(teams[row], parts, strict=True))
        return found

    own = dataclasses.replace(sampler, target=target, spare=0, advance=lambda _: None)
    restarts = [WeightedSample(len(prior.sd), like.prior) for _ in rows]
    starts = sampler.random.normal(prior.mean, prior.sd, (len(rows), len(prior.sd)))
    scale = np.diag((prior.sd / 4) ** 2)
    own.grow(restarts, {at: [(Student.of(x, scale), 32)] for at, x in enumerate(starts)})
    own.explore(restarts)
    return restarts


def _adopt(
    sampler: Sampler, samples: Sequence[WeightedSample], pairs: list[tuple[int, WeightedSample]]
) -> set[int]:
    """Return the rows that gained a mode. Two restarts may find the same, so they take turns."""
    found: set[int] = set()
    while pairs := [x for x in pairs if _is_news(x[1], samples[x[0]], sampler.random)]:
        turn = dict(pairs)
        for row, restart in turn.items():
            if not samples[row].modes:  # Its own comes first.
                samples[row].modes.append(samples[row].next_order(4, sampler.random)[0][0])
            samples[row].modes.append(restart.next_order(4, sampler.random)[0][0])
        sampler.grow(samples, {row: [(samples[row].modes[-1], 128)] for row in turn})
        pairs, found = [x for x in pairs if turn[x[0]] is not x[1]], found | set(turn)
    return found


def _is_news(restart: WeightedSample, sample: WeightedSample, random: np.random.Generator) -> bool:
    """Whether one typical point of the restart's would be much of the sample's whole weight."""
    total = log_total(sample.logs)
    if not log_total(restart.logs) > total - _SLIGHT:
        return False
    some = resampled(restart.logs, 16, random)
    heights = (restart.logs - restart.volumes)[some]
    return bool(np.median(heights + sample.volumes_at(restart.points[some])) > total - 1)
