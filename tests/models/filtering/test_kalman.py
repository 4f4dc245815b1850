"""The Kalman filter and smoother at mixed scales, vague priors and singular covariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bayes_cortex as bc
from bayes_cortex.core._parameters import replace
from bayes_cortex.storage._migrations import migrated

F = bc.filtering
STATES, CHANNELS, STEPS = 3, 2, 12


def draw(seed, rank=STATES, vague=1.0):
    """A system in units near 1, and data with gaps."""
    random = np.random.default_rng(seed)

    def cov(size, rank):
        root = random.normal(size=(size, rank))
        return root @ root.T

    system = {
        "transition": random.normal(0, 0.5, (STATES, STATES)),
        "emission": random.normal(size=(CHANNELS, STATES)),
        "process_cov": cov(STATES, rank),
        "noise_cov": cov(CHANNELS, 4),
        "mean": random.normal(size=STATES),
        "cov": vague * cov(STATES, rank),
        "drift": random.normal(size=STATES),
        "offset": random.normal(size=CHANNELS),
    }
    data = random.normal(0, 2, (STEPS, CHANNELS))
    data[0, 0] = data[4] = data[7, 1] = np.nan
    return system, data


def rescaled(system, x, y):
    factors = {
        "transition": np.outer(x, 1 / x),
        "emission": np.outer(y, 1 / x),
        "process_cov": np.outer(x, x),
        "noise_cov": np.outer(y, y),
        "mean": x,
        "cov": np.outer(x, x),
        "drift": x,
        "offset": y,
    }
    return {name: value * factors[name] for name, value in system.items()}


def ours(system, data):
    model = F.Kalman(**system)
    trace, smoothed = bc.run(model, data), model.smooth(data)
    found = trace.surprise, trace.belief.mean, trace.belief.cov, smoothed.mean, smoothed.cov
    return [np.asarray(each, float) for each in found]


def theirs(system, data):
    model = KalmanSmoother(CHANNELS, STATES, tolerance=0)
    model.bind(np.array(data, order="C"))
    names = "transition design state_cov obs_cov state_intercept obs_intercept"
    own = "transition emission process_cov noise_cov drift offset"
    for name, key in zip(names.split(), own.split(), strict=True):
        model[name] = system[key]
    model["selection"] = np.eye(STATES)
    model.initialize_known(system["mean"], system["cov"])
    found = model.smooth()
    parts = "filtered_state filtered_state_cov smoothed_state smoothed_state_cov"
    return [-found.llf_obs, *(getattr(found, name).T for name in parts.split())]


@pytest.mark.parametrize("rank", [0, 1, STATES])
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-8), (False, 3e-4)])
def test_scales_that_span_a_million_agree_with_statsmodels(rank, double, tolerance):
    x, y = np.array([1e3, 1e-3, 1]), np.array([1e-3, 1e2])
    units = [1, x[None], np.outer(x, x)[None], x[None], np.outer(x, x)[None]]
    for seed in range(5):
        system, data = draw(seed, rank)
        scaled = rescaled(system, x, y), data * y
        with jax.enable_x64(double):
            found = ours(*scaled)
        for mine, other, unit in zip(found, theirs(*scaled), units, strict=True):
            np.testing.assert_allclose(mine / unit, other / unit, tolerance, tolerance)


@pytest.mark.parametrize("vague", [1e8, 1e16])
def test_a_vague_prior_is_forgotten_in_float32(vague):
    for seed in range(5):
        _, *found = ours(*draw(seed, vague=vague))
        with jax.enable_x64(True):
            _, *expected = ours(*draw(seed, vague=1e9))
        for mine, other, start in zip(found, expected, (2, 2, 0, 0), strict=True):
            np.testing.assert_allclose(
                mine[start:], other[start:], atol=1e-3 * abs(other[start:]).max()
            )


def textbook(model, data):
    """The log evidence, and the first smoothed mean, by carrying the first state along."""
    zero = jnp.zeros_like(model.cov)
    move = jnp.block([[model.transition, zero], [zero, jnp.eye(STATES)]])
    mean, cov, total = jnp.tile(model.mean, 2), jnp.tile(model.cov + model.cov.T, (2, 2)) / 2, 0
    for row in data:
        seen = ~np.isnan(row)
        look = jnp.pad(model.emission[seen], [(0, 0), (0, STATES)])
        error = row[seen] - model.offset[seen] - look @ mean
        spread = look @ cov @ look.T + ((model.noise_cov + model.noise_cov.T) / 2)[seen][:, seen]
        gain = cov @ look.T @ jnp.linalg.inv(spread)
        total -= (error @ jnp.linalg.solve(spread, error) + jnp.linalg.slogdet(spread)[1]) / 2
        mean = move @ (mean + gain @ error) + jnp.pad(model.drift, (0, STATES))
        cov = move @ (cov - gain @ look @ cov) @ move.T
        cov += jnp.pad(model.process_cov + model.process_cov.T, (0, STATES)) / 2
    return total + mean[STATES:].sum()


@pytest.mark.slow
def test_gradients_are_true_at_every_rank(float64):
    data = draw(0)[1][:3]

    def score(model):
        return bc.run(model, data).log_evidence + model.smooth(data).mean[0].sum()

    found, expected = jax.jit(jax.grad(score)), jax.jit(jax.grad(lambda m: textbook(m, data)))
    for rank in range(STATES + 1):
        model = F.Kalman(**draw(rank, rank)[0])
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), found(model), expected(model)
        )


@pytest.mark.slow
def test_second_derivatives_of_the_evidence(float64):
    model, data = F.Kalman([[0.9]], [[1.0]], [[0.5]], [[1.0]]), draw(0)[1][:, 0]

    def evidence(variance):
        return bc.run(replace(model, {"process_cov": variance.reshape(1, 1)}), data).log_evidence

    slope = jax.jit(jax.value_and_grad(jax.grad(evidence)))
    for at in (0.0, 0.5):
        expected = (slope(jnp.float64(at + 1e-7))[0] - slope(jnp.float64(at))[0]) / 1e-7
        np.testing.assert_allclose(slope(jnp.float64(at))[1], expected, 1e-4)


def test_the_loop_calls_no_library():
    system, data = draw(0)
    program = jax.jit(lambda model: model.smooth(data)).lower(F.Kalman(**system)).as_text()
    assert "lapack" not in program


def test_covariances_are_declared_and_checked_at_each_scale():
    leaves = bc.parameters(F.Kalman(**draw(0)[0]))
    assert {leaves[name].support for name in ("process_cov", "noise_cov", "cov")} == {"covariance"}
    with pytest.raises(bc.InputError, match="process_cov must be symmetric and positive"):
        F.Kalman(np.eye(2), np.eye(2), np.diag([1e6, -1e-3]), np.eye(2))


def test_a_state_of_format_1_continues():
    system, data = draw(0)
    model = F.Kalman(**system)
    state = bc.run(model, data).state
    fields = migrated(
        "filtering.KalmanState", {"belief": state.belief, "started": state.started}, 1
    )
    first, second = (bc.run(model, data, state=x).surprise for x in (state, type(state)(**fields)))
    np.testing.assert_allclose(first, second, 1e-4)
