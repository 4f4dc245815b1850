"""The two other ways to take one sequence: as one kernel, and parallel in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.engine import _parallel, _run

STEPS = 600
RANDOM = np.random.default_rng(0)
FLIPS = RANDOM.integers(2, size=STEPS)
POSITIONS = RANDOM.normal(size=(STEPS, 2)).cumsum(axis=0)
POSITIONS[RANDOM.random(POSITIONS.shape) < 0.2] = np.nan
GAPS = {"mask": RANDOM.random(STEPS) < 0.9, "observed": RANDOM.random(STEPS) < 0.9}
GAPS["mask"][:2] = False
COIN = bc.tasks.coin(0.1, 0.9, 40)
ROOMS = bc.World([0.5, 0.5, 0], RANDOM.dirichlet([1, 1], 3), RANDOM.dirichlet(np.ones(3), (2, 3)))
WALK = bc.Evidence(FLIPS, action=RANDOM.integers(2, size=STEPS))


def kalman(**options):
    noise = [[1.0, 0.3], [0.3, 2.0]]
    return bc.filtering.Kalman(
        [[1, 1], [0, 0.9]], [[1, 0], [1, 1]], np.diag([0, 0.1]), noise, drift=[0.1, 0], **options
    )


def assert_same(trace, expected):
    for name in ("probs", "mean", "cov"):
        if getattr(expected.belief, name, None) is not None:
            found, wanted = (getattr(x.belief, name) for x in (trace, expected))
            np.testing.assert_allclose(found, wanted, rtol=2e-4, atol=5e-5)
    np.testing.assert_allclose(trace.surprise, expected.surprise, rtol=2e-4, atol=5e-5)


def spy(monkeypatch, name):
    results, function = [], getattr(_run, name)
    monkeypatch.setattr(_run, name, lambda *x: results.append(function(*x)) or results[-1])
    return results


@pytest.mark.parametrize(
    ("model", "observations"),
    [
        (bc.Overreaction(COIN, 0.1), FLIPS),
        (bc.SurpriseReset(COIN, 1.0), FLIPS),
        (bc.Bayes(ROOMS, 0.1), WALK),
        (kalman(), POSITIONS),
    ],
)
def test_a_loop_that_is_compiled_whole_gives_the_plain_loops_result(
    model, observations, monkeypatch
):
    calls = spy(monkeypatch, "compiled_whole")
    whole = bc.run(model, observations, **GAPS)
    assert len(calls) == 1
    assert_same(whole, jax.jit(lambda model: bc.run(model, observations, **GAPS))(model))
    assert len(calls) == 1


def test_a_step_that_needs_a_library_keeps_the_plain_loop(monkeypatch):
    class Sorting(bc.Updater):
        def init(self, key):
            return jnp.zeros(3)

        def step(self, state, observation):
            state = jnp.sort(state.at[0].set(observation))
            return state, bc.Output(bc.Gaussian(state, jnp.eye(3)), state[-1])

    calls, values = spy(monkeypatch, "compiled_whole"), RANDOM.random(STEPS).astype("f4")
    np.testing.assert_array_equal(bc.run(Sorting(), values).surprise, np.maximum.accumulate(values))
    assert not calls


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "observations"),
    [(bc.Bayes(COIN), FLIPS), (bc.Bayes(ROOMS, 0.1), WALK), (kalman(mean=[3, 0]), POSITIONS)],
)
def test_all_steps_at_once_equal_steps_in_turn(model, observations, monkeypatch):
    first = jax.tree.map(lambda x: x[:13], observations)
    gaps, results, state = jax.tree.map(lambda x: x[:13], GAPS), spy(monkeypatch, "at_once"), None
    for _ in range(2):
        expected = bc.run(model, first, state=state, **gaps)
        trace = bc.run(model, first, state=state, parallel=True, **gaps)
        assert results[-1] is trace
        assert_same(trace, expected)
        state = trace.state


def test_where_the_scan_is_not_exact_the_steps_are_taken_in_turn(monkeypatch):
    model, results = bc.Bayes(bc.World([0.5, 0.5], np.eye(2))), spy(monkeypatch, "at_once")
    trace = bc.run(model, [0, 1, 0, 0], parallel=True)
    assert results == [None]
    np.testing.assert_allclose(trace.surprise, [np.log(2), np.inf, 0, 0])


def test_a_parallel_run_that_cannot_be_had_is_refused():
    with pytest.raises(bc.InputError, match="needs Bayes or Kalman"):
        bc.run(bc.Overreaction(COIN, 0.1), FLIPS, parallel=True)
    with pytest.raises(bc.InputError, match="under jit"):
        jax.jit(lambda model: bc.run(model, FLIPS, parallel=True))(bc.Bayes(COIN))


def test_only_an_accelerator_chooses_the_scan(monkeypatch):
    monkeypatch.setattr(_parallel, "_at_once", lambda *_: (None, False))
    results = spy(monkeypatch, "at_once")
    bc.run(bc.Bayes(ROOMS, 0.1), WALK, **GAPS)
    assert not results
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    bc.run(bc.Bayes(ROOMS, 0.1), WALK, **GAPS)
    assert len(results) == 1
