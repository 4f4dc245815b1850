import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_cortex as bc

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
MODEL, RANDOM = bc.DeltaRule(0.3), np.random.default_rng(1)
AGES, OWN = RANDOM.uniform(20, 70, 16), RANDOM.normal(-1, 0.8, 16)
EFFECTS = RANDOM.normal(0.3, 0.1, 16)


@pytest.fixture(scope="module")
def frame():
    table = bc.simulate(
        MODEL, bc.tasks.coin(), subjects=16, blocks=2, trials=40, hazard=0.1
    ).to_frame()
    table["age"], table["drug"] = AGES.repeat(80), np.where(table["block"] == 1, "no", "yes")
    table["cue"] = RANDOM.normal(size=len(table))
    values = {"rate": special.expit(OWN), "rate:age": 0.02, "rate:drug[yes]": EFFECTS}
    options = {"response": bc.GaussianReport(0.005), "formula": "rate ~ age + drug"}
    return bc.simulate(MODEL, table, parameters=values, **options).to_frame()


@pytest.mark.slow
def test_terms_of_subjects_blocks_and_trials_equal_a_loop(frame):
    values = {"rate:age": 0.02, "rate:drug[yes]": 0.5, "rate:cue": -0.7, "sigma:cue": 0.3}
    centred = frame[["age", "cue"]] - frame[["age", "cue"]].mean()
    rates = special.expit(
        special.logit(0.3) + centred @ [0.02, -0.7] + 0.5 * (frame["drug"] == "yes")
    )
    means = []
    for trial, rate, seen in zip(frame["trial"], rates, frame["observation"], strict=True):
        before = 0.5 if trial == 1 else means[-1]
        means.append(before + rate * (seen - before))
    expected = stats.norm.logpdf(frame["response"], means, 0.1 * np.exp(0.3 * centred["cue"]))
    formulas = ["rate ~ age + drug + cue", "sigma ~ cue"]
    found = bc.log_likelihood(MODEL, frame, parameters=values, formula=formulas)
    np.testing.assert_allclose(found, expected, 1e-3, 1e-3)


@pytest.mark.slow
def test_an_effect_within_subjects_is_paired(frame, tmp_path):
    fit = bc.fit(MODEL, frame, formula="rate ~ age + drug", pooling="partial", method="laplace")
    table = fit.contrasts()
    assert table.index.tolist() == ["rate:drug[yes]_group", "rate:age"]
    line = stats.linregress(AGES, OWN + 0.02 * AGES)
    np.testing.assert_allclose(table["estimate"], [EFFECTS.mean(), line.slope], atol=0.01)
    np.testing.assert_allclose(table["sd"], [stats.sem(EFFECTS), line.stderr], rtol=0.25)
    rates = fit.to_frame().groupby(["subject", "block"])["learning_rate"].median().to_numpy()
    np.testing.assert_allclose(np.diff(special.logit(rates))[::2], EFFECTS, atol=0.05)
    bc.save(tmp_path / "fit", fit)
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit").contrasts(), table)


@pytest.mark.slow
def test_a_contrast_is_in_its_columns_unit(frame):
    first, second = (
        bc.fit(
            MODEL,
            frame.assign(cue=frame["cue"] * unit),
            formula="rate ~ cue",
            starts=1,
            method="map",
        )
        for unit in (1, 1e4)
    )
    np.testing.assert_allclose(first.contrasts(), 1e4 * second.contrasts(), atol=2e-3)


@pytest.mark.parametrize(
    ("formula", "pooling", "message"),
    [
        ("rate ~ weight", "complete", "no column 'weight'"),
        ("gamma ~ age", "complete", "no parameter 'gamma'"),
        ("rate ~ drug + block", "complete", "block cannot be told apart"),
        ("rate ~ age", "none", "subject s01: rate:age cannot be told apart"),
        ("rate ~ print(age)", "complete", "may only join columns"),
        ("rate ~ 0 + drug", "complete", "keep its intercept"),
        ("rate ~ (age", "complete", "cannot be read"),
        ("rate", "complete", "must be like"),
    ],
)
def test_a_bad_formula_is_refused(frame, formula, pooling, message):
    with pytest.raises(bc.InputError, match=message):
        bc.fit(MODEL, frame, formula=formula, pooling=pooling, method="map")
