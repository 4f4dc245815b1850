"""The sequence memory on Python sets and dicts: every segment is examined at every step."""

import itertools
import math

import numpy as np

FULL = 10_000


def scramble(first, second):
    mixed = (first * 0x9E3779B1 + second) % 2**32
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        mixed = (mixed ^ mixed >> shift) * factor % 2**32
    return mixed ^ mixed >> 16


class Pooler:
    def __init__(self, plan, permanences):
        self.plan, self.age = plan, 0
        self.synapses = [
            {row: round(x * FULL) for row, x in enumerate(column) if not math.isnan(x)}
            for column in np.asarray(permanences, float).T
        ]
        self.places = list(itertools.product(*map(range, plan.shape)))
        self.duty = [plan.sparsity] * len(self.places)

    def rivals(self, column):
        def near(place):
            gaps = abs(np.subtract(place, self.places[column]))
            return np.minimum(gaps, self.plan.shape - gaps).max() <= self.plan.radius

        return [c for c, place in enumerate(self.places) if self.plan.radius is None or near(place)]

    def step(self, inputs, learn=True):
        """`inputs` maps an index to its value, if that is above 0."""
        plan, scores = self.plan, []
        for column, synapses in enumerate(self.synapses):
            overlap = sum(
                x for row, x in inputs.items() if synapses.get(row, 0) >= plan.connected * FULL
            )
            share = self.duty[column] / np.mean([self.duty[c] for c in self.rivals(column)])
            strength = plan.boost * max(1 - self.age / plan.youth, 0)
            scores.append(overlap * math.exp(strength * (1 - min(share, 3))))
        winners = []
        for column, score in enumerate(scores):
            rivals = self.rivals(column)
            beaten = sum((scores[c], -c) > (score, -column) for c in rivals)
            if score > 0 and beaten / len(rivals) < plan.sparsity:
                winners.append(column)
        if learn and winners:
            mean = sum(inputs.values()) / len(inputs)
            for synapses in (self.synapses[column] for column in winners):
                for row, old in synapses.items():
                    change = plan.increment if inputs.get(row, 0) >= mean else -plan.decrement
                    synapses[row] = min(max(old + round(change * FULL), 0), FULL)
            pace = plan.sparsity / 4
            self.duty = [x + pace * ((c in winners) - x) for c, x in enumerate(self.duty)]
            self.age += 1
        return winners


class Segment:
    def __init__(self, cell):
        self.cell, self.synapses, self.used = cell, {}, 0


class Pool:
    """Segments by (mini-column, slot). A segment's synapses map a cell to a permanence."""

    def __init__(self, rule, room):
        self.rule, self.room, self.segments = rule, room, {}

    def connected(self, segment):
        return {cell for cell, x in segment.synapses.items() if x >= self.rule.connected * FULL}

    def fires(self, segment, active):
        return len(self.connected(segment) & active) >= self.rule.activation

    def predict(self, active):
        return {segment.cell for segment in self.segments.values() if self.fires(segment, active)}

    def adapt(self, segment, active, up, down):
        changed = {
            c: x + round(FULL * (up if c in active else down)) for c, x in segment.synapses.items()
        }
        segment.synapses = {cell: min(x, FULL) for cell, x in changed.items() if x > 0}

    def prune(self):
        self.segments = {
            at: s for at, s in self.segments.items() if len(s.synapses) >= self.rule.matching
        }

    def learn(self, past, winners, eligible, fallback, grow, spared, time, suspects=None):
        """`winners` lists the source cells to grow from, and `fallback` has a cell per column.

        With `suspects`, the rules are those of McCall and Franklin.
        """
        rule, scores = self.rule, {}
        for place, segment in self.segments.items():
            overlap = len(segment.synapses.keys() & past)
            if overlap >= rule.matching and segment.cell in eligible:
                scores[place] = self.fires(segment, past), overlap, -place[1]
                if scores[place][0]:
                    self.adapt(segment, past, rule.increment, -rule.decrement)
                    segment.used = time + 1
            elif overlap >= rule.matching and segment.cell not in spared:
                blamed = suspects is None or segment.cell in suspects or self.fires(segment, past)
                self.adapt(segment, past, -rule.punishment * blamed, 0)
        self.prune()
        chosen = []
        for column, cell in fallback.items():
            best = max(
                (place for place in scores if place[0] == column), key=scores.get, default=None
            )
            fired, overlap, _ = scores.get(best, (False, 0, 0))
            chosen.append(self.segments[best].cell if best else cell)
            wanted = min(rule.new, len(winners)) - overlap
            if suspects is not None and column not in grow:
                continue
            if wanted > 0 if fired else column in grow and len(winners) >= rule.matching:
                segment = self.segments[best] if best else self.create(cell)
                if not fired:
                    self.adapt(segment, past, rule.increment, -rule.decrement)
                start = scramble(column, time) % self.room
                taken = {source[0] for source in segment.synapses}
                offers = [x for x in winners[start:] + winners[:start] if x[0] not in taken]
                offers = [x for x in offers if suspects is None or x[0] != column]
                for source in offers[: max(min(wanted, rule.synapses - len(taken)), 0)]:
                    segment.synapses[source] = round(rule.initial * FULL)
                segment.used = time + 1
        self.prune()
        return chosen

    def create(self, cell):
        def worth(slot):
            old = self.segments.get((cell[0], slot))
            return (
                (len(self.connected(old)) >= self.rule.activation, old.used) if old else (False, 0)
            )

        place = cell[0], min(range(self.rule.slots), key=worth)
        self.segments[place] = Segment(cell)
        return self.segments[place]


