import numpy as np
import pytest
from scipy import optimize, special

import bayes_cortex as bc
from bayes_cortex.models.hierarchy import _readout

H = bc.hierarchy
LAYERS = [H.Layer(2, neighbours=1, shared=True)]
SHAPES = np.stack([np.pad(x, 1) for x in (np.eye(4), np.eye(4)[::-1], np.tri(4))])
NAMES = np.array(["down", "up", "wedge"])


def noisy(count, seed, sd=0.3):
    codes = np.arange(count) % 3
    return SHAPES[codes] + np.random.default_rng(seed).normal(0, sd, (count, 6, 6)), NAMES[codes]


@pytest.fixture
def classifier():
    return H.ImageClassifier(LAYERS, sigma=1.0).fit(SHAPES, NAMES)


def test_the_weights_minimise_the_stated_loss():
    random = np.random.default_rng(0)
    codes = random.integers(3, size=60)
    evidence = (random.normal(size=(60, 5)) + np.eye(3, 5)[codes]).astype("f4")
    beliefs = special.softmax(evidence / (1.5 * evidence.std(axis=1).mean()), axis=1)
    beliefs = (beliefs - beliefs.mean(axis=0)) / beliefs.var(axis=0).sum() ** 0.5
    signs = np.where(codes == 1, 1, -1)

    def loss(x):
        return np.mean(np.maximum(1 - signs * (beliefs @ x[1:] + x[0]), 0) ** 2) + x[1:] @ x[1:] / 9

    best = optimize.minimize(loss, np.zeros(6)).x
    found = _readout._widest(evidence, codes, 3, 1 / 9).logits(evidence)[:, 1]
    np.testing.assert_allclose(found, beliefs @ best[1:] + best[0], atol=3e-3)


def test_each_top_coincidence_knows_the_image_that_it_came_from():
    images = np.concatenate([SHAPES, np.pad(np.ones((1, 4, 4)), [(0, 0), (1, 1), (1, 1)])])
    classifier = H.ImageClassifier(LAYERS, sigma=0.3).fit(images, [1, 0, 1, 0])
    assert classifier._evidence(np.roll(images, 1, axis=2)).argmax(axis=1).tolist() == [0, 1, 2, 3]


def test_it_learns_what_the_tree_cannot_say_and_its_doubt_is_calibrated(classifier, tmp_path):
    (images, names), (unseen, truth) = noisy(900, 0, 0.8), noisy(900, 1, 0.8)
    swapped, network = {"down": "up", "up": "down", "wedge": "wedge"}, classifier.network_
    names, truth = ([swapped[x] for x in each] for each in (names, truth))
    assert classifier.score(unseen, truth) < 0.45
    accuracy = classifier.fit_readout(images, names).score(unseen, truth)
    assert classifier.network_ is network
    assert accuracy > 0.7
    probabilities = classifier.predict_proba(unseen)
    assert probabilities.max(axis=1).mean() == pytest.approx(accuracy, abs=0.05)
    bc.save(tmp_path / "file", classifier)
    np.testing.assert_array_equal(bc.load(tmp_path / "file").predict_proba(unseen), probabilities)


@pytest.mark.parametrize("copies", [1, 2])
def test_memorised_images_do_not_vouch_for_themselves(copies):
    images, _ = noisy(120, 0)
    coins = np.random.default_rng(1).integers(2, size=120)
    images, coins = np.repeat(images, copies, 0), np.repeat(coins, copies)
    layers = [H.Layer(3, patterns=24, neighbours=1, shared=True)]
    classifier = H.ImageClassifier(layers, reach=0, memorised="images").fit(images, coins)
    assert classifier.fit_readout(images, coins).score(images, coins) > 0.9
    assert classifier.predict_proba(noisy(120, 2)[0]).max(axis=1).mean() < 0.7


def test_an_image_with_gaps_gets_the_posterior_and_a_refused_fit_changes_nothing(classifier):
    images = noisy(3, 1)[0]
    images[0], images[1, :3] = np.nan, np.nan
    tree = classifier.predict_proba(images)
    found = classifier.fit_readout(*noisy(30, 0)).predict_proba(images)
    np.testing.assert_allclose(found[:2], [[1 / 3] * 3, tree[1]], 1e-4)
    assert abs(found[2] - tree[2]).max() > 0.01
    with pytest.raises(bc.InputError):
        classifier.fit(images, NAMES)
    np.testing.assert_array_equal(classifier.predict_proba(images), found)


def test_changing_the_network_drops_the_readout_aloud(classifier):
    classifier.fit_readout(*noisy(30, 0))
    with pytest.warns(UserWarning, match="call fit_readout again"):
        classifier.partial_fit(np.ones((2, 6, 6)), ["full"] * 2)
    assert classifier.predict(np.ones((1, 6, 6))) == ["full"]
    with pytest.raises(bc.InputError, match="'full' has 0"):
        classifier.fit_readout(*noisy(30, 0))


def test_what_cannot_be_read_out_is_refused(classifier):
    images, names = noisy(30, 0)
    for penalty in (0, None, np.inf):
        with pytest.raises(bc.InputError, match="penalty"):
            classifier.fit_readout(images, names, penalty)
    with pytest.raises(bc.InputError, match="must be whole"):
        classifier.fit_readout(images * np.nan, names)
    with pytest.raises(bc.InputError, match="cannot tell these images apart"):
        H.ImageClassifier(LAYERS).fit(0 * SHAPES, NAMES).fit_readout(images, names)
    with pytest.raises(bc.InputError, match="a layer below the top node"):
        H.ImageClassifier([]).fit(SHAPES, NAMES).fit_readout(images, names)


def test_images_in_other_units_are_refused_and_noisy_or_blank_ones_are_not():
    classifier = H.ImageClassifier(LAYERS).fit(100 * SHAPES, NAMES)
    for other in (SHAPES, 50 * SHAPES, 255 * SHAPES, 200 * SHAPES - 100, 100 * SHAPES + 50):
        with pytest.raises(bc.InputError, match="from 0 to 100; give them in the same units"):
            classifier.predict(other)
    for use in (H.reconstruct, H.classify, H.explain_away):
        with pytest.raises(bc.InputError, match="same units"):
            use(classifier.network_, SHAPES)
    for teach in (classifier.partial_fit, classifier.refine, classifier.fit_readout):
        with pytest.raises(bc.InputError, match="same units"):
            teach(SHAPES, NAMES)
    noise = np.random.default_rng(0).normal(size=SHAPES.shape)
    assert classifier.score(90 * SHAPES + 10 * noise, NAMES) == 1
    for images in (100 * (SHAPES + noise), 0 * SHAPES):
        assert np.isfinite(classifier.predict_proba(images)).all()


def test_a_learned_network_does_not_depend_on_the_unit():
    frames = SHAPES.reshape(len(SHAPES), -1)
    beliefs = [
        H.classify(H.Learner([H.Layer()]).fit(unit * frames, [0, 1, 2]).network, unit * frames)
        for unit in (1, 1e-3)
    ]
    np.testing.assert_allclose(beliefs[0].probs, beliefs[1].probs, atol=1e-5)
