"""Constructors take their continuous values from jit and grad."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayes_cortex as bc
from tests.catalogue import LEAKY

H, S, C, B, F, R = bc.hierarchy, bc.sequence, bc.column, bc.bcpnn, bc.filtering, bc.rivals
COLUMN = C.Sizes(modules=2, side=4, minicolumns=30, cells=4, output_cells=200, segments=16)
PLACED = B.Sizes(minicolumns=30, location_cells=200, output_cells=40, active_output_cells=4)
OBJECTS = C.Objects({"cup": {(0,): "a", (1,): "b"}, "can": {(0,): "b", (1,): "a"}})


def table(x):
    return [[x, 1 - x], [0.5, 0.5]]


def world(x):
    return bc.World([x, 1 - x], table(x), table(x), values=[0, x])


def tree(x):
    leaf = H.Node(table(x), initial=table(x), transition=[table(x)] * 2)
    return H.Network(
        H.Node(table(x), [leaf, H.Node([0, 1])], [[0, 0], [1, 1]]), [x, 1 - x], noise=x
    )


def segments(x):
    permanences = dict.fromkeys(["initial", "connected", "increment", "decrement", "punishment"], x)
    return S.Segments(slots=2, synapses=3, new=3, activation=2 + x, matching=1 + x, **permanences)


def pooler(x):
    settings = ["connected", "increment", "decrement", "boost", "potential", "density"]
    return S.SpatialPooler(12, 0.25, **dict.fromkeys(settings, x))


def memory(x):
    region = S.Region(cells=2, segments=segments(x), pooler=pooler(x))
    return S.SequenceMemory(S.Patterns(4), region, bias=S.Bias(x, x, x, x), leak=x)


def coding(x):
    settings = ["threshold", "connected", "on_miss", "on_false_alarm", "increment", "decrement"]
    values = dict.fromkeys([*settings, "starved", "boost"], x) | {"votes": 1 + x}
    region = S.CodingRegion(12, cells=2, sparsity=0.25, synapses=2, segments=segments(x), **values)
    return S.PredictiveCoding(4, region, form="published", precision_rate=x)


def started(model):
    return model, model.init(jax.random.key(0))


@functools.cache
def learned_memory():
    region = S.Region(cells=2, segments=segments(0.3), form="published")
    return started(S.SequenceMemory(S.Categories(3, 12, 3), region))


@functools.cache
def learned_coding():
    return started(coding(0.3))


def thresholds(x):
    counts = ["feedforward", "lateral", "feedback", "location", "least_bursting"]
    shares = dict.fromkeys(["votes", "bursting", "surprised"], x)
    return C.Thresholds(**dict.fromkeys(counts, 1 + x), recognition=9 + x, prediction=2, **shares)


@functools.cache
def column():
    return C.Column(OBJECTS, sizes=COLUMN, thresholds=thresholds(0.3))


def system(x):
    level = F.Level(LEAKY.g, LEAKY.f, states=[x], causes=[x], log_precision=x, flow_log_precision=x)
    return F.System(level, {"leak": x}, cause_mean=x, cause_log_precision=x, smoothness=x)


BUILDERS = {
    "World": world,
    "urn": bc.tasks.urn,
    "gaussian": lambda x: bc.tasks.gaussian(x, points=5),
    "hierarchical_world": lambda x: bc.tasks.hierarchical_world(2, groups=2, members=2, noise=x),
    "Bayes": lambda x: bc.Bayes(world(x), x),
    "Overreaction": lambda x: bc.Overreaction(world(x), [x, x], x),
    "SurpriseReset": lambda x: bc.SurpriseReset(world(x), x, x),
    "DeltaRule": lambda x: (bc.DeltaRule(x, x), bc.DeltaRule(x, [x, 1 - x])),
    "Counts": R.Counts,
    "Grether": lambda x: R.Grether(world(x), x, x, x),
    "HGF": lambda x: R.HGF([x, x], noise=x, start=x, precision=x, coupling=x),
    "RandomWalk": lambda x: R.RandomWalk(x, noise=x, start=x, spread=x),
    "ReducedBayes": lambda x: R.ReducedBayes(x, noise=x, low=-x, high=x),
    "RescorlaWagner": lambda x: R.RescorlaWagner(
        x, noise=x, start=x, spread=x, loss_rate=x, attention=x, largest_error=x
    ),
    "DynamicNetwork": lambda x: H.DynamicNetwork(tree(x)),
    "patterns": lambda x: H.Network(H.Node([0, 1], patterns=table(x)), sigma=x),
    "Tracker": lambda x: H.Tracker(x, x),
    "Thresholds": thresholds,
    "Column": lambda x: C.Column(OBJECTS, sizes=COLUMN, thresholds=thresholds(x), temperature=x),
    "Column.replace": lambda x: column().replace(prediction=1 + x, temperature=x),
    "Twin": lambda x: C.Twin(OBJECTS, noise=x),
    "SequenceMemory": memory,
    "temperature": lambda x: S.SequenceMemory(
        S.Categories(3, 6, 3), S.Region(cells=2, segments=segments(x), paired=True), temperature=x
    ),
    "Relaxed": lambda x: S.Relaxed(*learned_memory(), temperature=x),
    "PredictiveCoding": coding,
    "RelaxedCoding": lambda x: S.RelaxedCoding(*learned_coding(), temperature=x),
    "CodingTwin": lambda x: S.CodingTwin(world(x), np.eye(2, 4), noise=x, occlusion=x),
    "Cloned": lambda x: S.Cloned(table(x), 1, prior=[x, 1 - x]),
    "OnlineCloned": lambda x: S.OnlineCloned(3, 2, leak=x),
    "Predictor": lambda x: S.Predictor(world(x)),
    "BCPNN": lambda x: bc.BCPNN(x, noise=x),
    "Attractor": lambda x: B.Attractor(2, 3, B.Incremental(x, x)),
    "Classifier": lambda x: B.Classifier([2, 3], 2, B.Incremental(x, x)),
    "BayesianColumn": lambda x: B.BayesianColumn(
        OBJECTS,
        B.Incremental(x, x),
        sizes=PLACED,
        forgetting=x,
        threshold=x,
        support=x,
        temperature=x,
    ),
    "GeneralizedFilter": lambda x: F.GeneralizedFilter(system(x), order=2, float64=False),
    "Kalman": lambda x: F.Kalman(*[[[x]]] * 4, mean=[x], cov=[[x]], drift=[x], offset=[x]),
    "Kalman.of": lambda x: F.Kalman.of(system(x)),
    "tracker": lambda x: F.tracker(x, x, start=x),
    "GaussianReport": lambda x: bc.GaussianReport(x, x, gain=x, offset=x, df=x, stay=x),
    "SoftmaxChoice": lambda x: bc.SoftmaxChoice(x, x, stickiness=x, bias=x, bonus=x),
    "ReactionTime": lambda x: bc.ReactionTime(x, x, x),
}


def total(model):
    leaves = [x for x in jax.tree.leaves(model) if isinstance(x, float) or eqx.is_inexact_array(x)]
    return sum(jnp.where(jnp.isfinite(x), jnp.square(x), 0).sum() for x in leaves)


@pytest.fixture(scope="module", autouse=True)
def _built_outside_jit():
    learned_memory(), learned_coding(), column()


@pytest.mark.parametrize("name", BUILDERS)
def test_a_constructor_can_be_compiled_and_differentiated(name):
    assert jax.eval_shape(jax.grad(lambda x: total(BUILDERS[name](x))), 0.3).shape == ()


@pytest.mark.slow
def test_a_traced_tree_has_the_value_and_gradient_of_a_known_one(float64):
    def surprise(x):
        return bc.run(H.DynamicNetwork(tree(x), [2, 2]), [[0, 0], [1, 1], [1, 0]]).surprise.sum()

    value, slope = jax.jit(jax.value_and_grad(surprise))(0.3)
    np.testing.assert_allclose(value, surprise(0.3))
    np.testing.assert_allclose(slope, (surprise(0.3 + 1e-6) - surprise(0.3 - 1e-6)) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: H.Node(jnp.stack([x, x])),
        lambda x: H.Node([0, 1], coincidences=[[x], [x]]),
        lambda x: C.Column(OBJECTS, thresholds=C.Thresholds(prediction=x)),
    ],
)
def test_what_decides_a_shape_is_refused_by_name(build):
    with pytest.raises(bc.InputError, match="cannot be traced"):
        jax.eval_shape(build, 1)
