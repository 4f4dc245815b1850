import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import bayes_cortex as bc
from tests.catalogue import CASES

H = bc.hierarchy
URN = bc.tasks.urn(0.7)


class Ranges(bc.Updater):
    """A parameter of each range."""

    real: float = bc.parameter("real", default=-2.0)
    positive: float = bc.parameter("positive", default=3.0)
    limit: float = bc.parameter("nonnegative", default=0.5)
    chance: float = bc.parameter("unit_interval", default=0.2)
    rho: float = bc.parameter("correlation", default=-0.4)
    table: list = bc.parameter("simplex", default=((0.2, 0, 0.8), (0, 1, 0)), converter=np.array)
    weights: list = bc.parameter("nonnegative", default=((2.0, 0), (1, 3)), converter=np.array)
    cov: list = bc.parameter(
        "covariance", default=((2.0, 0, 1), (0, 0, 0), (1, 0, 3)), converter=np.array
    )

    init = step = None


EDGES = Ranges(limit=math.inf, chance=1.0, cov=np.ones((3, 3))), Ranges(limit=0.0, chance=0.0)


def values(model):
    return {name: x.value for name, x in bc.parameters(model).items()}


def tree(stay=0.5):
    chain = [[stay, 1 - stay, 0], [1 - stay, stay, 0], [0, 0, 1]]
    leaf = H.Node([[stay, 1 - stay, 0], [0, 0, 1]], transition=[chain] * 2)
    return H.Node([[stay, 1 - stay]], [leaf, leaf], [[0, 0], [1, 0]])


def train(model, loss, names=None, steps=200):
    free, build = bc.unconstrain(model, names)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    @jax.jit
    def step(free, state):
        updates, state = optimizer.update(jax.grad(lambda x: loss(build(x)))(free), state)
        return optax.apply_updates(free, updates), state

    state = optimizer.init(free)
    for _ in range(steps):
        free, state = step(free, state)
    return build(free)


def test_optax_recovers_gamma_from_beliefs():
    beads = URN.sample(0, 30)[1]
    reports = bc.run(bc.Overreaction(URN, 0.3), beads).belief.mean
    fitted = train(
        bc.Overreaction(URN, 0.7), lambda x: ((bc.run(x, beads).belief.mean - reports) ** 2).sum()
    )
    assert fitted.gamma == pytest.approx(0.3, abs=1e-3)


def test_optax_learns_an_emission_table_and_keeps_its_zeros():
    sticky, truth = [[0.95, 0.05], [0.05, 0.95]], [[0.8, 0.2, 0], [0, 0.3, 0.7]]
    symbols = bc.World([0.5, 0.5], truth, sticky).sample(0, 1000)[1]
    start = bc.World([0.5, 0.5], [[0.5, 0.5, 0], [0, 0.5, 0.5]], sticky)
    fitted = train(start, lambda x: bc.run(bc.Bayes(x), symbols).surprise.mean(), "emission", 60)
    np.testing.assert_allclose(fitted.emission, truth, atol=0.05)
    assert fitted.emission[0, 2] == fitted.emission[1, 0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["network", "node"])
def test_optax_learns_a_hierarchys_tables(kind):
    inputs = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0], [2, 1]], [36, 12, 12, 4, 12, 4], 0)
    if kind == "node":
        node = train(tree(), lambda x: -H.log_evidence(H.Network(x), inputs).mean())
    else:
        node = train(H.Network(tree()), lambda x: -H.log_evidence(x, inputs).mean()).node(1)
    np.testing.assert_allclose(node.groups, [[0.8, 0.2]], atol=0.01)
    np.testing.assert_allclose(node.children[1].groups, [[0.75, 0.25, 0], [0, 0, 1]], atol=0.01)
    assert node.children[1].groups[0, 2] == 0


