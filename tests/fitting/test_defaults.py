"""What a fit gives when it is told nothing but the task and the model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bayes_cortex as bc
from bayes_cortex.inference import _arviz
from bayes_cortex.models._list import MODELS
from tests.mine import StudentReport

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
ZEROS = st.floats(-300, 300).filter(lambda x: abs(x) > 20)
FACTORS = st.floats(-2, 2).map(lambda power: 10.0**power)


def reports(seed, rates, sigma=0.05, rho=0.0, steps=60):
    """Delta-rule learners of a number near 0.5, with AR(1) errors."""
    random, rows = np.random.default_rng(seed), []
    for subject, rate in enumerate(rates):
        mean, error = 0.5, random.normal()
        for seen in random.uniform(size=steps):
            mean += rate * (seen - mean)
            error = rho * error + np.sqrt(1 - rho**2) * random.normal()
            rows.append((f"s{subject}", seen, mean + sigma * error, random.lognormal(0, 4 * sigma)))
    return pd.DataFrame(rows, columns=["subject", "observation", "response", "rt"])


def numbers(table, zero=0.0):
    moved = table.assign(observation=table["observation"] + zero, response=table["response"] + zero)
    return bc.Task("gaussian", moved, noise=0.3, low=zero, high=1 + zero)


def choices(arms=2):
    design = bc.Task("bandit", size=arms)
    return bc.simulate(design.model("delta", rate=0.4), design, blocks=3, hazard=0.05, trials=40)


@pytest.mark.slow
def test_people_who_differ_are_pooled_and_their_errors_carry_over():
    rates = special.expit(np.random.default_rng(0).normal(-1, 0.8, 12))
    task = numbers(reports(0, rates, rho=0.7))
    fit = bc.fit(task.model("delta"), task)
    assert (fit.method, fit.pooling, fit.warnings) == ("importance", "partial", ())
    assert fit.parameters["rho_group"] == pytest.approx(0.7, abs=0.07)
    spread = np.std(np.log(rates / (1 - rates)), ddof=1)
    assert fit.parameters["rate_spread"] == pytest.approx(spread, rel=0.25)
    theirs, ours = _arviz._module()[0].ess(fit.to_arviz()), fit.summary()["ess_bulk"]
    for name in ("rate_group", "rate"):
        assert 0.4 < float(theirs[name].mean()) / np.mean(ours[name]) < 2
    one = numbers(reports(0, [0.3]))
    assert bc.fit(one.model("delta"), one).pooling == "complete"


def test_one_report_a_block_has_no_correlation():
    table = reports(0, [0.3]).assign(block=np.arange(60) // 5)
    task = numbers(table.assign(response=table["response"].where(table.index % 5 == 4)))
    assert task.response().rho is None
    assert numbers(table).response().rho == 0
    assert numbers(table).response(autocorrelated=False).rho is None


class Mean(bc.Updater):
    """It always believes its parameter, so its estimate is a mean."""

    level: float = bc.parameter(free=True)

    def init(self, key):
        return ()

    def step(self, state, seen):
        return (), bc.Output(bc.Gaussian(self.level[None], np.zeros((1, 1))), 0 * self.level)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "search"])
def test_a_shared_estimate_has_the_t_interval_of_the_subjects_means(method):
    random = np.random.default_rng(0)
    said = random.normal(5, 1, (8, 1)) + random.normal(size=(8, 30))
    table = pd.DataFrame({"subject": np.arange(8).repeat(30), "response": said.ravel()})
    table = table.assign(observation=2.0, group=np.where(table["subject"] < 4, "a", "b"))
    means, options = said.mean(axis=1), {"response": bc.GaussianReport(1.0), "fixed": "sigma"}
    options |= {"method": method, "free": {"level": dist.Normal(0, 100)}}

    def limits(rows):
        return rows[["lower", "upper"]].to_numpy()[0]

    whole = bc.fit(Mean(0.0), table, **options)
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    np.testing.assert_allclose(limits(whole.summary()), expected, atol=0.03)
    by = bc.fit(Mean(0.0), table, by={"level": "group"}, **options)
    expected = stats.ttest_1samp(means[:4], 0).confidence_interval()
    np.testing.assert_allclose(limits(by.summary()), expected, atol=0.03)
    contrast = bc.fit(Mean(0.0), table, formula="level ~ group", **options)
    expected = stats.ttest_ind(means[4:], means[:4]).confidence_interval()
    np.testing.assert_allclose(limits(contrast.contrasts()), expected, atol=0.05)
    assert whole.warnings == by.warnings == contrast.warnings == ()
    lone = bc.fit(Mean(0.0), table[90:], by={"level": "group"}, **options)
    assert ["One subject alone" in text for text in lone.warnings] == [True]


@pytest.mark.slow
@settings(max_examples=3)
@given(zero=ZEROS)
@pytest.mark.parametrize("model", ["delta", "kalman", "bayes", "hgf"])
def test_the_zero_point_of_the_outcomes_changes_nothing(model, zero):
    table = choices().to_frame()
    tasks = (bc.Task("bandit", table.assign(outcome=table["outcome"] + x)) for x in (0, zero))
    usual, moved = (bc.fit(x.model(model), x, method="map") for x in tasks)
    assert moved.log_likelihood == pytest.approx(usual.log_likelihood, abs=0.02)
    assert moved.parameters == pytest.approx(usual.parameters, rel=0.02, abs=0.01)


@pytest.mark.slow
@settings(max_examples=3)
@given(zero=ZEROS)
def test_the_zero_point_of_the_reports_changes_nothing(zero):
    tasks = (numbers(reports(1, [0.4]), x) for x in (0, zero))
    usual, moved = (bc.fit(x.model("delta"), x, response=x.response(gain=True)) for x in tasks)
    assert moved.log_evidence == pytest.approx(usual.log_evidence, abs=0.2)
    first, second = usual.summary(), moved.summary()
    assert (abs(first["estimate"] - second["estimate"]) < 0.2 * first["sd"]).all()


@settings(max_examples=3)
@given(factor=FACTORS)
@pytest.mark.parametrize("built", ["by a task", "by hand"])
def test_starting_values_change_no_prior_and_no_evidence(built, factor):
    task = numbers(reports(2, [0.4]))
    trials = task if built == "by a task" else task.trials.to_frame()
    usual, moved = (
        bc.fit(task.model("kalman", drift=0.2 * x), trials, response=bc.GaussianReport(0.05 / x))
        for x in (1, factor)
    )
    for name, prior in usual.priors.items():
        assert float(moved.priors[name].loc) == pytest.approx(float(prior.loc), abs=0.02)
    assert moved.log_evidence == pytest.approx(usual.log_evidence, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "importance"])
def test_without_pooling_no_prior_depends_on_other_subjects(method):
    own, found = reports(3, [0.3]).assign(subject="own"), []
    for sigma in (0.01, 0.3):
        others = reports(4, [0.5] * 2, sigma).assign(rt=lambda x, by=sigma: x["rt"] / by)
        task = numbers(pd.concat([own, others], ignore_index=True))
        options = {"response": "report+rt", "pooling": "none", "method": method}
        fit = bc.fit(task.model("delta"), task, fixed=["rho", "rt_slope"], **options)
        prior = fit.priors["rt_intercept"]
        assert (abs(prior.loc[1:] + np.log(sigma) + 0.1) < 0.6).all()
        priors = [prior.loc[0], prior.scale[0], fit.priors["sigma"].loc]
        found.append((priors, fit.summary().query("subject == 'own'")))
    np.testing.assert_allclose(found[0][0], found[1][0], 0.01, 0.005)
    first, second = found[0][1], found[1][1]
    assert (abs(first["estimate"] - second["estimate"]) < 0.2 * first["sd"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("arms", [2, 4])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_starts_each_arm_in_the_middle_of_the_outcomes(model, arms):
    table = pd.DataFrame({"choice": np.arange(12) % arms, "outcome": [10, 11, 30] * 4})
    learner = bc.Task("bandit", table).model(model)
    np.testing.assert_allclose(learner.peek(learner.init(jax.random.key(0))).mean, 20, 1e-4)


def test_a_start_that_one_outcome_would_decide_must_be_given():
    table = pd.DataFrame({"choice": np.arange(200) % 3, "outcome": [0, 10] * 99 + [10, 100]})
    with pytest.raises(bc.InputError, match=r"middle of their range, 50.*pass `start="):
        bc.Task("bandit", table)
    for name in ("delta", "kalman", "bayes", "hgf", "filter"):
        learner = bc.Task("bandit", table, start=4).model(name)
        np.testing.assert_allclose(learner.peek(learner.init(jax.random.key(0))).mean, 4, 1e-4)


@pytest.mark.parametrize("said", ["a constant", "the observation"])
def test_a_subject_who_can_be_fitted_without_error_is_refused(said):
    table = reports(8, [0.2, 0.3, 0.4])
    lazy = 0.5 if said == "a constant" else table["observation"]
    task = numbers(table.assign(response=table["response"].mask(table["subject"] == "s1", lazy)))
    with pytest.raises(bc.InputError, match=r"subject s1 (never|only ever).*'subject!': 's1'"):
        bc.fit(task.model("delta"), task)


def test_without_pooling_the_prior_of_a_contrast_follows_the_subjects_own_column():
    table = reports(9, [0.3, 0.3]).assign(dose=np.tile([-1.0, 1.0], 60) * np.repeat([1, 20], 60))
    task, options = numbers(table), {"pooling": "none", "method": "map", "starts": 1}
    fit = bc.fit(task.model("delta"), task, formula="rate ~ dose", **options)
    np.testing.assert_allclose(fit.priors["rate:dose"].scale, [1.5, 1.5 / 20], 1e-5)


def test_a_default_grid_that_is_too_coarse_is_refused_to_the_models_that_need_it():
    flags = {"noise": 0.1, "low": 0, "high": 500}
    assert bc.Task("gaussian", **flags).model("kalman").noise == np.float32(0.1)
    assert bc.Task("gaussian", points=5000, **flags).model("bayes").world.states == 5000
    with pytest.raises(bc.InputError, match="too coarse for the noise; pass `points=5000"):
        bc.Task("gaussian", **flags).model("bayes")


@pytest.mark.slow
def test_a_search_finds_the_best_of_several_modes():
    """Reports that mix a slow and a fast learner leave two valleys in the rate, for some people."""
    random, rates = np.random.default_rng(0), special.expit(np.linspace(-9, 9, 500))
    seen = (random.normal(size=(60, 40)).cumsum(axis=1) * 0.05 + 0.5).clip(0, 1)
    seen += random.normal(0, 0.2, seen.shape)
    means = [np.full((60, len(rates)), 0.5)]
    for step in seen.T:
        means.append(means[-1] + rates * (step[:, None] - means[-1]))
    means = np.stack(means[1:], axis=1)
    said = 0.5 + random.uniform(0.3, 0.7, (60, 1)) * (seen - means[..., 200])
    squares = ((said[..., None] - means) ** 2).sum(axis=1)
    valleys = (np.diff(np.sign(np.diff(np.pad(squares, [(0, 0), (1, 1)], "maximum")))) > 0).sum(1)
    assert (valleys > 1).sum() > 10
    trials = bc.Trials.from_sequences(seen, said, subjects=np.arange(60))
    model = bc.rivals.RescorlaWagner(0.1, start=0.5)
    fit = bc.fit(model, trials, response=bc.GaussianReport(), method="mle", pooling="none")
    assert (40 * fit.parameters["sigma"] ** 2 < 1.002 * squares.min(axis=1)).all()


@pytest.mark.parametrize("method", ["mle", "search"])
def test_an_infinite_likelihood_is_not_taken_for_the_best(method):
    class Overflowing(bc.GaussianReport):
        def distribution(self, *given):
            found = super().distribution(*given)
            plain = found.log_prob
            found.log_prob = lambda x: jnp.where(self.sigma > 0.3, jnp.inf, plain(x))
            return found

    task = numbers(reports(5, [0.3]))
    fit = bc.fit(task.model("delta"), task, response=Overflowing(0.1), method=method)
    assert fit.parameters == pytest.approx({"rate": 0.3, "sigma": 0.05}, rel=0.2)


@pytest.mark.parametrize("beta", [1e6, 1e10, 1e20])
def test_no_choice_has_a_probability_above_one(beta):
    task = bc.Task("bandit", choices(3))
    response = bc.SoftmaxChoice(beta, stickiness=0.5)
    assert (bc.log_likelihood(task.model("delta"), task, response=response) <= 0).all()


@pytest.mark.parametrize("df", [0.7, 39.0, 41.0, 1e4, 3e6, 1e20])
def test_students_density_is_accurate_for_any_degrees_of_freedom(df):
    errors = jnp.linspace(-4, 4, 9)
    found = bc.GaussianReport(1.0, df=df).distribution(0.0, None, None).log_prob(errors)
    np.testing.assert_allclose(found, stats.t.logpdf(np.asarray(errors, float), df), atol=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_far_out_on_a_plateau_does_not_centre_a_prior(seed):
    """NumPyro's density for a million degrees of freedom errs by whole nats."""
    task = numbers(reports(seed, [0.3], steps=200))
    fit = bc.fit(task.model("delta"), task, response=StudentReport(), method="map")
    assert 3 < np.exp(fit.priors["df"].loc) < 300


