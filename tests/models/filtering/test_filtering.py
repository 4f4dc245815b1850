"""Generalized filtering against closed forms, and its twin against a joint Gaussian."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayes_cortex as bc
from bayes_cortex.models.filtering._operators import expm1, stiff_expm1

F = bc.filtering


def output(x, v, p):
    return jnp.stack([x[0], x[0] - x[1]])


def oscillate(x, v, p):
    return jnp.stack([x[1] - p["damping"] * x[0] + v[0], -x[0] / 2 - x[1] / 4])


def bent(x, v, p):
    return oscillate(x, v, p) - jnp.sin(x) / 5


def system(f=oscillate, damping=0.25, **options):
    level = F.Level(output, f, states=[0, 0], causes=[0], log_precision=6, flow_log_precision=10)
    return F.System(level, {"damping": damping}, **options)


BUMP = np.exp(-((np.arange(24) - 8.0) ** 2) / 8)


@pytest.fixture(scope="module")
def drawn():
    return jax.device_get(F.simulate(system(), 24, causes=BUMP))


def test_polynomials_are_embedded_exactly(float64):
    polynomial, times = np.polynomial.Polynomial([1, -2, 0.5, 0.1, 0.01]), [4, 5.25, 7]
    found = F.embed(polynomial(np.arange(12.0))[:, None], 4, times)[..., 0]
    np.testing.assert_allclose(
        found.T, [polynomial.deriv(k)(np.array(times)) for k in range(5)], 1e-9
    )


def test_the_exponential_of_a_stiff_matrix(float64):
    turn = linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    rates = np.array([-1e8, -3, 0.5])
    np.testing.assert_allclose(
        expm1(turn * rates @ turn.T), turn * np.expm1(rates) @ turn.T, atol=1e-7
    )


def test_a_static_model_reaches_the_closed_form_posterior():
    design, data = np.array([[1.0, 0], [1, 2], [0, -1]]), np.array([1.0, -0.5, 2])
    level = F.Level(lambda x, v, p: design @ v, causes=[0, 0], log_precision=np.log([4, 2, 1]))
    model = F.GeneralizedFilter(F.System(level, cause_mean=[0.5, 0]), order=1, cause_order=1)
    cov = np.linalg.inv(design.T * [4, 2, 1] @ design + np.eye(2))
    found = model.invert(np.tile(data, (40, 1))).causes
    np.testing.assert_allclose(
        found.mean[-1], cov @ (design.T @ (data * [4, 2, 1]) + [0.5, 0]), 1e-7
    )
    np.testing.assert_allclose(found.cov[-1], cov, 1e-9)


@pytest.mark.slow
def test_no_output_depends_on_a_later_observation(drawn):
    model = F.GeneralizedFilter(system(bent), order=4, substeps=2, learn={"damping": 0.1})
    first, second = (
        bc.run(model, x).outputs for x in (drawn.data, drawn.data + (np.arange(24) >= 12)[:, None])
    )
    assert eqx.tree_equal(
        *(jax.tree.map(lambda x: np.asarray(x)[:12], each) for each in (first, second))
    )
    assert (np.asarray(first.belief.mean)[12] != np.asarray(second.belief.mean)[12]).all()


@pytest.mark.slow
def test_at_its_full_lag_the_updater_is_the_offline_filter_on_either_path(drawn):
    model, samples = F.GeneralizedFilter(system(), lag=2), F.Samples(drawn.data, BUMP / 2)
    offline = np.asarray(model.invert(samples).states.mean)
    for observed in (None, np.arange(24) < 23):  # A gap takes the general path.
        online = np.asarray(bc.run(model, samples, observed=observed).belief.mean)
        np.testing.assert_allclose(online[2:23], offline[:21], atol=1e-8)
    assert abs(offline - drawn.states).mean() < 0.05


@pytest.mark.slow
def test_gaps_widen_the_belief_and_spare_the_rest(drawn):
    model, data = F.GeneralizedFilter(system()), drawn.data.copy()
    data[9, 0] = data[15] = np.nan
    trace = bc.run(model, data)
    for belief in (trace.belief, model.invert(data).states):
        variance = np.asarray(belief.cov)[:, 0, 0]
        assert variance[15] > variance[9] > variance[5]
        assert abs(np.asarray(belief.mean) - drawn.states).mean() < 0.08
    assert np.asarray(trace.surprise)[15] == 0


def test_an_interval_is_a_change_of_units(drawn):
    options = {"states": [0, 0], "causes": [0], "log_precision": 6}
    level = F.Level(
        output,
        lambda x, v, p: 4 * oscillate(x, v, p),
        flow_log_precision=10 - np.log(16),
        **options,
    )
    quick = F.System(level, {"damping": 0.25}, smoothness=0.125, interval=0.25)
    first, second = (
        F.GeneralizedFilter(x, lag=2).invert(drawn.data).states.mean for x in (system(), quick)
    )
    np.testing.assert_allclose(first, second, atol=1e-8)


@pytest.mark.slow
def test_gradients_are_those_of_what_is_computed(drawn, float64):
    @jax.jit
    def action(damping):
        found = F.GeneralizedFilter(system(bent, damping), order=3).invert(drawn.data[:10])
        return found.free_action[0] + found.states.mean.sum()

    np.testing.assert_allclose(
        jax.grad(action)(0.3), (action(0.3001) - action(0.2999)) / 2e-4, 1e-5
    )


@pytest.mark.slow
def test_fit_recovers_a_parameter_and_leaves_float64_off():
    def leaky(leak):
        level = F.Level(
            lambda x, v, p: x,
            lambda x, v, p: v - p["leak"] * x,
            states=0,
            causes=0,
            log_precision=5,
        )
        return F.System(level, {"leak": leak}, cause_mean=1.0, cause_log_precision=6)

    data = np.asarray(F.simulate(leaky(0.4), 60).data)[:, 0]
    model = F.GeneralizedFilter(leaky(0.8), order=2, cause_order=1)
    fit = bc.fit(
        model,
        pd.DataFrame({"observation": data}),
        ["system.parameters.leak"],
        response="evidence",
        starts=1,
    )
    assert fit.summary()["estimate"].item() == pytest.approx(0.4, abs=0.03)
    assert not jax.enable_x64.value


@pytest.mark.slow
def test_divergence_is_reported_with_its_step(drawn):
    level = F.Level(
        output, oscillate, states=[0, 0], causes=0, log_precision=lambda x, v, p: 8 - 6 * v
    )
    with pytest.raises(F.DivergenceError, match=r"at step \d+; try more substeps") as error:
        bc.run(F.GeneralizedFilter(F.System(level, {"damping": 0.25}), order=2), drawn.data)
    trace = error.value.result
    assert np.asarray(trace.diverged).argmax() == error.value.step
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(trace.outputs))


def test_simulated_noise_has_its_precision_and_smoothness():
    level = F.Level(lambda x, v, p: 0 * v, causes=[0], log_precision=2)
    noise = np.asarray(F.simulate(F.System(level, smoothness=1.0), 8000, substeps=1).data)[:, 0]
    np.testing.assert_allclose(
        [noise.var() * np.e**2, np.corrcoef(noise[:-2], noise[2:])[0, 1]], [1, 1 / np.e], atol=0.07
    )


@pytest.mark.slow
def test_the_kalman_twin_conditions_a_joint_gaussian(drawn, float64):
    model, data = F.Kalman.of(system(cause_mean=0.3)), np.array(drawn.data[6:10], float)
    data[1, 0] = np.nan
    np.testing.assert_allclose(model.transition, linalg.expm([[-0.25, 1], [-0.5, -0.25]]))
    spread = np.linalg.inv(np.eye(8) - np.kron(np.eye(4, k=-1), model.transition))
    mean = spread @ np.concatenate([model.mean, *[model.drift] * 3])
    cov = spread @ linalg.block_diag(model.cov, *[model.process_cov] * 3) @ spread.T
    seen = ~np.isnan(data.ravel())
    emission = np.kron(np.eye(4), model.emission)[seen]
    total = emission @ cov @ emission.T + np.exp(-6) * np.eye(7)
    gain = cov @ emission.T @ np.linalg.inv(total)
    smoothed = model.smooth(data)
    np.testing.assert_allclose(
        smoothed.mean.ravel(), mean + gain @ (data.ravel()[seen] - emission @ mean), atol=1e-8
    )
    np.testing.assert_allclose(smoothed.cov[1], (cov - gain @ emission @ cov)[2:4, 2:4], atol=1e-8)
    expected = stats.multivariate_normal(emission @ mean, total).logpdf(data.ravel()[seen])
    np.testing.assert_allclose(bc.run(model, data).log_evidence, expected, 1e-9)


@pytest.mark.slow
def test_covariances_stay_positive_over_a_thousand_steps():
    data = F.simulate(system(), 1000, substeps=2).data
    for model in (F.Kalman.of(system()), F.GeneralizedFilter(system(), float64=False)):
        cov = np.asarray(bc.run(model, data).belief.cov)
        np.testing.assert_allclose(cov, cov.swapaxes(1, 2), atol=1e-8)
        assert np.linalg.eigvalsh(cov).min() >= 0


STIFF = F.System(F.Level(output, lambda x, v, p: -x, states=[0, 0], flow_log_precision=16))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (
            lambda: F.System(F.Level(output, lambda x, v, p: x[:1], states=[0, 0])),
            r"f of level 0 returns shape \(1,\)",
        ),
        (
            lambda: F.System(
                [*system().levels, F.Level(output, causes=[0], f=lambda x, v, p: x, states=[0, 0])],
                {"damping": 1},
            ),
            "g of level 1",
        ),
        (lambda: F.System(system().levels), "level 0 fails.*damping"),
        (
            lambda: F.System(F.Level(lambda x, v, p: v, causes=0, log_precision=[1, 2])),
            "log_precision of level 0",
        ),
        (
            lambda: F.GeneralizedFilter(system(), learn={"mass": 1}),
            "a parameter to learn is 'mass'",
        ),
        (
            lambda: bc.run(F.GeneralizedFilter(system()), np.zeros((5, 3))),
            r"data has shape \(5, 3\)",
        ),
        (
            lambda: bc.run(F.GeneralizedFilter(STIFF, float64=False), np.zeros((5, 2))),
            "float32 can serve",
        ),
        (
            lambda: jax.jit(lambda y: F.GeneralizedFilter(STIFF).invert(y))(np.zeros((5, 2))),
            "enable_x64",
        ),
        (lambda: F.Kalman.of(system(bent)), "needs a linear System"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(bc.InputError, match=message):
        action()


@pytest.mark.parametrize("stiffness", [0, 1, 30, 1e3, 1e7])
def test_the_stiff_exponential_equals_scipys(stiffness, float64):
    root = np.random.default_rng(0).normal(size=(9, 6)) * np.logspace(-3, 0, 6)
    matrix = np.eye(9, k=1) - stiffness * root @ root.T
    expected = (linalg.expm(matrix) - np.eye(9))[:, 8]
    np.testing.assert_allclose(stiff_expm1(matrix, 8), expected, atol=1e-12 + 1e-15 * stiffness)


@pytest.mark.slow
def test_many_gaps_leave_the_observed_steps_accurate():
    level = F.Level(
        lambda x, v, p: x, lambda x, v, p: v - 0.3 * x, states=0, causes=0, log_precision=6
    )
    drawn = jax.device_get(F.simulate(F.System(level), 120, causes=np.sin(np.arange(120) / 4)))
    seen = np.random.default_rng(0).random(120) > 0.3
    model, data = (
        F.GeneralizedFilter(F.System(level), lag=2),
        np.where(seen[:, None], drawn.data, np.nan),
    )
    for means in (np.asarray(bc.run(model, data).belief.mean)[2:], model.invert(data).states.mean):
        assert abs(np.asarray(means)[:118] - drawn.states[:118])[seen[:118]].max() < 0.25


@pytest.mark.parametrize(
    ("term", "linear"),
    [
        (lambda x: jnp.where(np.array([True, False]), x[::-1], 1) @ jnp.eye(2), True),
        (lambda x: x.at[0].set(x.sum()) * jnp.sign(-2.0), True),
        (jnp.sign, False),
        (jnp.round, False),
        (lambda x: x % 1, False),
        (lambda x: jnp.where(x > 0, 1.0, 0), False),
        (jax.nn.relu, False),
    ],
)
def test_only_affine_systems_count_as_linear(term, linear):
    assert system(lambda x, v, p: v - term(x))._is_linear() == linear


def test_a_parameter_is_learned_in_its_own_role():
    level = F.Level(output, oscillate, states=[0, 0], causes=0, log_precision="noise")
    both = F.System(level, {"damping": 0.25, "noise": 1})
    with pytest.raises(bc.InputError, match="'noise' enters a log-precision"):
        F.GeneralizedFilter(both, learn={"noise": 1})
    with pytest.raises(bc.InputError, match="'damping' enters f or g"):
        F.GeneralizedFilter(both, learn_precisions={"damping": 1})
