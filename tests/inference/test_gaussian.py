"""Each method on densities whose posterior is known, with no model or table."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import bayes_cortex as bc
from bayes_cortex.inference._list import METHODS

KEY = jax.random.key(0)
# Each of six subjects reads two numbers through the same matrix, with unit noise.
MATRIX = np.array([[2.0, 1.0], [0.0, 1.5]])
DATA = np.random.default_rng(0).normal([1.0, -1.0], 0.8, (6, 2)) @ MATRIX.T
PRIORS = {"x": dist.Normal(0, 2).expand([2])}


def log_likelihood(values, seen):
    return dist.Normal(MATRIX @ values["x"]).log_prob(seen).sum()


def exact(rows, prior=1 / 4):
    covariance = np.linalg.inv(len(rows) * MATRIX.T @ MATRIX + prior * np.eye(2))
    return covariance @ MATRIX.T @ rows.sum(axis=0), covariance


@pytest.mark.parametrize("name", METHODS)
def test_each_method_recovers_a_gaussian_posterior(name):
    target, method = bc.inference.LogDensity.of(log_likelihood, DATA, PRIORS), METHODS.load(name)()
    found = method.run(target, KEY)
    mean, covariance = exact(DATA, 0 if name == "mle" else 1 / 4)
    draws, sds = found.named(target)["x"].reshape(-1, 2), np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.15 * sds.min())
    assert not found.method.failure(found)
    if name == "search":  # It knows the curvature along each axis only.
        precision = np.linalg.inv(covariance).diagonal()
        np.testing.assert_allclose(found.mode.precision[0].diagonal(), precision, 0.1)
    else:
        spread = found.mode.covariance[0] if method.is_point_estimate else np.cov(draws.T)
        np.testing.assert_allclose(spread, covariance, atol=0.15 * sds.prod())


def test_importance_sampling_gives_each_subjects_posterior_and_evidence():
    target = bc.inference.LogDensity.of(log_likelihood, DATA, PRIORS, "none")
    found = (method := bc.inference.Importance()).run(target, KEY)
    means = [exact(x[None])[0] for x in DATA]
    np.testing.assert_allclose(found.named(target)["x"].mean(axis=(0, 1)), means, atol=0.07)
    expected = stats.multivariate_normal([0, 0], 4 * MATRIX @ MATRIX.T + np.eye(2)).logpdf(DATA)
    np.testing.assert_allclose(method.evidence(found)[1][:, 0], expected, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["laplace", "svi", "nuts", "importance"])
def test_partial_pooling_with_a_known_spread_is_gaussian_too(name):
    spread = dist.LogNormal(np.log(0.8), 0.01)
    target = bc.inference.LogDensity.of(log_likelihood, DATA, PRIORS, "partial", spread)
    draws = METHODS.load(name)().run(target, KEY).named(target)["x_group"].reshape(-1, 2)
    weights = MATRIX.T @ np.linalg.inv(0.64 * MATRIX @ MATRIX.T + np.eye(2))
    covariance = np.linalg.inv(6 * weights @ MATRIX + np.eye(2) / 4)
    np.testing.assert_allclose(
        draws.mean(axis=0), covariance @ weights @ DATA.sum(axis=0), atol=0.06
    )
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(covariance.diagonal()), 0.12)


def test_a_method_owns_its_options():
    with pytest.raises(bc.InputError, match="chains is 0"):
        bc.inference.NUTS(chains=0)
    with pytest.raises(bc.InputError, match="target_accept is 2"):
        bc.inference.Auto(target_accept=2)
    with pytest.raises(TypeError, match="warmup"):
        bc.inference.MLE(warmup=5)


@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
def test_a_users_own_method_fits_a_study(tmp_path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Repeated(bc.inference.Method):
        draws: int = 10

        def run(self, target, key, label=None):
            mode = self.mode(target, key)
            return bc.inference.Posterior(self, mode, np.tile(mode.points, (1, self.draws, 1, 1)))

    trials = bc.simulate(bc.DeltaRule(0.3), bc.tasks.coin(), trials=60)
    fit = bc.fit(bc.DeltaRule(0.1), trials, method=Repeated(starts=1), draws=7)
    assert (fit.method, fit.draws["rate"].shape) == ("Repeated", (1, 7))
    assert fit.parameters["rate"] == pytest.approx(0.3, abs=0.07)
    bc.save(tmp_path / "fit", fit)
    assert bc.load(tmp_path / "fit", like=Repeated).parameters == fit.parameters
