"""A calibrated forecast, from what has followed each active cell before.

Every cell keeps leaky counts of the next class, and so does every mini-column. A cell counts only
when a segment predicted it, so whatever context the forecast has comes from the segments. The
mini-columns' counts are the prior for the cells of the even ones, and those for the cells of the
odd ones. These three forecasts, each at two rates of forgetting, and the readout of the predicted
mini-columns are mixed by Bayes' rule, with a small chance that the best one changes at each step.

On a noisy source a region that is not paired keeps finding new contexts, so its cells have few
counts. `Backoff` then mixes that forecast with plain counts of what followed the last few inputs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from bayes_cortex.core._types import Flag, Scalar
from bayes_cortex.models.parts._hashing import scramble
from bayes_cortex.models.parts._words import take

# Up to this many of the active mini-columns are read.
VOTERS = 8
MOST_COUNTS = 2**24
# The second rate forgets in one step what the first does in this many.
_FASTER = 25
_PRIOR, _CHANGE, _EXPERTS = 2.0, 0.003, 7
# The most inputs in a context of `Backoff`.
_DEPTH = 3

Counts = Float[Array, "rows 2 classes"]


class Voters(NamedTuple):
    """Some active mini-columns, each one's predicted cell, and how far that was predicted."""

    columns: Int[Array, " voters"]
    cells: Int[Array, " voters"]
    amounts: Float[Array, " voters"]

    @classmethod
    def graded(cls, columns: Array, expected: Float[Array, "columns cells"]) -> "Voters":
        rows = take(jnp.pad(expected, [(0, 1), (0, 0)]), columns[:VOTERS])
        return cls(columns[:VOTERS], rows.argmax(axis=1).astype(jnp.int32), rows.max(axis=1))


def shape_of(columns: int, cells: int, classes: int) -> tuple[int, int, int]:
    """A row for each cell and each mini-column. One more mini-column stands for silence."""
    return (columns + 1) * (cells + 1), 2, classes


