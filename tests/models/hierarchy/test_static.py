import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_cortex as bc
from tests.models.hierarchy import reference

H = bc.hierarchy
UNEVEN = (((), (), ()), (), ((),))
PRIOR = np.array([0.3, 0.7])
every_kind = pytest.mark.parametrize("kind", ["partition", "overlapping", "full"])
seeds = st.integers(0, 2**31)


def draw(seed, kind, shape=UNEVEN, zeros=0.25):
    random = np.random.default_rng(seed)
    tree = reference.random_tree(random, shape, kind)
    network = H.Network(reference.to_node(tree), PRIOR)
    size = (network.shape[0], network.levels[0]._size)
    likelihood = random.random(size) * (random.random(size) > zeros)
    with np.errstate(divide="ignore"):
        return tree, network, likelihood, np.log(likelihood)


def assert_beliefs(result, joint, tree, combine=sum):
    for level, index in reference.places(tree).values():
        for part, beliefs in enumerate((result.groups, result.coincidences)):
            probs = np.asarray(beliefs[level].probs)[index]
            expected = reference.marginal(joint, (level, index), part, len(probs), combine)
            np.testing.assert_allclose(probs, expected, rtol=1e-4)  # Zeros must be exact.
    assert np.exp(float(result.log_evidence)) == pytest.approx(
        combine(p for _, p in joint), 1e-4, 0
    )


@pytest.mark.slow
@every_kind
@settings(max_examples=8)
@given(seed=seeds)
def test_sum_product_equals_enumeration(kind, seed):
    tree, network, likelihood, logs = draw(seed, kind)
    joint = reference.assignments(tree, PRIOR, likelihood)
    assert_beliefs(H.propagate(network, log_likelihood=logs), joint, tree)
    assert_beliefs(H.marginals(network, log_likelihood=logs), joint, tree)


@every_kind
@settings(max_examples=8)
@given(seed=seeds)
def test_max_product_and_explanation_equal_enumeration(kind, seed):
    tree, network, likelihood, logs = draw(seed, kind)
    joint = reference.assignments(tree, PRIOR, likelihood)
    assert_beliefs(H.propagate(network, log_likelihood=logs, mode="max"), joint, tree, max)
    found, best = H.explain(network, log_likelihood=logs), max(p for _, p in joint)
    assert np.exp(float(found.log_probability)) == pytest.approx(best, 1e-4, 0)
    if best:
        groups, coincidences = jax.device_get((found.groups, found.coincidences))
        states = {(h, i): (groups[h][i], coincidences[h][i]) for h, i in joint[0][0]}
        assert [p for each, p in joint if each == states] == pytest.approx([best], 1e-4, 0)


def test_max_pooling_ignores_the_weights():
    tree, network, likelihood, logs = draw(0, "overlapping", zeros=0)
    joint = reference.assignments(tree, PRIOR, likelihood, pool=True)
    assert_beliefs(H.propagate(network, log_likelihood=logs, mode="pool"), joint, tree, max)


def test_a_message_down_leaves_out_a_child_that_sent_zero():
    leaf = H.Node([0, 1])
    root = H.Node([[0.1, 0.2, 0.3, 0.4]], [leaf, leaf], [[0, 0], [0, 1], [1, 0], [1, 1]])
    logs = np.array([[0, -np.inf], np.log([0.5, 0.25])])
    result = H.propagate(H.Network(root), log_likelihood=logs)
    np.testing.assert_allclose(np.exp(result.down[0]), [[2 / 7, 5 / 7], [1 / 3, 2 / 3]], 1e-5)
    assert result.coincidences[0].probs[0].tolist() == [1, 0]
    alone = H.propagate_node(root, logs)
    np.testing.assert_allclose(alone.to_children, result.down[0], 1e-5)
    np.testing.assert_allclose(alone.belief.probs, [0.5, 0.5, 0, 0], 1e-5)
    np.testing.assert_allclose(np.exp(alone.to_parent), [0.1], 1e-5)


@every_kind
def test_gradients_are_posteriors_even_under_sharp_evidence(kind):
    _, network, _, logs = draw(1, kind, zeros=0.1)
    logs = jnp.asarray(300 * logs)
    evidence = jax.jit(
        jax.grad(lambda n, x: H.log_evidence(n, log_likelihood=x), (0, 1), allow_int=True)
    )
    tables, posterior = evidence(network, logs)
    np.testing.assert_allclose(
        posterior, H.marginals(network, log_likelihood=logs).coincidences[0].probs, atol=1e-4
    )
    np.testing.assert_allclose(posterior.sum(axis=1), 1, 1e-4)
    assert all(np.isfinite(level.weights).all() for level in tables.levels)


