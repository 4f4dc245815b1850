"""Small inputs that break comparable libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayes_cortex as bc
from tests.models.updating import reference

CERTAIN = bc.World([1, 0], [[1, 0], [0.5, 0.5]])
COIN = bc.tasks.coin(points=5)
FLIPS = [1, 1, 0, 1, 0, 0, 0]


@pytest.mark.parametrize(
    "build",
    [bc.Bayes, lambda w: bc.Overreaction(w, 0.0), lambda w: bc.SurpriseReset(w, np.inf)],
)
def test_a_belief_recovers_from_below_the_smallest_float(build):
    trace = bc.run(build(bc.World([0.5, 0.5])), [[0.9, 0.1]] * 60 + [[0.1, 0.9]] * 120)
    assert trace.log_evidence == pytest.approx(-151.4915, abs=1e-3)
    assert trace.belief.probs[-1, 1] == pytest.approx(1)


@pytest.mark.parametrize("hazard", [0, 0.1])
def test_a_zero_prior_holds_against_any_evidence(hazard):
    trace = bc.run(bc.Bayes(CERTAIN, hazard), bc.Evidence(log_likelihood=[[-200, 0]]))
    assert trace.log_evidence == -200
    assert trace.belief.probs.tolist() == [[1, 0]]


def test_a_likelihood_too_small_for_float32_is_kept():
    trace = bc.run(bc.Bayes(CERTAIN), np.array([[1e-100, 1]]))
    assert trace.log_evidence == pytest.approx(np.log(1e-100))


def test_a_positive_hazard_does_not_hide_a_tiny_posterior():
    trace = bc.run(bc.Bayes(bc.World([0.5, 0.5]), 0.1), bc.Evidence(log_likelihood=[[-200, 0]]))
    assert trace.belief.log_probs.tolist() == [[-200, 0]]


@pytest.mark.parametrize(
    ("build", "after"),
    [
        (lambda x: bc.Bayes(CERTAIN, x), [1, 0]),
        (lambda x: bc.Overreaction(CERTAIN, x), [0.75, 0.25]),
        (lambda x: bc.SurpriseReset(CERTAIN, x), [0, 1]),
        (lambda x: bc.SurpriseReset(CERTAIN, x, 0.5), [0, 1]),
        (lambda x: bc.DeltaRule(x, initial=0.0), [0.75, 0.25]),
    ],
)
def test_impossible_evidence_is_infinitely_surprising_and_never_nan(build, after):
    trace = bc.run(build(0.25), [1, 0, 0])
    assert trace.surprise[0] == np.inf
    assert np.isfinite(trace.surprise[1:]).all()
    np.testing.assert_allclose(trace.belief.probs[0], after)
    gradient = jax.grad(lambda model: bc.run(model, [1, 0, 0]).surprise[1:].sum())(build(0.25))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_a_million_observations_keep_their_accuracy():
    trace = bc.run(bc.Bayes(bc.World([1.0], [[0.3, 0.7]])), np.zeros(1_000_000, int))
    assert trace.log_evidence == pytest.approx(-1_203_972.8, rel=1e-6)


def test_sparse_transitions_with_sharp_evidence_and_their_gradients():
    prior, shift = np.array([1.0, 0, 0, 0]), np.roll(np.eye(4), 1, axis=1)
    logs = -120.0 * (1 - np.eye(4)[[0, 3, 3, 1, 0]])

    def ours(stay, logs):
        world = bc.World(prior, transition=stay * jnp.eye(4) + (1 - stay) * shift)
        return bc.run(bc.Bayes(world), bc.Evidence(log_likelihood=logs)).log_evidence

    def joint(stay):
        return reference.paths(prior, [stay * np.eye(4) + (1 - stay) * shift] * 5, np.exp(logs))

    def exact(stay):
        return np.log(sum(joint(stay).values()))

    value, (by_stay, by_logs) = jax.value_and_grad(ours, (0, 1))(0.8, jnp.asarray(logs))
    assert value == pytest.approx(exact(0.8), rel=1e-6)
    assert by_stay == pytest.approx((exact(0.8 + 1e-6) - exact(0.8 - 1e-6)) / 2e-6, rel=1e-3)
    smoothed = [reference.marginal(joint(0.8), t, 4) for t in range(5)]
    np.testing.assert_allclose(by_logs, smoothed, atol=1e-4)


def test_the_limits_of_gamma_and_hazard():
    bare = COIN.emission.T[np.array(FLIPS)] / 2.5
    for model in (bc.Overreaction(COIN, 1.0), bc.Bayes(COIN, 1.0)):
        np.testing.assert_allclose(bc.run(model, FLIPS).belief.probs, bare, rtol=1e-5)
    exact = np.cumprod(bare, axis=0)
    exact /= exact.sum(axis=1, keepdims=True)
    for model in (bc.Overreaction(COIN, 0.0), bc.Bayes(COIN, 0.0)):
        np.testing.assert_allclose(bc.run(model, FLIPS).belief.probs, exact, rtol=1e-5)


@pytest.mark.parametrize("model", [bc.Bayes, bc.Overreaction])
@pytest.mark.parametrize(("edge", "step"), [(0.0, 1e-8), (1.0, -1e-8)])
def test_the_gradient_at_an_edge_is_the_one_sided_derivative(model, edge, step, float64):
    def evidence(value):
        return bc.run(model(bc.tasks.coin(points=9), value), FLIPS).log_evidence

    expected = (evidence(edge + step) - evidence(edge)) / step
    np.testing.assert_allclose(jax.grad(evidence)(edge), expected, rtol=1e-4, atol=1e-6)


def test_hazard_bayes_is_overreaction_with_a_changing_gamma():
    hazard = 0.2
    exact = bc.run(bc.Bayes(COIN, hazard), FLIPS).belief.probs
    rows, before = COIN.emission.T[np.array(FLIPS)], np.vstack([COIN.prior, exact[:-1]])
    fresh = hazard * rows.mean(axis=1)
    gamma = fresh / (fresh + (1 - hazard) * (before * rows).sum(axis=1))
    np.testing.assert_allclose(
        bc.run(bc.Overreaction(COIN, gamma), FLIPS).belief.probs, exact, 1e-5
    )


def test_the_reset_says_whether_assumption_5_1_held():
    sharp = bc.Evidence.from_support([[1, 1, 0], [0, 0, 1]])
    trace = bc.run(bc.SurpriseReset(bc.World(np.ones(3) / 3), np.inf), sharp)
    assert trace.gate.tolist() == trace.hold_still.tolist() == [0, 1]
    assert trace.assumption_held.all()
    noisy = bc.run(bc.SurpriseReset(bc.tasks.urn(0.9), 1.0), [1, 1, 0])
    assert noisy.assumption_held.tolist() == [True, True, False]


def test_the_delta_rule():
    trace = bc.run(bc.DeltaRule(0.5), [1, 1, 0])
    np.testing.assert_allclose(trace.belief.mean, [0.75, 0.875, 0.4375], rtol=1e-6)
    np.testing.assert_allclose(np.exp(-trace.surprise), [0.5, 0.75, 0.125], rtol=1e-6)
    assert bc.run(bc.DeltaRule(0.5), [1] * 200 + [0]).surprise[-1] == pytest.approx(
        201 * np.log(2), 1e-5
    )


def test_movements_serve_a_world_too_large_for_a_matrix():
    states = 300_000
    world = bc.World(np.arange(states) == 5, movements=[np.roll(np.arange(states), -1)])
    trace = bc.run(bc.Bayes(world), bc.Evidence(likelihood=np.ones((3, states)), action=[0] * 3))
    assert trace.belief.probs.argmax(axis=1).tolist() == [5, 6, 7]


def test_a_world_samples_its_own_dynamics():
    world = bc.World([1, 0, 0], np.eye(3), movements=[[0, 1, 2], [1, 2, 0]])
    states, seen = world.sample(0, 50)
    np.testing.assert_array_equal(states[1:], np.cumsum(seen.action[1:]) % 3)
    np.testing.assert_array_equal(seen.symbol, states)
    states, _ = bc.tasks.urn(0.7).sample(0, 5000, hazard=0.2)
    assert np.mean(np.diff(states) != 0) == pytest.approx(0.1, abs=0.015)


def test_rounded_probabilities_are_accepted():
    assert bc.World([0.1] * 10).states == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bc.World([0.1] * 9), "sum of prior is 0.9"),
        (lambda: bc.World([1.5, -0.5]), r"prior\[1\] is -0.5"),
        (lambda: bc.World([1, 0], [[1, 0], [0.5, 0.4]]), r"sum of emission\[1\]"),
        (lambda: bc.World([1, 0], transition=np.eye(3)), "transition has shape"),
        (lambda: bc.World([1, 0], movements=[[0, 0]]), r"movements\[0\] is not a permutation"),
        (lambda: bc.Bayes(COIN, 1.5), "hazard is 1.5"),
        (lambda: bc.Overreaction(COIN, np.nan), "gamma is nan"),
        (lambda: bc.SurpriseReset(COIN, 1, -1), "temperature is -1"),
        (lambda: bc.run(bc.Overreaction(COIN, [0.1]), [0, 1]), "gamma has 1 values"),
        (lambda: bc.run(bc.Bayes(COIN), bc.Evidence([0], action=[0])), "no actions"),
        (lambda: bc.run(bc.Bayes(bc.World([1], [[1]], movements=[[0]])), [0]), "has actions"),
        (lambda: bc.run(bc.Bayes(bc.World([1])), [0]), "without an emission"),
        (lambda: bc.run(bc.DeltaRule(0.1), [[0.5, 0.5]]), "takes symbols"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(bc.InputError, match=message):
        call()


def test_sequences_of_one_three_and_seven_steps_share_a_batch():
    model, sequences = bc.Overreaction(COIN, 0.2), [[1], [0, 1, 1], [1, 0, 0, 1, 1, 1, 0]]
    for trace, sequence in zip(bc.run_batch(model, sequences), sequences, strict=True):
        np.testing.assert_allclose(trace.belief.probs, bc.run(model, sequence).belief.probs, 1e-5)
