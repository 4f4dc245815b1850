"""Each algorithm, step by step and cell by cell, against its statement on Python sets."""

import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayes_cortex as bc
from tests.models.column.reference import Anatomy, Machine, reached
from tests.models.column.worlds import CROWDED, LOW, ROOMY, C, crowded

WIDE = dataclasses.replace(CROWDED, side=35, cells=18)
step = eqx.filter_jit(lambda model, state, touch: model.step(state, touch))
cells = eqx.filter_jit(C.Column.cells)


def follow(model, machine, seed, **options):
    """Yield each output, having checked every cell."""
    column = getattr(model, "column", model)
    touches = bc.tasks.touches(
        column.objects, steps=8, sensors=column.columns, seed=seed, **options
    )
    state, touches = model.init(jax.random.key(0)), jax.device_get(touches)
    for time in range(8):
        touch = touches.touches[0, time]
        state, output = step(model, state, touch)
        machine.step(np.atleast_1d(touch.features), np.atleast_2d(touch.movements))
        # On the host: NumPy would hand `argwhere` to JAX, which compiles it for every count.
        found, output = jax.device_get((cells(column, getattr(state, "column", state)), output))
        for name, expected in machine.cells().items():
            assert set(map(tuple, np.argwhere(found[name]).tolist())) == expected, (name, time)
        assert set(np.flatnonzero(output.active)) == machine.active
        yield output


@pytest.mark.parametrize(
    ("columns", "sizes", "resets"), [(1, CROWDED, False), (3, CROWDED, True), (1, WIDE, True)]
)
def test_inference(columns, sizes, resets):
    gates = 0
    for seed in range(6):
        column = crowded(seed, columns, sizes, resets=resets)
        machine = Machine(column)
        for output in follow(column, machine, seed, swap_at=4, noise=0.1):
            assert output.gate == output.hold_still == machine.gate
            assert output.failed == (machine.gate and not machine.active)
            gates += machine.gate
    assert bool(gates) == resets


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chances", "forgive", "columns"),
    [(1, "both", 1), (3, "both", 2), (2, "feature", 1), (3, "location", 1)],
)
def test_similarity(chances, forgive, columns):
    spared = 0
    for seed in range(5):
        column = crowded(seed, columns, WIDE)
        model = C.Similarity(
            column, lambda a, b: a // 2 != b // 2, 0, chances=chances, forgive=forgive
        )
        machine = Machine(column, {f: [f ^ 1] for f in range(4)}, chances, forgive)
        for output in follow(model, machine, seed):
            assert output.misses.tolist() == machine.misses
            spared += (output.active & (output.misses > 0)).sum()
    assert chances == 1 or spared


@pytest.mark.slow
def test_one_chance_at_radius_zero_is_plain_inference():
    column = crowded(resets=False)
    touches = bc.tasks.touches(column.objects, episodes=20, steps=6).touches
    plain, similar = (bc.run_batch(model, touches) for model in (column, C.Similarity(column)))
    assert eqx.tree_equal(plain.state, similar.state.column)
    np.testing.assert_array_equal(plain.active, similar.active)


def test_learning_grows_the_synapses_of_algorithm_3_1():
    sizes = dataclasses.replace(CROWDED, side=3, modules=2)
    objects = bc.tasks.objects(6, points=4, grid=(3, 3), features=4)
    thresholds = C.Thresholds(**LOW | {"prediction": 2})
    anatomy = Anatomy(C.Column(objects, sizes=sizes, thresholds=thresholds), 0)
    owners, places, features = (np.asarray(x) for x in jax.tree.leaves(objects))
    segments, reused = {}, 0
    for point, (place, felt) in enumerate(zip(anatomy.places, anatomy.felt, strict=True)):
        if point and owners[point] == owners[point - 1]:
            assert place == anatomy.move(
                anatomy.places[point - 1], places[point] - places[point - 1]
            )
        assert sorted(cell[0] for cell in felt) == sorted(anatomy.features[features[point]])
        predicted = reached(segments, place, 2)
        for cell in felt:
            rivals = {other for other in predicted if other[0] == cell[0]}
            assert cell in rivals or not rivals
            reused += bool(rivals)
            segments.setdefault(cell, []).append(place)
        for target in anatomy.codes[owners[point]]:
            assert sum((cell, target) in anatomy.synapses for cell in felt) >= sizes.sample
    assert reused
    pairs = [
        itertools.product(felt, anatomy.codes[o])
        for felt, o in zip(anatomy.felt, owners, strict=True)
    ]
    assert anatomy.synapses < set(itertools.chain(*pairs))


def test_learning_one_at_a_time_equals_learning_at_once_and_forgets_nothing():
    objects = bc.tasks.objects(3, points=3, features=30).to_dict()
    column = first = C.Column({0: objects[0]}, columns=2, seed=5)
    for label in (1, 2):
        column = column.learn({label: objects[label]})
    assert eqx.tree_equal(column, C.Column(objects, columns=2, seed=5))
    old, new = first._wiring.feedforward, column._wiring.feedforward
    assert (old & new == old).all()
    assert len(first.objects) == 1


def test_without_surprise_algorithm_5_1_is_algorithm_3_2():
    column = C.Column(bc.tasks.objects(5), sizes=ROOMY)
    touches = bc.tasks.touches(column.objects, episodes=10).touches
    resetting, plain = (bc.run_batch(column.replace(resets=x), touches) for x in (True, False))
    assert not resetting.gate.any()
    assert eqx.tree_equal(resetting, plain)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 3])
def test_the_relaxation_at_temperature_zero_is_the_hard_column(columns):
    hard = crowded(1, columns)
    relaxed = hard.replace(temperature=jnp.zeros(()))
    offsets = [(0, 0), (0, 1), (1, 0)][:columns]
    touches = bc.tasks.touches(hard.objects, episodes=30, sensors=offsets, swap_at=5).touches
    touches = hard.corrupt(touches, 0.1)
    first, second = bc.run_batch(hard, touches), bc.run_batch(relaxed, touches)
    assert second.active.dtype != first.active.dtype
    jax.tree.map(np.testing.assert_array_equal, first.outputs, second.outputs)
    layers = jax.vmap(hard.cells)(first.state), jax.vmap(relaxed.cells)(second.state)
    jax.tree.map(np.testing.assert_array_equal, *layers)
    cold = bc.run_batch(hard.replace(temperature=0.01), touches)
    np.testing.assert_allclose(cold.belief.probs, first.belief.probs, atol=1e-4)
