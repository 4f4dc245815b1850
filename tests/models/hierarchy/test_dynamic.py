import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayes_cortex as bc
from tests.models.hierarchy import reference

H = bc.hierarchy
PRIOR, NOISE = np.array([0.3, 0.7]), 0.3


def draw(shape, kind, steps=9):
    random = np.random.default_rng(0)
    tree = reference.random_tree(random, shape, kind)
    network = H.Network(reference.to_node(tree), PRIOR, noise=NOISE)
    sizes = np.array([len(network.node(0, i).coincidences) for i in range(network.shape[0])])
    symbols = random.integers(sizes, size=(steps, len(sizes)))
    likelihoods = (1 - NOISE) * np.eye(3)[symbols] + NOISE / sizes[:, None]
    return tree, network, symbols, likelihoods


def assert_filtered(trace, tree, likelihoods, restarts):
    for time, (evidence, joint) in enumerate(reference.forward(tree, PRIOR, likelihoods, restarts)):
        assert np.asarray(trace.surprise)[time] == pytest.approx(-np.log(evidence), rel=1e-4)
        for level, index in reference.places(tree).values():
            for part, beliefs in enumerate((trace.groups, trace.coincidences)):
                probs = np.asarray(beliefs[level].probs)[time, index]
                expected = reference.marginal(joint, (level, index), part, len(probs))
                np.testing.assert_allclose(probs, expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["partition", "overlapping"])
@pytest.mark.parametrize(
    ("shape", "durations", "restarts"),
    [
        ((), [4], [1, 0, 0, 0, 1, 0, 0, 0, 1]),
        (((), ()), [3, 2], [2, 0, 0, 1, 0, 0, 2, 0, 0]),
        ((((),), ((),)), [2, 2, np.inf], [3, 0, 1, 0, 2, 0, 1, 0, 2]),
    ],
)
def test_fixed_timing_equals_the_forward_algorithm(kind, shape, durations, restarts):
    tree, network, symbols, likelihoods = draw(shape, kind)
    trace = bc.run(H.DynamicNetwork(network, durations), symbols)
    assert trace.restart.tolist() == restarts
    assert_filtered(trace, tree, likelihoods, restarts)


def test_an_external_signal_holds_and_restarts_the_chains():
    tree, network, symbols, likelihoods = draw(((), ()), "overlapping")
    gate, restart = [1, 0, 1, 1, 0, 0, 1, 1, 1], [0, 0, 0, 1, 0, 0, 0, 2, 1]
    trace = bc.run(H.DynamicNetwork(network), H.Timed(symbols, gate, restart))
    assert_filtered(trace, tree, likelihoods, [2, -1, 0, 1, -1, -1, 0, 2, 1])


def test_inferred_timing_weighs_each_restart_by_its_hazard():
    tree, network, symbols, likelihoods = draw(((), ()), "partition", steps=2)
    trace = bc.run(H.DynamicNetwork(network, [4, 2], timing="inferred"), symbols)
    each = [list(reference.forward(tree, PRIOR, likelihoods, [2, r]))[1][0] for r in range(3)]
    assert np.exp(-trace.surprise[1]) == pytest.approx(
        np.dot(each, [3 / 4, 1 / 8, 1 / 8]), rel=1e-4
    )


@pytest.mark.slow
def test_the_thesis_feedback_is_table_4_1():
    tree, network, symbols, likelihoods = draw(((), ()), "overlapping", steps=3)
    model = H.DynamicNetwork(network, [3, 2], feedback="chain")
    trace, child = bc.run(model, symbols), tree.children[1]
    from_parent = np.bincount(tree.coincidences[:, 1], PRIOR @ tree.initial, minlength=2)
    beta = child.initial * likelihoods[0, 1]
    for time in range(3):
        if time:
            beta = np.einsum("gj,gji->gi", beta, child.transition) * likelihoods[time, 1]
        belief = from_parent @ beta
        np.testing.assert_allclose(
            trace.coincidences[0].probs[time, 1], belief / belief.sum(), 1e-4
        )
    np.testing.assert_allclose(
        trace.surprise, bc.run(H.DynamicNetwork(network, [3, 2]), symbols).surprise, 1e-5
    )

    circuit = H.microcircuit(model, symbols, level=0, index=1)
    np.testing.assert_allclose(circuit.sequence[-1], beta / beta.sum(), 1e-4)
    np.testing.assert_allclose(circuit.feedback[-1], from_parent, 1e-4)
    np.testing.assert_allclose(circuit.belief, trace.coincidences[0].probs[:, 1], 1e-4)


