"""The column, its twin and the closed loop, as a user meets them."""

import itertools
import math

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import rel_entr

import bayes_cortex as bc
from bayes_cortex.models.column._explore import information_gain
from tests.models.column.worlds import ROOMY, C, crowded

KITCHEN = {
    "cup": {(0, 0): "rim", (0, 1): "side", (1, 1): "handle"},
    "jug": {(0, 0): "rim", (0, 1): "side", (1, 1): "spout"},
    "can": {(5, 5): "lid", (5, 6): "side"},
}


@pytest.fixture(scope="module")
def column():
    return C.Column(C.Objects(KITCHEN, features=["fur"]), sizes=ROOMY)


@pytest.mark.slow
def test_a_story_of_recognition_surprise_and_failure(column):
    features = ["side", "rim", "handle", "lid", "fur", "side"]
    touches = column.objects.touches(features, [(0, -1), (1, 1), (0, 0), (0, 0), (0, 1)])
    trace = bc.run(column, touches)
    assert trace.located.tolist() == [-1, -1, 0, 2, 2, 2]
    assert trace.recognised.tolist()[:5] == [-1, -1, 0, 2, -1]
    assert trace.gate.tolist() == [0, 0, 0, 1, 1, 0]
    assert trace.failed.tolist() == [False] * 4 + [True, False]
    np.testing.assert_allclose(np.exp(-trace.surprise), [3 / 8, 2 / 3, 1 / 2, 0, 0, 1], rtol=1e-6)
    np.testing.assert_allclose(trace.objects.probs[1], [0.5, 0.5, 0])


@pytest.mark.slow
def test_with_room_the_column_is_definition_5_1():
    objects = bc.tasks.objects(8, features=5)
    column, twin = C.Column(objects, sizes=ROOMY), C.Twin(objects)
    touches = bc.tasks.touches(objects, episodes=20, swap_at=5).touches
    trace = bc.run_batch(column, touches)
    exact = bc.run_batch(bc.SurpriseReset(twin.world, math.inf), twin.evidence(touches))
    assert trace.gate.sum() >= 15
    np.testing.assert_array_equal(trace.gate, exact.gate)
    np.testing.assert_allclose(trace.surprise, exact.surprise, atol=1e-5)
    np.testing.assert_allclose(trace.objects.probs, twin.by_object(exact.belief).probs, atol=1e-5)
    assert bc.audit(trace, exact).sentence == "The beliefs equal the reference's at every step."


@pytest.mark.parametrize("offsets", [[(0, 0)], [(0, 0), (1, -1), (0, 2)]])
def test_the_twin_equals_enumeration(offsets):
    objects, noise = bc.tasks.objects(3, points=5, grid=(3, 3), features=3), 0.2
    twin, maps = C.Twin(objects, noise=noise, sensors=offsets), objects.to_dict()
    touches = bc.tasks.touches(objects, steps=5, sensors=offsets, noise=noise).touches[0]
    ends = {(label, place): 1.0 for label in maps for place in maps[label]}
    for features, movement in zip(touches.features.reshape(5, -1), touches.movements, strict=True):
        ends = {(label, tuple(place + movement)): x for (label, place), x in ends.items()}
        for (label, place), (offset, felt) in itertools.product(
            ends, zip(offsets, features, strict=True)
        ):
            there = maps[label].get(tuple(np.add(place, offset)), -1)
            chances = (1, 0) if -1 in (there, felt) else (1 - noise, noise / 2)
            ends[label, place] *= chances[int(there != felt)]
    expected = np.array([ends.get((label, place), 0) for label in maps for place in maps[label]])
    trace = bc.run(bc.Bayes(twin.world), twin.evidence(touches))
    np.testing.assert_allclose(trace.belief.probs[-1, :15], expected / expected.sum(), atol=1e-6)
    np.testing.assert_allclose(trace.log_evidence, np.log(expected.sum() / 15), rtol=1e-5)


def test_information_gain_is_the_expected_divergence_given_contact():
    twin = C.Twin(KITCHEN, noise=0.1)
    model, actions = bc.Bayes(twin.world), twin._action(np.array([(0, -1), (1, 0), (-1, -1)]))
    first, expected = bc.run(model, bc.Evidence([1], action=[0])), []
    for action in actions.tolist():
        evidence = [bc.Evidence([symbol], action=[action]) for symbol in range(5)]
        before = bc.run(model, evidence[0], observed=[False], state=first.state).belief.probs[0]
        after = [bc.run(model, each, state=first.state) for each in evidence]
        shifts = [rel_entr(each.belief.probs[0], before).sum() for each in after]
        expected.append(np.average(shifts, weights=[np.exp(each.log_evidence) for each in after]))
    gains = information_gain(twin, first.belief.probs[0], actions)
    np.testing.assert_allclose(gains, expected, atol=1e-5)


