"""The filters against enumeration, on random small worlds with zeros."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import bayes_cortex as bc
from tests.models.updating import reference

STATES = 3
every_kind = pytest.mark.parametrize("kind", ["still", "dense", "actions", "movements"])
seeds = st.integers(0, 2**31)
chances = st.sampled_from([0.0, 0.25, 1.0])


def distributions(random, shape, sparsity):
    table = random.random(shape) * (random.random(shape) >= sparsity)
    table[..., 0] += ~table.any(axis=-1)
    return table / table.sum(axis=-1, keepdims=True)


def draw(kind, seed, steps, hazard):
    random = np.random.default_rng(seed)
    sparsity = random.choice([0, 0.5])
    prior, emission = (distributions(random, s, sparsity) for s in (STATES, (STATES, 3)))
    symbols, actions = random.integers(3, size=steps), random.integers(2, size=steps)
    tables, evidence = distributions(random, (2, STATES, STATES), sparsity), symbols
    if kind == "still":
        world, tables = bc.World(prior, emission), np.array([np.eye(STATES)] * 2)
    elif kind == "dense":
        world, tables = bc.World(prior, emission, tables[0]), tables[[0, 0]]
    elif kind == "actions":
        world, evidence = bc.World(prior, emission, tables), bc.Evidence(symbols, action=actions)
    else:
        movements = np.array([random.permutation(STATES) for _ in range(2)])
        world, tables = bc.World(prior, movements=movements), np.eye(STATES)[movements]
        evidence = bc.Evidence(likelihood=emission.T[symbols], action=actions)
    matrices = (1 - hazard) * tables[actions] + hazard * prior
    return world, evidence, (prior, matrices, emission.T[symbols])


def assert_equal_with_exact_zeros(belief, expected):
    np.testing.assert_allclose(belief.probs, expected, atol=2e-6)
    np.testing.assert_array_equal(np.isneginf(belief.log_probs), np.equal(expected, 0))


@pytest.mark.slow
@every_kind
@given(seed=seeds, steps=st.integers(1, 4), hazard=chances)
def test_bayes(kind, seed, steps, hazard):
    world, evidence, (prior, matrices, likelihoods) = draw(kind, seed, steps, hazard)
    rows, surprises = reference.without_impossible(prior, matrices, likelihoods)
    joints = [reference.paths(prior, matrices, rows[: t + 1]) for t in range(steps)]
    model = bc.Bayes(world, hazard)
    trace = bc.run(model, evidence)
    np.testing.assert_allclose(trace.surprise, surprises, atol=2e-6, rtol=1e-5)
    filtered = [reference.marginal(joint, t, STATES) for t, joint in enumerate(joints)]
    assert_equal_with_exact_zeros(trace.belief, filtered)
    smoothed = [reference.marginal(joints[-1], t, STATES) for t in range(steps)]
    assert_equal_with_exact_zeros(model.smooth(evidence), smoothed)
    path = tuple(model.most_probable_path(evidence).tolist())
    assert joints[-1][path] == pytest.approx(max(joints[-1].values()), rel=1e-5, abs=0)


@every_kind
@given(seed=seeds, hazard=chances)
def test_overreaction(kind, seed, hazard):
    world, evidence, arrays = draw(kind, seed, 6, hazard)
    gamma = np.random.default_rng(seed).choice([0, 0.3, 0.6, 1], 6)
    trace = bc.run(bc.Overreaction(world, gamma, hazard), evidence)
    assert_equal_with_exact_zeros(
        trace.belief, reference.non_bayesian(*arrays, lambda t, _: gamma[t])
    )


@every_kind
@given(seed=seeds, threshold=st.sampled_from([0.9, np.inf]), temperature=st.sampled_from([0, 0.5]))
def test_surprise_reset(kind, seed, threshold, temperature):
    def gate(_, surprise):
        if surprise == np.inf:
            return 1.0
        return expit((surprise - threshold) / temperature) if temperature else surprise > threshold

    world, evidence, arrays = draw(kind, seed, 6, 0)
    trace = bc.run(bc.SurpriseReset(world, threshold, temperature), evidence)
    assert_equal_with_exact_zeros(trace.belief, reference.non_bayesian(*arrays, gate))
    np.testing.assert_allclose(trace.gate, [gate(0, s) for s in trace.surprise.tolist()], atol=1e-6)


def test_hindsight_skips_padding_and_lets_time_pass_when_unobserved():
    world, symbols, (prior, matrices, likelihoods) = draw("dense", 3, 5, 0.25)
    masks = {"mask": np.array([0, 1, 0, 1, 1], bool), "observed": np.array([1, 1, 1, 0, 1], bool)}
    joint = reference.paths(prior, matrices, [likelihoods[1], np.ones(STATES), likelihoods[4]])
    model, real = bc.Bayes(world, 0.25), masks["mask"]
    expected = [reference.marginal(joint, t, STATES) for t in range(3)]
    np.testing.assert_allclose(model.smooth(symbols, **masks).probs[real], expected, atol=1e-6)
    path = model.most_probable_path(symbols, **masks)[real]
    assert tuple(path.tolist()) == max(joint, key=joint.get)
