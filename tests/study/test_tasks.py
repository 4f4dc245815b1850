"""Every model on every task, in any unit and with any labels."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_cortex as bc
from bayes_cortex.analysis import _conformance as conformance
from bayes_cortex.models._list import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
UNSUITED = {"symbols": {"filter", "kalman", "rescorla-wagner", "reduced-bayes", "hgf"}}


def table(kind, unit=1.0, names="abc"):
    """Ragged, with a gap."""
    random = np.random.default_rng(0)
    numbers = unit * (np.repeat([2.0, 5, 3, 7], 5) + random.normal(0, 0.4, 20))
    first, second = np.array(list(names))[np.arange(40).reshape(2, 20) ** 2 // 3 % 3]
    columns = {
        "gaussian": {"observation": numbers, "response": numbers + unit * random.normal(size=20)},
        "symbols": {"observation": first, "response": second},
        "bandit": {"outcome": numbers - 4 * unit, "choice": first},
    }[kind]
    frame = pd.DataFrame({"block": np.arange(20) // 12} | columns)
    frame.iloc[4, 1] = None
    return frame


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["gaussian", "symbols", "bandit"])
def test_a_likelihood_is_free_of_units_and_labels(kind, name):
    tasks = [bc.Task(kind, table(kind, *how)) for how in ((), (1e4, "xyz"), (1e-4, "123"))]
    if name in UNSUITED.get(kind, ()):
        with pytest.raises(bc.InputError, match=f"the model {name} does not suit .*: "):
            tasks[0].model(name)
        return
    terms = [bc.log_likelihood(x.model(name), x.trials, response=x.response()) for x in tasks]
    assert np.isfinite(terms[0]).all()
    for found, unit in zip(terms[1:], (1e4, 1e-4), strict=True):
        np.testing.assert_allclose(
            found + np.log(unit) * (kind == "gaussian"), terms[0], 2e-3, 2e-3
        )


@pytest.mark.parametrize("name", ["overreaction", "delta", "bcpnn", "kalman", "reduced-bayes"])
def test_a_forecast_of_numbers_integrates_to_one(name):
    task = bc.Task("gaussian", noise=0.4, low=2, high=7)
    seen = table("gaussian")["observation"].dropna().to_numpy()
    conformance.forecast(conformance.Specimen(task.model(name), seen, []))


def test_a_choice_comes_before_its_outcome_and_the_first_counts():
    frame = table("bandit")
    task = bc.Task("bandit", frame, noise=2, prior=3)
    response, expected, errors = bc.SoftmaxChoice(0.7, bonus=0.5, bias=[0.1, -0.2]), [], []
    for _, block in frame.groupby("block"):
        mean, variance = np.zeros(3), np.full(3, 9.0)
        for outcome, arm in zip(block["outcome"], block["choice"].map("abc".index), strict=True):
            logits = 0.7 * (mean + 0.5 * np.sqrt(variance)) + [0, 0.1, -0.2]
            expected.append(special.log_softmax(logits)[arm])
            errors.append(outcome - mean[arm])
            if not np.isnan(outcome):
                mean[arm] += variance[arm] / (variance[arm] + 4) * errors[-1]
                variance[arm] *= 4 / (variance[arm] + 4)
    model = task.model("kalman", start=0, drift=0)
    np.testing.assert_allclose(
        bc.log_likelihood(model, task.trials, response=response), expected, 1e-4
    )
    fit = bc.fit(model, task.trials, fixed="drift", method="mle", starts=1)
    assert list(fit.parameters) == ["beta"]
    rows = fit.to_frame()
    np.testing.assert_allclose(rows["prediction_error"], errors, 1e-4)
    assert rows["learning_rate"][0] == pytest.approx(9 / 13)
    assert rows["uncertainty"][0] == pytest.approx(np.sqrt(36 / 13))


def test_a_loss_on_one_arm_speaks_for_the_other():
    model = bc.Task("bandit", noise=1, prior=1).model("bayes")
    trace = bc.run(model, [[0, -1.0]])
    assert trace.better.probs[0, 1] == pytest.approx(special.expit(1))
    np.testing.assert_allclose(
        trace.belief.mean[0], [0.5 - special.expit(1), special.expit(1) - 0.5], 1e-5
    )


@pytest.mark.slow
def test_a_bandit_with_times_is_simulated_recovered_and_checked():
    model = bc.Task("bandit").model("rescorla-wagner", rate=0.4)
    response = bc.JointResponse(
        bc.SoftmaxChoice(5.0, stickiness=0.5), bc.ReactionTime(6.0, 0.4, 0.2)
    )
    trials = bc.simulate(
        model, bc.tasks.bandit([0.2, 0.8]), response=response, blocks=20, hazard=0.05
    )
    assert trials.to_frame()["outcome"].mean() > 0.6
    start = bc.JointResponse(bc.SoftmaxChoice(stickiness=0.0), bc.ReactionTime())
    fit = bc.fit(model, trials, response=start, starts=1, method="map")
    truth = {
        "rate": 0.4,
        "beta": 5,
        "stickiness": 0.5,
        "rt_intercept": 6,
        "rt_slope": 0.4,
        "rt_sigma": 0.2,
    }
    summary = fit.summary()
    assert (abs(summary["estimate"] - pd.Series(truth)) < 3 * summary["sd"]).all()
    assert {"predicted", "predicted_rt", "belief_0"} <= set(fit.to_frame())
    checks = [bc.posterior_predictive(fit, draws=40, column=x).summary() for x in (None, "rt")]
    assert checks[0].loc["win_stay", "predicted"] == pytest.approx(
        checks[0].loc["win_stay", "observed"], abs=0.02
    )
    assert checks[1].loc["mean", "predicted"] == pytest.approx(
        checks[1].loc["mean", "observed"], rel=0.02
    )
    assert fit.to_arviz().observed_data["response"].dims == ("trial", "column")
    with pytest.raises(bc.InputError, match="other choices would have had other outcomes"):
        bc.simulate(model, trials)


@pytest.mark.slow
def test_regressors_are_each_subjects_own():
    task, rates = bc.Task("gaussian", noise=10, low=0, high=300), [0.2, 0.7]
    options = {"response": bc.GaussianReport(0.1), "parameters": {"rate": rates}}
    trials = bc.simulate(task.model("delta"), task, subjects=2, trials=30, hazard=0.1, **options)
    frame = trials.to_frame().assign(belief="mine").sample(frac=1, random_state=0)
    rows = bc.fit(
        task.model("delta"), bc.Task("gaussian", frame).trials, pooling="none", method="map"
    ).to_frame()
    assert rows.index.equals(frame.index)
    assert (rows["belief"] == "mine").all()
    np.testing.assert_allclose(
        rows["learning_rate"], rows["subject"].map({"s1": 0.2, "s2": 0.7}), 0.01
    )
    np.testing.assert_allclose(rows["belief_model"], rows["response"], atol=0.5)


@pytest.mark.parametrize(
    ("kind", "change", "flags", "message"),
    [
        (
            "gaussian",
            {},
            {"low": 0, "high": 1, "noise": 0.3},
            "row 5, column 'observation'.*outside",
        ),
        ("gaussian", {"sd": -1.0}, {"noise": "sd"}, "row 0, column 'sd'"),
        ("gaussian", {}, {"prior": 1}, "prior=` belongs to `task='bandit'`"),
        ("bandit", {"choice": "a"}, {}, "column 'choice': it has 1 labels"),
    ],
)
def test_bad_tasks_are_refused(kind, change, flags, message):
    with pytest.raises(bc.InputError, match=message):
        bc.Task(kind, table(kind).assign(**change), **flags)


def test_the_filter_learns_from_its_first_number_and_waits_in_a_gap():
    model = bc.Task("gaussian", noise=10, low=0, high=1000).model("filter")
    trace = bc.run(model, [900.0] * 5, observed=np.array([1, 1, 0, 0, 1], bool))
    means, sds = np.asarray(trace.belief.mean)[:, 0], np.sqrt(trace.belief.cov)[:, 0, 0]
    assert 600 < means[0] < means[1] == means[3] < means[4] < 950
    np.testing.assert_allclose(sds, 14, atol=3)


def test_a_grid_is_as_fine_as_the_noise():
    assert bc.Task("gaussian", noise=2, low=0, high=800).settings["points"] == 400
    with pytest.warns(bc.ReadWarning, match="points=400"):
        bc.Task("gaussian", noise=2, low=0, high=800, points=100)


def test_a_task_forgets_the_noise_column_of_another():
    first = bc.Task("gaussian", table("gaussian").assign(sd=9.0), noise="sd")
    tasks = [bc.Task("gaussian", x, noise=0.4) for x in (first.trials, table("gaussian"))]
    np.testing.assert_array_equal(*(bc.log_likelihood(x.model("kalman"), x) for x in tasks))


def test_blocks_with_arms_of_their_own_are_doubted():
    frame = pd.DataFrame({"block": [1, 1, 2, 2], "choice": [*"abcd"], "outcome": [0, 1, 1, 0]})
    with pytest.warns(bc.ReadWarning, match="a and c never share a block"):
        bc.Task("bandit", frame)


@pytest.mark.parametrize("other", ["RED", "red."])
def test_two_spellings_of_a_label_are_doubted(other):
    with pytest.warns(bc.ReadWarning, match="count as two labels"):
        bc.Task("symbols", pd.DataFrame({"observation": ["red", "blue", other]}))


def test_keys_pressed_to_a_symbol_are_doubted_as_guesses():
    task = bc.Task(
        "symbols", pd.DataFrame(dict.fromkeys(["observation", "response"], [*"abc"] * 20))
    )
    with pytest.warns(bc.ReadWarning, match="100% of responses name their own row's symbol"):
        bc.log_likelihood(task.model("counts"), task)


def test_times_on_a_bandit_are_free_of_the_outcomes_unit():
    found = []
    for unit in (1, 100):
        task = bc.Task("bandit", table("bandit", unit).assign(rt=0.5))
        response = bc.ReactionTime(-1 - 0.1 * np.log(unit), 0.1)
        found.append(bc.log_likelihood(task.model("delta"), task, response=response))
    np.testing.assert_allclose(*found, atol=1e-4)
    assert np.flatnonzero(found[0] == 0).tolist() == [0, 5, 12]


def test_times_in_milliseconds_find_the_leak_from_one_start():
    seen = np.cumsum(np.random.default_rng(0).random(600) < 0.8) % 3
    task = bc.Task("symbols", pd.DataFrame({"observation": seen}))
    response = bc.ReactionTime(6.0, 0.15, 0.05)
    trials = bc.simulate(task.model("counts", leak=0.05), task.trials, response=response)
    fit = bc.fit(task.model("counts"), trials, starts=1, method="map")
    assert fit.parameters["leak"] == pytest.approx(0.05, abs=0.02)


def test_a_model_that_explains_nothing_is_fitted_at_chance():
    seen = np.cumsum(np.random.default_rng(0).random(300) < 0.8) % 3
    task = bc.Task("symbols", pd.DataFrame({"observation": seen, "response": (seen + 1) % 3}))
    fit = bc.fit(task.model("delta"), task, starts=1, method="map")
    assert fit.log_likelihood == pytest.approx(-300 * np.log(3), abs=2)


@pytest.mark.slow
def test_figures_of_three_arms_show_the_choices_alone():
    task = bc.Task("bandit", table("bandit").assign(rt=np.linspace(400, 600, 20)))
    fit = bc.fit(task.model("delta"), task, response="choice+rt", starts=1, method="map")
    alone = bc.log_likelihood(fit.model, task, response=fit.response.parts[0])
    line = bc.plot.responses(fit).lines[-1]
    np.testing.assert_allclose(line.get_ydata(), np.exp(alone[:12]), 1e-4)
    assert line.get_label() == "RescorlaWagner"
    ax = bc.plot.predictive(bc.posterior_predictive(fit, draws=20))
    assert [x.get_text() for x in ax.get_yticklabels()] == [*"abc"]
    np.testing.assert_allclose(ax.collections[0].get_array().sum(axis=0), 1)


def test_contrasts_of_pooled_subjects_are_doubted():
    task = bc.Task("gaussian", table("gaussian").assign(subject=[*"ab"] * 10))
    options = {"method": "laplace", "pooling": "complete", "starts": 1}
    fit = bc.fit(task.model("delta"), task, formula="rate ~ subject", **options)
    assert any("contrasts' intervals are too narrow" in x for x in fit.warnings)


def test_the_doubt_about_an_arm_shrinks_as_it_is_pulled():
    table = pd.DataFrame({"choice": [0] * 40 + [1], "outcome": [0, 1] * 20 + [1]})
    task = bc.Task("bandit", table)
    counts, hgf = (
        np.sqrt(np.diag(bc.run(model, table.to_numpy(float)).belief.cov[39]))
        for model in (task.model("counts"), task.model("hgf", volatility_2=-8))
    )
    np.testing.assert_allclose(counts, [stats.beta.std(21, 21), stats.beta.std(1, 1)], 1e-5)
    assert hgf[0] < hgf[1] / 2


def test_a_rate_for_losses_is_any_number_and_needs_numbers():
    for value in (0, 1, np.float32(0.5)):
        assert bc.Task("bandit", size=2).model("delta", loss_rate=value).loss_rate == value
    with pytest.raises(bc.InputError, match="`loss_rate=` and `pearce_hall=` need"):
        bc.Task("coin").model("delta", loss_rate=True)


def test_fits_that_score_different_times_are_not_ranked():
    random = np.random.default_rng(0)
    table = {"choice": [0, 1] * 10, "outcome": random.normal(size=20), "rt": 1 + random.random(20)}
    task = bc.Task("bandit", pd.DataFrame(table).assign(block=np.repeat([0, 1], 10)))
    fits = {
        name: bc.fit(
            task.model("delta"), task, free=[], response=bc.ReactionTime(read=read), method="map"
        )
        for name, read in {"surprise": "surprise", "value": lambda x: x.belief.mean[0]}.items()
    }
    with pytest.raises(bc.InputError, match="score different responses"):
        bc.compare(fits)