def test_the_microcircuit_of_a_parent_and_its_figure():
    _, network, symbols, _ = draw(((), ()), "overlapping", steps=4)
    model = H.DynamicNetwork(network, [3, 2])
    circuit = H.microcircuit(model, symbols, level=1)
    np.testing.assert_allclose(
        circuit.to_children[1], bc.run(model, symbols).groups[0].probs[:, 1], 1e-4
    )
    assert circuit.timed_belief.any(axis=1).tolist() == [True, False, False, True]
    ax = bc.plot.microcircuit(circuit, ax=Figure().subplots())
    assert any(np.array_equal(image.get_array(), circuit.belief[-1:]) for image in ax.images)


CYCLE = H.Network(H.Node([0, 0, 0], transition=[np.roll(np.eye(3), 1, axis=1)]))


def test_the_next_pattern_is_predicted():
    assert H.DynamicNetwork(CYCLE).predict_next([1, 2]).probs.tolist() == [[1, 0, 0]]


def test_impossible_evidence_is_passed_over():
    trace = bc.run(H.DynamicNetwork(CYCLE), [0, 0, 2])
    assert trace.surprise[1:].tolist() == [np.inf, 0]
    assert trace.coincidences[0].probs[1].tolist() == [[0, 1, 0]]


@pytest.mark.slow
def test_fit_reaches_sigma():
    node = H.Node([0, 0, 1], patterns=[[0.0, 0], [1, 0], [0, 1]])
    inputs = H.sample(H.Network(node, sigma=0.5, durations=[4]), 400).inputs
    trials = bc.Trials.from_frame(pd.DataFrame({"observation": np.zeros(400)})).with_evidence(
        inputs
    )
    fit = bc.fit(
        H.DynamicNetwork(H.Network(node), [4]), trials, response="evidence", method="mle", starts=1
    )
    assert fit.parameters == pytest.approx({"network.sigma": 0.5}, rel=0.06)
    assert fit.log_likelihood == pytest.approx(
        float(bc.run(fit.model, inputs).log_evidence), rel=1e-5
    )


def test_bad_timing_is_refused():
    with pytest.raises(bc.InputError, match=r"restart\[1\] is 2"):
        bc.run(H.DynamicNetwork(CYCLE), H.Timed([0, 1], restart=[0, 2]))
    with pytest.raises(bc.InputError, match="whole durations"):
        H.DynamicNetwork(CYCLE, [2.5], timing="fixed")
    with pytest.raises(bc.InputError, match="more than one level below"):
        H.DynamicNetwork(draw((((),), ()), "partition")[1])


@pytest.mark.parametrize(("switch", "noise"), [(0.2, 0.4), (0.0, 0.4), (0.3, 0.0)])
def test_the_tracker_is_a_network_of_one_node(switch, noise):
    chain = (1 - switch) * np.eye(3) + switch / 3
    node = H.Node(np.full((1, 3), 1 / 3), transition=chain[None])
    network = H.DynamicNetwork(H.Network(node, noise=noise))
    symbols, seen = np.random.default_rng(0).integers(3, size=20), np.arange(20) % 5 > 0
    found, expected = (
        bc.run(x, symbols, observed=seen) for x in (H.Tracker(switch, noise, 3), network)
    )
    np.testing.assert_allclose(found.belief.probs, expected.coincidences[0].probs[:, 0], atol=1e-5)
    np.testing.assert_allclose(found.surprise, expected.surprise, atol=1e-5)
    older = bc.run(H.Tracker(switch, noise, 3), symbols, state=expected.state)
    newer = bc.run(H.Tracker(switch, noise, 3), symbols, state=found.state)
    np.testing.assert_allclose(older.surprise, newer.surprise, atol=1e-5)
