"""Importance sampling against quadrature, and where it must own up."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import bayes_cortex as bc
from bayes_cortex.inference import _arviz
from bayes_cortex.inference.importance._normals import Normals
from bayes_cortex.inference.importance._pooled import StandIn, Subject
from bayes_cortex.inference.importance._weights import pareto_k
from tests.fitting.test_fit import GRID, MODEL, REPORT, SIGMA, squares
from tests.fitting.test_fit import trials as trials

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
STEP = GRID[1] - GRID[0]
MEAN, SPREAD = np.meshgrid(np.linspace(-6, 3, 181), np.arange(0.025, 4, 0.05))


def likelihoods(trials):
    """Each subject's log-likelihood on the grid."""
    count = trials.to_frame().groupby("subject")["response"].count().to_numpy()[:, None]
    return -squares(trials, special.expit(GRID)) / (2 * SIGMA**2) - count * np.log(
        SIGMA * np.sqrt(2 * np.pi)
    )


def exact(logs, pooling):
    """The log evidence, and the posterior weights of the grid."""
    if pooling == "partial":
        peak, population = (
            logs.max(axis=1),
            stats.norm.pdf(GRID, MEAN[..., None], SPREAD[..., None]),
        )
        with np.errstate(divide="ignore"):
            joint = (np.log(STEP * population @ np.exp(logs.T - peak)) + peak).sum(axis=-1)
        joint += stats.logistic.logpdf(MEAN) + stats.halfnorm.logpdf(SPREAD) + np.log(0.05**2)
        return special.logsumexp(joint), special.softmax(joint)
    joint = logs if pooling == "none" else logs.sum(axis=0, keepdims=True)
    joint = joint + stats.logistic.logpdf(GRID) + np.log(STEP)
    return special.logsumexp(joint, axis=1).sum(), special.softmax(joint, axis=1)


def fitted(trials, pooling, **options):
    return bc.fit(
        MODEL,
        trials,
        response=REPORT,
        fixed="sigma",
        method="importance",
        pooling=pooling,
        **options,
    )


@pytest.mark.parametrize("pooling", ["complete", "none", "partial"])
def test_evidence_posterior_and_held_out_subjects_equal_quadrature(trials, pooling):
    fit, logs = fitted(trials, pooling), likelihoods(trials)
    evidence, weights = exact(logs, pooling)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.1)
    assert 0 < fit.log_evidence.error < 0.1
    assert all("errors are correlated" in text for text in fit.warnings)
    values = {"rate_group": special.expit(MEAN), "rate_spread": SPREAD}
    for name, grid in values.items() if pooling == "partial" else [("rate", special.expit(GRID))]:
        axes = (0, 1) if pooling == "partial" else 1
        mean = (weights * grid).sum(axes)
        sd, rows = np.sqrt((weights * grid**2).sum(axes) - mean**2), fit.summary().loc[[name]]
        assert (abs(rows["estimate"] - mean) < 0.1 * sd).all()
        np.testing.assert_allclose(rows["sd"], sd, rtol=0.1)
    others = [evidence - exact(np.delete(logs, x, 0), pooling)[0] for x in range(4)]
    scores = bc.compare({"a": fit}, hold_out="subject", by="subject")["a"]
    np.testing.assert_allclose(scores, others, atol=0.25)


@pytest.mark.parametrize("pooling", ["complete", "none", "partial"])
def test_held_out_blocks_equal_quadrature_even_where_one_needs_a_refit(trials, pooling):
    table = trials.to_frame()
    table.loc[:11, "response"] = (
        0.1 * table.loc[:11, "response"] + 0.9 * table.loc[:11, "observation"]
    )
    fit, means = fitted(table, pooling), np.full((12, 1), 0.5)
    seen, said = (table[x].to_numpy().reshape(12, 12) for x in ("observation", "response"))
    blocks = 0
    for step in range(12):
        means = means + special.expit(GRID) * (seen[:, [step]] - means)
        blocks = blocks + stats.norm.logpdf(said[:, [step]], means, SIGMA)
    each = [
        (blocks * (np.arange(12) != x)[:, None]).reshape(4, 3, -1).sum(axis=1)
        for x in range(-1, 12)
    ]
    whole, *without = (exact(x, pooling)[0] for x in each)
    assert pooling == "complete" or fit._posterior.diagnostics["blocks"][0, 2] > 0.7
    scores = bc.compare({"a": fit}, by="subject")["a"]
    np.testing.assert_allclose(
        scores, (whole - np.array(without)).reshape(4, 3).sum(axis=1), atol=0.6, rtol=0.02
    )