class Backoff(NamedTuple):
    """Counts of what followed the last two inputs, and the last three, beside the cells' forecast.

    Each voter hashes a context to a row in the last fifth of the counts. Contexts may share a row,
    so the least count over the voters is taken.

    Attributes:
        contexts: Hashes of each voter's mini-columns at the last step, the last two, and so on.
        experts: The cells' forecast, and then each context's at both rates.
    """

    contexts: UInt32[Array, "depth voters"]
    experts: Float[Array, "experts classes"]
    weights: Float[Array, " experts"]

    @staticmethod
    def grown(shape: tuple[int, int, int]) -> tuple[int, int, int]:
        return shape[0] + shape[0] // 4, *shape[1:]

    @classmethod
    def start(cls) -> "Backoff":
        experts = 2 * _DEPTH - 1
        return cls(jnp.zeros(0), jnp.zeros(0), jnp.full(experts, 1 / experts, float))

    def _rows(self, counts: Counts) -> Int[Array, "depth-1 voters"]:
        return len(counts) - 1 - (self.contexts[1:] % (len(counts) // 5)).astype(jnp.int32)

    def forecast(
        self, counts: Counts, columns: Array, prior: Array, cells: Float[Array, " classes"]
    ) -> "Backoff":
        """Each context's prior is the forecast of the next shorter one."""
        before = jnp.ones((_DEPTH, len(columns)), jnp.uint32)
        if self.contexts.size:
            before = before.at[1:].set(self.contexts[:-1])
        moved, experts = self._replace(contexts=scramble(columns[None], before)), [cells[None]]
        for found in take(counts, moved._rows(counts)).min(axis=1):
            prior = _smoothed(found, prior, _PRIOR)
            experts.append(prior)
        return moved._replace(experts=jnp.concatenate(experts))

    def learn(
        self, counts: Counts, target: Float[Array, " classes"], leak: Scalar, on: Flag
    ) -> tuple[Counts, "Backoff"]:
        rows = self._rows(counts)
        counts = _counted(counts, rows, jnp.full(rows.shape, on, counts.dtype), target, leak)
        return counts, self._replace(weights=_reweighed(self.weights, self.experts, target, on))


class Mix(NamedTuple):
    """The standing belief, `logs`, read `amounts` of the counts in `rows`."""

    rows: Int[Array, "2 voters"]
    amounts: Float[Array, " voters"]
    experts: Float[Array, "experts classes"]
    weights: Float[Array, " experts"]
    logs: Float[Array, " classes"]
    backoff: Backoff | None = None

    @classmethod
    def start(cls, backoff: bool) -> "Mix":
        """It needs a `forecast` before any use."""
        unset, weights = jnp.zeros(0), jnp.full(_EXPERTS, 1 / _EXPERTS, float)
        return cls(unset, unset, unset, weights, unset, Backoff.start() if backoff else None)

    def rested(self) -> "Mix":
        """With no earlier input. It then needs a `forecast`."""
        return self._replace(backoff=self.backoff and self.backoff._replace(contexts=jnp.zeros(0)))

    def trusting_cells(self) -> "Mix":
        """As if the odd mini-columns' cells, at the slow rate, had long been the best."""
        best = (jnp.arange(_EXPERTS) == 4).astype(float)
        return self._replace(weights=(1 - _CHANGE) * best + _CHANGE / _EXPERTS)

    def forecast(self, counts: Counts, cells: int, voters: Voters, readout: Array) -> "Mix":
        own = voters.columns * (cells + 1)
        rows = jnp.stack([own + cells, own + voters.cells])
        (by_column, by_cell), odd = take(counts, rows), voters.columns % 2 > 0
        experts = [_smoothed(by_column.mean(axis=0), 1 / counts.shape[-1], 1.0)]
        for group in (~odd, odd):
            shares = jnp.where(group, voters.amounts, 0) / jnp.maximum(group.sum(), 1).astype(float)
            found = (shares[:, None, None] * by_cell).sum(axis=0)
            experts.append(_smoothed(found, experts[-1], _PRIOR))
        every = jnp.concatenate([*experts, jnp.exp(readout)[None]])
        probs, backoff = (self.weights[:, None] * every).sum(axis=0), self.backoff
        if backoff is not None:
            backoff = backoff.forecast(counts, voters.columns, experts[0], probs)
            probs = (backoff.weights[:, None] * backoff.experts).sum(axis=0)
        return Mix(rows, voters.amounts, every, self.weights, jnp.log(probs), backoff)

    def learn(
        self, counts: Counts, target: Float[Array, " classes"], leak: Scalar, on: Flag
    ) -> tuple[Counts, "Mix"]:
        """Count what came, where `target` is 1, and weigh the forecasts by what they gave it."""
        amounts = jnp.where(on, jnp.stack([jnp.ones_like(self.amounts), self.amounts]), 0)
        counts, backoff = _counted(counts, self.rows, amounts, target, leak), self.backoff
        if backoff is not None:
            counts, backoff = backoff.learn(counts, target, leak, on)
        weights = _reweighed(self.weights, self.experts, target, on)
        return counts, self._replace(weights=weights, backoff=backoff)


def _counted(
    counts: Counts,
    rows: Int[Array, "kinds voters"],
    amounts: Float[Array, "kinds voters"],
    target: Float[Array, " classes"],
    leak: Scalar,
) -> Counts:
    leaks, old = jnp.stack([leak, 1 - (1 - leak) ** _FASTER]), take(counts, rows)
    change = target[None, None, None] - leaks[None, None, :, None] * old
    new = old + amounts[:, :, None, None] * change
    return counts.at[rows].set(new, mode="promise_in_bounds", wrap_negative_indices=False)


def _reweighed(
    weights: Float[Array, " experts"],
    experts: Float[Array, "experts classes"],
    target: Float[Array, " classes"],
    on: Flag,
) -> Float[Array, " experts"]:
    new = weights * jnp.where(on, (experts * target[None]).sum(axis=1), 1)
    return jnp.where(on, (1 - _CHANGE) * new / new.sum() + _CHANGE / len(weights), weights)


def _smoothed(counts: Array, prior: Array | float, strength: float) -> Float[Array, "2 classes"]:
    return (counts + strength * prior) / (counts.sum(axis=1, keepdims=True) + strength)
