"""PC-CLA against sections 7.2 and 7.3 on Python sets, step for step."""

import dataclasses
import math

import jax
import numpy as np
import pytest

import bayes_cortex as bc
from tests.models.sequence import reference
from tests.models.sequence.test_steps import SEGMENTS, synapses_of

S = bc.sequence
# Sums of these rates are exact in binary.
REGION = S.CodingRegion(
    (6, 6),
    cells=2,
    sparsity=0.15,
    radius=2,
    threshold=0.5,
    synapses=8,
    field=0.3,
    on_miss=1 / 32,
    on_false_alarm=1 / 8,
    increment=1 / 16,
    decrement=1 / 64,
    votes=2,
    starved=0.5,
    boost=1 / 32,
    youth=16,
    segments=SEGMENTS,
)


class Region:
    def __init__(self, plan, sources, permanences, errors, rate):
        self.plan, self.errors, self.rate, self.age = plan, errors, rate, 0
        self.synapses = [
            {i: x for i, x in zip(*row, strict=True) if i >= 0}
            for row in zip(sources.tolist(), permanences.tolist(), strict=True)
        ]
        self.size, self.logs = len(sources), {}
        places = np.array(list(np.ndindex(plan.shape)))
        gaps = abs(places[:, None] - places)
        self.rivals = [np.flatnonzero(x) for x in np.minimum(gaps, 6 - gaps).max(2) <= plan.radius]
        self.boosts, self.counts = np.ones(self.size), np.zeros((2, self.size))
        self.pools = [
            reference.Pool(plan.segments, plan._inhibition.capacity) for _ in range(plan.orders)
        ]
        self.context, self.codes = 0, [0, 0]
        self.active, self.learning = [set()] * 3, [[]] * 3
        self.forecasts, self.expected, self.above = [[set()] * plan.orders] * 3, set(), set()

    def connected(self, column):
        return {i for i, x in self.synapses[column].items() if x >= self.plan.connected}

    def weight(self, inputs):
        return sum(math.exp(self.logs.get(i, 0)) for i in inputs)

    def change(self, column, amount):
        changed = {i: min(x + amount(i), 1) for i, x in self.synapses[column].items()}
        self.synapses[column] = {i: x for i, x in changed.items() if x > 0}

    def columns(self, bits, inputs):
        plan, predicted = self.plan, {column for column, _ in self.forecasts[-1][0]}
        expected = self.expected if self.errors else set()
        misses, alarms, activity = bits - expected, expected - bits, np.zeros(self.size)
        for c in range(self.size):
            activity[c] = self.weight(self.connected(c) & misses)
            if c in predicted:
                activity[c] += self.weight(self.connected(c) & (expected - alarms))
        ties = np.array([reference.scramble(c, 1) / 2**32 for c in range(self.size)])
        scores = activity * (1 + max(1 - self.age / plan.youth, 0) * (self.boosts - 1))
        scores = np.where(activity > plan.threshold, scores * (1 + 1e-3 * ties), 0)
        won = np.array(
            [(scores[x] > own).mean() for x, own in zip(self.rivals, scores, strict=True)]
        )
        won = (won < plan.sparsity) & (scores > 0)

        gains = {i: self.weight([i]) * plan.on_miss for i in misses}
        losses = {i: -self.weight([i]) * plan.on_false_alarm for i in alarms}
        for c in range(self.size):
            if self.errors:
                self.change(c, lambda i, c=c: gains.get(i, losses.get(i, 0) * (c in predicted)))
            elif won[c]:
                self.change(c, lambda i: plan.increment if i in bits else -plan.decrement)
        for i in range(inputs):
            old, error = self.logs.get(i, 0), self.weight({i} & (bits ^ self.expected)) / 0.02
            self.logs[i] = old + self.rate * (1 - old) - math.log1p(self.rate * error)
        if self.age < plan.youth:
            self.counts, self.age = self.counts + np.array([won, scores > 0]), self.age + 1
            for c, rivals in enumerate(self.rivals):
                loses, idles = self.counts[:, c] < plan.starved * self.counts[:, rivals].mean(1)
                self.boosts[c] = self.boosts[c] + plan.boost if loses else 1
                self.change(c, lambda i, idles=idles: plan.boost * idles)
        return np.flatnonzero(won).tolist()

    def learner(self, cells):
        pool, past, taught = self.pools[0], self.active[-1], set(self.learning[-1])

        def merit(cell):
            own = [x for x in pool.segments.values() if x.cell == cell]
            strengths = [
                (pool.fires(x, taught), pool.fires(x, past), overlap)
                for x in own
                if (overlap := len(x.synapses.keys() & past)) >= pool.rule.matching
            ]
            drawn = reference.scramble(cell[0], self.context) % self.plan.cells == cell[1]
            return max(strengths, default=()), drawn

        return max(sorted(cells), key=merit)

    def step(self, bits, inputs, time, from_above):
        predicted, active, learners = self.above.union(*self.forecasts[-1]), set(), {}
        columns = self.columns(bits, inputs)
        code = sum(reference.scramble(column, 0) for column in columns) % 2**32
        self.context = (
            self.context if self.codes == [code] * 2 else (8 * self.context + code) % 2**32
        )
        self.codes = [code, self.codes[0]]
        for column in columns:
            every = {(column, i) for i in range(self.plan.cells)}
            active |= every & predicted or every
            learners[column] = self.learner(every & predicted or every)
        for k, pool in enumerate(self.pools):
            suspects = self.forecasts[-k][k - 1] if k else set()
            grow = {c for c, cell in learners.items() if cell in suspects}
            if not k:
                grow = learners.keys() - {c for c, _ in self.forecasts[-1][0]}
            past = self.active[-1 - k], self.learning[-1 - k]
            pool.learn(*past, set(learners.values()), learners, grow, active, time, suspects)
        self.active.append(active)
        self.learning.append(list(learners.values()))
        self.forecasts.append([pool.predict(active) for pool in self.pools])
        self.above = {divmod(i, self.plan.cells) for i in from_above}
        votes = [i for c in {c for c, _ in self.forecasts[-1][0]} for i in self.connected(c)]
        self.expected = {i for i in votes if votes.count(i) >= self.plan.votes}
        return {c * self.plan.cells + i for c, i in active.union(*self.forecasts[-1])}


