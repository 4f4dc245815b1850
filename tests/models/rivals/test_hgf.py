"""The hierarchical Gaussian filter against a plain loop, and against values from pyhgf 0.3.2."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_cortex as bc

HGF = bc.rivals.HGF
RANDOM = np.random.default_rng(0)
BITS = (RANDOM.random(40) < np.repeat([0.9, 0.2], 20)).astype(int)
NUMBERS = np.repeat([0.2, 1.1], 20) + RANDOM.normal(0, 0.3, 40)


def posteriors(trace):
    """[steps, walks, 2]: the mean and the precision."""
    levels = [[getattr(trace, f"{x}_{level}") for x in ("mean", "precision")] for level in "123"]
    return np.transpose([x for x in levels if x[0] is not None], (2, 0, 1))


def plain_loop(inputs, seen, omega, kappa, noise, update):
    """In the papers' symbols and variances."""
    mu, sigma, rows, surprises = [0.0] * len(omega), [1.0] * len(omega), [], []
    for u, observed in zip(inputs, seen, strict=True):
        v = [math.exp(x + kappa * above) for x, above in zip(omega, [*mu[1:], 0], strict=True)]
        old, guess = list(mu), [a + b for a, b in zip(sigma, v, strict=True)]
        last, sigma = sigma, list(guess)
        if not observed:
            surprises.append(0)
        elif noise is None:
            p = 1 / (1 + math.exp(-mu[0]))
            surprises.append(-math.log(p if u else 1 - p))
            sigma[0] = 1 / (1 / guess[0] + p * (1 - p))
            mu[0] += sigma[0] * (u - p)
        else:
            surprises.append(-stats.norm.logpdf(u, mu[0], math.sqrt(guess[0] + noise**2)))
            sigma[0] = 1 / (1 / guess[0] + 1 / noise**2)
            mu[0] += sigma[0] / noise**2 * (u - mu[0])
        for i in range(1, len(mu) * observed):
            w, r = v[i - 1] / guess[i - 1], (2 * v[i - 1] - guess[i - 1]) / guess[i - 1]
            delta = (sigma[i - 1] + (mu[i - 1] - old[i - 1]) ** 2) / guess[i - 1] - 1
            if update == "classic":
                sigma[i] = 1 / (1 / guess[i] + kappa**2 / 2 * w * (w + r * delta))
                mu[i] += sigma[i] * kappa / 2 * w * delta
                continue
            mu[i] += guess[i] * kappa / 2 * w * delta
            new = math.exp(omega[i - 1] + kappa * mu[i])
            total = last[i - 1] + new
            w, r = new / total, (new - last[i - 1]) / total
            delta = (sigma[i - 1] + (mu[i - 1] - old[i - 1]) ** 2) / total - 1
            sigma[i] = 1 / (1 / guess[i] + max(kappa**2 / 2 * w * (w + r * delta), 0))
        rows.append([(m, 1 / s) for m, s in zip(mu, sigma, strict=True)])
    return rows, surprises


@pytest.mark.parametrize(
    ("noise", "walks", "update"),
    [(None, 1, "classic"), (None, 2, "enhanced"), (0.3, 3, "enhanced"), (0.3, 3, "classic")],
)
def test_it_equals_a_plain_loop(noise, walks, update):
    inputs, seen = BITS if noise is None else NUMBERS, np.arange(40) != 7
    omega = [-2.0, -2.5, -3.0][:walks]
    trace = bc.run(HGF(omega, noise=noise, coupling=0.8, update=update), inputs, observed=seen)
    rows, surprises = plain_loop(inputs, seen, omega, 0.8, noise, update)
    np.testing.assert_allclose(posteriors(trace), rows, 1e-4, 1e-5)
    np.testing.assert_allclose(trace.surprise, surprises, 1e-4, 1e-5)
    assert not trace.repaired.any()
    if noise is None:
        chance = np.where(BITS[9:], trace.belief.mean[8:-1], 1 - trace.belief.mean[8:-1])
        np.testing.assert_allclose(-np.log(chance), surprises[9:], 1e-4)


