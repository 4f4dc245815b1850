"""Inference on one input at a time (George 2008, Appendices A.1 and B, and section 3.4).

Each function takes `inputs` with any leading axes, and NaN where an entry is missing; or
`log_likelihood`, [..., bottom nodes, coincidences], in their place. All compile themselves and can
be differentiated. Impossible evidence has log evidence minus infinity, and beliefs of all zeros.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _edges as edges
from bayes_cortex.core._beliefs import Categorical, from_edges
from bayes_cortex.core._types import Numbers
from bayes_cortex.models.hierarchy import _passes as passes
from bayes_cortex.models.hierarchy._batches import over_inputs, positive_levels
from bayes_cortex.models.hierarchy._level import Mode, normalized
from bayes_cortex.models.hierarchy._network import Network
from bayes_cortex.models.hierarchy._rows import Rows
from bayes_cortex.models.hierarchy._units import require_units

ByLevel = tuple[Float[Array, "*batch nodes rows"], ...]


class Beliefs(eqx.Module):
    """By level, each node's belief over its coincidences and groups, [..., nodes, size]."""

    coincidences: tuple[Categorical, ...]
    groups: tuple[Categorical, ...]
    log_evidence: Float[Array, "*batch"]


class Propagation(Beliefs):
    """Beliefs with every message, by level, as logarithms that are right up to a constant.

    Attributes:
        likelihoods: y of Eq. A.2, over coincidences.
        up: lambda of Eq. A.3, which each node sends to its parent.
        down: pi' of Eq. A.4, which each node receives: it leaves out the node's own message.
    """

    likelihoods: ByLevel
    up: ByLevel
    down: ByLevel


class Explanation(eqx.Module):
    """By level, each node's coincidence and group, [..., nodes], and their joint probability."""

    coincidences: tuple[Int[Array, "*batch nodes"], ...]
    groups: tuple[Int[Array, "*batch nodes"], ...]
    log_probability: Float[Array, "*batch"]


def _beliefs(logs: Sequence[Array]) -> tuple[Categorical, ...]:
    return tuple(from_edges(each) for each in logs)


def _propagate(network: Network, weights: list[Rows], bottom: Rows, mode: Mode) -> Any:
    up = passes.upward(network, weights, bottom, mode)
    down, expectations = passes.downward(network, weights, up.messages, mode)
    beliefs = passes.products(expectations, up.likelihoods), passes.products(down, up.messages)
    return beliefs, passes.conclude(network, up, mode)[1], (up.likelihoods, up.messages, down)


def propagate(
    network: Network, inputs: Numbers = None, *, log_likelihood: Numbers = None, mode: Mode = "sum"
) -> Propagation:
    """Return every belief and message, exactly, in log space (Eq. A.1 to A.8).

    Args:
        mode: "sum" gives posterior marginals. "max" gives each state's best joint probability,
            normalised, and the best of all as `log_evidence`. "pool" is chapter 2's form of "max",
            in which a group is as likely as its best member.
    """
    beliefs, evidence, messages = over_inputs(_propagate, network, inputs, log_likelihood, mode)
    likelihoods, up, down = map(tuple, jax.tree.map(edges.settled, messages))
    return Propagation(_beliefs(beliefs[0]), _beliefs(beliefs[1]), evidence, likelihoods, up, down)


def _marginals(
    network: Network, weights: list[Rows], bottom: Rows, mode: Mode, positive: Any
) -> Any:
    up = passes.upward(network, weights, bottom, mode, positive)
    return passes.posteriors(network, weights, up, positive), passes.conclude(network, up)[1]


def marginals(
    network: Network, inputs: Numbers = None, *, log_likelihood: Numbers = None
) -> Beliefs:
    """Return the beliefs of `propagate` several times faster, as probabilities, without messages.

    A probability too small for the floating type is 0 here, where `propagate` keeps its logarithm.
    """
    positive = positive_levels(network)
    beliefs, evidence = over_inputs(_marginals, network, inputs, log_likelihood, "sum", positive)
    coincidences, groups = (tuple(map(Categorical, each)) for each in beliefs)
    return Beliefs(coincidences, groups, evidence)


