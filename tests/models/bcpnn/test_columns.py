"""The binary and Bayesian columns."""

import numpy as np
import pytest

import bayes_cortex as bc

B = bc.bcpnn
SIZES = B.Sizes(
    minicolumns=100, segments=4, location_cells=400, output_cells=300, active_output_cells=8
)
OBJECTS = bc.tasks.objects(8, points=3, grid=(4,), features=3)
EPISODES = bc.tasks.touches(OBJECTS, episodes=20, steps=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "form"), [(B.Summing, "accumulating"), (B.Incremental, "published")]
)
def test_the_sparse_column_equals_the_dense_one(rule, form):
    options = {"form": form, "sizes": SIZES, "feedback": True, "repetitions": 2}
    sparse, dense = (
        bc.run_batch(B.BayesianColumn(OBJECTS, rule(), sparse=x, **options), EPISODES.touches)
        for x in (True, False)
    )
    assert sparse.state.layers.any()
    np.testing.assert_allclose(sparse.state.layers, dense.state.layers, atol=1e-4)
    np.testing.assert_allclose(sparse.objects.probs, dense.objects.probs, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "distance"), [(B.BinaryColumn, 1e-6), (B.BayesianColumn, 0.15)])
def test_a_column_is_near_the_ideal_observer(kind, distance):
    twin, trace = (
        bc.column.Twin(OBJECTS),
        bc.run_batch(kind(OBJECTS, sizes=B.Sizes(segments=4)), EPISODES.touches),
    )
    exact = bc.run_batch(bc.Bayes(twin.world), twin.evidence(EPISODES.touches, located=True))
    assert bc.audit(trace, exact).total_variation.mean() < distance
    np.testing.assert_array_equal(trace.recognised[:, -1], EPISODES.objects[:, -1])
    assert not trace.bursting.any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [B.BinaryColumn, B.BayesianColumn])
def test_two_columns_vote_and_an_unknown_location_bursts(kind):
    objects = {"ab": {0: "a", 1: "b"}, "ac": {0: "a", 1: "c"}, "db": {0: "d", 1: "b"}}
    column = kind(objects, columns=2, sizes=SIZES)
    trace = bc.run(
        column,
        column.objects.touches([["a", "b"], ["a", None]], locations=[[[0], [1]], [[7], [1]]]),
    )
    assert trace.recognised[0] == 0
    assert trace.bursting.tolist() == [0, 1]
    np.testing.assert_allclose(trace.surprise, [np.log(3), np.inf], 1e-6)


@pytest.mark.slow
def test_a_published_output_cell_gives_the_chance_of_its_object_and_then_fades():
    objects = {"ab": {0: "a", 1: "b"}, "ac": {0: "a", 1: "c"}}
    sparse = B.Sizes(minicolumns=3000, output_cells=100, active_output_cells=3)  # No code overlaps.
    column = B.BayesianColumn(objects, B.Summing(), form="published", sizes=sparse, forgetting=0.15)
    state, levels = None, []
    for feature in ("a", None, None):
        state = bc.run(column, column.objects.touches([feature], locations=[0]), state=state).state
        levels.append(np.median(column.activity(state)[0, column.codes("ab")[0]]))
    np.testing.assert_allclose(levels, [0.5, 0.35, 0], 1e-5)


@pytest.mark.slow
def test_fitting_lowers_a_rate_that_forgets_the_first_objects():
    column = B.BayesianColumn(OBJECTS, B.Incremental(0.3, 0.01), sizes=SIZES, repetitions=2)
    fitted = B.fit_settings(column, EPISODES.touches, EPISODES.objects, free=["rate"], steps=12)
    fresh = bc.tasks.touches(OBJECTS, episodes=20, steps=3, seed=1)
    before, after = (
        np.mean(bc.run_batch(x, fresh.touches).recognised[:, -1] == fresh.objects[:, -1])
        for x in (column, fitted)
    )
    assert fitted.rule.rate < 0.1
    assert after > before + 0.2


def test_a_full_pool_and_missing_locations_are_reported():
    with pytest.warns(RuntimeWarning, match="no free segment; they share others"):
        column = B.BayesianColumn(
            OBJECTS, sizes=B.Sizes(minicolumns=20, cells=2, segments=1, output_cells=50)
        )
    with pytest.raises(bc.InputError, match="locations="):
        bc.run(column, OBJECTS.touches([0, 1], [1]))
    with pytest.raises(bc.InputError, match="active_output_cells is 20, but cannot exceed"):
        B.Sizes(output_cells=10)


@pytest.mark.slow
def test_apical_feedback_keeps_the_default_column_accurate():
    objects = bc.tasks.objects(30, points=5, grid=(10,), features=10)
    touches, truth, _ = bc.tasks.touches(objects, episodes=20, steps=5)
    column = B.BayesianColumn(objects, sizes=B.Sizes(minicolumns=256), feedback=True, repetitions=3)
    np.testing.assert_array_equal(bc.run_batch(column, touches).recognised[:, -1], truth[:, -1])
    with pytest.raises(bc.InputError, match=r"no parameter 'rule\.rate'"):
        bc.run_batch(column, touches, parameters={"rule.rate": 0.1})


@pytest.mark.slow
def test_by_default_there_is_a_segment_for_every_place_of_a_feature():
    long = {"rod": dict.fromkeys(range(140), "wood"), "peg": {0: "tin"}}
    column = B.BayesianColumn(long, repetitions=2)
    touches = column.objects.touches(["wood"] * 140, locations=range(140))
    assert not bc.run(column, touches).bursting.any()