def test_names_are_whole_or_parts_or_patterns():
    def chosen(model, names=None):
        return sorted(bc.unconstrain(model, names)[0])

    model, dynamic = bc.Overreaction(URN, 0.3), H.DynamicNetwork(H.Network(tree()))
    assert chosen(model) == ["gamma"]
    assert chosen(model, "*") == sorted(bc.parameters(model))
    assert chosen(model, ["hazard", "emission"]) == ["hazard", "world.emission"]
    assert chosen(model, "world") == ["world.emission", "world.prior", "world.values"]
    assert chosen((model, bc.GaussianReport())) == ["gamma", "sigma"]
    assert chosen(URN) == ["emission", "prior", "values"]
    assert chosen(H.Tracker()) == ["noise", "switch"]
    assert chosen(dynamic) == sorted(bc.parameters(dynamic))
    assert chosen(dynamic, "levels.*.weights") == [f"network.levels.{i}.weights" for i in (0, 1)]
    shapes = {name: x.shape for name, x in bc.unconstrain(tree(), "children")[0].items()}
    assert shapes == {
        "children.0.groups": (2, 3),
        "children.0.initial": (2, 3),
        "children.0.transition": (2, 3, 3),
    }
    with pytest.raises(bc.InputError, match=r"no parameter 'gam'; choose from .*gamma"):
        chosen(model, "gam")
    with pytest.raises(bc.InputError, match="nothing to unconstrain"):
        chosen(model, [])


def test_build_refuses_other_keys_and_shapes():
    build = bc.unconstrain(bc.DeltaRule(0.1))[1]
    with pytest.raises(bc.InputError, match=r"keys \['rate'\]"):
        build({"gamma": 0.0})
    with pytest.raises(bc.InputError, match="vmap"):
        build({"rate": [0.0, 0.0]})
    np.testing.assert_allclose(jax.vmap(build)({"rate": jnp.zeros(2)}).rate, [0.5, 0.5])


@pytest.mark.parametrize("model", [Ranges(), *EDGES, tree(0.3), H.Network(tree(0.3))])
def test_the_numbers_are_finite_and_build_the_same_model(model):
    free, build = bc.unconstrain(model)
    assert all(np.isfinite(x).all() for x in free.values())
    for name, value in values(build(free)).items():
        old = values(model)[name]
        np.testing.assert_allclose(np.minimum(value, 1e6), np.minimum(old, 1e6), 1e-4, 1e-6)
        assert value.ndim < 2 or np.array_equal(value == 0, old == 0)


@pytest.mark.parametrize("scale", [1, 100, 1e30])
def test_any_finite_numbers_give_a_valid_model_and_finite_gradients(scale):
    free, build = bc.unconstrain(Ranges())
    slope = jax.jit(jax.grad(lambda x: sum(y.sum() for y in values(build(x)).values())))
    random = np.random.default_rng(0)
    for _ in range(10):
        moved = {name: scale * random.normal(size=x.shape) for name, x in free.items()}
        model = Ranges(**values(build(moved)))
        assert model.table[0, 1] == model.weights[0, 1] == model.cov[1, 1] == 0
        assert all(np.isfinite(x).all() for x in slope(moved).values())


@pytest.mark.parametrize("name", bc.parameters(Ranges()))
def test_the_log_jacobian_is_that_of_automatic_differentiation(name):
    free, build = bc.unconstrain(Ranges(), name)
    raw = np.random.default_rng(0).normal(size=free[name].shape).astype(np.float32)

    def coordinates(raw):
        """Those of the value, and those that it does not depend on."""
        value = values(build({name: raw}))[name]
        if name == "table":
            return value[0, :1], jnp.r_[jnp.logaddexp(raw[0, 0], raw[0, 2]), raw[0, 1], raw[1]]
        if name == "cov":
            return value[(0, 2, 2), (0, 0, 2)], jnp.r_[raw[0, 1:], raw[1], raw[2, 1]]
        if name == "weights":
            return value[(0, 1, 1), (0, 0, 1)], raw[0, 1:]
        return value[None], jnp.zeros(0)

    @jax.jit
    def expected(raw):
        matrix = jax.jacfwd(lambda x: jnp.concatenate(coordinates(x)))(raw).reshape(raw.size, -1)
        return jnp.linalg.slogdet(matrix)[1] + norm.logpdf(coordinates(raw)[1]).sum()

    value, slope = jax.jit(jax.value_and_grad(build.log_jacobian))({name: raw})
    np.testing.assert_allclose(value, expected(raw), atol=1e-4)
    assert np.isfinite(slope[name]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in CASES if x != "binary-column"])
def test_every_model_is_built_again(name):
    model = CASES[name].build(0.3)
    free, build = bc.unconstrain(model, "*")
    assert all(np.isfinite(x).all() for x in free.values())
    for key, value in values(build(free)).items():
        np.testing.assert_allclose(value, values(model)[key], 1e-4, 1e-6)