@pytest.mark.slow
def test_it_is_a_fit_like_any_other(trials, tmp_path):
    fit, again, split = (fitted(trials, "partial", seed=3, devices=x) for x in (None, None, 2))
    np.testing.assert_array_equal(fit.draws["rate"], again.draws["rate"])
    assert split.log_evidence == pytest.approx(fit.log_evidence, abs=0.1)
    terms = bc.log_likelihood(MODEL, trials, parameters={"rate": fit.draws["rate"][2, 7]})
    assert float(fit.to_arviz().log_likelihood["responses"][2, 7].sum()) == pytest.approx(
        float(terms.sum()), 1e-4
    )
    assert bc.posterior_predictive(fit, draws=50).summary()["p"].between(0.01, 0.99).all()
    bc.save(tmp_path / "fit", fit)
    pd.testing.assert_frame_equal(
        bc.load(tmp_path / "fit").log_evidence.subjects, fit.log_evidence.subjects
    )
    with pytest.raises(bc.InputError, match="the evidence needs `method='importance'"):
        _ = bc.fit(MODEL, trials, response=REPORT, fixed="sigma", method="map").log_evidence


class Mean(bc.Updater):
    """Its forecast is normal around a function of its parameters."""

    at: jnp.ndarray = bc.parameter(free=True)
    squared: bool = False

    def init(self, key):
        return ()

    def step(self, state, seen):
        mean = self.at**2 if self.squared else jnp.cumsum(self.at)
        return (), bc.Output(
            bc.Gaussian(mean, jnp.diag(0 * mean)), -dist.Normal(mean, 0.3).log_prob(seen).sum()
        )


def test_two_modes_are_both_found():
    data = np.random.default_rng(0).normal(4, 0.3, (1, 30, 2))
    fit = bc.fit(Mean(jnp.ones(2), True), data, {"at": dist.Normal(0, 3)}, method="importance")
    signs = fit.draws["at"].reshape(-1, 2) > 0
    assert ["far-apart peaks" in text for text in fit.warnings] == [True]
    np.testing.assert_allclose(np.bincount(signs @ [1, 2]) / len(signs), 0.25, atol=0.06)


@pytest.mark.slow
def test_twelve_parameters_are_right_or_warned_about_and_auto_leaves_them_to_nuts():
    data, sums = np.random.default_rng(0).normal(1, 0.3, (1, 20, 12)), np.tri(12)
    cov = np.linalg.inv(np.eye(12) + 20 * sums.T @ sums / 0.09)
    mean, sd = cov @ sums.T @ data[0].sum(axis=0) / 0.09, np.sqrt(np.diag(cov))
    fit = bc.fit(Mean(jnp.zeros(12)), data, {"at": dist.Normal()}, method="importance")
    table = fit.summary()
    right = (abs(table["estimate"] - mean) < 0.25 * sd).all() and np.allclose(table["sd"], sd, 0.25)
    assert right or any("Importance sampling failed" in text for text in fit.warnings)
    chosen = bc.fit(
        Mean(jnp.zeros(12)), data, {"at": dist.Normal()}, method="auto", warmup=20, draws=20
    )
    assert (chosen.method, "because a subject has 12 parameters" in repr(chosen)) == ("nuts", True)


@pytest.mark.slow
def test_a_posterior_that_it_cannot_cover_is_warned_about():
    data = np.random.default_rng(0).normal(4, 0.3, (1, 30, 9))
    with pytest.warns(bc.FitWarning, match="Importance sampling failed.*use nuts"):
        bc.fit(Mean(jnp.ones(9), True), data, {"at": dist.Normal(0, 3)}, method="importance")


@pytest.mark.slow
def test_a_hard_threshold_is_pooled():
    world, truth = bc.tasks.coin(points=8), np.array([0.8, 1.0, 1.3, 1.6])
    options = {"response": bc.GaussianReport(0.02)}
    study = bc.simulate(
        bc.SurpriseReset(world, 1.0),
        parameters={"threshold": truth},
        subjects=4,
        trials=150,
        hazard=0.1,
        **options,
    )
    fit = bc.fit(
        bc.SurpriseReset(world, 3.0),
        study,
        fixed="sigma",
        method="auto",
        pooling="partial",
        **options,
    )
    assert (fit.method, fit.warnings) == ("importance", ())
    table = fit.summary(0.999).loc["threshold"]
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    np.testing.assert_allclose(table["estimate"], truth, atol=0.25)
    assert fit.parameters["threshold_group"] == pytest.approx(1.15, abs=0.2)


