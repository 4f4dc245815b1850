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


@pytest.mark.parametrize("bead", [0, 1])
def test_log_odds_keep_their_digits_however_sure_the_belief(bead):
    task = bc.Task("urn", pd.DataFrame({"observation": [bead] * 80, "response": 0.9}), validity=0.8)
    response = bc.GaussianReport(0.5, log_odds=True, gain=0.05)
    centre = 0.05 * np.log(4) * np.arange(1, 81) * (2 * bead - 1)
    expected = stats.norm.logpdf(special.logit(0.9), centre, 0.5) - np.log(0.09)
    found = bc.log_likelihood(task.model("bayes"), task.trials, response=response)
    np.testing.assert_allclose(found, expected, 1e-4, 1e-4)


def test_a_report_of_certainty_is_repeated_by_staying_or_by_moving():
    frame = FRAME.assign(response=[0.7, 1, 1, 0.98, 0.2])
    beyond = stats.norm.sf(special.logit(0.99), special.logit(MEANS[2]), 4)
    found = terms(frame, bc.GaussianReport(4, log_odds=True, stay=0.2))
    assert np.exp(found[2]) == pytest.approx(0.2 + 0.8 * beyond, rel=1e-4)


def test_a_time_reads_the_belief_under_which_its_symbol_was_awaited():
    task = bc.Task("symbols", pd.DataFrame({"observation": list("abacabac"), "rt": 1.0}))
    model, response = task.model("counts"), bc.ReactionTime(0, 1, 1, read="belief.entropy")
    after = np.asarray(bc.run(model, [0, 1, 0, 2] * 2).belief.entropy)
    found = bc.log_likelihood(model, task.trials, response=response)
    np.testing.assert_allclose(found, stats.norm.logpdf([np.log(3), *after[:-1]]), 1e-5)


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


def test_a_correlation_may_change_within_a_block():
    frame = FRAME.assign(response=[0.7, 0.6, np.nan, 0.9, 0.2], late=[0, 0, 0, 1, 1])
    response, values = bc.GaussianReport(0.2, 0.5), {"rho:late": -np.log(3)}
    found = bc.log_likelihood(
        MODEL, frame, response=response, formula="rho ~ late", parameters=values
    )
    errors = frame["response"] - MEANS
    expected = stats.norm.logpdf(errors, 0, 0.2)
    expected[1] = stats.norm.logpdf(errors[1], 0.5 * errors[0], 0.2 * np.sqrt(0.75))
    np.testing.assert_allclose(found, np.nan_to_num(expected), 1e-4)


def test_a_bandit_is_played_with_a_parameter_that_changes_by_trial():
    task = bc.Task("bandit", noise=0.01)
    values = {"beta": 1.0, "beta:trial": 0.5, "rate": 1.0}
    options = {"formula": "beta ~ trial", "parameters": values, "subjects": 200, "trials": 40}
    table = bc.simulate(task.model("delta"), task, **options).to_frame()
    paid = table.groupby(table["trial"] // 10)["outcome"].mean()
    assert abs(paid[0]) < 0.05
    assert paid[3] > 0.49
