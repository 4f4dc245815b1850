"""Laplace, SVI, the search, conditions, devices, predictive checks and recovery."""

from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import bayes_cortex as bc
from bayes_cortex.inference._modes import find_mode
from bayes_cortex.inference._objective import on_host
from bayes_cortex.inference._population import population_of
from bayes_cortex.inference._space import Space
from tests.fitting.test_fit import GRID, MODEL, REPORT, SIGMA, group_posterior, squares
from tests.fitting.test_fit import trials as trials

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"method": "laplace"}, 0.5), ({"method": "svi", "batch_size": 2, "steps": 600}, 0.3)],
)
def test_approximations_are_close_to_quadrature(trials, options, tolerance):
    fit = bc.fit(MODEL, trials, response=REPORT, fixed="sigma", pooling="partial", **options)
    mean, spread, logs = group_posterior(trials)
    weights = special.softmax(logs + stats.logistic.logpdf(mean) + stats.halfnorm.logpdf(spread))
    for name, values in (("rate_group", special.expit(mean)), ("rate_spread", spread)):
        expected = (weights * values).sum()
        sd = np.sqrt((weights * (values - expected) ** 2).sum())
        assert fit.summary().loc[name, "estimate"] == pytest.approx(expected, abs=tolerance * sd)
        assert fit.summary().loc[name, "sd"] == pytest.approx(sd, rel=tolerance)
    assert fit.to_arviz().posterior["rate"].shape == (1, 1000, 4)


def test_mini_batches_weigh_the_likelihood_as_the_whole_does(trials):
    fit = bc.fit(
        MODEL,
        trials,
        response=REPORT,
        fixed="sigma",
        method="svi",
        batch_size=2,
        pooling="complete",
    )
    logs = -squares(trials, special.expit(GRID)).sum(axis=0) / (2 * SIGMA**2)
    weights, rates = special.softmax(logs + stats.logistic.logpdf(GRID)), special.expit(GRID)
    sd = np.sqrt(weights @ (rates - weights @ rates) ** 2)
    assert fit.summary().loc["rate", "sd"] == pytest.approx(sd, rel=0.3)
    assert fit.parameters["rate"] == pytest.approx(weights @ rates, abs=sd)


@pytest.mark.slow
def test_the_search_finds_a_hard_threshold_that_gradients_cannot():
    world, truth = bc.tasks.coin(points=8), np.array([0.9, 1.6])
    study = bc.simulate(
        bc.SurpriseReset(world, 1.0),
        response=bc.GaussianReport(0.02),
        parameters={"threshold": truth},
        subjects=2,
        trials=150,
        hazard=0.1,
    )
    start, options = (
        bc.SurpriseReset(world, 3.0),
        {"response": bc.GaussianReport(0.02), "fixed": "sigma"},
    )
    table = bc.fit(start, study, method="search", pooling="none", **options).summary()
    assert (table["lower"] < truth).all()
    assert (truth < table["upper"]).all()
    assert (table["upper"] - table["lower"] < 0.7).all()
    with pytest.raises(bc.InputError, match="partial pooling needs derivatives"):
        bc.fit(start, study, method="search", pooling="partial")


@pytest.mark.slow
def test_a_parameter_by_condition_or_group(trials):
    table = trials.to_frame()
    table["pace"] = np.where(table["block"] == 1, "slow", "fast")
    table["arm"] = np.where(table["subject"] < "s3", "placebo", "drug")
    study = bc.simulate(
        MODEL,
        table,
        response=bc.GaussianReport(0.01),
        parameters={"rate": [0.1, 0.6]},
        by={"rate": "pace"},
    )
    fit = bc.fit(MODEL, study, response=REPORT, by={"rate": "pace"}, method="map")
    assert fit.summary()["estimate"].to_dict() == pytest.approx(
        {"rate[slow]": 0.1, "rate[fast]": 0.6, "sigma": 0.01}, rel=0.15
    )
    assert fit.model_for(pace="fast").rate == pytest.approx(0.6, abs=0.01)
    assert fit.to_arviz().posterior["rate"].sel(pace="slow").item() == pytest.approx(0.1, abs=0.01)
    groups = bc.fit(
        MODEL,
        table,
        by={"rate": "arm"},
        response=REPORT,
        fixed="sigma",
        pooling="partial",
        method="map",
    ).summary()
    assert groups.loc["rate[drug]", "subject"].tolist() == ["s3", "s4"]
    assert (
        groups.loc["rate_group[drug]", "estimate"]
        > 2 * groups.loc["rate_group[placebo]", "estimate"]
    )
    with pytest.raises(bc.InputError, match=r"row 1, column 'trial'.*changes within a block"):
        bc.fit(MODEL, table, by={"rate": "trial"}, method="map")