def _classify(
    network: Network, weights: list[Rows], bottom: Rows, mode: Mode, positive: Any
) -> Any:
    up = passes.upward(network, weights, bottom, mode, positive)
    posterior, evidence = passes.conclude(network, up, mode)
    return posterior[0], evidence


def _top(network: Network, inputs: Numbers, log_likelihood: Numbers, mode: Mode) -> Any:
    positive = positive_levels(network) if mode == "sum" else ()
    return over_inputs(_classify, network, inputs, log_likelihood, mode, positive)


def classify(
    network: Network, inputs: Numbers = None, *, log_likelihood: Numbers = None, mode: Mode = "sum"
) -> Categorical:
    """Return the belief over the top node's groups. It takes one pass up."""
    require_units(network, inputs)
    return from_edges(_top(network, inputs, log_likelihood, mode)[0])


def log_evidence(
    network: Network, inputs: Numbers = None, *, log_likelihood: Numbers = None
) -> Float[Array, "*batch"]:
    """Return log P(input). It takes one pass up."""
    evidence: Array = _top(network, inputs, log_likelihood, "sum")[1]
    return evidence


def _explain(network: Network, weights: list[Rows], bottom: Rows, mode: Mode) -> Any:
    up = passes.upward(network, weights, bottom, mode)
    return passes.explanation(network, weights, up), passes.conclude(network, up, mode)[1]


def explain(
    network: Network, inputs: Numbers = None, *, log_likelihood: Numbers = None
) -> Explanation:
    """Return the most probable explanation. It means nothing where the evidence is impossible."""
    (coincidences, groups), best = over_inputs(_explain, network, inputs, log_likelihood, "max")
    return Explanation(tuple(coincidences), tuple(groups), best)


def _ticks(
    network: Network, weights: list[Rows], bottom: Rows, mode: Mode, ticks: int, kept: Any
) -> Any:
    levels = network.levels

    def tick(old: Any, _: None) -> Any:
        old_up, old_down = old
        up, down, beliefs = [], {len(levels) - 1: old_down[-1]}, []
        for height, level in enumerate(levels):
            likelihood = level._likelihood(network._below(height, old_up)) if height else bottom
            alpha = edges.times(weights[height], level._to_states(likelihood))
            up.append(normalized(level._pool(alpha, mode)))
            expectation = level._expectation(weights[height], old_down[height], mode)
            if height:
                passes.send_down(network, height, expectation, old_up, down, mode)
            if height in kept:
                beliefs.append(normalized(edges.times(expectation, likelihood)))
        return (up, [down[height] for height in range(len(levels))]), beliefs

    rest = passes.upward(network, weights, jnp.zeros_like(bottom[..., :1]), mode).messages
    start = jax.tree.map(
        lambda leaf: jnp.repeat(leaf, bottom.shape[-1], axis=-1),
        (rest, passes.downward(network, weights, rest, mode)[0]),
    )
    return jax.lax.scan(tick, start, length=ticks)[1]


def propagate_in_time(
    network: Network,
    inputs: Numbers = None,
    *,
    log_likelihood: Numbers = None,
    mode: Mode = "sum",
    ticks: int | None = None,
    levels: Sequence[int] | None = None,
) -> dict[int, Categorical]:
    """Let all nodes pass messages at once, one level a tick (Appendix B).

    The network starts at rest, without evidence, and the input arrives at tick 0.

    Args:
        ticks: How many to run. The default, 2 x levels - 1, ends on the beliefs of `propagate`.
        levels: Which to return. The default is all.

    Returns:
        For each level, the beliefs over coincidences, [..., ticks, nodes, coincidences].
    """
    height = len(network.levels)
    ticks = 2 * height - 1 if ticks is None else checks.count("ticks", ticks)
    kept = tuple(range(height) if levels is None else sorted(set(levels)))
    for level in kept:
        network._check_place(level, 0)
    beliefs = over_inputs(_ticks, network, inputs, log_likelihood, mode, ticks, kept)
    return dict(zip(kept, _beliefs(beliefs), strict=True))
