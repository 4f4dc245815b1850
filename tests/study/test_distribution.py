import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from scipy import stats

import bayes_cortex as bc

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
MODEL, REPORT, KEY = bc.DeltaRule(0.3), bc.GaussianReport(0.1, 0.5), jax.random.key(0)
PRIORS = {"rate": dist.Beta(2, 2), "sigma": dist.HalfNormal(0.3), "rho": dist.Uniform(-1, 1)}


@pytest.fixture(scope="module")
def table():
    sizes = {"subjects": 2, "blocks": 3, "trials": 30, "hazard": 0.1}
    table = bc.simulate(MODEL, bc.tasks.coin(), response=REPORT, **sizes).to_frame()
    table.loc[[5, 31, 100], "response"] = np.nan
    return table.sample(frac=1, random_state=0)


def program(table, given=True):
    values = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}
    responses = bc.distribution(MODEL, table, response=REPORT, parameters=values)
    numpyro.sample("response", responses, obs=responses.observed if given else None)


@pytest.mark.slow
def test_a_users_program_gets_nuts_predictions_and_loo(table):
    fit = bc.fit(MODEL, table, PRIORS, response=REPORT, pooling="complete")
    mcmc = MCMC(NUTS(program), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, table)
    for name, draws in mcmc.get_samples().items():
        row = fit.summary().loc[name]
        assert draws.mean() == pytest.approx(row["estimate"], abs=0.2 * row["sd"])
        assert draws.std() == pytest.approx(row["sd"], rel=0.15)
    theirs = Predictive(program, mcmc.get_samples())(KEY, table, given=False)["response"]
    ours = bc.posterior_predictive(fit, draws=1000).replicates
    np.testing.assert_allclose(theirs.mean(axis=0), ours.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(theirs.std(axis=0), ours.std(axis=0), rtol=0.15)
    loo = arviz.loo(arviz.from_numpyro(mcmc, log_likelihood=True), pointwise=True)
    assert loo.n_data_points == len(table) == 180


@pytest.mark.slow
def test_svi_finds_the_same_mode(table):
    guide = autoguide.AutoDelta(program)
    svi = SVI(program, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    found = guide.median(svi.run(KEY, 400, table, progress_bar=False).params)
    fit = bc.fit(MODEL, table, PRIORS, response=REPORT, method="map", starts=1)
    assert {x: float(y) for x, y in found.items()} == pytest.approx(fit.parameters, rel=0.02)


def test_it_has_a_term_for_each_row_and_scores_any_value(table):
    found = bc.distribution(MODEL, table, response=REPORT)
    assert (found.batch_shape, found.event_shape) == ((180,), ())
    terms = found.log_prob(table["response"])
    np.testing.assert_allclose(terms, bc.log_likelihood(MODEL, table, response=REPORT), 1e-6)
    np.testing.assert_array_equal(terms == 0, table["response"].isna())

    drawn = np.array(jax.jit(lambda x, key: x.sample(key, (2,)))(found, KEY))
    np.testing.assert_array_equal(np.isnan(drawn[0]), table["response"].isna())
    drawn[1, :7] = np.nan
    for values, terms in zip(drawn, found.log_prob(drawn), strict=True):
        other = table.assign(response=values)
        np.testing.assert_allclose(
            terms, bc.log_likelihood(MODEL, other, response=REPORT), 1e-5, 1e-5
        )
    with pytest.raises(bc.InputError, match=r"has shape \(5,\), but needs \(180,\)"):
        found.log_prob(np.zeros(5))


@pytest.mark.parametrize("labels", [(1, 5), ("left", "right")])
def test_choices_are_drawn_and_scored_given_the_real_trials_before_them(labels):
    table = pd.DataFrame({"choice": [labels[x] for x in (0, 1, 1)], "outcome": [1.0, 0, 1]})
    task = bc.Task("bandit", table)
    found = bc.distribution(task.model("delta"), task, response=bc.SoftmaxChoice(9, stickiness=1))
    numbers = np.array(labels if labels[0] == 1 else (0, 1))
    np.testing.assert_array_equal(found.observed, numbers[[0, 1, 1]])
    every = numbers[np.indices((2, 2, 2)).reshape(3, -1).T]
    chances = np.exp(found.log_prob(every).sum(axis=1))
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    shares = (np.asarray(found.sample(KEY, (4000,)))[:, None] == every).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(shares, chances, atol=0.025)
    with pytest.raises(bc.InputError, match=r"choice\[1\] is 3, but the labels are"):
        found.log_prob([numbers[0], 3, numbers[0]])


def test_two_responses_have_a_column_each():
    table = pd.DataFrame(
        {"observation": [1, 0, 1], "response": [1, None, 0], "rt": [0.5, 0.7, None]}
    )
    found = bc.distribution(MODEL, table, response="choice+rt")
    assert found.sample(KEY).shape == found.shape() == (3, 2)
    expected = bc.log_likelihood(MODEL, table, response="choice+rt")
    np.testing.assert_allclose(found.log_prob(table[["response", "rt"]]), expected, 1e-6)


def test_a_design_without_responses_can_be_drawn_from():
    found = bc.distribution(
        bc.DeltaRule(1.0), pd.DataFrame({"observation": [1, 0]}), response="report"
    )
    assert found.observed is None
    np.testing.assert_allclose(found.sample(KEY, (500,)).mean(axis=0), [1, 0], atol=0.02)
    np.testing.assert_allclose(
        found.log_prob([0.9, 0.3]), stats.norm.logpdf([1, 3]) + np.log(10), 1e-5
    )


def test_the_evidence_is_a_distribution_over_the_observations():
    task = bc.Task(
        "urn", pd.DataFrame({"observation": [1, 1, 0], "p": [0.9, 0.6, 0.8]}), validity="p"
    )
    found = bc.distribution(task.model("bayes"), task, response="evidence")
    every = np.indices((2, 2, 2)).reshape(3, -1).T
    given = np.where(every, [0.9, 0.6, 0.8], [0.1, 0.4, 0.2])
    expected = (given.prod(axis=1) + (1 - given).prod(axis=1)) / 2
    np.testing.assert_allclose(np.exp(found.log_prob(every).sum(axis=1)), expected, 1e-5)
    shares = (np.asarray(found.sample(KEY, (4000,)))[:, None] == every).all(axis=2).mean(axis=0)
    np.testing.assert_allclose(shares, expected, atol=0.025)


def test_numbers_are_drawn_from_the_models_own_forecast():
    task = bc.Task("gaussian", pd.DataFrame({"observation": [20.0, 80]}), noise=5, low=0, high=100)
    found = bc.distribution(task.model("kalman", drift=2.0), task, response="evidence")
    first, second = np.asarray(found.sample(KEY, (1500,))).T
    assert stats.kstest(second - first, stats.norm(0, np.sqrt(2 * 25 + 4)).cdf).pvalue > 0.001
    assert first.mean() == pytest.approx(50, abs=3)
    assert jnp.isfinite(jax.grad(lambda x: found.log_prob(x).sum())(jnp.array([30.0, 35.0]))).all()


def test_an_observation_that_the_model_cannot_take_is_refused():
    found = bc.distribution(MODEL, pd.DataFrame({"observation": [1, 0]}))
    with pytest.raises(bc.InputError, match=r"observation\[1\] is 0.5, but the labels are"):
        found.log_prob([1, 0.5])


def test_a_mask_leaves_the_other_rows_terms_as_they_were(table):
    found, kept = bc.distribution(MODEL, table, response=REPORT), np.arange(180) % 3 > 0
    expected = np.where(kept, found.log_prob(found.observed), 0)
    np.testing.assert_allclose(found.mask(kept).log_prob(found.observed), expected, 1e-6)


def test_sampled_values_are_matched_by_their_labels(table):
    def total(first, second):
        rates = {"s2": second, "s1": first}
        return bc.log_likelihood(MODEL, table, parameters={"rate": rates}).sum()

    np.testing.assert_allclose(jax.jit(total)(0.2, 0.6), total(0.2, 0.6), 1e-5)


def test_whole_amounts_are_not_drawn_as_symbols():
    table = pd.DataFrame({"observation": [3, 5, 4, 6]})
    model = bc.rivals.RandomWalk(drift=1.0, noise=1.0)
    found = bc.distribution(model, table)
    drawn = np.asarray(found.sample(KEY, (50,)))
    assert (drawn % 1 != 0).mean() > 0.9
    other = bc.log_likelihood(model, pd.DataFrame({"observation": drawn[0]}))
    np.testing.assert_allclose(found.log_prob(drawn[0]), other, 1e-5)


@pytest.mark.parametrize("last", [1.0, 0.9])
def test_a_slider_is_drawn_at_its_ends_only_if_the_real_one_gets_there(last):
    table = pd.DataFrame({"observation": [1, 1, 1], "response": [0.6, 0.8, last]})
    response = bc.GaussianReport(10.0, log_odds=True)
    found = bc.distribution(bc.DeltaRule(0.0, 0.5), table, response=response)
    share = np.isin(found.sample(KEY, (1000,)), (0, 1)).mean()
    assert share == (pytest.approx(2 * stats.norm.sf(np.log(9) / 10), abs=0.03) if last == 1 else 0)


def test_one_subjects_design_is_given_to_many(table):
    design = table[table["subject"] == "s1"]
    assert len(bc.simulate(MODEL, design, subjects=3).subjects) == 3
    with pytest.raises(bc.InputError, match="subjects is 3, but the design has 2"):
        bc.simulate(MODEL, table, subjects=3)
