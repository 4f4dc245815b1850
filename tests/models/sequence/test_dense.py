"""The dense form against the sparse one, settings as leaves, and the forecast."""

import dataclasses

import jax
import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.core._parameters import replace
from bayes_cortex.models.sequence import _stack
from benchmarks.papers.sources import SOURCES
from tests.models.sequence.test_steps import SEGMENTS, symbols

S, RULE = bc.sequence, "regions.0.segments."


def memory(**options):
    region = S.Region(cells=3, segments=SEGMENTS)
    return S.SequenceMemory(S.Categories(9, 14, 5), region, room=6, **options)


def synapses(state):
    wiring = state.synapses[0].lateral[0].wiring()
    alive = wiring.permanences > 0
    used = alive.sum(axis=1) >= SEGMENTS.matching
    return [x[alive & used[:, None]] for x in wiring[:3]] + [x[used] for x in wiring[3:]]


@pytest.mark.slow
def test_the_dense_form_equals_the_sparse_one_bit_for_bit(monkeypatch):
    dense, graded, random = memory(), memory(temperature=0), np.random.default_rng(0)
    monkeypatch.setattr(_stack, "_DENSE_WORK", 0)
    sparse = memory()
    assert sparse.in_place
    assert not dense.in_place
    stream = S.Stream(symbols(300, 1), reset=random.random(300) < 0.03)
    masks = {"mask": random.random(300) < 0.95, "observed": random.random(300) < 0.95}
    for settings in [{}, {"activation": 4.0, "matching": 1.0, "decrement": 0.3, "initial": 0.6}]:
        values = {RULE + name: x for name, x in settings.items()}
        slow, fast, soft = (
            bc.run(replace(x, values), stream, **masks) for x in (sparse, dense, graded)
        )
        assert 0.05 < slow.bursting.mean() < 0.95
        for name in ("cells", "predicted", "bursting"):
            for other in (fast, soft):
                np.testing.assert_array_equal(getattr(slow, name), getattr(other, name))
        np.testing.assert_allclose([fast.surprise, soft.surprise], 2 * [slow.surprise], atol=1e-5)
        jax.tree.map(np.testing.assert_array_equal, synapses(slow.state), synapses(fast.state))

    first = [bc.run(x, stream, **masks).state for x in (sparse, dense)]
    assert sparse.segments(first[0]) == dense.segments(first[1]) > 10
    for model in (sparse, dense):  # Each form continues from the other's state.
        ends = [bc.run(model, stream, state=x, **masks).cells for x in first]
        np.testing.assert_array_equal(*ends)


@pytest.mark.slow
def test_gradients_through_learning_equal_finite_differences(float64):
    model, stream = memory(temperature=0.5), symbols(60, 2)
    start = {"increment": 0.2137, "decrement": 0.0713, "punishment": 0.0191, "initial": 0.3313}
    start |= {"connected": 0.5077, "activation": 3.1}

    def loss(values):
        named = {RULE + name: x for name, x in zip(start, values, strict=True)}
        return bc.run(replace(model, named), stream).log_evidence

    point = np.array(list(start.values()))
    gradient = jax.grad(loss)(point)
    expected = [(loss(point + step) - loss(point - step)) / 2e-7 for step in 1e-7 * np.eye(6)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)
    assert (abs(gradient) > 1e-3).all()


@pytest.mark.slow
def test_every_setting_is_a_leaf_and_new_values_compile_nothing(compilations):
    def built(rate, count):
        rule = dataclasses.replace(SEGMENTS, increment=rate, activation=count)
        pooler = S.SpatialPooler(20, 0.25, decrement=rate, boost=count - 2)
        return S.SequenceMemory(S.Patterns(6), S.Region(cells=2, segments=rule, pooler=pooler))

    shown = np.eye(6)[np.arange(20) % 3]
    first = bc.run(built(0.01, 2), shown)
    compilations.clear()
    second = bc.run(built(0.3, 3), shown)
    assert not compilations
    assert second.bursting.sum() < first.bursting.sum()
    assert {RULE + "matching", "regions.0.pooler.connected"} < set(bc.parameters(built(0.1, 2)))
    assert "regions.0.on_miss" in bc.parameters(S.PredictiveCoding(4))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_forecast_is_calibrated_and_its_context_comes_from_the_segments():
    shown, best = SOURCES["second_order"](7, 3000)
    model = bc.Task("symbols", size=3).model("sequence", temperature=0)
    cut = {RULE + "initial": [0.55, 0.1], RULE + "increment": [0.1, 0.0]}
    excess = (bc.run_batch(model, shown[None], parameters=cut).surprise - best)[:, 1500:].mean(1)
    assert excess[0] < 0.05
    assert excess[1] == pytest.approx(np.log(3) - best.mean(), abs=0.03)


def test_a_temperature_is_refused_where_there_is_no_dense_form():
    with pytest.raises(bc.InputError, match="relax what it has learned with Relaxed"):
        S.SequenceMemory(S.Categories(3), temperature=0.5)
