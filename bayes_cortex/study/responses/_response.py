"""The contract of a response."""

import abc
from collections.abc import Callable
from operator import attrgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import Checked
from bayes_cortex.core._types import Key, Scalar, Tree

Series = Float[Array, " steps"]
Readings = Float[Array, "steps ..."]
Read = str | Callable[[Any], Any]


_DRAWS_OF_A_MEAN = 200


class Response(Checked):
    """How beliefs turn into responses. A subclass defines `log_prob` and `sample`.

    Declare its parameters with `bc.parameter`; a fit frees them all. Each method sees one block,
    with time on the first axis, and runs under `jax.jit`.
    """

    @property
    def column(self) -> str:
        """The table's column that holds these responses. On a bandit, "response" is `choice`."""
        return "response"

    def reading(self, output: Output) -> Float[Array, "..."]:
        """What the response depends on in one step's output: by default, the belief's mean.

        It may use no parameter.
        """
        return mean_of(output.belief)

    @abc.abstractmethod
    def log_prob(
        self, readings: Readings, responses: Series, answered: Bool[Array, " steps"]
    ) -> Series:
        """The log density, or log probability, of each response given the earlier ones.

        Where `answered` is false the response is a stand-in, and the result is not used.
        """

    @abc.abstractmethod
    def sample(self, key: Key, readings: Readings) -> Array:
        """Draw a response for each step."""

    def mean(self, readings: Readings) -> Series:
        """The expected responses, for tables and figures: by default, the mean of 200 draws."""

        def add(total: Series, key: Key) -> tuple[Series, None]:
            return total + self.sample(key, readings), None

        keys = jax.random.split(jax.random.key(0), _DRAWS_OF_A_MEAN)
        return jax.lax.scan(add, jnp.zeros(len(readings)), keys)[0] / _DRAWS_OF_A_MEAN

    def check(self, responses: Float[np.ndarray, " rows"], shape: tuple[int, ...]) -> None:
        """Raise `bc.InputError` for responses that cannot be given. `shape` is a reading's.

        It sees the whole study, outside `jax.jit`, with NaN where there is no response.
        """

    def _suited(self, kind: str | None, responses: Float[np.ndarray, " rows"]) -> Self:
        """This response, with what it left open settled by the study."""
        return self

    def _next(self, key: Key, reading: Tree, previous: Array) -> Array:
        """One choice of a closed loop, given the one before it, or -1."""
        return self.sample(key, jax.tree.map(lambda x: x[None], reading))[0]

    @property
    def _parts(self) -> tuple["Response", ...]:
        return (self,)


def picked(read: Read, output: Output) -> Any:
    """A belief, or an array."""
    try:
        found = read(output) if callable(read) else attrgetter(read)(output)
    except (AttributeError, TypeError) as error:
        fields = ", ".join(vars(output))
        raise checks.InputError(f"read={read!r} fails on an output of {fields}: {error}") from error
    return found if isinstance(found, Categorical | Gaussian) else jnp.asarray(found, float)


def mean_of(found: Any) -> Scalar:
    mean: Array | None = found if isinstance(found, jax.Array) else found.mean
    if mean is None or mean.size != 1:
        raise checks.InputError(
            "this response reads one number, the belief's mean, and the belief has none; "
            "give the world values=, pick a number with read=, or use SoftmaxChoice(over='states')"
        )
    return mean.reshape(())
