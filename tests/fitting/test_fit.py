import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_cortex as bc
from bayes_cortex.inference import _arviz

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")

MODEL = bc.DeltaRule(0.5)
RATES = np.array([0.1, 0.2, 0.3, 0.45])
SIGMA = 0.1
REPORT = bc.GaussianReport(SIGMA)
GRID = np.linspace(-6, 3, 600)  # Of the logit of the rate.


@pytest.fixture(scope="module")
def trials():
    design = {"subjects": 4, "blocks": 3, "trials": 12, "hazard": 0.1}
    return bc.simulate(MODEL, bc.tasks.coin(), parameters={"rate": RATES}, **design)


def squares(trials, rate):
    """Each subject's sum of squared errors, for an array of rates."""
    table = trials.to_frame()
    seen, said = (
        table[name].to_numpy().reshape(4, 3, 12, 1) for name in ("observation", "response")
    )
    estimate, total = 0.5, 0
    for t in range(12):
        estimate = estimate + rate * (seen[:, :, t] - estimate)
        total = total + (said[:, :, t] - estimate) ** 2
    return total.sum(axis=1)


def group_posterior(trials):
    """The log marginal likelihood, by quadrature, on a grid of group means and spreads."""
    logs = -squares(trials, special.expit(GRID)) / (2 * SIGMA**2)
    mean, spread = np.meshgrid(np.linspace(-4, 2, 121), np.linspace(0.04, 4, 100))
    population = stats.norm.pdf(GRID, mean[..., None], spread[..., None])
    with np.errstate(divide="ignore"):
        marginal = np.log(population @ np.exp(logs - logs.max(axis=1, keepdims=True)).T).sum(-1)
    return mean, spread, marginal


def test_maximum_likelihood_is_least_squares(trials):
    fit = bc.fit(MODEL, trials, response=REPORT, method="mle")
    best = optimize.minimize_scalar(lambda r: squares(trials, r).sum(), bounds=(0, 1))
    sigma = np.sqrt(best.fun / len(trials))
    assert fit.parameters == pytest.approx({"rate": best.x, "sigma": sigma}, rel=1e-3)
    merged = trials.to_frame().assign(subject=1, block=np.arange(len(trials)) // 12)
    error = bc.fit(MODEL, merged, response=REPORT, method="mle").summary().loc["sigma", "sd"]
    assert error == pytest.approx(sigma / np.sqrt(2 * len(trials)), 0.01)
    assert (fit.model.rate, fit.response.sigma) == pytest.approx((best.x, sigma), rel=1e-3)
    assert fit.log_likelihood == pytest.approx(fit.to_frame()["log_likelihood"].sum(), rel=1e-5)
    assert "DeltaRule fitted by mle" in repr(fit)


def test_map_without_pooling_uses_each_subjects_prior(trials):
    fit = bc.fit(
        MODEL,
        trials,
        {"rate": dist.Beta(20, 20)},
        response=REPORT,
        fixed="sigma",
        pooling="none",
        method="map",
    )
    rates = special.expit(GRID)
    logs = stats.beta.logpdf(rates, 20, 20) - squares(trials, rates) / (2 * SIGMA**2)
    np.testing.assert_allclose(fit.parameters["rate"], rates[logs.argmax(axis=1)], atol=0.003)
    assert fit.model_for("s2").rate == pytest.approx(fit.parameters["rate"][1])


def test_partial_pooling_maximises_the_marginal_likelihood(trials):
    fit = bc.fit(MODEL, trials, response=REPORT, fixed="sigma", method="mle", pooling="partial")
    mean, spread, logs = group_posterior(trials)
    assert special.logit(fit.parameters["rate_group"]) == pytest.approx(
        mean.flat[logs.argmax()], abs=0.05
    )
    assert fit.parameters["rate_spread"] == pytest.approx(spread.flat[logs.argmax()], abs=0.05)
    assert not fit.warnings


@pytest.mark.slow
def test_hierarchical_nuts_equals_quadrature(trials):
    fit = bc.fit(MODEL, trials, response=REPORT, fixed="sigma", method="nuts", pooling="partial")
    mean, spread, logs = group_posterior(trials)
    weights = special.softmax(logs + stats.logistic.logpdf(mean) + stats.halfnorm.logpdf(spread))
    table = fit.summary()
    for name, values in (("rate_group", special.expit(mean)), ("rate_spread", spread)):
        expected = (weights * values).sum()
        sd = np.sqrt((weights * (values - expected) ** 2).sum())
        assert table.loc[name, "estimate"] == pytest.approx(expected, abs=0.1 * sd)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.1)
    data = fit.to_arviz()
    assert data.posterior["rate"].dims == ("chain", "draw", "subject")
    assert dict(data.log_likelihood["responses"].sizes) == {"chain": 4, "draw": 1000, "block": 12}


