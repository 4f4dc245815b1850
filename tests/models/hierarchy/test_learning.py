import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bayes_cortex as bc
from bayes_cortex.models.hierarchy import _grouping, _movies

H = bc.hierarchy


def partition(labels):
    return {frozenset(np.flatnonzero(labels == own).tolist()) for own in np.unique(labels)}


def figure_2_11(steps=500):
    """Twelve patterns: four runs of three, in random order."""
    order = (3 * np.random.default_rng(0).integers(4, size=(steps, 1)) + np.arange(3)).ravel()
    return order, np.eye(12)[order]


@pytest.mark.parametrize(("noise", "patterns"), [(0, None), (0.05, 16)])
def test_figure_2_11_gives_its_four_groups(noise, patterns):
    order, frames = figure_2_11()
    frames = frames + np.random.default_rng(1).normal(0, noise, frames.shape)
    learner = H.Learner([H.Layer(groups=4, patterns=patterns)]).fit(frames)
    assert partition(learner.winners(0)[:, 0]) == partition(order // 3)
    assert partition(H.classify(learner.network, frames).probs.argmax(axis=1)) == partition(
        order // 3
    )


@pytest.mark.slow
def test_the_tree_and_the_chains_are_recovered_from_shuffled_streams():
    world, order = bc.tasks.hierarchical_world(3), [2, 0, 3, 1]
    drawn = H.sample(world, 12_000, durations=[(2, 8)] * 3)
    streams = np.asarray(drawn.inputs)[:, order]
    learner = H.Learner([H.Layer(1, 5), H.Layer("auto", 5)], symbols=True)
    network = learner.fit(lambda: iter(np.split(streams, 3))).network
    pairs = [{order[child.inputs[0]] for child in node.children} for node in learner.nodes(1)]
    assert (network.shape, pairs) == ((4, 2, 1), [{2, 3}, {0, 1}])
    assert partition(learner.winners(0)[:, 1]) == partition(drawn.groups[0][:, 0])
    node = learner.nodes(0)[1]
    symbols = node.coincidences[:, 0]
    true = world.node(0, 0).transition.sum(axis=0)[np.ix_(symbols, symbols)]
    np.testing.assert_allclose(node.transition.sum(axis=0), true, atol=0.09)
    assert network.durations[0] == pytest.approx(5, abs=0.4)


def test_no_transition_joins_two_sequences():
    sequences = [[0, 1, 0], [2, 3, 2], [0, 1]]
    node = H.Learner([H.Layer(groups=1)], symbols=True).fit(sequences).network.node(0)
    np.testing.assert_allclose(node.groups, [[0.6, 0.4, 0, 0], [0, 0, 2 / 3, 1 / 3]], 1e-6)


def test_labels_make_the_top_a_naive_bayes_classifier():
    learner = H.Learner([H.Layer()], symbols=True).fit([[0, 0, 1], [1, 1, 1, 1, 2]], labels=[0, 1])
    np.testing.assert_allclose(
        H.classify(learner.network, [[0], [1]]).probs, [[1, 0], [0.2, 0.8]], 1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_sparse_linkage_equals_scipys(seed):
    graph = sparse.csr_array(sparse.random(80, 80, 0.03, random_state=seed))
    graph = graph + graph.T
    dense, ours = _grouping.dense_merges(graph.toarray()), _grouping.sparse_merges(graph)
    np.testing.assert_allclose(ours[1], dense[1], 1e-6)
    for clusters in (5, 20, 50):
        assert partition(_grouping._cut(ours, 80, clusters)) == partition(
            _grouping._cut(dense, 80, clusters)
        )


@pytest.mark.parametrize("height", [4, 5])
def test_a_movie_visits_every_position_a_pixel_at_a_time(height):
    image = np.zeros((height, 3))
    image[1, 1] = 1
    places = np.argwhere(_movies.movie(image, None))[:, 1:]
    assert (np.unique(places, axis=0, return_counts=True)[1] == [2] * (height * 3)).all()
    assert abs(np.diff(places, axis=0)).sum(axis=1).max() == 1


def shapes(names, top=1, left=2):
    images = np.zeros((len(names), 11, 10))
    for image, name in zip(images, names, strict=True):
        rows, columns = {
            "L": ([5], [0]),
            "T": ([0], [3]),
            "H": ([3], [0, 5]),
            "O": ([0, 5], [0, 5]),
        }[name]
        image[top + np.array(rows), left : left + 6] = image[
            top : top + 6, left + np.array(columns)
        ] = 1
    return images


@pytest.mark.slow
def test_the_classifier_is_invariant_learns_more_and_refines():
    names = ["L", "T", "H"]
    layers = [H.Layer(2, 8, shared=True), H.Layer(3, members=2, shared=True)]
    classifier = H.ImageClassifier(layers, reach=None).fit(shapes(names), names)
    moved = shapes(names, 4, 0)
    moved[:, 0, 9], moved[:, 5, :] = 1, np.nan
    assert classifier.predict(moved).tolist() == names
    np.testing.assert_allclose(classifier.predict_proba(moved).sum(axis=1), 1, 1e-5)
    assert classifier.partial_fit(shapes("O"), ["O"]).score(shapes("LTHO"), list("LTHO")) == 1
    before = classifier.predict_proba(moved)[[0, 1, 2], [1, 3, 0]]
    after = classifier.refine(moved, names, steps=10).predict_proba(moved)[[0, 1, 2], [1, 3, 0]]
    assert np.log(after).sum() > np.log(before).sum()
    assert H.ImageClassifier(**classifier.get_params()).reach is None
    with pytest.raises(bc.InputError, match="images has shape"):
        classifier.predict(np.zeros((1, 10, 10)))
    with pytest.raises(bc.InputError, match="mix text and numbers"):
        classifier.score(moved, [0, 1, 2])


@pytest.mark.parametrize(
    "labels",
    [
        [0, np.nan, 1],
        ["a", None, "b"],
        ["a", np.nan, "b"],
        pd.Series([0, None, 1], dtype="Int64"),
        pd.Series(["a", None, "b"], dtype="category"),
        np.ma.array([0, 0, 1], mask=[0, 1, 0]),
    ],
)
def test_a_missing_label_does_not_become_a_class(labels):
    with pytest.raises(bc.InputError, match=r"labels\[1\] is missing"):
        H.ImageClassifier().fit(shapes("LTH"), labels)


def test_refining_for_the_evidence_finds_the_true_tables_and_keeps_zeros():
    true = H.Node([[0.8, 0.2, 0], [0, 0, 1]], patterns=[[0.0], [2.0], [4.0]])
    inputs = H.sample(H.Network(true, sigma=0.6), 2000, durations=[1]).inputs
    start = H.Network(H.Node([0, 0, 1], patterns=[[0.3], [1.7], [4.4]]), sigma=1.0)
    network, losses = H.refine(start, inputs, batch_size=200)
    np.testing.assert_allclose(network.node(0).groups, true.groups, rtol=0.15)
    np.testing.assert_allclose(network.node(0).patterns, true.patterns, atol=0.08)
    assert network.sigma == pytest.approx(0.6, rel=0.05)
    assert losses[-10:].mean() < losses[:10].mean()


FRAMES = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: H.Learner([H.Layer(1), H.Layer()]).fit_level(1), "level 0 is not trained"),
        (lambda: H.Learner([H.Layer(1)]).fit_level(0, FRAMES).network, "level 1 is not trained"),
        (lambda: H.Learner([H.Layer(capacity=3)]).fit(FRAMES), "capacity of 3"),
        (lambda: H.Learner([H.Layer(2, shared=True)]).fit(FRAMES), "divide the grid"),
        (lambda: H.Learner([H.Layer([[0], [0, 1]])]).fit(FRAMES), "each of the positions"),
        (lambda: H.Learner([H.Layer()]).fit(iter([FRAMES])), "more than once"),
        (lambda: H.Learner([H.Layer()]).fit([FRAMES, FRAMES.T]), "like frames"),
        (lambda: H.Learner([H.Layer()]).fit(FRAMES * np.nan), "NaN"),
        (lambda: H.Learner([H.Layer()]).fit(FRAMES, labels=[0, 1]), "labels has shape"),
        (lambda: H.Layer(groups=0), "groups is 0"),
        (lambda: H.ImageClassifier().predict(np.zeros((1, 4, 4))), "call fit first"),
        (lambda: H.ImageClassifier().fit(np.zeros((2, 16)), [0, 1]), "count, height, width"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(bc.InputError, match=message):
        call()


def test_a_neighbourhood_is_where_a_short_walk_in_time_leads():
    ring = np.tile(np.arange(6), 30)[:-5]
    near, shuffled = (
        H.Learner([H.Layer(neighbours=1, shuffled=x)], symbols=True).fit(ring[:, None]).nodes(0)[0]
        for x in (False, True)
    )
    expected = np.eye(6) / 2 + (np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)) / 4
    np.testing.assert_allclose(near.groups, expected, atol=1e-4)
    np.testing.assert_allclose(np.sort(shuffled.groups), np.sort(expected), atol=1e-4)
    assert abs(shuffled.groups - expected).max() > 0.2


def test_fields_overlap_by_their_stride_and_images_are_padded_to_fit():
    layers = [H.Layer(3, stride=2, neighbours=1, shared=True)]
    images = np.stack([np.eye(6), np.eye(6)[::-1]])
    classifier = H.ImageClassifier(layers, memorised="images").fit(images, ["down", "up"])
    network = classifier.network_
    assert (network.input_shape, network.shape) == ((7, 7), (9, 1))
    assert network.node(0, 1).inputs.tolist() == [2, 3, 4, 9, 10, 11, 16, 17, 18]
    # Four nodes read the most read pixel, so the classifier has a quarter of the tree's log odds.
    logs = H.classify(network, np.pad(images, [(0, 0), (0, 1), (0, 1)])).log_probs
    np.testing.assert_allclose(
        np.diff(np.log(classifier.predict_proba(images))), np.diff(logs) / 4, rtol=1e-3
    )
    with pytest.raises(bc.InputError, match="'down' has one image"):
        classifier.refine(images, ["down", "up"])
    with pytest.raises(bc.InputError, match="stride"):
        H.Layer(3, stride=4)


def test_an_input_that_is_scored_without_its_own_memory_has_something_to_teach():
    leaf = H.Node([0, 1, 2], patterns=[[0.0], [1.0], [3.0]])
    network = H.Network(
        H.Node([0, 1, 0], [leaf] * 40, np.repeat([[0], [1], [2]], 40, 1)), sigma=4.0
    )
    options = {"steps": 1, "progress_bar": False}
    losses = [H.refine(network, np.zeros((1, 40)), [0], without=[x], **options)[1] for x in (-1, 0)]
    own, near, far = np.exp(-40 * np.array([0, 1, 9]) / 16) * [0.5, 1, 0.5]
    expected = [-np.log(x / (x + near)) for x in (own + far, far)]
    np.testing.assert_allclose(np.ravel(losses), expected, rtol=1e-3)


@pytest.mark.slow
def test_feedback_cleans_an_image_and_overlapping_objects_are_explained_in_turn():
    images = np.zeros((4, 8, 8))
    images[0, 1], images[1, :, 1], images[2, 6, :6], images[3, 1, :7] = 1, 1, 1, 1
    classifier = H.ImageClassifier([H.Layer(2, groups=99)], reach=0).fit(images, range(4))
    network, both = classifier.network_, np.maximum(images[0], images[2])
    assert set(np.argsort(H.classify(network, both).log_probs)[-2:].tolist()) == {0, 3}
    found = H.explain_away(network, both)
    assert found.groups.tolist() == [0, 2]
    np.testing.assert_array_equal(found.parts, images[[0, 2]])
    broken = images[1] * (np.arange(8) < 6)[:, None]
    np.testing.assert_array_equal(H.reconstruct(network, broken), images[1])
    ticks = H.propagate_in_time(network, broken, levels=[0])[0].probs
    alone = H.reconstruct(network, broken, feedback=False)
    np.testing.assert_array_equal(alone, H.render(network, ticks[0].argmax(axis=-1)))
    np.testing.assert_array_equal(alone, broken)