def test_real_inputs_are_gaussian_and_missing_ones_are_marginalised():
    patterns = 1000 + np.array([[0.0, 1, 2], [2, 0, 1]])
    network = H.Network(H.Node([[0.25, 0.75]], patterns=patterns), sigma=0.8)
    seen = np.array([1000.5, np.nan, 1001.25])
    terms = stats.norm.pdf(seen[[0, 2]], patterns[:, [0, 2]], 0.8 / np.sqrt(2)).prod(axis=1)
    assert H.log_evidence(network, seen) == pytest.approx(np.log(terms @ [0.25, 0.75]), rel=1e-5)
    np.testing.assert_array_equal(H.reconstruct(network, seen), patterns[0])


def test_a_batch_in_chunks_equals_single_inputs():
    world = bc.tasks.hierarchical_world(2, noise=0.2)
    inputs = np.asarray(H.sample(world, 300, durations=[1, 1]).inputs).reshape(3, 100, 2)
    batch = H.marginals(world, inputs)
    for place in ((0, 0), (1, 70), (2, 99)):
        alone = H.propagate(world, inputs[place])
        np.testing.assert_allclose(
            batch.coincidences[0].probs[place], alone.coincidences[0].probs, 1e-4
        )
        np.testing.assert_allclose(batch.log_evidence[place], alone.log_evidence, 1e-5)


def test_the_concurrent_schedule_widens_its_view_every_two_ticks():
    _, network, _, logs = draw(2, "overlapping", (((), ()), ((), ())), zeros=0)
    ticks = H.propagate_in_time(network, log_likelihood=logs)[0].probs[:, 0]
    for tick, heard in ((0, 1), (1, 1), (2, 2), (3, 2), (4, 4)):
        partial = np.where(np.arange(4)[:, None] < heard, logs, 0)
        expected = H.propagate(network, log_likelihood=partial).coincidences[0].probs[0]
        np.testing.assert_allclose(ticks[tick], expected, 1e-4)


def test_memory_grows_in_proportion_to_the_nodes():
    def needed(branches):
        leaf = H.Node(np.arange(6) % 3)
        middle = H.Node(np.arange(6) % 3, [leaf] * 9, np.arange(54).reshape(6, 9) % 3)
        network = H.Network(H.Node([0, 1], [middle] * branches, np.ones((2, branches), int)))
        program = jax.jit(H.marginals).lower(network, np.zeros((32, 9 * branches))).compile()
        memory = program.memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    assert needed(20) < 12 * needed(2)


def test_a_network_gives_its_nodes_back():
    tree, network, _, _ = draw(3, "overlapping")
    for ours, theirs in ((network.node(2), tree), (network.node(0, 3), tree.children[1])):
        np.testing.assert_allclose(ours.groups, theirs.groups, 1e-5)
        np.testing.assert_allclose(
            ours.transition, theirs.transition * (theirs.groups > 0)[..., None], 1e-5
        )
    np.testing.assert_array_equal(network.node(1, 1).coincidences, tree.children[2].coincidences)


LEAF = H.Node([0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: H.Node([[0.5, 0.4]]), r"sum of groups\[0\] is 0.9"),
        (lambda: H.Node([0, 2, 2]), "group 1 has no coincidence"),
        (lambda: H.Node([0], [LEAF, LEAF], [[0, 2]]), r"coincidences\[0, 1\] is 2.*child 1"),
        (lambda: H.Node([0], [LEAF], [[0, 0]]), "coincidences has shape"),
        (lambda: H.Node([0, 1], transition=np.full((2, 2, 2), 0.5)), "not in the group"),
        (lambda: H.Network(LEAF, [0.5, 0.4]), "sum of prior"),
        (lambda: H.Network(H.Node([0], patterns=[[1.0]]), sigma=0), "sigma is 0"),
        (lambda: H.classify(H.Network(LEAF), [0, 1]), r"must end in \(1,\)"),
        (lambda: H.classify(H.Network(LEAF), [[0], [2]]), r"inputs\[1, 0\] is 2"),
        (lambda: H.classify(H.Network(LEAF), [-1]), "use NaN"),
        (lambda: H.propagate(H.Network(LEAF), [0], mode="mean"), "mode is 'mean'"),
        (lambda: H.Network(LEAF).node(1), "no node 0 at level 1"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(bc.InputError, match=message):
        call()
