"""Faults that other sparse memories have had, and the probabilistic view."""

import equinox as eqx
import jax
import numpy as np
import pytest

import bayes_cortex as bc
from benchmarks.papers.sources import SOURCES

S = bc.sequence
RULE = S.Segments(slots=8, synapses=12, new=10, activation=6, matching=6)
SMALL = S.SequenceMemory(
    S.Categories(3000, 256, 10, predicted=10), S.Region(cells=8, segments=RULE)
)
LENGTH = 1000


def feed(symbols, state=None, model=SMALL):
    return bc.run(model, np.resize(symbols, LENGTH), state=state)


def noise(seed):
    return np.random.default_rng(seed).integers(10, 3000, LENGTH)


def test_an_input_of_zeros_activates_no_column():
    pooler = S.SpatialPooler(50, 0.1, boost=3)
    assert pooler.encode(pooler.init(20), [np.zeros(20), np.ones(20)]).sum(axis=1).tolist() == [
        0,
        5,
    ]


@pytest.mark.slow
def test_a_cycle_is_learned_for_good_with_boosting_on():
    patterns = np.random.default_rng(0).random((10, 100)) < 0.2
    region = S.Region(cells=8, segments=RULE, pooler=S.SpatialPooler(256, 0.04, boost=1, youth=300))
    bursting = bc.run(
        S.SequenceMemory(S.Patterns(100), region), np.tile(patterns, (300, 1))
    ).bursting
    assert bursting[:30].min() > 0.5
    assert not bursting[1500:].any()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")  # The next test reuses its program.
def test_a_repeated_pattern_settles():
    first = feed([3])
    second = feed([3], first.state)
    assert not second.bursting.any()
    assert SMALL.segments(first.state) == SMALL.segments(second.state) <= 30
    assert eqx.tree_equal(SMALL.cells(first.state), SMALL.cells(second.state))


@pytest.mark.parametrize(("steady", "codes"), [(False, 2), (True, 1)])
def test_a_steady_region_has_one_code_for_a_held_input(steady, codes):
    model = S.SequenceMemory(SMALL.encoder, S.Region(cells=8, segments=RULE, steady=steady))
    trace = feed([0, 1] + [3] * 8, model=model)
    assert not trace.bursting[-8:].any()
    assert min(len(np.unique(trace.cells[0][-8:], axis=0)), 2) == codes


@pytest.mark.slow
@pytest.mark.parametrize(("options", "endings"), [({"form": "published"}, [3, 4]), ({}, [3])])
def test_a_region_keeps_a_shortcut_apart_from_the_full_sequence(options, endings):
    region = S.Region(cells=8, segments=RULE, orders=2, **options)
    assert region.refractory == region.punctual == (not options)
    model, gaps = S.SequenceMemory(SMALL.encoder, region), noise(0).reshape(-1, 2)
    state = feed(np.concatenate([[x, 0, 1, 2, 3] for x in gaps[:, 0]]), model=model).state
    both = np.concatenate([[x, 0, 2, 4, y, x, 0, 1, 2, 3] for x, y in gaps])
    after_2 = feed(both, state, model).predicted[-2]
    codes = np.asarray(model.encoder.codes)[:10]
    assert np.flatnonzero(np.asarray(after_2)[codes].all(axis=1)).tolist() == endings


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_noise_fills_a_fixed_pool_and_well_used_segments_survive():
    state = learned = feed(np.arange(5)).state
    for seed in range(100):
        state = feed(noise(seed), state).state
    assert SMALL.segments(state) > 0.99 * 256 * 8
    sizes = [jax.tree.map(np.shape, each) for each in (state, learned)]
    assert sizes[0] == sizes[1]
    pool = state.synapses[0].lateral[0]  # Stale entries in the index would slow each step.
    assert np.bitwise_count(pool.listeners).sum() <= 2 * 256 * 8 * RULE.synapses
    assert not feed(np.arange(5), state, SMALL.learning(False)).bursting[1:].any()


def test_a_memory_is_sized_by_its_alphabet():
    few, many = S.Categories(5), S.Categories(52)
    assert (few.size, many.size, S.Categories(5, 2048).size) == (200, 2048, 2048)
    assert len(np.unique(few.codes)) == 200
    state = jax.eval_shape(S.SequenceMemory(few).init, jax.random.key(0))
    assert sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)) < 2.5e6


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_default_memory_forecasts_noisy_sources_and_still_learns_long_sequences():
    model = S.SequenceMemory(S.Categories(10))
    for source in ("reber", "second_order"):
        shown, least = SOURCES[source](7, 4000)
        assert (bc.run(model, shown, keep=[]).surprise - least)[2000:].mean() < 0.03
    which = np.random.default_rng(0).integers(2, size=500)
    shown = np.array([[0, 2, 3, 4, 5, 6, 7, 8], [1, 2, 3, 4, 5, 6, 7, 9]])[which].ravel()
    # Guessing an ending costs 0.69. Over orders and codes, either size has 0.05 to 0.13.
    assert bc.run(model, shown, keep=[]).surprise[2007::8].mean() < 0.15
    large = S.SequenceMemory(S.Categories(10, 2048))
    assert bc.run(large, shown, keep=[]).surprise[2007::8].mean() < 0.05


