"""Every model that the conformance suite runs. A new model adds an entry here."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import bayes_cortex as bc
from tests.models.column.worlds import crowded


class Case(NamedTuple):
    build: Callable  # (a number in (0, 1)) -> a model with that value in a parameter
    observe: Callable  # (NumPy generator, steps) -> observations
    smooth: bool = True  # Whether the outputs have a gradient in that parameter.


class RunningMean(bc.Updater):
    """A user's own model: it learns, and has a Gaussian belief."""

    noise: float = bc.parameter("positive", free=True)

    def init(self, key):
        return jnp.zeros(1), jnp.ones((1, 1))

    def step(self, state, observation):
        mean, variance = state[0][0], state[1][0, 0]
        total = variance + self.noise
        surprise = ((observation - mean) ** 2 / total + jnp.log(2 * jnp.pi * total)) / 2
        state = state[0] + variance / total * (observation - mean), state[1] * self.noise / total
        return state, bc.Output(bc.Gaussian(*state), surprise)

    def skip(self, state, observation):
        return state, bc.Output(bc.Gaussian(*state), jnp.zeros(()))

    def peek(self, state):
        return bc.Gaussian(*state)


def _world(states=3, transition=None, **more):
    random = np.random.default_rng(1)
    if transition is not None:
        transition = random.dirichlet(np.ones(states), transition)
    return bc.World(
        random.dirichlet(np.ones(states)),
        random.dirichlet(np.ones(5), states),
        transition,
        values=np.arange(states),
        **more,
    )


def _symbols(count):
    return lambda random, steps: random.integers(count, size=steps)


def _numbers(random, steps):
    return random.normal(size=steps)


def _likelihoods(random, steps):
    return bc.Evidence(
        likelihood=random.random((steps, 3)) * (random.random((steps, 3)) < [1, 1, 0.7]),
        action=random.integers(2, size=steps),
    )


def _moves(random, steps):
    return bc.Evidence(random.integers(5, size=steps), action=random.integers(2, size=steps))


def _tree(noise):
    return bc.tasks.hierarchical_world(2, groups=2, members=2, noise=noise)


def _column():
    with jax.ensure_compile_time_eval():
        return crowded()


def _similarity(value):
    with jax.ensure_compile_time_eval():
        model = bc.column.Similarity(crowded(), 1 - np.eye(4)[::-1], 0.5, chances=2)
    return eqx.tree_at(lambda m: m.column, model, model.column.replace(location=2 + value))


def _touches(random, steps):
    return bc.column.Touches(random.integers(4, size=steps), random.integers(-1, 2, (steps, 2)))


RULE = bc.sequence.Segments(slots=2, synapses=3, new=3, activation=2, matching=2, initial=0.5)


def _memory(value):
    region = bc.sequence.Region(cells=2, segments=RULE, pooler=bc.sequence.SpatialPooler(12, 0.25))
    return bc.sequence.SequenceMemory(bc.sequence.Patterns(4), region, bias=bc.sequence.Bias(value))


def _dense_memory(value):
    rule = dataclasses.replace(RULE, initial=0.11 + value)
    region = bc.sequence.Region(cells=2, segments=rule, paired=True)
    return bc.sequence.SequenceMemory(bc.sequence.Categories(3, 6, 3), region, temperature=0.5)


def _cloned(value):
    return bc.sequence.Cloned(value * jnp.eye(4)[::-1] + (1 - value) / 4, 2)


@functools.cache
def _trained(precision):
    bottom = bc.sequence.Region(cells=2, segments=RULE, feedback=RULE, form="published")
    regions = [bottom, *_memory(0.3).regions]
    model = bc.sequence.SequenceMemory(
        bc.sequence.Categories(3, 12, 3), regions, bias=bc.sequence.Bias()
    )
    return bc.sequence.Relaxed(model, bc.run(model, np.arange(30) % 3).state)


def _relaxed_memory(value):
    with jax.core.eval_context():
        model = _trained(jnp.zeros(()).dtype)
    return eqx.tree_at(lambda m: m.bias.active, model, jnp.asarray(value, float))


