"""The hierarchical Gaussian filter (Mathys et al. 2011, 2014)."""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._abilities import EstimatesNumber
from bayes_cortex.core._beliefs import Categorical, Gaussian, with_mean
from bayes_cortex.core._contract import Output, Traits, Updater
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._steps import Steps
from bayes_cortex.core._types import Flag, Key, Numbers, Scalar, Tree
from bayes_cortex.core._weights import LogWeights
from bayes_cortex.models.adapters._adapter import PortableOutput
from bayes_cortex.models.adapters._spec import Scale, TaskSpec
from bayes_cortex.models.updating._evidence import as_evidence, only_symbols
from bayes_cortex.models.updating._gaussian import checked_numbers, measured

# Bounds on the two parts of a step's log variance. The exponential of their sum fits in float32.
_MOST_TONIC, _MOST_PHASIC = 50.0, 30.0


class Node(NamedTuple):
    mean: Scalar
    precision: Scalar


Nodes = tuple[Node, ...]


class HGFOutput(PortableOutput):
    """Each level's posterior, or None for a level that is not a Gaussian of this filter.

    On a task of numbers, level 1 sees the range as 0 to 1. On a bandit, each has an axis of arms.
    """

    repaired: Bool[Array, "*steps"]
    mean_1: Float[Array, "*steps"] | None = None
    precision_1: Float[Array, "*steps"] | None = None
    mean_2: Float[Array, "*steps"] | None = None
    precision_2: Float[Array, "*steps"] | None = None
    mean_3: Float[Array, "*steps"] | None = None
    precision_3: Float[Array, "*steps"] | None = None


