import itertools

import numpy as np
import pytest

import bayes_cortex as bc
from tests.models.hierarchy import reference

H = bc.hierarchy


@pytest.mark.slow
def test_pairs_of_steps_have_the_networks_probabilities():
    tree = reference.random_tree(np.random.default_rng(0), ((), ()), "overlapping")
    network = H.Network(reference.to_node(tree), [0.3, 0.7], durations=[2, 2])
    drawn = np.asarray(H.sample(network, 80_000).inputs, int).reshape(-1, 4, 2)
    for early, late in itertools.product(range(2), range(3)):
        likelihoods = np.ones((4, 2, 3))
        likelihoods[0, 0], likelihoods[1, 1], likelihoods[3, 1] = np.eye(3)[[early, late, late]]
        with np.errstate(invalid="ignore"):
            steps = reference.forward(tree, [0.3, 0.7], likelihoods, [2, 0, 1, 0])
            expected = np.nan_to_num(np.prod([evidence for evidence, _ in steps]))
        hits = (drawn[:, 0, 0] == early) & (drawn[:, 1, 1] == late) & (drawn[:, 3, 1] == late)
        assert hits.mean() == pytest.approx(expected, abs=0.01)


def test_random_durations_cover_their_range_and_children_obey_their_parent():
    world = bc.tasks.hierarchical_world(2)
    drawn = H.sample(world, 3000, durations=[(2, 8), 3], seed=1)
    restarts = np.asarray(drawn.restart)
    assert set(np.diff(np.flatnonzero(restarts))) == set(range(2, 9))
    assert set(np.diff(np.flatnonzero(restarts[restarts > 0] == 2))) == {3}
    np.testing.assert_array_equal(
        world.node(1).coincidences[drawn.coincidences[1][:, 0]], drawn.groups[0]
    )


def test_mutual_information():
    streams = np.stack([np.arange(801) % 4, np.arange(801) // 4 % 2], axis=1)
    np.testing.assert_allclose(H.mutual_information(streams[:800]), [[2, 0], [0, 1]], atol=1e-9)
    later = np.diag(H.mutual_information(streams, lag=1))
    np.testing.assert_allclose(later, [2, 1 + 0.25 * np.log2(0.25) + 0.75 * np.log2(0.75)])


def test_appendix_c_equals_counting():
    world = bc.tasks.hierarchical_world(3, groups=3, members=2)
    everything = np.array(list(itertools.product(range(6), repeat=4)))
    assert np.isfinite(H.log_evidence(world, everything)).sum() == H.count_patterns(
        [6] * 3, [3] * 3, [2, 2]
    )
    covering = np.mean([len(set(draws)) == 3 for draws in itertools.product(range(3), repeat=5)])
    assert H.training_probability(5, [3, 3], [2]) == pytest.approx(covering**3)
    assert H.training_probability(12, [6] * 3, [2, 2]) == pytest.approx(0.003, abs=5e-4)
