import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_cortex as bc

MODEL = bc.DeltaRule(0.5)
FRAME = pd.DataFrame({"observation": [1, 1, 0, 1, 0], "response": [0.7, 0.7, np.nan, 0.7, 0.2]})
MEANS = np.array([0.75, 0.875, 0.4375, 0.71875, 0.359375])


def terms(frame, response):
    return np.asarray(bc.log_likelihood(MODEL, frame, response=response))


def test_a_gain_student_errors_and_a_slider_that_stays():
    moved = stats.t.logpdf(FRAME["response"], 4, 0.1 + 0.8 * MEANS, 0.2)
    expected = [moved[0], np.log(0.3), 0, np.log(0.3), moved[4] + np.log(0.7)]
    response = bc.GaussianReport(0.2, gain=0.8, offset=0.1, df=4, stay=0.3)
    np.testing.assert_allclose(terms(FRAME, response), expected, 1e-5)
    table = bc.simulate(MODEL, bc.tasks.coin(), response=response, trials=4000).to_frame()
    assert (table["response"].diff() == 0).mean() == pytest.approx(0.3, abs=0.02)


def test_errors_in_log_odds_and_reports_of_certainty():
    said, centre = np.array([0.7, 1, 0, 0.98, 0.2]), special.logit(MEANS)
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = stats.norm.logpdf(special.logit(said), centre, 1.5) - np.log(said * (1 - said))
    expected[1] = stats.norm.logsf(special.logit(0.99), centre[1], 1.5) - np.log(0.01)
    expected[2] = stats.norm.logcdf(special.logit(0.01), centre[2], 1.5) - np.log(0.01)
    found = terms(FRAME.assign(response=said), bc.GaussianReport(1.5, log_odds=True))
    np.testing.assert_allclose(found, expected, 1e-4)


def test_a_time_has_its_own_density_and_joins_a_report():
    frame, surprise = (
        FRAME.assign(rt=[400, np.nan, 650, 500, 380]),
        bc.run(MODEL, FRAME["observation"]).surprise,
    )
    expected = np.nan_to_num(
        stats.lognorm.logpdf(frame["rt"], 0.3, scale=np.exp(6 + 0.2 * surprise))
    )
    time = bc.ReactionTime(6, 0.2, 0.3)
    np.testing.assert_allclose(terms(frame, time), expected, 1e-5)
    both = terms(frame, bc.JointResponse(bc.GaussianReport(), time))
    np.testing.assert_allclose(both, expected + terms(frame, "report"), 1e-5)
    with pytest.raises(bc.InputError, match=r"row 0, column 'rt'.*above 0"):
        terms(frame.assign(rt=-frame["rt"]), time)


def test_a_bias_shifts_the_logit():
    found = terms(FRAME.assign(response=1), bc.SoftmaxChoice(2.0, bias=-0.4, over="mean"))
    np.testing.assert_allclose(found, special.log_expit(2 * (2 * MEANS - 1) - 0.4), 1e-5)