@pytest.mark.slow
@pytest.mark.parametrize("chains", [2, 3])
def test_devices_share_the_blocks_or_the_chains(trials, chains):
    some = trials.to_frame()[:-24]
    fit = bc.fit(
        MODEL,
        some,
        response=REPORT,
        fixed="sigma",
        method="nuts",
        chains=chains,
        warmup=75,
        draws=200,
        devices=3,
        pooling="complete",
    )
    alone = bc.fit(MODEL, some, response=REPORT, fixed="sigma", method="map")
    np.testing.assert_allclose(fit._posterior.mode.points, alone._posterior.mode.points, atol=0.01)
    row, expected = fit.summary().loc["rate"], alone.summary().loc["rate"]
    assert row["estimate"] == pytest.approx(expected["estimate"], abs=0.3 * expected["sd"])
    assert len(np.unique(fit.draws["rate"][:, -1])) == chains


def test_sticky_choices_have_the_stated_likelihood_and_are_recovered():
    response = bc.SoftmaxChoice(2.0, stickiness=1.0)
    study = bc.simulate(MODEL, bc.tasks.coin(), response=response, trials=2000, hazard=0.1)
    table = study.to_frame()
    mean, sign = (
        np.asarray(bc.run(MODEL, table["observation"]).belief.mean),
        2 * table["response"] - 1,
    )
    expected = special.log_expit(sign * (2 * (2 * mean - 1) + sign.shift(fill_value=0)))
    for over in ("mean", "states"):
        terms = bc.log_likelihood(
            MODEL, study, response=bc.SoftmaxChoice(2.0, stickiness=1.0, over=over)
        )
        np.testing.assert_allclose(terms, expected, atol=1e-5)
    assert (sign == sign.shift()).mean() > 0.75


def test_sequences_of_any_kind_become_trials():
    seen = [np.array([[1.0, np.nan], [np.nan, np.nan]]), np.ones((1, 2))]
    table = bc.Trials.from_sequences(seen, [[0.1, 0.2], [0.3]], subjects=["a", "b"]).to_frame()
    assert table.fillna(-1).to_numpy().tolist() == [
        ["a", 1, 1, 1, 0.1],
        ["a", 1, 2, -1, 0.2],
        ["b", 2, 1, 2, 0.3],
    ]
    with pytest.raises(bc.InputError, match="responses needs a row"):
        bc.Trials.from_sequences(seen, [[0.1], [0.3]])
    terms = bc.log_likelihood(
        MODEL,
        bc.Trials.from_sequences([[1]], [[0]]),
        response=bc.GaussianReport(1.0, read="surprise"),
    )
    assert terms[0] == pytest.approx(stats.norm.logpdf(np.log(2)))


def test_predictive_checks_pass_the_truth_and_catch_a_misfit(trials):
    fit = bc.fit(MODEL, trials, response=REPORT, fixed="sigma", pooling="none", method="map")
    assert bc.posterior_predictive(fit).summary()["p"].between(0.02, 0.98).all()
    rounded = trials.to_frame().round({"response": 1})
    check = bc.posterior_predictive(
        bc.fit(MODEL, rounded, response=REPORT, fixed="sigma", pooling="none", method="map")
    )
    assert check.summary().loc["repeats", "p"] == 0
    table = check.to_frame()
    assert table["response"].between(table["lower"], table["upper"]).mean() == pytest.approx(
        0.9, abs=0.07
    )

    design, priors = pd.DataFrame({"observation": [1, 1]}), {"rate": dist.Beta(2, 6)}
    prior = bc.prior_predictive(
        MODEL, design, priors, response=bc.GaussianReport(1e-4), fixed="sigma"
    )
    assert stats.kstest(2 * prior.replicates[:, 0] - 1, stats.beta(2, 6).cdf).pvalue > 0.01


