"""Every prior and range is honoured, or refused by name."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints, transforms

import bayes_cortex as bc
from tests.fitting.test_fit import MODEL, REPORT
from tests.fitting.test_fit import trials as trials

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
BETA = dist.Beta(2.0, 2.0)
# Each keeps the rate between 0.4 and 0.9, where the data would have it near 0.25.
PRIORS = {
    "shifted": dist.TransformedDistribution(BETA, transforms.AffineTransform(0.4, 0.5)),
    "mirrored": dist.TransformedDistribution(
        BETA, transforms.AffineTransform(0.9, -0.5, domain=constraints.unit_interval)
    ),
    "composed": dist.TransformedDistribution(
        BETA,
        transforms.ComposeTransform(
            [transforms.AffineTransform(-0.405, 2.6), transforms.SigmoidTransform()]
        ),
    ),
    "inverted": dist.TransformedDistribution(BETA, transforms.AffineTransform(-0.8, 2.0).inv),
    "truncated": dist.TruncatedNormal(0.5, 1.0, low=0.4, high=0.9),
    "constraint": constraints.interval(0.4, 0.9),
    "improper": dist.ImproperUniform(constraints.interval(0.4, 0.9), (), ()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_a_support_is_kept_and_saved(trials, name, tmp_path):
    fit = bc.fit(
        MODEL, trials, {"rate": PRIORS[name]}, method="laplace", starts=1, pooling="complete"
    )
    assert 0.4 <= fit.draws["rate"].min() < fit.parameters["rate"] < 0.45
    bc.save(tmp_path / "fit", fit)
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit").summary(), fit.summary())


@pytest.mark.parametrize("method", ["mle", "laplace", "svi"])
def test_the_bounds_of_a_spread_are_kept(trials, method):
    options = {"fixed": "sigma", "pooling": "partial", "method": method, "steps": 100}
    fit = bc.fit(
        MODEL, trials, response=REPORT, spread={"rate": dist.Uniform(0.05, 0.2)}, **options
    )
    assert 0.05 <= fit.draws["rate_spread"].min() <= fit.draws["rate_spread"].max() <= 0.2001
    assert fit.parameters["rate_spread"] > 0.15


@pytest.mark.slow
def test_a_covariance_stays_positive_definite():
    noise = np.array([[4e4, -1.9], [-1.9, 1e-4]])
    data = np.random.default_rng(0).multivariate_normal([0, 0], noise, 200)
    model = bc.filtering.Kalman([[0.0]], [[0.0], [0.0]], [[1.0]], np.eye(2))
    fit = bc.fit(model, [data], ["noise_cov"], method="mle", starts=1)
    np.testing.assert_allclose(fit.parameters["noise_cov"], data.T @ data / 200, rtol=0.01)
    with pytest.raises(bc.InputError, match="noise_cov allows values outside its range"):
        bc.fit(model, [data], {"noise_cov": dist.LogNormal()}, method="map")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": {"rate": dist.Delta(0.3)}}, "prior of rate must be a continuous"),
        ({"free": {"rate": constraints.integer_interval(0, 1)}}, "prior of rate must be"),
        (
            {"free": {"rate": PRIORS["improper"]}, "method": "search"},
            "draws from the prior of rate",
        ),
        ({"spread": dist.Normal(), "pooling": "partial"}, "rate_spread allows values outside"),
        ({"spread": {"gamma": dist.HalfNormal()}, "pooling": "partial"}, "spread= is 'gamma'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(trials, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.fit(MODEL, trials, **options)


def test_a_prior_that_would_change_is_not_saved(tmp_path):
    changed = dist.Normal(0.0, 1.0)
    changed.log_prob = dist.Cauchy().log_prob
    with pytest.raises(bc.InputError, match="Normal cannot be saved exactly"):
        bc.save(tmp_path / "prior", changed)


def test_the_default_priors_of_a_binary_task_ignore_the_start(trials):
    priors = bc.fit(MODEL, trials, response=bc.GaussianReport(0.3), method="map").priors
    assert (priors["rate"].low, priors["rate"].high) == (0, 1)
    assert (priors["sigma"].loc, priors["sigma"].scale) == pytest.approx((np.log(0.1), 1.5))


def test_a_level_with_one_block_cannot_be_held_out(trials):
    table = trials.to_frame()
    table["rate"] = np.where((table["subject"] == "s1") & (table["block"] == 1), "rare", "usual")
    fit = bc.fit(
        MODEL,
        table,
        response=REPORT,
        by={"rate": "rate"},
        method="laplace",
        draws=20,
        pooling="complete",
    )
    with pytest.raises(bc.InputError, match=r"subject s1, block 1 held out.*nothing of rate"):
        bc.compare({"a": fit})
    data = fit.to_arviz()
    assert data.posterior["rate"].dims == ("chain", "draw", "rate_level")
    assert data.observed_data["responses"].dims == ("block", "step")
    draws = {name: x[0].astype(float) for name, x in fit.draws.items()}
    prior = np.log(draws["rate"] * (1 - draws["rate"])).sum(axis=1)
    prior += dist.Normal(np.log(0.1), 1.5).log_prob(np.log(draws["sigma"]))
    expected = data.log_likelihood["responses"].sum("block")[0] + np.asarray(prior)
    np.testing.assert_allclose(data.sample_stats["lp"][0], expected, atol=1e-3)


def test_a_fit_past_the_limit_on_memory_is_refused(trials):
    with bc.limits(memory_gb=0.01), pytest.raises(bc.InputError, match="this fit needs memory_gb"):
        bc.fit(MODEL, trials, method="nuts", draws=10**6, pooling="complete")
