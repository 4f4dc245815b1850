"""Each rival against a plain loop, or against enumeration."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import bayes_cortex as bc

RANDOM = np.random.default_rng(0)
NUMBERS = np.repeat([40.0, 220.0, 130.0], 6) + RANDOM.normal(0, 10, 18)
SEEN = np.arange(18) != 7


def means(model):
    return np.asarray(bc.run(model, NUMBERS, observed=SEEN).belief.mean[:, 0])


def test_rescorla_wagner_with_two_rates_and_attention():
    value, associability, expected = 100.0, 1.0, []
    for number, seen in zip(NUMBERS, SEEN, strict=True):
        if seen:
            error = number - value
            value += (0.6 if error > 0 else 0.2) * associability * error
            associability = 0.7 * associability + 0.3 * min(abs(error) / 150, 1)
        expected.append(value)
    options = {"start": 100, "loss_rate": 0.2, "attention": 0.3, "largest_error": 150}
    np.testing.assert_allclose(means(bc.rivals.RescorlaWagner(0.6, **options)), expected, 1e-5)


def test_the_random_walk_is_the_gaussian_posterior():
    cov = 80**2 + 15**2 * np.minimum.outer(np.arange(18), np.arange(18))
    joint = cov[SEEN][:, SEEN] + 100 * np.eye(17)
    trace = bc.run(bc.rivals.RandomWalk(15, noise=10, start=150, spread=80), NUMBERS, observed=SEEN)
    expected = 150 + cov[-1, SEEN] @ np.linalg.solve(joint, NUMBERS[SEEN] - 150)
    assert trace.belief.mean[-1, 0] == pytest.approx(expected, rel=1e-5)
    evidence = stats.multivariate_normal(np.full(17, 150), joint).logpdf(NUMBERS[SEEN])
    assert trace.log_evidence == pytest.approx(evidence, rel=1e-5)


def test_reduced_bayes():
    value, run, expected = NUMBERS[0], 1, [NUMBERS[0]]
    for number, seen in zip(NUMBERS[1:], SEEN[1:], strict=True):
        if seen:
            same = 0.9 * stats.norm.pdf(number, value, np.sqrt(100 + 100 / run))
            change = (0.1 / 300) / (0.1 / 300 + same)
            value += (1 + change * run) / (run + 1) * (number - value)
            run = (run + 1) * (1 - change) + change
        expected.append(value)
    model = bc.rivals.ReducedBayes(0.1, noise=10, low=0, high=300)
    np.testing.assert_allclose(means(model), expected, 1e-5)


@pytest.mark.parametrize("order", [0, 2])
def test_counts(order):
    symbols, counts, history, expected = np.arange(18) ** 2 % 3, defaultdict(float), [], []
    for symbol, seen in zip(symbols, SEEN, strict=True):
        context = tuple(history[len(history) - order :]) if len(history) >= order else None
        row = [1 + counts[context, x] * (context is not None) for x in range(3)]
        expected.append(-np.log(row[symbol] / sum(row)) * seen)
        for key in counts:
            counts[key] *= 0.9
        counts[context, symbol] += seen
        history = [*history, symbol] if seen else []
    trace = bc.run(bc.rivals.Counts(0.1, 3, order=order), symbols, observed=SEEN)
    np.testing.assert_allclose(trace.surprise, expected, 1e-5)


def test_grether_weights_each_observation_by_its_age():
    prior, emission = np.array([0.5, 0.3, 0.2, 0]), RANDOM.dirichlet(np.ones(3), 4)
    seen = [2, 0, 0, 1, 2]
    weights = prior ** (0.8**5)
    for age, symbol in enumerate(seen[::-1]):
        weights *= emission[:, symbol] ** (1.4 * 0.8**age)
    trace = bc.run(bc.rivals.Grether(bc.World(prior, emission), 0.8, 1.4), seen)
    np.testing.assert_allclose(trace.belief.probs[-1], weights / weights.sum(), 1e-5)


def test_bayes_on_a_grid_with_a_noise_for_each_step():
    world, noise = bc.tasks.gaussian(5, 0, 300, 30), np.linspace(10, 40, 18)
    belief, total = np.full(30, 1 / 30), 0
    for number, sd in zip(NUMBERS, noise, strict=True):
        belief = (0.9 * belief + 0.1 / 30) * stats.norm.pdf(number, np.arange(5, 300, 10), sd)
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    model = bc.Bayes(world, 0.1)
    trace = bc.run(model, bc.Measurement(NUMBERS, noise))
    assert trace.log_evidence == pytest.approx(total, rel=1e-5)
    np.testing.assert_allclose(trace.belief.probs[-1], belief, atol=1e-5)
    np.testing.assert_allclose(
        model.smooth(bc.Measurement(NUMBERS, noise)).probs[-1], belief, atol=1e-5
    )