@pytest.mark.parametrize(
    ("noise", "update", "last"),
    [
        (None, "classic", [0.21041871, 1.07238763, 0.30095831, 0.9163156]),
        (None, "enhanced", [0.2105851, 1.0727003, 0.300431, 0.9167008]),
        (0.5, "classic", [0.03307572, 5.5837112, 0.54154705, 1.308435, 0.22780827, 0.94362397]),
        (0.5, "enhanced", [0.0233077, 5.5387206, 0.7383897, 1.3216569, 0.2417236, 0.9336395]),
    ],
)
def test_it_gives_what_pyhgf_gave(noise, update, last):
    omega, start, precision = np.array([[-1, -1.5, -2], [0.1, 0.2, 0.3], [2, 1.5, 1.25]])[
        :, int(noise is None) :
    ]
    model = HGF(omega, noise=noise, start=start, precision=precision, update=update)
    trace = bc.run(model, [1, 1, 0] if noise is None else [0.3, 1.5, -0.4])
    np.testing.assert_allclose(posteriors(trace)[-1].ravel(), last, atol=1e-5)


def test_the_contract_holds_for_numbers():
    assert "Not checked" not in str(bc.check_updater(HGF([-2, -3, -3], noise=0.3), NUMBERS[:6]))


def test_a_negative_precision_is_repaired_and_reported():
    rows, _ = plain_loop([0, 0, 30], [True] * 3, [-4, -1], 1, 0.3, "classic")
    assert rows[2][1][1] < 0
    trace = bc.run(HGF([-4, -1], noise=0.3), [0.0, 0.0, 30.0])
    assert trace.repaired.tolist() == [False, False, True]
    assert trace.precision_2[2] == pytest.approx(1 / (1 / rows[1][1][1] + math.exp(-1)), 1e-5)


@pytest.mark.parametrize("update", ["classic", "enhanced"])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_wild_volatilities_give_no_nan(noise, update):
    grid = np.meshgrid(*[[-80.0, -20, -6, -2, 0, 2, 6, 20, 50]] * 2)
    values = {"volatility_2": grid[0].ravel(), "volatility_3": grid[1].ravel()}
    model = HGF([-3.0] * (2 if noise is None else 3), noise=noise, update=update)
    inputs = np.tile(BITS if noise is None else NUMBERS, (81, 5))
    trace = bc.run_batch(model, inputs, parameters=values)
    assert trace.repaired.any()
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(trace.outputs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
def test_a_fit_survives_repairs_and_gives_each_level_as_a_regressor():
    task = bc.Task("gaussian", noise=10, low=0, high=300)
    truth = task.model("hgf", volatility_1=-6.0)
    trials = bc.simulate(truth, task, response=bc.GaussianReport(1.0), trials=60, hazard=0.1)
    fit = bc.fit(task.model("hgf", volatility_1=-12.0, volatility_2=2.0), trials)
    rows = fit.to_frame()
    assert np.isfinite(rows[["mean_2", "precision_2", "log_likelihood"]]).all(axis=None)
    np.testing.assert_allclose(300 * rows["mean_1"], rows["belief"], atol=0.01)
    assert "repaired" in rows


def test_each_trial_may_have_its_own_noise():
    frame = pd.DataFrame({"observation": [50.0, 90, 10], "sd": [5, 5, 1e4], "response": 50.0})
    task = bc.Task("gaussian", frame, noise="sd", low=0, high=100)
    terms = bc.log_likelihood(task.model("hgf"), task.trials, response=bc.GaussianReport(10.0))
    assert terms[2] == pytest.approx(float(terms[1]), abs=0.01)


def test_the_task_picks_the_form():
    def walks(kind, columns, **options):
        model = bc.Task(kind, pd.DataFrame(columns)).model("hgf", **options)
        return [x for x in (1, 2, 3) if getattr(model, f"volatility_{x}") is not None]

    labels = {"observation": list("abba"), "response": list("abab")}
    assert walks("symbols", labels) == [2, 3]
    assert walks("symbols", labels, levels=2) == [2]
    assert walks("bandit", {"choice": list("abba"), "outcome": [25, -25, 25, 25]}) == [2, 3]
    assert walks("bandit", {"choice": list("abba"), "outcome": [1, 2, 3, 5]}, levels=3) == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"volatility": [-3] * 3}, "volatility has 3 values"),
        ({"volatility": [-3, 99]}, "is a log variance"),
        ({"start": [0, 0, 0]}, "start has shape"),
        ({"update": "eHGF"}, "update is 'eHGF'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(bc.InputError, match=message):
        HGF(**options)