@pytest.mark.slow
def test_the_information_policy_needs_fewer_touches():
    twin = C.Twin(bc.tasks.objects(30, features=3))
    entropy = {
        policy: C.explore(bc.Bayes(twin.world), twin, policy=policy, episodes=200, steps=3)
        .trace.belief.entropy[:, -1]
        .mean()
        for policy in ("random", "information")
    }
    assert entropy["information"] < 0.9 * entropy["random"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["swap", "glimpse"])
def test_a_closed_loop_holds_still_after_surprise_and_can_be_replayed(column, kind):
    run = C.explore(
        column, C.Twin(column.objects), episodes=40, steps=7, surprise_at=3, surprise=kind
    )
    assert eqx.tree_equal(bc.run_batch(column, run.touches).outputs, run.trace.outputs)
    held = np.asarray(run.trace.hold_still)[:, :-1]
    assert not run.touches.movements[:, 1:][held].any()
    assert not run.trace.gate[:, 1:][held].any()
    noticed, moved_on = held[:, 3], run.objects[:, 4] == run.objects[:, 3]
    assert 0 < noticed.sum() < 40
    np.testing.assert_array_equal(moved_on, noticed | (kind == "swap"))
    np.testing.assert_array_equal(run.trace.located[:, -1], run.objects[:, -1])


@pytest.mark.slow
def test_more_columns_recognise_sooner():
    objects, shares = bc.tasks.objects(10, features=20), []
    for columns in (1, 3):
        episodes = bc.tasks.touches(objects, episodes=50, steps=1, sensors=columns)
        trace = bc.run_batch(C.Column(objects, columns=columns), episodes.touches)
        shares.append((trace.located == episodes.objects).mean())
    assert shares[0] < 0.1 < 0.4 < shares[1]


@pytest.mark.slow
def test_similar_objects_are_found_and_placed_together(column):
    near = np.ones((6, 6)) - np.eye(6)
    handle, spout = map(column.objects.features.index, ("handle", "spout"))
    near[handle, spout] = near[spout, handle] = 0.2
    assert C.Similarity(column).find("cup", 2) is None
    similarity = C.Similarity(column, near, radius=0.5)
    assert similarity.find("cup", 2) == "jug"
    assert similarity.table(2, paths=1).loc["cup"].tolist() == [1, 1, 0]

    many = crowded(count=16)
    groups = np.arange(16) % 4
    places = np.array(list(C.HigherColumn(many, groups[:, None] == groups).places.values()))
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    assert len(np.unique(places, axis=0)) == 16
    assert distances[groups[:, None] == groups].max() < 2.3


def test_the_three_selections(column):
    higher = C.HigherColumn(column)
    assert {higher.pick(seed) for seed in range(20)} == set(KITCHEN)
    assert higher.pick(among=["can"]) == "can"
    assert higher.move("cup", np.subtract(higher.places["can"], higher.places["cup"])) == "can"
    assert higher.move("cup", (7, 7)) is None
    assert higher.having("side") == list(KITCHEN)
    assert higher.having("rim", "spout") == ["jug"]
    np.testing.assert_array_equal(higher.recall("jug"), column.codes("jug"))


@pytest.mark.slow
def test_fitted_thresholds_are_whole_and_beat_too_strict_ones():
    column = crowded(
        sizes=C.Sizes(modules=3, minicolumns=60, output_cells=200, active_output_cells=6)
    )
    column = column.replace(location=10)
    train, test = (bc.tasks.touches(column.objects, episodes=60, steps=4, seed=s) for s in (1, 2))
    noisy = column.corrupt(train.touches, 0.2)
    fitted = C.fit_thresholds(
        column, noisy, train.objects, free=["location"], steps=25, step_size=0.4
    )
    assert fitted.temperature is None
    assert fitted.thresholds.location in range(1, 9)
    traces = [bc.run_batch(each, column.corrupt(test.touches, 0.2, 1)) for each in (column, fitted)]
    before, after = ((trace.located == test.objects).mean() for trace in traces)
    assert after > before + 0.2