class Region:
    """Cowley et al.'s Algorithms 2 and 3. Each list has an entry for every step so far."""

    def __init__(self, layer):
        self.plan = plan = layer.plan
        self.pools = [Pool(plan.segments, layer.active) for _ in range(plan.orders)]
        self.apical = plan.feedback and Pool(plan.feedback, layer.above[1])
        self.active, self.winners, self.fed, self.heard = ([x] * 9 for x in (set(), [], set(), []))
        self.forecasts = [[set()] * plan.orders] * 9
        self.context, self.codes = 0, [0, 0]

    def step(self, columns, heard, time):
        everyone = {c: {(c, i) for i in range(self.plan.cells)} for c in columns}
        expected = self.forecasts[-1][0]
        predictive = self.fed[-1].union(*self.forecasts[-1][: 1 if self.plan.punctual else None])
        predicted = {c: cells & expected or cells & predictive for c, cells in everyone.items()}
        active = set().union(*(predicted[c] or everyone[c] for c in columns))
        self.codes.append(sum(scramble(c, 0) for c in columns) % 2**32)
        if len(set(self.codes[-3:])) > 1:
            self.context = (8 * self.context + self.codes[-1]) % 2**32
        drawn = {c: scramble(c, self.context) % self.plan.cells for c in columns}
        drawn |= dict(self.winners[-1]) if self.plan.steady else {}
        first = {c: min(predicted[c], default=(c, drawn[c])) for c in columns}
        spared = set().union(*everyone.values())
        winners = self.pools[0].learn(
            self.active[-1], self.winners[-1], active, first, columns, spared, time
        )

        def teach(pool, past, sources, earlier):
            grow = [cell[0] for cell in winners if cell in earlier]
            pool.learn(past, sources, set(winners), {x[0]: x for x in winners}, grow, active, time)

        for k, pool in enumerate(self.pools[1:], 1):
            teach(pool, self.active[-k - 1], self.winners[-k - 1], self.forecasts[-k][k - 1])
        if self.apical:
            teach(self.apical, set(self.heard[-1]), self.heard[-1], expected)
        fed = self.apical.predict(set(heard)) if self.apical else set()
        self.forecasts.append([pool.predict(active) for pool in self.pools])
        if self.plan.refractory:
            lost = 2 * sum(not predicted[c] for c in columns) > len(columns)
            now, before = (
                len({column for column, _ in cells}) >= self.plan.segments.activation
                for cells in (self.forecasts[-1][0], expected | self.fed[-1])
            )
            ended = not now and not (lost and before)
            fed = set() if ended else fed - active - self.active[-1]
        self.fed.append(fed)
        for history, now in ((self.active, active), (self.winners, winners), (self.heard, heard)):
            history.append(now)

    def axons(self):
        return sorted({(column, 0) for column, _ in self.active[-1] | self.forecasts[-1][0]})

    def output(self, cell, bias):
        def lateral(time):
            return any(cell in cells for cells in self.forecasts[time])

        if bias is None:
            return float(cell in self.active[-1] or lateral(-1) or cell in self.fed[-1])
        time = -2 if cell in self.active[-1] or cell in self.forecasts[-2][0] else -1
        run = len(list(itertools.takewhile(lateral, range(time, time - 5, -1))))
        causes = (
            cell in self.active[-1],
            cell in self.forecasts[time][0],
            cell in self.fed[time],
            run,
        )
        return float(np.dot(bias, causes))