def patterns(steps):
    random = np.random.default_rng(0)
    pictures, motifs = random.random((6, 5, 5)) < 0.15, ([0, 1, 2, 3], [4, 1, 2, 5])
    return pictures[np.concatenate([motifs[i] for i in random.integers(2, size=steps // 4)])]


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "levels", "rate"), [(True, 2, 0.01), (False, 1, 0.0)])
def test_every_step_and_synapse(errors, levels, rate):
    options = {"form": "published", "errors": errors, "precision_rate": rate}
    model = S.PredictiveCoding((5, 5), [REGION] * levels, **options)
    shown, start = patterns(120), model.init(jax.random.key(0))
    regions = [
        Region(REGION, sources, own.permanences, errors, rate)
        for sources, own in zip(model._sources, start.proximal, strict=True)
    ]
    trace, heard = jax.device_get(bc.run(model, shown)), 0
    assert not trace.overflow.any()
    for time, picture in enumerate(shown):
        bits, size = set(np.flatnonzero(picture).tolist()), 25
        for level, region in enumerate(regions):
            sent = bits ^ region.expected if errors else bits
            assert trace.traffic[time, level] == len(sent)
            above = regions[level + 1].expected if level + 1 < levels else set()
            bits, size, heard = region.step(bits, size, time, above), 72, heard + len(above)
            columns = sorted({column for column, _ in region.active[-1]})
            assert [c for c in trace.columns[level][time] if c >= 0] == columns, (time, level)
        assert set(np.flatnonzero(trace.prediction[time])) == regions[0].expected
    assert (heard > 0) == (levels > 1)
    for region, pools in zip(regions, trace.state.distal, strict=True):
        for slow, fast in zip(region.pools, pools, strict=True):
            assert slow.segments
            expected = {at: (x.cell[1], x.synapses) for at, x in slow.segments.items()}
            assert synapses_of(fast, SEGMENTS.slots) == expected
    precisions = np.exp([regions[0].logs[i] for i in range(25)]).reshape(5, 5)
    np.testing.assert_allclose(model.precisions(trace.state), precisions, rtol=1e-4)


def test_receptive_fields_are_gaussian_and_distinct():
    plan = dataclasses.replace(REGION, shape=(40, 40), field=0.1, synapses=10)
    (sources,) = S.PredictiveCoding((40, 40), plan)._sources
    assert all(len(set(row)) == 10 for row in sources.tolist())
    gaps = np.subtract(np.divmod(np.asarray(sources), 40), np.divmod(np.arange(1600)[:, None], 40))
    gaps = (gaps + 20) % 40 - 20
    np.testing.assert_allclose([gaps.mean(), gaps.std()], [0, 4], atol=0.15)


def test_bad_input_is_refused_by_name():
    with pytest.raises(bc.InputError, match=r"observations\[0, 0, 0\] is 0.5, but must be 0 or 1"):
        bc.run(S.PredictiveCoding((5, 5), REGION), np.full((1, 5, 5), 0.5))
    with pytest.raises(bc.InputError, match="region 0 has shape"):
        S.PredictiveCoding(25, REGION)
    with pytest.raises(bc.InputError, match="activation is 7"):
        S.CodingRegion((5, 5))
    with pytest.raises(bc.InputError, match="orders"):
        dataclasses.replace(REGION, orders=0)