def test_a_product_without_its_main_effect_is_not_centred():
    table = reports(6, [0.3]).assign(dose=np.arange(60) % 4 + 1.0, drug=["a", "a", "b"] * 20)
    table["product"] = table["dose"] * (table["drug"] == "b")
    model = bc.rivals.RescorlaWagner(0.3)
    found = bc.log_likelihood(
        model, table, formula="offset ~ dose + dose:drug", parameters={"offset:dose:drug[b]": 0.1},
        response=bc.GaussianReport(offset=0.0),
    )  # fmt: skip
    expected = bc.log_likelihood(
        model,
        table.assign(response=table["response"] - 0.1 * table["product"]),
        response=bc.GaussianReport(),
    )
    np.testing.assert_allclose(found, expected, 1e-4, 1e-4)


def test_a_saved_fit_holds_only_what_it_used(tmp_path):
    table = reports(7, [0.2, 0.4]).assign(email="ann@example.org", age=np.repeat([30, 40], 60))
    table["subject"] = pd.Categorical(table["subject"], ["s0", "s1", "withdrawn"])
    table.index = [f"Ann Smith {row}" for row in table.index]
    task = numbers(table)
    fit = bc.fit(task.model("delta"), task, formula="rate ~ age", method="mle")
    bc.save(tmp_path / "fit", {"best": fit})
    data, loaded = (tmp_path / "fit").read_bytes(), bc.load(tmp_path / "fit")["best"]
    assert not any(word in data for word in (b"example", b"Smith", b"withdrawn"))
    kept = {"subject", "block", "trial", "observation", "response", "age"}
    assert set(loaded.trials.to_frame()) == kept
    assert "email" in fit.to_frame()
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
