"""The cloned hidden Markov model (Dedieu et al. 2019; George et al. 2021)."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._steps import read
from bayes_cortex.core._types import Numbers, Seed, Tree
from bayes_cortex.engine._progress import progress
from bayes_cortex.models.adapters._forecasting import Forecasting
from bayes_cortex.models.sequence import _cloned_em as em
from bayes_cortex.models.updating._bayes import Bayes
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.models.updating._filter import FilterState
from bayes_cortex.models.updating._world import World


class Learning(NamedTuple):
    """The learned model, and the log evidence of the data before each pass of EM."""

    model: "Cloned"
    log_evidence: Float[np.ndarray, " passes"]


class Cloned(Forecasting):
    """A hidden Markov model in which each symbol is emitted by several states, its clones.

    A clone stands for a context of its symbol, as a cell does in a mini-column. State s is clone
    `s % clones` of symbol `s // clones`. Inference is exact, and `belief` is over the *next*
    symbol. With actions, observations are `Evidence(symbols, action=...)`, and the belief is
    averaged over the next action. `world` is the same knowledge as a `World`.

    Args:
        transition: [states, states] or [actions, states, states], with rows that sum to 1.
        clones: Of each symbol.
        prior: [states], for the first step. The default is uniform.

    Examples:
        >>> import bayes_cortex as bc
        >>> symbols = [0, 1, 2, 3, 1, 4] * 30
        >>> model = bc.sequence.Cloned.random(5, clones=3).learn(symbols).model
        >>> bc.run(model, [0, 1, 2, 3, 1]).belief.probs.argmax(axis=1).tolist()
        [1, 2, 3, 1, 4]
    """

    _wrapped: Bayes
    clones: int = eqx.field(static=True)

    def __init__(self, transition: Numbers, clones: int, *, prior: Numbers = None) -> None:
        transition = checks.floats("transition", transition, 2, 3)
        self.clones, states = checks.count("clones", clones), transition.shape[-1]
        if states % self.clones:
            raise checks.InputError(
                f"transition has {states} states, which is no multiple of clones, {clones}"
            )
        emission = np.repeat(np.eye(states // self.clones), self.clones, axis=0)
        prior = np.full(states, 1 / states) if prior is None else prior
        self._wrapped = Bayes(World(prior, emission, transition))

    @classmethod
    def random(cls, symbols: int, clones: int, *, actions: int = 0, seed: Seed = 0) -> "Cloned":
        """A start for `learn`. Clones that began alike would stay alike."""
        states = checks.count("symbols", symbols) * checks.count("clones", clones)
        shape = (
            (actions, states, states) if checks.count("actions", actions, 0) else (states, states)
        )
        limits.fits(8 * max(actions, 1) * states**2, "this model")
        weights = checks.as_generator(seed).random(shape)
        return cls(weights / weights.sum(axis=-1, keepdims=True), clones)

    def __repr__(self) -> str:
        return f"Cloned(symbols={self.symbols}, clones={self.clones}, actions={self.world.actions})"

    @property
    def world(self) -> World:
        return self._wrapped.world

    @property
    def symbols(self) -> int:
        return self.world.states // self.clones

    @property
    def transition(self) -> Float[Array, "*actions states states"]:
        assert self.world.transition is not None
        return self.world.transition

    def peek(self, state: FilterState) -> Categorical:
        if not self.world.actions:
            return self._wrapped._forecast(state)
        either = eqx.tree_at(lambda x: x.world.transition, self._wrapped, self.transition.mean(0))
        return either._forecast(state)  # type: ignore[no-any-return]

    def smooth(
        self, observations: Tree, *, mask: Numbers = None, observed: Numbers = None
    ) -> Categorical:
        """P(state at each step | all observations). Arguments are as in `run`."""
        return self._wrapped.smooth(observations, mask=mask, observed=observed)

    def most_probable_path(
        self, observations: Tree, *, mask: Numbers = None, observed: Numbers = None
    ) -> Int[Array, " steps"]:
        """The jointly most probable sequence of states."""
        return self._wrapped.most_probable_path(observations, mask=mask, observed=observed)

    def sample(self, key: Seed, steps: int) -> tuple[Int[Array, " steps"], Array | Evidence]:
        """Draw states, and the observations of them. Actions are drawn uniformly."""
        return self.world.sample(key, steps)

    def learn(
        self,
        observations: Tree,
        *,
        mask: Numbers = None,
        observed: Numbers = None,
        passes: int = 100,
        tolerance: float = 1e-6,
        pseudocount: float = 0.002,
        refine: int = 0,
    ) -> Learning:
        """Learn the transitions by EM, starting from this model's. It finds a local maximum.

        Args:
            observations: One sequence, or [sequences, steps].
            mask: False at padding.
            observed: False at a gap, after which a new sequence starts.
            passes: The most passes of EM.
            tolerance: EM stops when a pass gains less than this, in nats a step.
            pseudocount: Added to every expected count, so that nothing becomes impossible.
            refine: The most passes that then count the most probable path alone, until it stays
                the same. They empty the clones that are not needed.
        """
        for name, value in {"tolerance": tolerance, "pseudocount": pseudocount}.items():
            checks.require(name, value, 0 <= value < np.inf, "must be finite, and 0 or above")
        passes, refine = checks.count("passes", passes, 0), checks.count("refine", refine, 0)
        links = self._links(observations, mask, observed)
        prior, scores = self.world.prior, []
        blocks = em.to_blocks(self.transition, prior, self.clones)
        with progress("Learning the clones", passes + refine) as advance:
            for _ in range(passes):
                blocks, logs = em.expectation_pass(blocks, links, pseudocount)
                scores.append(_total(logs))
                advance(1)
                if len(scores) > 1 and abs(scores[-1] - scores[-2]) < tolerance * len(logs):
                    break
            for _ in range(refine):
                before, (blocks, best) = blocks, em.viterbi_pass(blocks, links, pseudocount)
                _total(best)
                advance(1)
                if np.array_equal(before.moves, blocks.moves):
                    break
        transition = em.from_blocks(blocks).reshape(self.transition.shape)
        return Learning(
            eqx.tree_at(lambda x: x._wrapped.world.transition, self, transition), np.array(scores)
        )

    def _visits(self) -> Float[np.ndarray, " states"]:
        """The share of a long walk that is spent in each state."""
        moves = (
            np.asarray(self.transition, float).reshape(-1, *2 * [self.world.states]).mean(axis=0)
        )
        discounted = np.eye(len(moves)) - (1 - 1e-4) * moves / moves.sum(axis=1, keepdims=True)
        visits = np.maximum(np.linalg.solve(discounted.T, np.asarray(self.world.prior, float)), 0)
        return np.asarray(visits / visits.sum())

    def _links(self, observations: Tree, mask: Numbers, observed: Numbers) -> em.Links:
        symbols = observations.symbol if isinstance(observations, Evidence) else observations
        if symbols is None:
            raise checks.InputError("learning needs symbols, but was given likelihoods")
        rank = min(max(checks.maybe_masked("observations", symbols).ndim, 1), 2)
        observations, steps = read(observations, rank, mask, observed)
        evidence = self.prepare(observations, steps)
        real, seen = (np.ones(steps.shape, bool) if x is None else np.asarray(x) for x in steps[1:])
        if not (real & seen).any():
            raise checks.InputError("there is no observation to learn from")
        sequence = np.nonzero(np.atleast_2d(real))[0]
        action = np.zeros(steps.shape, int) if evidence.action is None else evidence.action
        symbol, action, seen = (np.asarray(x)[real] for x in (evidence.symbol, action, seen))
        follows = np.append(False, (np.diff(sequence) == 0) & seen[:-1])
        sizes = self.symbols, max(self.world.actions, 1)
        return em.Links.of(symbol[seen], action[seen], follows[seen], *sizes)


def _total(logs: Float[Array, " steps"]) -> float:
    host = np.asarray(logs, float)
    if not (possible := np.isfinite(host)).all():
        raise checks.InputError(
            f"observed step {possible.argmin()} is impossible under this model, and EM cannot "
            "raise a probability from 0; start from Cloned.random"
        )
    return float(host.sum())
