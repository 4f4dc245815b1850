"""Streams of numbers with a known right answer."""

import numpy as np
import pytest
from scipy.signal import lfilter

import bayes_cortex as bc

S = bc.sequence
pytestmark = pytest.mark.usefixtures("optimised")
WAVE = np.sin(np.arange(2000) / 7.3)


@pytest.mark.slow
def test_a_sine_wave_gives_no_alarm_until_it_goes_flat():
    assert S.detect(WAVE)["anomaly"][500:].max() < 0.5
    stopped = np.where(np.arange(2000) < 1835, WAVE, WAVE[1835])
    assert S.detect(stopped)["anomaly"][1835:1870].max() > 0.5


def test_a_far_value_is_surprising_and_a_nan_is_unobserved():
    values = WAVE[:1024].copy()
    values[[700, 900]] = np.nan, 1e30
    trace = S.detect(values).fillna({"prediction": 0})
    assert trace.surprise[700] == trace.anomaly[700] == 0
    assert trace.surprise[900] > np.quantile(trace.surprise[:900], 0.99)
    assert trace.anomaly[900] > 0.5
    assert np.isfinite([trace.surprise, trace.prediction, trace.anomaly]).all()


STEPS, NOISE = np.arange(2000), np.random.default_rng(0).normal(0, 0.03, 2000)


def alarms(values, **options):
    return np.flatnonzero(S.detect(values, **options)["anomaly"] > 0.5)


def test_one_huge_value_does_not_hide_a_later_change():
    values = np.where(STEPS == 700, 1e6, WAVE * np.where(STEPS < 1500, 1, 2))
    assert any(1500 <= x < 1550 for x in alarms(values))


@pytest.mark.slow
def test_noise_that_triples_within_the_old_range_alarms_in_any_unit():
    values = WAVE + NOISE * np.where(STEPS < 1500, 1, 3)
    values = np.clip(values, values[:1500].min(), values[:1500].max())
    found = alarms(values)
    assert not ((found > 1000) & (found < 1500)).any()
    assert ((found >= 1500) & (found < 1650)).any()
    np.testing.assert_array_equal(alarms(1000 * values), found)
    gaps = S.detect(1000 * values)["surprise"] - S.detect(values)["surprise"]
    np.testing.assert_allclose(gaps[2:], np.log(1000), atol=0.01)


def test_a_smooth_stream_is_predicted_better_than_by_its_last_value():
    values = lfilter([1], [1, -1.8, 0.81], NOISE)
    error = abs(S.detect(values)["prediction"] - values)[1:].mean()
    assert error < 0.7 * abs(np.diff(values)).mean()


@pytest.mark.slow
def test_a_range_sets_the_bins_in_the_values_own_unit():
    trace = bc.run(S.Detector(low=100, high=164), [110.0, 120.0])
    np.testing.assert_allclose(trace.state[0].moment.encoders[0][1:3], np.array([-10, 54]) / 64)
    np.testing.assert_allclose(trace.belief.probs.sum(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: bc.run(S.Detector(), [1, np.inf]), r"observations\[1\] is inf"),
        (lambda: S.detect([1, 2], low=0), "both low and high"),
        (lambda: S.detect([1, 2], low=3, high=3), "high less low is 0"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(bc.InputError, match=message):
        action()


def test_an_event_that_builds_up_still_sounds():
    values = np.random.default_rng(0).random(1000)
    values[900:906] = 1.005, 1.016, 1.04, 1.09, 1.3, 1.9
    assert bc.sequence.detect(values)["anomaly"][900:906].max() > 0.5


@pytest.mark.slow
def test_a_wild_first_value_costs_no_digits_or_is_refused():
    values = np.append(1e9, WAVE)
    error = abs(S.detect(values)["prediction"] - values)[-500:].mean()
    assert error <= 1.01 * abs(np.diff(WAVE)).mean()
    with pytest.raises(bc.InputError, match="lost in rounding; leave it out"):
        S.detect(np.append(1e20, WAVE))
