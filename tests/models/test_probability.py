"""Surprise is a probability in every model, or the model says that it is not."""

import jax
import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from bayes_cortex.study._forecast import outcomes_like, total_probability
from tests.catalogue import CASES, RULE

H, S, Touches = bc.hierarchy, bc.sequence, bc.column.Touches
SCORES_ONLY = ["sequence", "pc-cla", "pc-cla-twin"]
# These are told a likelihood, and so are checked as their worlds' symbols.
LIKELIHOODS = {
    "bayes-actions": bc.Evidence(np.arange(5), action=np.ones(5, int)),
    "overreaction-per-step": np.arange(5),
    "reset-hard": bc.Evidence(np.arange(5), action=np.ones(5, int)),
    "hierarchy": np.indices((4, 4)).reshape(2, -1).T,
}


def outcomes(name, model, observations):
    if name in LIKELIHOODS:
        return LIKELIHOODS[name], np.ones(len(jax.tree.leaves(LIKELIHOODS[name])[0]))
    if not isinstance(observations, Touches):
        return outcomes_like(model, observations)
    objects = getattr(model, "column", model).objects
    if observations.locations is None:  # Touching nothing is an outcome too.
        features = np.arange(-1, len(objects.features))
        return Touches(features, np.tile([0, 1], (len(features), 1))), np.ones(len(features))
    places = np.tile(objects.point_locations[0], (len(objects.features), 1))
    return Touches(np.arange(len(places)), places, locations=places), np.ones(len(places))


def totals(model, observations, listed):
    states = model.init(jax.random.key(0)), bc.run(model, observations).state
    return [total_probability(model, state, *listed) for state in states]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in SCORES_ONLY])
def test_the_forecast_sums_to_one(name):
    model, observations = CASES[name].build(0.3), CASES[name].observe(np.random.default_rng(0), 6)
    assert model.traits.no_forecast is None
    found = totals(model, observations, outcomes(name, model, observations))
    np.testing.assert_allclose(found, 1, atol=2e-3)


@pytest.mark.parametrize("name", SCORES_ONLY)
def test_a_score_is_refused_as_evidence(name):
    model, observations = CASES[name].build(0.3), CASES[name].observe(np.random.default_rng(0), 6)
    with pytest.raises(bc.InputError, match="needs a surprise that is a probability"):
        bc.fit(model, [observations], response="evidence")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoder", "values", "width"),
    [
        (S.Categories(6, 12, 3, predicted=2), np.arange(6), 1),
        (S.Periodic(24, 12, 3, bins=4), np.arange(0.5, 24, 4 / 2), 2),
    ],
)
def test_a_class_shares_its_probability_among_its_values(encoder, values, width):
    model = S.SequenceMemory(encoder, S.Region(cells=2, segments=RULE))
    found = totals(model, values, (values, np.full(len(values), width)))
    np.testing.assert_allclose(found, 1, atol=1e-5)


def test_the_surprise_at_numbers_follows_their_unit():
    model, values = CASES["detector"].build(0), np.random.default_rng(0).normal(size=6)
    first, second = (np.asarray(bc.run(model, unit * values).surprise) for unit in (1, 1024))
    np.testing.assert_allclose(second[1:] - first[1:], np.log(1024), 1e-5)


def learned(frames, **options):
    layers = [H.Layer(1, groups=2), H.Layer(groups=2)]
    return H.Learner(layers, symbols=True, **options).fit(np.asarray(frames)).network


@pytest.mark.slow
def test_a_learned_hierarchy_finds_the_beat_and_explains_new_data():
    world = bc.tasks.hierarchical_world(2, groups=2, members=2, duration=4)
    train, test = (H.sample(world, 4000, seed=seed).inputs for seed in (1, 2))
    network = learned(train)
    assert network.durations == (4, 4)
    ours, truth = (
        bc.run(H.DynamicNetwork(x), test[:200]).surprise.mean() for x in (network, world)
    )
    assert ours < truth + 0.05


def test_the_pseudocount_makes_what_was_never_seen_possible():
    frames = pd.DataFrame(np.repeat([[0, 0], [1, 1], [2, 2], [3, 3]] * 5, 3, axis=0))
    assert learned(frames).noise == pytest.approx(1 / 61)
    assert np.isfinite(H.log_evidence(learned(frames), [0, 3]))
    assert H.log_evidence(learned(frames, pseudocount=0), [0, 3]) == -np.inf
