"""PC-CLA's twin and relaxation, and fitting its rates."""

import dataclasses
import itertools

import equinox as eqx
import jax
import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.core._parameters import replace
from benchmarks.papers.pc_cla_context import f_score
from tests.models.sequence.test_coding import REGION

S = bc.sequence
PATTERNS = np.random.default_rng(0).random((4, 4, 4)) < 0.3


def test_the_twin_equals_enumeration():
    random, bits = np.random.default_rng(1), np.array([[1, 0, 0], [0, 1, 1]])
    prior, emission, moves = (random.dirichlet([1, 1], size) for size in (None, 2, 2))
    shown = np.array([[1, 0, 0], [1, 1, 1], [0, 1, 0]])
    twin = S.CodingTwin(bc.World(prior, emission, moves), bits, noise=0.1, occlusion=0.2)
    chances = np.vstack([np.where(bits, 0.9, 0.1), [0.5] * 3])
    kinds, expected = np.column_stack([0.8 * emission, [0.2, 0.2]]), np.zeros(3)
    for path in itertools.product(range(2), repeat=4):
        weight = prior[path[0]] * moves[path[:-1], path[1:]].prod()
        for state, seen in zip(path, shown, strict=False):
            weight *= kinds[state] @ np.where(seen, chances, 1 - chances).prod(axis=1)
        expected += weight * kinds[path[-1]] @ chances
    np.testing.assert_allclose(
        bc.run(twin, shown).belief.probs[-1], expected / expected.sum(), 1e-5
    )
    with pytest.raises(bc.InputError, match="one for each of the world's 2 symbols"):
        S.CodingTwin(bc.World(prior, emission, moves), np.eye(3))


@pytest.mark.slow
def test_the_relaxation_is_the_hard_model_at_zero_and_has_true_gradients_above(float64):
    region = dataclasses.replace(REGION, orders=1)
    model = S.PredictiveCoding((4, 4), [region] * 2, form="published")
    shown = np.tile(PATTERNS, (30, 1, 1))
    state, test = (
        bc.run(model, shown).state,
        np.roll(shown, 1, 0) * (np.arange(120) != 9)[:, None, None],
    )
    hard = bc.run(model.learning(False), test, state=model.reset(state))
    cold = bc.run(S.RelaxedCoding(model, state, 0), test)
    assert hard.prediction.any()
    np.testing.assert_array_equal(hard.prediction, cold.prediction)
    np.testing.assert_allclose(hard.surprise, cold.surprise, atol=1e-5)

    relaxed = S.RelaxedCoding(model, state, 0.5)
    start = {"votes": 2.1, "connected": 0.21, "threshold": 0.6, "segments.activation": 3.1}
    start = {f"regions.0.{name}": x for name, x in start.items()} | {"top_down": 0.8}

    def loss(values):
        changed = replace(relaxed, dict(zip(start, values, strict=True)))
        return bc.run(changed, test[:6]).prediction.sum()

    point = np.array(list(start.values()))
    gradient = jax.grad(loss)(point)
    expected = [(loss(point + step) - loss(point - step)) / 2e-7 for step in 1e-7 * np.eye(5)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-3)
    assert (abs(gradient) > 1e-5).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
def test_a_fit_finds_how_fast_its_segments_learn():
    region, name = dataclasses.replace(REGION, orders=1), "regions.0.segments.increment"
    model, shown = S.PredictiveCoding((4, 4), region, errors=True), np.tile(PATTERNS, (12, 1, 1))
    slow = replace(model, {name: 0.03})
    response = bc.ReactionTime(rt_slope=0.5, rt_sigma=0.02)
    trials = bc.simulate(slow, shown[None], response=response)
    fixed = ["rt_intercept", "rt_slope", "rt_sigma"]
    fit = bc.fit(model, trials, [name], response=response, fixed=fixed, method="search")
    assert fit.summary()["estimate"].item() == pytest.approx(0.03, abs=0.01)


def test_the_twin_keeps_evidence_that_is_far_from_every_possible_pattern():
    patterns = np.repeat(np.eye(4, dtype=int), 10, axis=1)
    world = bc.World([0.5, 0.5, 0, 0], np.eye(4), np.roll(np.eye(4), 1, axis=1))
    shown = patterns[3] + (np.arange(40) == 0)  # One bit speaks for the first state.
    prediction = bc.run(S.CodingTwin(world, patterns), shown[None]).prediction[0]
    np.testing.assert_allclose(prediction[::10], [0.001, 0.999, 0.001, 0.001], atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_default_predicts_endings_better_and_feedback_waits_until_learning_is_off():
    random = np.random.default_rng(0)
    known = random.permuted(np.tile(np.arange(144) < 4, (8, 1)), axis=1).reshape(8, 12, 12)
    shown = known[random.choice([[0, 1, 2, 3], [4, 1, 2, 5]], 200)].reshape(-1, 12, 12)
    model, paper = S.PredictiveCoding((12, 12)), S.PredictiveCoding((12, 12), form="published")
    ours, theirs = (
        f_score(np.asarray(bc.run(x, shown).input_counts)[-97::4, 0].sum(axis=0), beta=1)
        for x in (model, paper)
    )
    assert ours > theirs + 0.15

    stack = S.PredictiveCoding((12, 12), model.regions * 2)

    @eqx.filter_jit
    def heard(model, state):
        return model.step(state, shown[0])[0].moment.contexts[0].from_above.any()

    state = stack.init(jax.random.key(0))
    expected = tuple(~x for x in state.moment.expected)
    state = state._replace(moment=state.moment._replace(expected=expected))
    assert [heard(stack.learning(x), state) for x in (True, False)] == [False, True]
