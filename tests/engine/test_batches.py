"""Chunks, buckets, kept outputs, streams, rematerialisation, devices and limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.engine import _pieces
from tests.test_conformance import assert_close, assert_same_run

MODEL = bc.DeltaRule(0.2)
SYMBOLS = np.random.default_rng(0).integers(2, size=(7, 40))


class Noisy(bc.Updater):
    """Its state is a key."""

    def init(self, key):
        return key

    def step(self, key, observation):
        key, own = jax.random.split(key)
        return key, bc.Output(bc.Categorical(jnp.ones(1)), jax.random.uniform(own))


def test_chunks_and_buckets_change_nothing(monkeypatch):
    ragged = [row[:n] for row, n in zip(SYMBOLS, (3, 40, 8, 0, 39, 7, 12), strict=True)]
    rates = {"rate": np.linspace(0.1, 0.7, 7)}
    whole = bc.run_batch(MODEL, ragged, parameters=rates)
    monkeypatch.setattr(_pieces, "_FEW_STEPS", 0)
    assert_same_run(bc.run_batch(MODEL, ragged, parameters=rates, chunk=2), whole)


def test_ragged_lengths_compile_few_shapes(compilations):
    bc.run_batch(MODEL, [SYMBOLS[0, :25], SYMBOLS[1, :3]])
    compilations.clear()
    for length in range(26, 32):
        assert bc.run_batch(MODEL, [SYMBOLS[0, :length], [1]]).surprise.shape == (2, length)
    assert not compilations
    pieces = list(_pieces.cut(np.random.default_rng(0).integers(1, 5000, 3000), 10**6, 1))
    assert len({(len(x.rows), x.length) for x in pieces}) <= 20


def test_a_sequences_key_depends_on_neither_chunks_nor_devices():
    whole, parts = (bc.run_batch(Noisy(), SYMBOLS, **x) for x in ({}, {"chunk": 3, "devices": 2}))
    assert len(np.unique(whole.surprise[:, 0])) == 7
    np.testing.assert_array_equal(parts.surprise, whole.surprise)
    assert (parts.state == whole.state).all()


def test_only_what_is_named_is_kept():
    trace = bc.run_batch(MODEL, SYMBOLS, keep="belief.mean")
    with pytest.raises(bc.InputError, match="kept no states"):
        bc.run_batch(bc.DeltaRule(0.1), [[1]], state=trace.state)
    assert list(trace.to_frame()) == ["sequence", "step", "surprise", "mean"]
    with pytest.raises(bc.InputError, match="not kept"):
        _ = trace.belief.probs
    with pytest.raises(bc.InputError, match=r"'beliefs'.*'belief.probs'"):
        bc.run(MODEL, [1], keep=["beliefs"])


def test_a_stream_is_lazy_and_equals_one_run():
    chunks, observed = iter(np.split(SYMBOLS, 4, axis=1)), SYMBOLS[::-1] > 0
    flagged = (
        {"observations": x, "observed": y}
        for x, y in zip(chunks, np.split(observed, 4, 1), strict=True)
    )
    traces = bc.stream(MODEL, flagged, batch=True, keep=())
    surprises = [next(traces).surprise, next(traces).surprise]
    assert len(list(chunks)) == 2
    assert_close(
        np.hstack(surprises), bc.run_batch(MODEL, SYMBOLS, observed=observed).surprise[:, :20]
    )


def test_rematerialising_keeps_the_gradient_and_saves_memory():
    world, symbols = bc.tasks.coin(), np.resize(SYMBOLS, 1000)
    found = {}
    for remat in (False, True):

        def evidence(gamma, remat=remat):
            return bc.run(bc.Overreaction(world, gamma), symbols, keep=(), remat=remat).log_evidence

        program = jax.jit(jax.grad(evidence)).lower(0.1).compile()
        found[remat] = float(program(0.1)), program.memory_analysis().temp_size_in_bytes
    assert found[True][0] == pytest.approx(found[False][0], rel=1e-4)
    assert found[True][1] < found[False][1] / 5


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ("tpu", r"no tpu.*bayes-cortex\[tpu\]"),
        (9, "9 devices"),
        ([], "jax.devices"),
        ("abacus", "abacus"),
    ],
)
def test_an_absent_device_is_a_clear_error(devices, message):
    with pytest.raises(bc.InputError, match=message):
        bc.run_batch(MODEL, SYMBOLS, devices=devices)


def _doubling_tree(depth):
    node = bc.hierarchy.Node([0, 1])
    for _ in range(depth):
        node = bc.hierarchy.Node([0, 1], [node, node], [[0, 0], [1, 1]])
    return bc.hierarchy.Network(node)


@pytest.mark.parametrize(
    ("work", "limit"),
    [
        (lambda: bc.tasks.coin(points=10**10), "states"),
        (lambda: _doubling_tree(200), "depth"),
        (lambda: _doubling_tree(60), "memory_gb"),
        (lambda: bc.tasks.hierarchical_world(60), "memory_gb"),
        (lambda: bc.run(bc.Bayes(bc.tasks.coin(points=10**5)), np.ones(10**6)), "memory_gb"),
        (lambda: bc.run(bc.BCPNN(0.1, 10**6), [1]), "memory_gb"),
        (lambda: bc.simulate(MODEL, bc.tasks.coin(), subjects=10**6, trials=10**6), "memory_gb"),
        (lambda: bc.sequence.Categories(10**10), "memory_gb"),
        (
            lambda: bc.column.Column({1: {0: 0}}, sizes=bc.column.Sizes(output_cells=10**10)),
            "memory_gb",
        ),
        (
            lambda: bc.bcpnn.BayesianColumn({1: {0: 0}}, sizes=bc.bcpnn.Sizes(output_cells=10**7)),
            "memory_gb",
        ),
    ],
)
def test_absurd_sizes_are_refused_before_they_are_allocated(work, limit):
    with pytest.raises(bc.InputError, match=rf"needs {limit}=.*BAYES_CORTEX_MAX_{limit.upper()}"):
        work()


def test_a_limit_can_be_changed(monkeypatch):
    monkeypatch.setenv("BAYES_CORTEX_MAX_STATES", "10")
    with pytest.raises(bc.InputError, match="limit of 10;"):
        bc.tasks.coin()
    with bc.limits(states=50):
        assert bc.tasks.coin().states == 40


@pytest.mark.parametrize("gamma", [0.0, 0.2])
def test_a_batchs_gradient_is_the_sum_of_its_sequences(gamma):
    """At 0 no shortcut is exact."""
    world, flips = bc.tasks.coin(points=5), np.random.default_rng(0).integers(2, size=(6, 12))

    def loss(run, flips, gamma):
        trace = run(bc.Overreaction(world, gamma), flips)
        return trace.surprise.sum() + (trace.belief.probs**2).sum()

    found = jax.jit(jax.value_and_grad(lambda x: loss(bc.run_batch, flips, x)))(gamma)
    each = jax.vmap(jax.value_and_grad(lambda x, row: loss(bc.run, row, x)), (None, 0))
    np.testing.assert_allclose(found, np.sum(jax.jit(each)(gamma, flips), axis=1), 1e-4)


class Spreading(bc.Updater):
    """Its step's slope is infinite at its first state."""

    rate: jax.Array = bc.parameter("unit_interval")

    def init(self, key):
        return jax.numpy.zeros(())

    def step(self, state, seen):
        assert jax.numpy_rank_promotion.value == "warn"
        belief = bc.Gaussian(state[None], state[None, None])
        return state + self.rate * (seen**2 - state), bc.Output(belief, state**0.5)


def test_a_users_model_keeps_its_gradient_and_the_callers_settings():
    seen = np.ones((4, 2), np.float32)
    with jax.numpy_rank_promotion("warn"):
        assert bc.run_batch(Spreading(0.25), seen, chunk=2).surprise.sum() == 2
        found = jax.grad(lambda x: bc.run_batch(Spreading(x), seen).surprise.sum())(0.25)
    assert found == pytest.approx(4)