class HGF(EstimatesNumber):
    """Random walks, each of whose steps has the log variance `volatility` + `coupling` * the next.

    With `noise`, level 1 is a number that is seen with that noise, and the belief is about it.
    Without, level 1 is an observation of 0 or 1 and level 2 its log odds, and the belief's mean is
    the chance that the next is 1. The outputs `mean_2`, `precision_2` and so on give each level.

    The classic update can fail. A level whose precision would not be positive keeps its predicted
    precision, and one that would scale the variance below it by more than exp(30), either way,
    keeps its mean. The output `repaired` is true at those steps.

    Args:
        volatility: The tonic volatility of each walk, from the lowest. Their number sets the depth,
            which is two or three levels. They become the parameters `volatility_1` (of numbers
            only), `volatility_2` and `volatility_3`.
        noise: The standard deviation of an observation, if it is a number.
        start: With `precision`, each walk's belief one step before the first observation.
        coupling: One number, or one for each walk but the top.
        update: "classic" is the papers' update, which pyhgf calls "standard". "enhanced" is the
            eHGF of TAPAS: a volatility's mean moves first, by its predicted precision. Its
            precision then gains what the classic update gives at that new mean, if that is above 0.
    """

    volatility_1: Scalar | None = parameter("real", free=True, prior=(-5.0, 4.0))
    volatility_2: Scalar = parameter("real", free=True, prior=(-3.0, 2.0))
    volatility_3: Scalar | None = parameter("real", free=True, prior=(-4.0, 2.0))
    noise: Scalar | None = parameter("positive")
    start: Float[Array, " walks"] = parameter("real")
    precision: Float[Array, " walks"] = parameter("positive")
    coupling: Float[Array, " walks-1"] | None = parameter("nonnegative", prior=(0.0, 1.0))
    update: str = eqx.field(static=True, default="classic")

    def __init__(
        self, volatility: Numbers = (-3.0, -3.0), *, noise: Numbers = None, start: Numbers = 0.0,
        precision: Numbers = 1.0, coupling: Numbers = 1.0,
        update: Literal["classic", "enhanced"] = "classic",
    ) -> None:  # fmt: skip
        checks.one_of("update", update, "classic", "enhanced")
        tonic = jnp.atleast_1d(checks.floats("volatility", volatility, 0, 1))
        walks, binary = len(tonic), noise is None
        if walks + binary not in (2, 3):
            rule = "1 or 2 for 0s and 1s, and 2 or 3 for numbers, which also need noise="
            raise checks.InputError(f"volatility has {walks} values, but needs {rule}")
        if not checks.is_traced(tonic):
            rule = f"is a log variance, and must be at most {_MOST_TONIC:g}"
            checks.require("volatility", tonic, tonic <= _MOST_TONIC, rule)

        def each(name: str, given: Numbers, count: int) -> Float[Array, " count"]:
            value = checks.floats(name, given, 0, 1)
            if value.ndim:
                checks.require_shape(name, value, (count,), "one number, or one for each walk")
            return jnp.broadcast_to(value, (count,))

        by_level = [None, *tonic, None] if binary else [*tonic, None]
        self.volatility_1, self.volatility_2, self.volatility_3 = by_level[:3]  # type: ignore[assignment]
        self.noise, self.update = None if binary else checks.floats("noise", noise, 0), update
        self.start, self.precision = (
            each("start", start, walks),
            each("precision", precision, walks),
        )
        self.coupling = each("coupling", coupling, walks - 1) if walks > 1 else None

    @property
    def symbols(self) -> int | None:
        return 2 if self.noise is None else None

    @property
    def traits(self) -> Traits:
        return Traits(reads_evidence=self.noise is not None)

    @property
    def _tonic(self) -> list[Scalar]:
        levels = self.volatility_1, self.volatility_2, self.volatility_3
        return [x for x in levels if x is not None]

    def init(self, key: Key) -> Nodes:
        return tuple(map(Node, self.start, self.precision))

    def _predict(self, nodes: Nodes) -> tuple[Nodes, list[Scalar]]:
        """Each walk after its step, and that step's share of its variance."""
        logs = self._tonic
        for below, node in enumerate(nodes[1:]):
            logs[below] += self.coupling[below] * node.mean  # type: ignore[index]
        steps = [jnp.exp(x) for x in logs]
        ahead = [Node(x.mean, 1 / (1 / x.precision + s)) for x, s in zip(nodes, steps, strict=True)]
        return tuple(ahead), [s * x.precision for x, s in zip(ahead, steps, strict=True)]

    def step(self, state: Nodes, observation: Tree) -> tuple[Nodes, Output]:
        ahead, shares = self._predict(state)
        mean, precision = ahead[0]
        if self.noise is None:
            one = jnp.asarray(as_evidence(observation).symbol, jnp.int32) == 1
            chance, other = jax.nn.sigmoid(mean), jax.nn.sigmoid(-mean)
            surprise = jax.nn.softplus(jnp.where(one, -mean, mean))
            information, pull = chance * other, jnp.where(one, other, -chance)
        else:
            value, noise = measured(observation, self.noise)
            surprise = -norm.logpdf(value, mean, jnp.sqrt(1 / precision + noise**2))
            information, pull = 1 / noise**2, (value - mean) / noise**2
        precision += information
        move = pull / precision
        nodes, repaired = [Node(mean + move, precision)], jnp.zeros((), bool)

        for below, (mean, predicted) in enumerate(ahead[1:]):
            coupling = self.coupling[below]  # type: ignore[index]
            variance, shift = 1 / precision, move
            error = _volatility_error(ahead[below].precision, variance, shift)
            pull = coupling / 2 * shares[below] * error
            if self.update == "classic":
                precision = predicted + _information(coupling, shares[below], error)
                repaired |= ~(precision > 0)
                precision = jnp.where(precision > 0, precision, predicted)
            move = pull / (precision if self.update == "classic" else predicted)
            bounded = abs(coupling * (mean + move)) <= _MOST_PHASIC
            move, repaired = jnp.where(bounded, move, 0), repaired | ~bounded
            if self.update == "enhanced":
                step = jnp.exp(self._tonic[below] + coupling * (mean + move))
                expected = 1 / (1 / state[below].precision + step)
                error = _volatility_error(expected, variance, shift)
                gain = _information(coupling, step * expected, error)
                precision = predicted + jnp.where(gain > 0, gain, 0)
            nodes.append(Node(mean + move, precision))
        return self._report(tuple(nodes), surprise, repaired)

    def skip(self, state: Nodes, observation: Tree) -> tuple[Nodes, Output]:
        zero = jnp.zeros_like(self.volatility_2)
        return self._report(self._predict(state)[0], zero, jnp.zeros((), bool))

    def peek(self, state: Nodes) -> Categorical | Gaussian:
        mean, precision = state[0]
        if self.noise is not None:
            return Gaussian(mean[None], 1 / precision[None, None])
        logs = jax.nn.log_sigmoid(jnp.stack([-mean, mean]))
        return with_mean(LogWeights(logs), jax.nn.sigmoid(mean))

    def share_of_doubt(self, state: Nodes) -> Scalar | float:
        """That of the beta distribution with this mean and this curvature in the log odds."""
        if self.noise is not None:
            return 1.0
        mean, precision = state[0]
        information = jax.nn.sigmoid(mean) * jax.nn.sigmoid(-mean)
        return information / (information + precision)

    def _report(self, nodes: Nodes, surprise: Scalar, repaired: Flag) -> tuple[Nodes, Output]:
        levels = {
            f"{name}_{level}": value
            for level, node in enumerate(nodes, 1 + (self.noise is None))
            for name, value in node._asdict().items()
        }
        return nodes, HGFOutput(self.peek(nodes), surprise, repaired, **levels)

    def prepare(self, observations: Tree, steps: Steps) -> Tree:
        if self.noise is None:
            return only_symbols("HGF", observations, steps, 2)
        return checked_numbers(observations, steps)


def _volatility_error(predicted: Scalar, variance: Scalar, move: Scalar) -> Scalar:
    """Of a level with this `predicted` precision, whose update gave this `variance` and `move`."""
    return predicted * variance + predicted * move * move - 1


def _information(coupling: Scalar, share: Scalar, error: Scalar) -> Scalar:
    """What a volatility's precision gains, where its step is `share` of the variance below."""
    return coupling**2 / 2 * share * (share + (2 * share - 1) * error)


def for_task(spec: TaskSpec) -> Updater:
    """By default it has two walks: three levels for two outcomes, and two for numbers."""
    if spec.levels is not None:
        checks.one_of("levels", spec.levels, 2, 3)

    def of_symbols(symbols: int) -> Updater:
        if symbols != 2:
            raise spec.unsuited(f"it learns the odds of two labels, and there are {symbols}")
        return HGF([-3.0] * ((spec.levels or 3) - 1))

    def of_numbers(scale: Scale) -> Updater:
        above = (spec.levels or 2) - 1
        return HGF(
            [2 * math.log(scale.noise)] + [-3.0] * above,
            noise=scale.noise,
            start=[scale.start] + [0.0] * above,
            precision=[scale.spread**-2] + [1.0] * above,
        )

    if not spec.has_numbers or (spec.has_arms and spec.scale.two_valued):
        return spec.over_symbols(of_symbols)
    return spec.over_unit_range(of_numbers)