def test_a_table_gives_the_same_objects():
    objects = C.Objects(KITCHEN)
    assert objects.to_dict() == KITCHEN
    assert eqx.tree_equal(C.Objects.from_frame(objects.to_frame()), objects)
    line = C.Objects({"a": {0: "x", 2: "y"}, "b": {0: "x", 1: "y"}})
    twin = C.Twin(line)
    trace = bc.run(bc.Bayes(twin.world), twin.evidence(line.touches(["x", "y"], [2])))
    assert twin.by_object(trace.belief).probs[-1].tolist() == [1, 0]


@pytest.mark.slow
def test_columns_of_different_seeds_batch():
    columns = [C.Column(KITCHEN, seed=seed) for seed in range(2)]
    touches = columns[0].objects.touches(["side", "handle"], [(1, 0)])
    traces = bc.run_batch(columns, [touches])
    for column, trace in zip(columns, traces, strict=True):
        jax.tree.map(np.testing.assert_array_equal, trace.state, bc.run(column, touches).state)


TWICE = pd.DataFrame({"object": "a", "x": [1, 1], "feature": ["p", "q"]})


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda c: c.objects.touches(["lip"], []), "feature 'lip' is unknown"),
        (lambda c: c.codes("mug"), "object 'mug' is unknown"),
        (lambda c: C.Objects({"a": {}}), "object 'a' must map at least one"),
        (lambda c: C.Objects({}), "at least one object"),
        (lambda c: C.Objects({"a": {0: 1}, "b": {4: 1}}), "'a' and 'b' are the same"),
        (lambda c: C.Objects({"a": {(0, 0.5): 1}}), "needs 2 whole numbers"),
        (lambda c: C.Objects({"a": {0: None}}), "None for a feature"),
        (lambda c: C.Column(TWICE), r"row 1: 'a' has location \(1,\) twice"),
        (lambda c: c.learn({"cup": {(0, 0): "lid"}}), "'cup' is known already"),
        (lambda c: c.objects.touches(["rim"] * 2, [(0, 0, 1)]), r"movements has shape \(2, 3\)"),
        (lambda c: c.objects.touches(["rim"] * 2, [(0, 0.5)]), r"movements\[1, 1\] is 0.5"),
        (lambda c: bc.run(c, C.Touches([6], [(0, 0)])), r"features\[0\] is 6"),
        (lambda c: bc.run(c, [0, 1]), "must be Touches"),
        (
            lambda c: c.replace(feedforward=9),
            "feedforward threshold is 9, but cannot exceed sample",
        ),
        (
            lambda c: c.replace(lateral=31, recognition=30),
            "lateral threshold is 31, but cannot exceed recognition",
        ),
        (lambda c: c.replace(prediction=11), "cannot exceed modules"),
        (lambda c: c.replace(votes=0), "votes threshold is 0"),
        (lambda c: c.replace(lateraI=3), "a threshold's name"),
        (lambda c: C.Sizes(segments=0), "segments is 0"),
        (lambda c: C.Column(bc.tasks.objects(), sizes=C.Sizes(segments=5)), "room for 5"),
        (lambda c: C.Column({"a": {0: 1, 40: 2}}), "41 locations wide"),
        (lambda c: C.Twin(KITCHEN).evidence(C.Touches([0], [(2, 0)])), "raise Twin"),
        (lambda c: C.explore(c, C.Twin({"a": {(0, 0): 1}})), "different objects"),
        (lambda c: C.Similarity(c, np.eye(2)), "distance has shape"),
    ],
)
def test_bad_input_is_named(column, action, message):
    with pytest.raises(bc.InputError, match=message):
        action(column)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "shape"), [(150, {}), (6, {"points": 64, "grid": (8, 8), "features": 4})]
)
def test_by_default_the_output_layer_keeps_the_object_that_the_papers_loses(count, shape):
    objects = bc.tasks.objects(count, **shape, seed=3)
    touches, truth, _ = bc.tasks.touches(objects, episodes=40, seed=4)
    ours, paper = C.Column(objects), C.Column(objects, thresholds=C.Thresholds())
    assert paper.sizes == C.Sizes()
    shares = [(bc.run_batch(x, touches).recognised == truth)[:, -1].mean() for x in (paper, ours)]
    assert shares[0] < 0.8
    assert shares[1] == 1


def test_the_default_lateral_threshold_needs_every_column():
    pair = C.Objects({"a": {(0, 0): "x", (0, 1): "y"}, "b": {(0, 0): "x", (0, 1): "z"}})
    column = C.Column(pair, columns=2, sizes=ROOMY).replace(votes=0.5)
    for felt, active in ([0, 1], [True, False]), ([0, -1], [True, True]):
        touch = C.Touches(np.array([felt]), np.zeros((1, 2), int))
        assert bc.run(column, touch).active[0].tolist() == active