@pytest.mark.slow
def test_learning_off_changes_no_synapse_and_a_reset_cuts_the_context():
    state = feed(np.arange(5)).state
    frozen = feed(noise(0), state, SMALL.learning(False)).state
    assert eqx.tree_equal(frozen.synapses, state.synapses)
    np.testing.assert_array_equal(frozen.moment.readout.weights, state.moment.readout.weights)
    np.testing.assert_array_equal(frozen.counts, state.counts)
    assert eqx.tree_equal(SMALL.reset(frozen).moment.mix, SMALL.reset(state).moment.mix)
    assert feed(np.arange(5), state).bursting[0] == 0
    assert feed(np.arange(5), SMALL.reset(state)).bursting[:2].tolist() == [1, 0]
    flagged = bc.run(SMALL, S.Stream([0, 1, 2], reset=[0, 1, 0]), state=state)
    assert flagged.bursting.tolist() == [0, 1, 0]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_memory_comes_close_to_its_twin_on_the_high_order_task():
    task = bc.tasks.high_order(6000, seed=1)
    trace = bc.run(S.SequenceMemory(task.encoder), task.stream)
    exact = bc.run(S.Predictor(task.world), task.classes)
    np.testing.assert_allclose(exact.surprise[task.endings], 0, atol=1e-5)
    np.testing.assert_allclose(-exact.log_evidence / task.endings.sum(), np.log(8), rtol=0.005)
    early, late = (bc.audit(trace, exact, mask=np.arange(6000) // 1000 == n) for n in (0, 5))
    assert np.nanmean(late.total_variation) < 0.1 < 0.3 < np.nanmean(early.total_variation)
    assert trace.surprise[-1000:][task.endings[-1000:]].max() < np.log(1 / 0.75)


def test_near_values_share_columns():
    codes = np.asarray(S.Scalars(resolution=8).encode([0, 80, 40, 41, 45, 70, 40]), int)
    assert set(codes.sum(axis=1)) == {24}
    same, near, middle, far = (codes[2] @ codes[index] for index in (6, 3, 4, 5))
    assert 24 == same > near > middle > far
    hours = np.asarray(S.Periodic(24).encode([0, 23.9, 12, 24 * 1e8]), int)
    assert (hours @ hours[0]).tolist() == [24, 21, 0, 24]


@pytest.mark.slow
def test_a_context_tells_apart_what_the_values_cannot():
    region = S.Region(cells=1, segments=S.Segments(new=20, activation=16, matching=16))
    model = S.SequenceMemory(S.Categories(2, 64, 10), region, context=S.Periodic(4, 64, 10))
    trace = bc.run(model, S.Stream(np.arange(200) % 4 == 3, context=np.arange(200)))
    assert trace.surprise[-20:].max() < 0.1


def test_the_pooler_converges_to_codes_that_resist_noise():
    random, pooler = np.random.default_rng(0), S.SpatialPooler(200, 0.05)
    patterns = random.random((8, 300)) < 0.1
    noisy = patterns * (random.random(patterns.shape) < 0.7)

    def kept(state):
        return (pooler.encode(state, patterns) & pooler.encode(state, noisy)).sum() / 80

    assert kept(pooler.fit(np.tile(patterns, (5, 1)))) > kept(pooler.init(300)) + 0.2
    with pytest.warns(RuntimeWarning, match="still change"):
        pooler.fit(np.tile(patterns, (5, 1)), passes=1)


@pytest.mark.slow
def test_staged_training_reaches_every_level_and_leaves_feedback_for_later():
    regions = [
        S.Region(cells=4, segments=RULE, feedback=RULE),
        S.Region(cells=4, segments=RULE, pooler=S.SpatialPooler(200, 0.05, density=0.1)),
    ]
    model, symbols = (
        S.SequenceMemory(S.Categories(5, 128, 10), regions, bias=S.Bias()),
        np.arange(500) % 5,
    )
    state = S.train(model, symbols)
    assert model.cells(state, 1)["sequence"].any()
    assert not state.synapses[0].feedback.stamps.any()
    after = bc.run(model.learning(poolers=False), symbols, state=state).state
    assert model.cells(after)["feedback"].any()
    assert eqx.tree_equal(after.poolers, state.poolers)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: S.Segments(slots=0), "slots is 0"),
        (lambda: S.Segments(synapses=-1), "synapses is -1"),
        (lambda: S.Segments(activation=33), "activation is 33, but cannot exceed new"),
        (lambda: S.Segments(increment=2), "increment is 2"),
        (
            lambda: S.SequenceMemory(S.Categories(3, 100, 10)),
            "activation is 15, but cannot exceed the active",
        ),
        (lambda: S.Region(cells=33), "cells is 33"),
        (lambda: S.Region(punctual="no"), "punctual is 'no'"),
        (lambda: S.SpatialPooler(sparsity=0), "sparsity is 0"),
        (lambda: S.SequenceMemory(S.Patterns(4)), "region 0 needs a pooler"),
        (lambda: S.SequenceMemory(S.Categories(3), S.Region(feedback=RULE)), "nothing above it"),
        (lambda: bc.run(SMALL, [0, 3000]), r"observations\[1\] is 3000"),
        (lambda: bc.run(SMALL, S.Stream([0], columns=[[4, 4]])), "listed twice"),
        (lambda: bc.run(SMALL, S.Stream([0], context=[1])), "context encoder"),
        (lambda: S.SpatialPooler().fit([[-1.0]]), "0 or above"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(bc.InputError, match=message):
        action()