@pytest.mark.slow
def test_a_formula_equals_laplace_where_that_is_accurate():
    random = np.random.default_rng(0)
    table = bc.simulate(
        MODEL, bc.tasks.coin(), subjects=20, blocks=2, trials=30, hazard=0.1
    ).to_frame()
    table = table.assign(age=random.uniform(20, 70, 20).repeat(60), drug=table["block"] - 1)
    values = {
        "rate": special.expit(random.normal(-1, 0.5, 20)),
        "rate:age": 0.02,
        "rate:drug": random.normal(0.4, 0.3, 20),
    }
    options = {"response": bc.GaussianReport(0.02), "formula": "rate ~ age + drug"}
    study = bc.simulate(MODEL, table, parameters=values, **options)
    found, near = (
        bc.fit(MODEL, study, fixed="sigma", pooling="partial", method=x, **options).contrasts()
        for x in ("importance", "laplace")
    )
    assert (abs(found["estimate"] - near["estimate"]) < 0.2 * near["sd"]).all()
    np.testing.assert_allclose(found["sd"], near["sd"], rtol=0.2)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_pareto_k_is_arvizs():
    """With 900 draws the tail has exactly 90, however a release of ArviZ rounds."""
    logs = np.random.default_rng(0).standard_t(8, (4, 900)) * [[0.3], [0.8], [1.2], [2]]
    data = {"posterior": {"x": logs[:1]}, "log_likelihood": {"y": -logs.T[None]}}
    theirs = _arviz._module()[0].loo(_arviz.from_groups(data, {}, {}), pointwise=True, reff=1.0)
    np.testing.assert_allclose(pareto_k(logs), theirs.pareto_k, atol=0.01)


@pytest.mark.slow
def test_a_hard_columns_threshold_and_share_are_pooled():
    objects = bc.tasks.objects(4, points=4, grid=(3, 3), features=4)
    sizes = bc.column.Sizes(modules=8, side=6, minicolumns=60, cells=4, output_cells=128)
    touches = bc.tasks.touches(objects, episodes=2, steps=8, swap_at=4).touches
    design = bc.Trials.from_sequences(touches, subjects=["a", "b"])
    column, response = (
        bc.column.Column(objects, sizes=sizes),
        bc.GaussianReport(0.05, read="bursting"),
    )
    study = bc.simulate(column, design, response=response, parameters={"thresholds.prediction": 9})
    free = {"thresholds.prediction": dist.Uniform(2, 12), "thresholds.bursting": dist.Uniform()}
    options = {"response": response, "fixed": "sigma", "method": "importance"}
    fit = bc.fit(column, study, free, pooling="partial", **options)
    # Eight modules cannot reach what rounds to 9 or more, and all such thresholds are alike.
    assert 8.5 <= fit.draws["thresholds.prediction"].min() < 8.7
    assert not any("failed" in text for text in fit.warnings)


def test_a_narrow_group_cannot_gain_from_lone_points_in_a_subjects_heavy_tail():
    points = stats.multivariate_t(np.zeros(2), df=7, seed=0).rvs(1024)
    volumes = -stats.multivariate_t(np.zeros(2), df=7).logpdf(points) - np.log(1024)
    ratios = stats.t.logpdf(points / 0.3, 5).sum(axis=1) + volumes
    priors = stats.norm.logpdf(points, 0, 1.5).sum(axis=1)
    shares, prior = (
        special.softmax(ratios + priors),
        Normals(np.zeros((1, 2)), np.full((1, 2), 1.5)),
    )
    moments = (shares @ points)[None], np.cov(points.T, aweights=shares, ddof=0)[None]
    stand_in = StandIn(*(x[0] for x in StandIn.of(*moments, prior)))
    subject = Subject(stand_in, True, points.T, ratios, volumes, priors)
    # The groups are narrow in the first parameter and wide in the second, so they meet few points.
    centres = np.column_stack([np.linspace(-1.5, 1.5, 3000), np.zeros(3000)])
    groups = Normals(centres, np.tile([2e-4, 1.0], (3000, 1)))
    found = np.asarray(jax.jit(Subject.log_likelihood)(subject, groups))
    second = stats.norm.expect(lambda x: stats.t.pdf(x / 0.3, 5))
    assert (found - stats.t.logpdf(centres[:, 0] / 0.3, 5) - np.log(second)).max() < 3


@pytest.mark.slow
def test_subjects_who_say_little_of_a_parameter_do_not_draw_its_spread_to_infinity():
    trials = bc.simulate(bc.Overreaction(bc.tasks.urn(0.7), 0.3), subjects=14, blocks=2, trials=12)
    fit = bc.fit(bc.DeltaRule(0.2), trials, method="importance", pooling="partial", draws=50)
    assert not fit.warnings
    # The reports' noise is 0.1 for everyone, and the wrong model adds a little.
    assert fit.summary().loc["sigma_group", "estimate"] == pytest.approx(0.105, abs=0.01)
