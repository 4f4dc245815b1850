"""The compiled memory and pooler against plain Python, step for step, with learning on."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.models.parts import _bitsets as bitsets
from bayes_cortex.models.parts._dendrites import fields
from bayes_cortex.models.sequence import _pooler
from tests.models.sequence import reference

S = bc.sequence
RULE = {
    "new": 5,
    "activation": 3,
    "matching": 2,
    "initial": 0.3,
    "increment": 0.2,
    "punishment": 0.12,
}
SEGMENTS = S.Segments(slots=3, synapses=7, **RULE)
WEIGHTS = (0.25, 0.5, 0.75, 0.125)  # Sums of these are exact, so that ties fall the same way.


def stack(bias):
    pooler = S.SpatialPooler(20, 0.2, density=0.3, increment=0.1, decrement=0.03)
    on = bias is not None
    regions = [
        S.Region(
            cells=6, segments=SEGMENTS, orders=3, feedback=SEGMENTS, refractory=on, punctual=on
        ),
        S.Region(cells=2, segments=SEGMENTS, pooler=pooler, steady=on),
    ]
    return S.SequenceMemory(S.Categories(9, 30, 5), regions, bias=bias)


def symbols(steps, seed):
    random = np.random.default_rng(seed)
    motifs = [0, 1, 2, 3], [4, 1, 2, 5], [6, 6, 6, 6], [7], [8]
    return np.concatenate([motifs[i] for i in random.integers(5, size=steps)])[:steps]


def synapses_of(pool, slots):
    found = {}
    for segment in np.flatnonzero(pool.stamps):
        column, cell, permanence = (part.tolist() for part in fields(pool.synapses[segment]))
        own = {(c, i): x for c, i, x in zip(column, cell, permanence, strict=True) if x}
        found[divmod(segment, slots)] = int(pool.owners[segment]), own
    return found


@eqx.filter_jit
def step(model, state, symbol):
    state, output = model.step(state, symbol)
    return state, output, [model.cells(state, level) for level in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_a_hierarchy(weights):
    model = stack(weights and S.Bias(*weights))
    state = eqx.filter_jit(model.init)(jax.random.key(0))
    regions = [reference.Region(layer) for layer in model._layers]
    pooler = reference.Pooler(model.regions[1].pooler, state.poolers[1].permanences)

    stream, codes = symbols(250, 0), np.asarray(model.encoder.codes)
    for time, symbol in enumerate(stream):
        state, _, cells = step(model, state, np.asarray(symbol))
        regions[0].step(codes[symbol].tolist(), regions[1].axons(), time)
        sent = [regions[0].output(cell, weights) for cell in itertools.product(range(30), range(6))]
        regions[1].step(pooler.step({row: x for row, x in enumerate(sent) if x}), None, time)
        for region, found in zip(regions, jax.device_get(cells), strict=True):
            lateral = region.forecasts[-1]
            expected = region.active[-1], lateral[0], set().union(*lateral), region.fed[-1]
            for name, wanted in zip(
                ("active", "sequence", "lateral", "feedback"), expected, strict=True
            ):
                assert set(map(tuple, np.argwhere(found[name]).tolist())) == wanted, (time, name)
    for region, own in zip(regions, jax.device_get(state.synapses), strict=True):
        for slow, fast in zip(
            [*region.pools, region.apical], [*own.lateral, own.feedback], strict=True
        ):
            if slow:
                assert slow.segments
                assert synapses_of(fast, 3) == {
                    at: (s.cell[1], s.synapses) for at, s in slow.segments.items()
                }
    assert any(regions[0].fed)

    frozen, last, hard = model.learning(False), model.reset(state), []
    for symbol in stream[:40]:
        last, output, cells = step(frozen, last, np.asarray(symbol))
        hard.append(output)
    relaxed = bc.run(S.Relaxed(model, state, temperature=0), stream[:40])
    np.testing.assert_array_equal(relaxed.predicted, [x.predicted for x in hard])
    np.testing.assert_array_equal(relaxed.state.cells[1].active, cells[1]["active"])
    np.testing.assert_allclose(relaxed.surprise, [x.surprise for x in hard], atol=1e-6)


@pytest.mark.parametrize(
    ("pooler", "shape"),
    [
        (S.SpatialPooler(30, 0.1, boost=2.0, youth=40), (25,)),
        (S.SpatialPooler(24, 0.25, radius=3, field=4, decrement=0.07), (40,)),
        (S.SpatialPooler((6, 5), 0.3, radius=1, field=2, boost=1.0), (9, 8)),
    ],
)
def test_the_pooler(pooler, shape, monkeypatch):
    monkeypatch.setattr(_pooler, "_MOST_LOSS", 2000)
    random = np.random.default_rng(0)
    inputs = random.integers(1, 9, (60, *shape)) / 8 * (random.random((60, *shape)) < 0.5)
    start = pooler.init(shape)
    slow = reference.Pooler(pooler, start.permanences)
    state, columns = _pooler._sweep(pooler, start, inputs, True)
    for values, found in zip(inputs.reshape(60, -1), np.asarray(columns), strict=True):
        expected = slow.step({row: x for row, x in enumerate(values) if x})
        assert found[found < len(slow.places)].tolist() == expected
    assert reference.Pooler(pooler, state.permanences).synapses == slow.synapses
    if pooler.field:
        assert max(map(len, slow.synapses)) <= (2 * pooler.field + 1) ** len(shape)


def test_counting_and_listing_bits():
    flags = np.random.default_rng(0).random((13, 70 * 32)) < 0.4
    rows = list(jax.vmap(bitsets.pack_all)(flags))
    for needed in (1, 5, 8, 13, 14):
        expected = np.flatnonzero(flags.sum(axis=0) >= needed)[:50]
        found = bitsets.first_members(bitsets.at_least(rows, needed), 50, -1)
        assert found.tolist() == [*expected, *[-1] * (50 - len(expected))]
