"""The compiled sampler, on densities whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import bayes_cortex as bc
from bayes_cortex.engine import _threads
from bayes_cortex.inference.importance import _sampler, _sampling, _targets, _teams

KEY, MEANS = jax.random.key(0), np.random.default_rng(0).normal(1, 0.7, (40, 2))
PRIORS = {"at": dist.Normal(np.zeros(2), 3.0)}


def near(values, mean):
    return -(((values["at"] - mean) / 0.3) ** 2).sum() / 2


def bent(values, _):
    return -(((values["at"][1] - values["at"][0] ** 2) / 0.3) ** 2) / 2


def sampled(function, data, pooling, **options):
    target = bc.inference.LogDensity.of(function, data, PRIORS, pooling)
    return bc.inference.Importance(**options).run(target, KEY)


def test_rounds_that_are_merged_keep_the_evidence_true():
    found, grid = sampled(bent, np.zeros(32), "none"), np.linspace(-12, 12, 4001)
    logs = stats.norm.logpdf(grid, 0, 3) + stats.norm.logpdf(grid**2, 0, np.hypot(3, 0.3))
    exact = special.logsumexp(logs) + np.log(0.006 * 0.3 * np.sqrt(2 * np.pi))
    errors = found.diagnostics["subjects"][:, 0] - exact
    assert abs(errors.mean()) < 0.03
    assert abs(errors).max() < 0.15
    assert found.diagnostics["rows"][:, 0].min() > 400


def test_a_large_study_keeps_its_digits():
    def large(values, mean):
        return near(values, mean) / 1000 - 4000

    found = sampled(large, np.ones((1000, 2)), "complete")
    exact = 2 * (np.log(0.3 * np.sqrt(2 * np.pi)) + stats.norm.logpdf(1, 0, np.hypot(3, 0.3)))
    assert found.diagnostics["evidence"][0] + 4e6 == pytest.approx(exact, abs=0.05)
    np.testing.assert_allclose(found.draws.std(axis=(0, 1, 2)), 0.2985, rtol=0.05)


def test_the_host_reads_a_pooled_fit_at_most_fifty_times(monkeypatch):
    reads = []

    def counted(read):
        def call(first, *others, **options):
            leaves = jax.tree.leaves(first) if read is get else [first]
            reads.extend(
                [1]
                * any(
                    isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) for x in leaves
                )
            )
            return read(first, *others, **options)

        return call

    target, get = bc.inference.LogDensity.of(near, MEANS, PRIORS, "partial"), jax.device_get
    bc.inference.Importance().run(target, KEY)
    monkeypatch.setattr(np, "asarray", counted(np.asarray))
    monkeypatch.setattr(jax, "device_get", counted(get))
    bc.inference.Importance().run(target, KEY)
    assert 10 < len(reads) <= 50


def test_the_number_of_threads_changes_nothing(monkeypatch):
    found = []
    for count in (1, 5):
        monkeypatch.setattr(_threads, "cores", lambda count=count: count)
        found.append(sampled(near, MEANS, "partial"))
    np.testing.assert_array_equal(found[0].draws, found[1].draws)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["side by side", "more draws"])
def test_other_shapes_give_the_same_posterior(way, monkeypatch):
    """The first way is an accelerator's."""
    usual = sampled(near, MEANS, "partial")
    if way == "side by side":
        for module in (_sampler, _targets):
            monkeypatch.setattr(module, "is_wide", lambda mesh: True)
        for module in (_targets, _teams):
            monkeypatch.setattr(module, "at_once", lambda size: 12)
    other = sampled(near, MEANS, "partial", draws=1000 if way == "side by side" else 3000)
    assert other.diagnostics["evidence"][0] == pytest.approx(
        usual.diagnostics["evidence"][0], abs=0.2
    )
    for first, second in ((usual.draws, other.draws), (usual.group, other.group)):
        gaps = (first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / first.std(axis=(0, 1))
        assert abs(gaps).max() < 0.2


def test_a_likelihood_that_is_zero_nearly_everywhere_is_found_from_one_point():
    def slit(values, _):
        return jnp.where(abs(values["at"][0] - 1) < 0.003, 0.0, -jnp.inf)

    found = sampled(slit, np.zeros(6), "none").diagnostics
    exact = np.log(0.006) + stats.norm.logpdf(1, 0, 3)
    np.testing.assert_allclose(found["subjects"][:, 0], exact, atol=0.15)
    assert not found["rows"][:, 2].any()


def test_a_healthy_fit_makes_no_nan():
    with jax.debug_nans(True):
        assert np.isfinite(sampled(near, MEANS[:2], "none").draws).all()


def uneven(values, _):
    a, b = values["at"]
    wide, narrow = (a - 2) ** 2 + (b - 2) ** 2, (a + 3) ** 2 + (b + 1) ** 2
    return jnp.logaddexp(-wide / 2 / 0.3**2, 1.5 - narrow / 2 / 0.1**2)


def test_a_narrow_second_mode_is_found_for_nearly_every_subject():
    draws = sampled(uneven, np.zeros(48), "none").draws[..., 0].reshape(-1, 48)
    assert ((draws < 0).mean(axis=0) > 0.15).mean() > 0.85


def test_a_restart_that_is_still_on_its_way_is_no_new_mode(monkeypatch):
    def single(values, _):
        return -300 * ((jax.nn.sigmoid(values["at"]) - 0.2) ** 2).sum()

    def counted(sampler, *others):
        result = find(sampler, *others)
        modes.append(sum(map(len, sampler.modes)))
        return result

    find, modes = _sampling.find_modes, []
    monkeypatch.setattr(_sampling, "find_modes", counted)
    target = bc.inference.LogDensity.of(
        single, np.zeros(8), {"at": dist.Normal(np.zeros(7), 3.0)}, "none"
    )
    for seed in range(4):
        bc.inference.Importance().run(target, jax.random.key(seed))
    assert np.mean(modes) < 8
