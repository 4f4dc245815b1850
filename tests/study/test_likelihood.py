import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import bayes_cortex as bc
from bayes_cortex.engine import _members

COIN = bc.tasks.coin(points=5)
MODEL = bc.Overreaction(COIN, 0.2)


@pytest.fixture(scope="module")
def frame():
    """Ragged, shuffled, and with missing observations and responses."""
    table = (
        bc.simulate(MODEL, subjects=3, blocks=2, trials=9)
        .to_frame()
        .iloc[:-4]
        .astype({"observation": float})
    )
    table.loc[[3, 20], "observation"] = table.loc[[0, 5, 6], "response"] = np.nan
    return table.sample(frac=1, random_state=0)


def by_block(frame, model_of):
    for (subject, _), rows in frame.sort_values("trial").groupby(["subject", "block"]):
        seen = rows["observation"]
        yield rows, bc.run(model_of(subject), seen, observed=seen.notna()).belief.mean


@pytest.mark.parametrize("rho", [None, -0.6])
def test_reports_are_multivariate_normal(frame, rho):
    expected = 0
    for rows, means in by_block(frame, lambda _: MODEL):
        kept = rows["response"].notna().to_numpy()
        times = np.flatnonzero(kept)
        cov = 0.15**2 * (rho or 0.0) ** abs(times[:, None] - times)
        expected += stats.multivariate_normal(means[kept], cov).logpdf(rows["response"][kept])
    terms = bc.log_likelihood(MODEL, frame, response=bc.GaussianReport(0.15, rho))
    assert terms.sum() == pytest.approx(expected, rel=1e-5)
    np.testing.assert_array_equal(terms == 0, frame["response"].isna())


def test_choices_over_the_mean_and_over_states():
    trials = pd.DataFrame({"observation": [1, 1, 0], "response": [1, 0, 1]})
    belief = bc.run(MODEL, trials["observation"]).belief
    one = 0.9 * special.expit(2 * (2 * belief.mean - 1)) + 0.05
    terms = bc.log_likelihood(MODEL, trials, response=bc.SoftmaxChoice(2, lapse=0.1))
    np.testing.assert_allclose(np.exp(terms), np.where([1, 0, 1], one, 1 - one), rtol=1e-5)
    trials["response"] = [4, 0, 2]
    terms = bc.log_likelihood(MODEL, trials, response=bc.SoftmaxChoice(2, over="states"))
    expected = special.log_softmax(2 * np.asarray(belief.probs), axis=1)[[0, 1, 2], [4, 0, 2]]
    np.testing.assert_allclose(terms, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "values",
    [
        {"gamma": [0.1, 0.3, 0.5], "sigma": [0.1, 0.2, 0.3]},
        {"gamma": [0.0, 0.3, 0.5]},  # Zero rules the scaled arithmetic out.
        {"gamma": [0.1, 0.3, 0.5], "hazard": 0.1},
        {"gamma": [0.1, 0.3, 0.5], "hazard": 0.1, "sigma": 0.2, "rho": [0.5, -0.2, 0.0]},
        {"sigma": 0.2, "rho": 0.4},
        {"world.values": np.linspace(0, 1, 15).reshape(3, 5), "gamma": 0.2, "hazard": 0.1},
    ],
)
def test_the_fast_gradient_equals_finite_differences(frame, values, float64, monkeypatch):
    monkeypatch.setattr(_members, "_TILE_NUMBERS", 25)
    model = bc.Overreaction(bc.tasks.coin(points=5), 0.2)
    values = {name: jnp.asarray(value) for name, value in values.items()}
    random = np.random.default_rng(0)
    way = {name: random.random(value.shape) for name, value in values.items()}

    def total(values):
        return bc.log_likelihood(model, frame, parameters=values).sum()

    gradient = jax.jit(jax.grad(total))(values)
    moved = {name: values[name] + 1e-8 * way[name] for name in values}
    slope = sum((gradient[name] * way[name]).sum() for name in values)
    assert slope == pytest.approx(float(total(moved) - total(values)) / 1e-8, rel=1e-4)


def test_each_subject_has_its_own_parameters(frame):
    gamma = dict(zip(bc.Trials.from_frame(frame).subjects, [0.1, 0.4, 0.8], strict=True))
    terms = bc.log_likelihood(MODEL, frame, parameters={"gamma": list(gamma.values())})
    terms = pd.Series(np.asarray(terms), frame.index)
    for rows, means in by_block(frame, lambda who: bc.Overreaction(COIN, gamma[who])):
        expected = np.nan_to_num(stats.norm.logpdf(rows["response"], means, 0.1))
        np.testing.assert_allclose(terms[rows.index], expected, atol=1e-4)


def test_it_works_inside_a_numpyro_model(frame):
    def program():
        model = bc.Overreaction(COIN, numpyro.sample("gamma", dist.Uniform()))
        numpyro.factor("responses", bc.log_likelihood(model, frame).sum())

    def density(gamma):
        return numpyro.infer.util.log_density(program, (), {}, {"gamma": gamma})[0]

    value, slope = jax.jit(jax.value_and_grad(density))(0.2)
    assert value == pytest.approx(float(bc.log_likelihood(MODEL, frame).sum()), rel=1e-5)
    assert slope == pytest.approx(float(density(0.21) - density(0.19)) / 0.02, rel=0.02)


@pytest.mark.slow
def test_simulated_responses_have_the_stated_distribution():
    response = bc.GaussianReport(0.2, rho=0.7)
    table = bc.simulate(MODEL, response=response, trials=20_000).to_frame()
    errors = table["response"] - np.asarray(bc.run(MODEL, table["observation"]).belief.mean)
    assert (errors.std(), errors.autocorr()) == pytest.approx((0.2, 0.7), abs=0.015)
    design = pd.DataFrame({"observation": np.ones(20_000)})
    choices = bc.simulate(bc.DeltaRule(1.0), design, response=bc.SoftmaxChoice(1.0, lapse=0.5))
    share = choices.to_frame()["response"].mean()
    assert share == pytest.approx(special.expit(1) / 2 + 0.25, abs=0.015)