def _coding(rate):
    region = bc.sequence.CodingRegion(
        12, cells=2, sparsity=0.25, radius=None, synapses=2, segments=RULE, orders=1
    )
    with jax.ensure_compile_time_eval():
        model = bc.sequence.PredictiveCoding(4, region, form="published")
    return eqx.tree_at(lambda m: m.precision_rate, model, jnp.asarray(rate // 0.1 / 100, float))


def _detector():
    region = bc.sequence.Region(cells=2, segments=RULE)
    return bc.sequence.Detector(
        bc.sequence.SequenceMemory(bc.sequence.Scalars(24, 3, bins=4), region)
    )


def _drifting(rate):
    return bc.World([0.3, 0.7], [[0.9, 0.1], [0.2, 0.8]], [[1 - rate, rate], [0.1, 0.9]])


@functools.cache
def _learned_column(form, precision):
    objects = bc.tasks.objects(4, points=2, grid=(3,), features=2)
    sizes = bc.bcpnn.Sizes(
        minicolumns=30, location_cells=200, output_cells=40, active_output_cells=4
    )
    if form == "binary":
        return bc.bcpnn.BinaryColumn(objects, sizes=sizes)
    return bc.bcpnn.BayesianColumn(objects, sizes=sizes, form=form, temperature=0.5)


def _placed(value, form):
    with jax.core.eval_context():
        model = _learned_column(form, jnp.zeros(()).dtype)
    return (
        model
        if value is None
        else eqx.tree_at(lambda m: m.forgetting, model, jnp.asarray(value, float))
    )


def _placed_touches(random, steps):
    places = random.integers(3, size=(steps, 1))
    return bc.column.Touches(random.integers(2, size=steps), places, locations=places)


LEAKY = bc.filtering.Level(
    lambda x, v, p: x,
    lambda x, v, p: v - p["leak"] * x,
    states=[0],
    causes=[0],
    flow_log_precision=1,
)


def _leaky(leak):
    return bc.filtering.System(LEAKY, {"leak": leak})


CASES = {
    "bayes": Case(lambda x: bc.Bayes(_world(transition=3), x), _symbols(5)),
    "bayes-actions": Case(lambda x: bc.Bayes(_world(transition=(2, 3)), x), _likelihoods),
    "overreaction": Case(lambda x: bc.Overreaction(bc.tasks.coin(), x, 0.1), _symbols(2)),
    "overreaction-per-step": Case(
        lambda x: bc.Overreaction(_world(), x * jnp.linspace(0.1, 1, 12)),
        lambda random, steps: bc.Evidence(log_likelihood=random.normal(size=(steps, 3))),
    ),
    "reset-soft": Case(lambda x: bc.SurpriseReset(_world(), 1 + x, 0.3), _symbols(5)),
    "reset-hard": Case(
        lambda x: bc.SurpriseReset(_world(movements=[[1, 2, 0], [0, 2, 1]]), 1 + x),
        _moves,
        smooth=False,
    ),
    "delta": Case(bc.DeltaRule, _symbols(2)),
    "counts": Case(lambda x: bc.rivals.Counts(x, 3), _symbols(3)),
    "grether": Case(
        lambda x: bc.rivals.Grether(bc.tasks.gaussian(1, -2, 2, 5), 1 - x, 1.2, 0.1), _numbers
    ),
    "reduced-bayes": Case(lambda x: bc.rivals.ReducedBayes(x, noise=0.5, low=-2, high=2), _numbers),
    "hgf": Case(lambda x: bc.rivals.HGF([x - 1, -2.0]), _symbols(2)),
    "hierarchy": Case(
        lambda x: bc.hierarchy.DynamicNetwork(_tree(noise=x), [2, 2]),
        lambda random, steps: random.integers(4, size=(steps, 2)),
    ),
    "node-tracker": Case(lambda x: bc.hierarchy.Tracker(x, 0.4, 3), _symbols(3)),
    "column": Case(lambda x: _column().replace(location=2 + x), _touches, smooth=False),
    "column-relaxed": Case(lambda x: _column().replace(location=2 + x, temperature=0.5), _touches),
    "similarity": Case(_similarity, _touches, smooth=False),
    "sequence": Case(
        _memory, lambda random, steps: np.eye(4)[random.integers(3, size=steps)], smooth=False
    ),
    "sequence-dense": Case(_dense_memory, _symbols(3)),
    "cloned": Case(_cloned, _symbols(2)),
    "cloned-online": Case(lambda x: bc.sequence.OnlineCloned(3, 2, leak=x, lag=2), _symbols(3)),
    "sequence-relaxed": Case(_relaxed_memory, _symbols(3)),
    "pc-cla": Case(
        _coding, lambda random, steps: np.eye(4)[random.integers(3, size=steps)], smooth=False
    ),
    "pc-cla-twin": Case(
        lambda x: bc.sequence.CodingTwin(_drifting(0.2), np.eye(2, 4), noise=x / 3, occlusion=0.1),
        lambda random, steps: np.eye(4)[random.integers(3, size=steps)],
    ),
    "detector": Case(
        lambda x: _detector(), lambda random, steps: random.normal(size=steps), smooth=False
    ),
    "predictor": Case(lambda x: bc.sequence.Predictor(_drifting(x)), _symbols(2)),
    "bcpnn": Case(lambda x: bc.BCPNN(x, 3, order=2), _symbols(3)),
    "bayesian-column": Case(lambda x: _placed(x, "accumulating"), _placed_touches),
    "published-column": Case(lambda x: _placed(x / 3, "published"), _placed_touches),
    "binary-column": Case(lambda x: _placed(None, "binary"), _placed_touches, smooth=False),
    "generalized-filter": Case(
        lambda x: bc.filtering.GeneralizedFilter(_leaky(x), order=2, cause_order=1, float64=False),
        lambda random, steps: random.normal(size=steps),
    ),
    "kalman": Case(
        lambda x: bc.filtering.Kalman.of(_leaky(x)), lambda random, steps: random.normal(size=steps)
    ),
    "users-own": Case(RunningMean, lambda random, steps: random.normal(size=steps)),
}

# One model of each family, for the checks that are too slow to run on all.
FAMILIES = {
    "updating": "overreaction",
    "hierarchy": "hierarchy",
    "column": "column-relaxed",
    "sequence": "sequence",
    "bcpnn": "bcpnn",
    "filtering": "generalized-filter",
}