@pytest.mark.slow
def test_recovery_and_confusion():
    models = {"delta": MODEL, "twin": bc.DeltaRule(0.5), "biased": bc.DeltaRule(0.5, 0.05)}
    free = {name: {"rate": dist.Beta(2, 8)} for name in models}
    found = bc.recover(
        models, bc.tasks.coin(), free, response=REPORT, fixed="sigma", studies=60, trials=20
    )
    assert (found.summary()["correlation"] > 0.9).all()
    assert found.summary()["coverage"].mean() == pytest.approx(0.9, abs=0.06)
    np.testing.assert_allclose(
        found.confusion, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]], atol=0.05
    )
    for axes in (bc.plot.recovery(found), bc.plot.confusion(found)):
        assert axes.get_xlabel()
        assert axes.get_ylabel()


def test_comparison_by_subject_adds_up(trials):
    fits = {
        x: bc.fit(bc.DeltaRule(0.5, x), trials, response=REPORT, fixed="sigma", method="map")
        for x in (0.5, 0.9)
    }
    table, total = bc.compare(fits, by="subject"), bc.compare(fits)["elpd"]
    assert table.index.tolist() == trials.subjects
    np.testing.assert_allclose(table[total.index].sum(), total)
    assert bc.plot.subjects(table).get_ylabel()


@pytest.mark.slow
def test_the_search_leaves_the_range_of_a_wrong_prior():
    study = bc.simulate(
        bc.DeltaRule(0.6), bc.tasks.coin(), response=bc.GaussianReport(0.05), blocks=5, trials=200
    )
    found, expected = (
        bc.fit(
            bc.DeltaRule(0.05), study, {"rate": dist.Beta(2, 30)}, method=method, pooling="complete"
        ).summary()
        for method in ("search", "map")
    )
    assert (abs(found["estimate"] - expected["estimate"]) < expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.3)


def test_levels_that_a_subject_never_met_do_not_count(trials):
    table = trials.to_frame()
    table["arm"] = np.where(table["subject"] == trials.subjects[0], "drug", "placebo")
    options = {"response": bc.GaussianReport(0.01), "by": {"rate": "arm"}}
    study = bc.simulate(MODEL, table, parameters={"rate": [0.8, 0.1]}, **options)
    fit, first = bc.fit(MODEL, study, method="map", pooling="none", **options), trials.subjects[0]
    found = [
        fit.model_for(arm="drug").rate,
        fit.model_for(first).rate,
        fit.parameters["rate"][0, 1],
    ]
    np.testing.assert_allclose(found, [0.8, 0.8, np.nan], atol=0.02)
    assert np.isfinite(fit.log_likelihood)
    with pytest.raises(bc.InputError, match="never met arm='placebo'"):
        fit.model_for(first, arm="placebo")


@pytest.mark.slow
def test_the_evidence_for_a_model_does_not_depend_on_the_kind_of_maximum():
    first, second = (
        bc.recover(MODEL, bc.tasks.coin(), studies=8, trials=10, method=method).log_evidence
        for method in ("mle", "laplace")
    )
    np.testing.assert_allclose(first, second, atol=0.05)


def test_pooling_survives_a_subject_whose_likelihood_is_far_from_normal():
    centres = np.linspace(-0.5, 0.5, 6)[:, None]

    def misfit(points):
        values, slopes = 8 * (points - centres) ** 2, 16 * (points - centres)
        wall = np.exp(4 * (min(points[0, 0], 9) - 5))  # A straight slope ends at a wall.
        values[0], slopes[0] = wall - 12 * points[0], 4 * wall - 12
        return np.where(points < 9, values, np.nan)[:, 0], slopes

    def prior(jacobian):
        return on_host(lambda points: (4 * (points**2).sum(axis=1), 8 * points))

    space = Space.of({"x": (dist.Normal(), dist.constraints.real, ())})
    population = population_of(space, 6, None, np.ones(1))
    problem = SimpleNamespace(
        pooling="partial",
        rows=6,
        neg_log_likelihood=on_host(misfit),
        penalty=prior,
        population=population,
    )
    mode = find_mode(problem, "mle", np.zeros((1, 6, 1)))
    assert mode.converged.all()
    assert mode.group.converged.all()
    assert mode.points[0, 0] == pytest.approx(5 + np.log(3) / 4, abs=0.1)
