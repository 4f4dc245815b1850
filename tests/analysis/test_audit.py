"""The audit, on updaters whose answers are known."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_cortex as bc

COIN = bc.tasks.coin(points=8)
FLIPS = np.random.default_rng(0).integers(2, size=(12, 30))


def exact(hazard=0.0):
    return bc.run_batch(bc.Bayes(COIN, hazard), FLIPS)


def test_bayes_is_found_to_be_bayes():
    found = bc.audit(exact(0.1), exact(0.1))
    figures = [
        found.implied_gamma,
        found.prior_weight,
        found.evidence_weight,
        found.calibration_error,
    ]
    np.testing.assert_allclose(figures, [0, 1, 1, 0], atol=1e-4)
    assert found.support_agreement == 1
    assert str(found).endswith("The beliefs equal the reference's at every step.")


@pytest.mark.parametrize("hazard", [0.0, 0.2])
def test_gamma_is_recovered_at_every_step(hazard):
    gamma = np.linspace(0.1, 0.6, 30)
    found = bc.audit(bc.run_batch(bc.Overreaction(COIN, gamma, hazard), FLIPS), exact(hazard))
    np.testing.assert_allclose(found.gamma[:, 1:], np.tile(gamma[1:], (12, 1)), atol=1e-3)
    assert "overreact" in found.sentence


def test_ragged_unobserved_resumed_and_picked_runs_keep_the_answer():
    sequences = [FLIPS[0], FLIPS[1, :9]]
    options = {"observed": [np.arange(len(each)) % 4 != 2 for each in sequences]}
    options["parameters"] = {"hazard": [0.05, 0.3]}
    models = bc.Overreaction(COIN, 0.25), bc.Bayes(COIN)
    runs = [bc.run_batch(model, sequences, **options) for model in models]
    resumed = [
        bc.run_batch(m, sequences, state=r.state, **options)
        for m, r in zip(models, runs, strict=True)
    ]
    for pair in (runs, resumed, [run[1] for run in runs]):
        assert bc.audit(*pair).implied_gamma == pytest.approx(0.25, abs=1e-4)
    assert len(bc.audit(*runs).to_frame()) == 39


def weighted(prior, evidence, noise, seed):
    random, likelihood = np.random.default_rng(seed), np.asarray(COIN.emission).T[FLIPS]
    logs, beliefs = np.zeros((12, 8)), []
    for step in np.log(likelihood).swapaxes(0, 1):
        logs = prior * logs + evidence * step + noise * random.normal(size=logs.shape)
        beliefs.append(special.softmax(logs, axis=-1))
    return np.stack(beliefs, axis=1), likelihood


def test_weights_are_recovered_from_recorded_beliefs_with_gaps():
    beliefs, likelihood = weighted(0.7, 1.4, 0, 0)
    beliefs[:, 5] = np.nan
    for found in (
        bc.audit(beliefs, exact()),
        bc.audit(beliefs, np.asarray(exact().belief.probs), likelihood=likelihood),
    ):
        np.testing.assert_allclose([found.prior_weight, found.evidence_weight], [0.7, 1.4], 1e-4)
        assert "underweight the prior (0.70) and overweight the evidence (1.40)" in found.sentence
    assert math.isnan(bc.audit(beliefs, exact().belief).prior_weight)


@pytest.mark.slow
def test_intervals_cover_the_truth_about_as_often_as_they_claim():
    reference = exact()
    rows = [
        bc.audit(weighted(0.7, 1.4, 0.3, seed)[0], reference, level=0.8)
        .summary()
        .loc["evidence_weight"]
        for seed in range(30)
    ]
    assert 0.6 <= np.mean([row["lower"] < 1.4 < row["upper"] for row in rows]) <= 0.97


def test_a_reset_is_told_as_such():
    flips = np.tile(np.repeat([1, 0], 15), 2)
    reset = bc.run(bc.SurpriseReset(COIN, 1.5), flips)
    found = bc.audit(reset, bc.run(bc.Bayes(COIN), flips))
    np.testing.assert_allclose(found.gamma[1:], reset.gate[1:], atol=1e-3)
    assert "start afresh" in found.sentence


def test_distances_support_and_calibration_by_hand():
    mine, theirs = [[0.5, 0.5, 0], [0.8, 0.1, 0.1]], [[0.5, 0.25, 0.25], [1, 0, 0]]
    found = bc.audit(mine, theirs, truth=[0, 1])
    np.testing.assert_allclose(found.total_variation, [0.25, 0.2])
    np.testing.assert_allclose(found.kl, [np.inf, -np.log(0.8)])
    np.testing.assert_allclose([found.precision, found.recall], [[1, 1 / 3], [2 / 3, 1]])
    np.testing.assert_allclose(found.calibration(), [[0.5, 0.5, 1], [0.8, 0, 1]])
    assert found.calibration_error == pytest.approx(0.4)
    assert bc.audit(mine, theirs, floor=0.3).support_agreement == 0.5
    assert bc.audit([0.2, 0.9], [0.3, 0.9], mask=[1, 0]).to_frame()[
        "total_variation"
    ].tolist() == pytest.approx([0.1])


def test_recorded_beliefs_without_noise_give_the_figures_of_their_trace():
    for model in (bc.Overreaction(COIN, 0.3), bc.SurpriseReset(COIN, 1.0), bc.Bayes(COIN, 0.2)):
        trace = bc.run_batch(model, FLIPS)
        first, second = (bc.audit(x, exact()) for x in (trace, np.asarray(trace.belief.probs)))
        pd.testing.assert_frame_equal(first.summary(), second.summary(), atol=1e-3)


def test_every_step_that_is_left_out_is_counted():
    said = np.ma.array([0.2, 7, np.nan, 0.4, 0.5, 0.6], mask=[0, 1, 0, 0, 0, 0])
    found = bc.audit(said, [0.3, 0.3, 0.3, np.nan, 0.3, 0.3], mask=[1, 1, 0, 1, 0, 1])
    assert found.left_out == {"missing": 2, "no_reference": 1, "masked": 1}
    assert "Left out 2 steps (missing)" in str(found)
    cov = np.array([np.diag([1e8, 1e-8]), np.ones((2, 2))])
    belief = bc.Gaussian(np.zeros((2, 2)), cov)
    assert bc.audit(belief, belief).left_out == {"singular": 1}


def test_certain_beliefs_without_noise_are_counted():
    beliefs = np.array(exact().belief.probs)
    beliefs[0, -1] = np.eye(8)[3]
    assert bc.audit(beliefs, exact()).treated == {"certain": 1}


def test_pandas_objects_are_matched_by_their_labels():
    said = pd.Series([0.1, 0.5, None], list("abc"), dtype="Float64")
    assert bc.audit(said, said[::-1]).summary().loc["total_variation", "estimate"] == 0
    assert not bc.audit(pd.Series([0.1, 0.7])[::-1], [0.1, 0.7]).total_variation.any()
    table = pd.DataFrame({"left": [0.1, 0.7], "right": [0.9, 0.3]})
    assert not bc.audit(table, table[["right", "left"]]).total_variation.any()
    with pytest.raises(bc.InputError, match="rows of trace are labelled"):
        bc.audit(said, [0.1, 0.5, 0.9])


def test_gaussian_beliefs():
    zero, unit = np.zeros((3, 1)), np.ones((3, 1, 1))
    found = bc.audit(bc.Gaussian(zero + 1, unit), bc.Gaussian(zero, unit))
    np.testing.assert_allclose(found.kl, 0.5)
    np.testing.assert_allclose(found.total_variation, 2 * stats.norm.cdf(0.5) - 1, atol=1e-3)
    assert (
        "overconfident" in bc.audit(bc.Gaussian(zero, unit / 4), bc.Gaussian(zero, unit)).sentence
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0.5, 0.5]], [[0.2, 0.3, 0.5]]), r"shape \(1, 2\) and the reference's \(1, 3\)"),
        (([[0.5, 0.4]], [[0.5, 0.5]]), r"sum of trace\[0\] is 0.9"),
        (([np.nan], [0.5]), "no step"),
        ((bc.Bayes(COIN), [0.5]), "trace is a model"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(bc.InputError, match=message):
        bc.audit(*arguments)