@pytest.mark.slow
def test_a_second_fit_of_the_same_shape_does_not_compile(trials, compilations):
    other, second = bc.simulate(MODEL, trials, seed=1), bc.DeltaRule(0.2)
    options = {"method": "nuts", "pooling": "complete", "warmup": 30, "draws": 20}
    compilations.clear()
    first = bc.fit(MODEL, trials, {"rate": dist.Beta(1.0, 2.0)}, **options)
    assert compilations
    compilations.clear()
    bc.fit(second, other, {"rate": dist.Beta(2.0, 3.0)}, seed=1, **options)
    assert not compilations
    assert any("effective draws" in text for text in first.warnings)
    again = bc.fit(MODEL, trials, {"rate": dist.Beta(1.0, 2.0)}, **options)
    np.testing.assert_array_equal(again.draws["rate"], first.draws["rate"])


@pytest.mark.slow
def test_two_subjects_of_five_trials_reach_arviz():
    trials = bc.simulate(MODEL, bc.tasks.coin(), subjects=2, trials=5)
    fit = bc.fit(MODEL, trials, method="nuts", pooling="partial", warmup=50, draws=50)
    draw = {name: fit.draws[name][1, 7] for name in ("rate", "sigma", "rho")}
    total = float(bc.log_likelihood(MODEL, trials, parameters=draw).sum())
    for unit, count in (("trial", 10), ("block", 2)):
        data = fit.to_arviz(unit)
        assert float(data.log_likelihood["responses"][1, 7].sum()) == pytest.approx(total, 1e-4)
        assert _arviz._module()[0].loo(data, pointwise=True).pareto_k.size == count


@pytest.mark.slow
def test_any_leaf_can_be_freed():
    truth = bc.Bayes(bc.World([0.2, 0.8], [[0.7, 0.3], [0.3, 0.7]], values=[0, 1]), 0.2)
    trials = bc.simulate(truth, response=bc.GaussianReport(0.02), blocks=5, trials=20)
    free = {"world.prior": None, "hazard": dist.constraints.interval(0, 0.5)}
    fit = bc.fit(bc.Bayes(bc.tasks.urn(0.7)), trials, free, method="map")
    np.testing.assert_allclose(fit.model.world.prior, [0.2, 0.8], atol=0.02)
    row = fit.summary().loc["world.prior[1]"]
    assert 0.75 < row["lower"] < row["estimate"] < row["upper"] < 0.85


@pytest.mark.slow
def test_what_the_data_cannot_identify_is_finite_and_said():
    hard = bc.SurpriseReset(bc.tasks.urn(0.7), 1.0)
    with pytest.warns(bc.FitWarning, match="do not identify threshold"):
        fit = bc.fit(hard, bc.simulate(hard, trials=30), method="mle")
    assert np.isfinite(fit.log_likelihood)
    constant = pd.DataFrame({"observation": [1, 0] * 15, "response": 0.5})
    with pytest.warns(bc.FitWarning, match="not converge|not identify"):
        fit = bc.fit(MODEL, constant, method="mle")
    assert np.isfinite([fit.log_likelihood, *fit.parameters.values()]).all()


@pytest.mark.slow
def test_correlated_errors_are_noticed_and_can_be_fitted():
    trials = bc.simulate(MODEL, bc.tasks.coin(), response=bc.GaussianReport(0.1, 0.7), trials=600)
    with pytest.warns(bc.FitWarning, match="errors are correlated"):
        bc.fit(MODEL, trials, response=REPORT, method="map")
    fit = bc.fit(MODEL, trials, method="map")
    assert fit.parameters == pytest.approx({"rate": 0.5, "sigma": 0.1, "rho": 0.7}, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["gamma"]}, "no parameter 'gamma'"),
        ({"free": {"rate": dist.Normal(0, 1)}}, "outside its range"),
        ({"free": {"rate": 0.3}}, "NumPyro distribution"),
        ({"free": {"rate": dist.Beta(np.ones(2), 1)}}, "has shape"),
        ({"fixed": ["rate", "sigma", "rho"]}, "nothing is free"),
        ({"method": "mcmc"}, "method is 'mcmc'"),
        ({"response": "choice"}, "row 0, column 'response'"),
        ({"starts": 0}, "starts is 0"),
    ],
)
def test_bad_input_is_refused_by_name(trials, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.fit(MODEL, trials, **options)
