"""The generalized filter's surprise, and the orders at which its means are stable."""

import jax.numpy as jnp
import numpy as np
import pytest

import bayes_cortex as bc

F = bc.filtering


def leaky(flow=lambda x, v, p: v - x / 2):
    level = F.Level(
        lambda x, v, p: jnp.stack([x[0], -x[0]]),
        flow,
        states=0,
        causes=0,
        log_precision=6,
        flow_log_precision=12,
    )
    return F.System(level)


@pytest.fixture(scope="module")
def data():
    return np.array(F.simulate(leaky(), 120, substeps=4).data)


@pytest.mark.slow
def test_a_linear_system_soon_has_its_twins_surprise_through_gaps(data):
    data = data.copy()
    data[30:40] = data[50, 0] = np.nan
    ours = np.asarray(bc.run(F.GeneralizedFilter(leaky(), order=3), data).surprise)
    twins = np.asarray(bc.run(F.Kalman.of(leaky()), data).surprise)
    np.testing.assert_allclose(ours[5:], twins[5:], atol=1e-3)


def test_a_nonlinear_system_explains_its_own_data_better_than_a_linear_one():
    system = leaky(lambda x, v, p: v / 4 + x - x**3)
    data = F.simulate(system, 120, substeps=4).data
    ours = np.asarray(bc.run(F.GeneralizedFilter(system, order=3), data).surprise)
    assert ours.mean() < np.mean(bc.run(F.Kalman.of(leaky()), data).surprise) - 0.5


@pytest.mark.filterwarnings("ignore:with order=2")
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_trackers_surprise_follows_the_unit(unit):
    walk = 40 + np.random.default_rng(0).normal(size=(2, 60)).cumsum(axis=1)[0]

    def surprise(unit, start):
        shift = -2 * np.log(unit)
        return np.asarray(bc.run(F.tracker(shift, shift, start=start), walk * unit).surprise)

    expected = surprise(1, 0.5) + np.log(unit)
    np.testing.assert_allclose(surprise(unit, unit / 2), expected, atol=2e-3)
    np.testing.assert_allclose(surprise(unit, 0.5)[1:], expected[1:], atol=2e-2)


def test_an_unstable_order_is_refused_with_one_that_is_stable(data):
    model = F.GeneralizedFilter(leaky(), cause_order=6)
    for use in (lambda x: bc.run(model, x), model.invert):
        with pytest.raises(bc.InputError, match=r"unstable .* use order=6 and cause_order=\d"):
            use(np.tile(data, (9, 1)))


def test_the_tracker_warns_where_its_means_are_unstable():
    with pytest.warns(RuntimeWarning, match="use order=1"):
        bc.run(F.tracker(-4, -4), np.zeros(60))
