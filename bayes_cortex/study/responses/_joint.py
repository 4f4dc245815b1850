"""Two responses of each trial, fitted together."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Output
from bayes_cortex.core._types import Key, Tree
from bayes_cortex.study.responses._response import Response, Series


class JointResponse(Response):
    """Two responses that are independent given the beliefs, such as a choice and its time.

    They must read different columns. Their parameters keep their own names. Its readings,
    draws and means are pairs, and its responses a pair of (values, answered).
    """

    _wrapped_first: Response
    _wrapped_second: Response

    def __init__(self, first: Response, second: Response) -> None:
        if not all(isinstance(x, Response) and len(x._parts) == 1 for x in (first, second)):
            raise checks.InputError("a JointResponse takes two single responses")
        if first.column == second.column:
            raise checks.InputError(
                f"both responses read the column {first.column!r}; one may be rt"
            )
        self._wrapped_first, self._wrapped_second = first, second

    @property
    def _parts(self) -> tuple[Response, ...]:
        return self._wrapped_first, self._wrapped_second

    def reading(self, output: Output) -> Tree:
        return tuple(part.reading(output) for part in self._parts)

    def log_prob(self, readings: Tree, responses: Tree, answered: Bool[Array, " steps"]) -> Series:
        first, second = (
            jnp.where(given, part.log_prob(read, said, given), 0)
            for part, read, (said, given) in zip(self._parts, readings, responses, strict=True)
        )
        return first + second

    def sample(self, key: Key, readings: Tree) -> Tree:
        triples = zip(self._parts, jax.random.split(key), readings, strict=True)
        return tuple(part.sample(own, read) for part, own, read in triples)

    def mean(self, readings: Tree) -> Tree:
        return tuple(part.mean(read) for part, read in zip(self._parts, readings, strict=True))
