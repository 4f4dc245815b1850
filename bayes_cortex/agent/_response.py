"""The contract of a response."""

import abc
from collections.abc import Callable, Collection, Iterator, Mapping
from operator import attrgetter
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.distributions import Distribution

from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical, Gaussian
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import Checked
from bayes_cortex.core._types import Scalar, Tree
from bayes_cortex.data._table import Rows, Table

Read = str | Callable[[Any], Any]
PROBABILITY, DENSITY = "a probability", "a density"


class Response(Checked):
    """How beliefs turn into responses. A subclass defines `distribution`.

    The likelihood, simulations and expected responses all follow from it. Declare parameters with
    `bc.parameter`; a fit frees them all. The methods from `distribution` to `remember` see one
    trial, and run under `jax.jit`. The later ones see the whole table, outside it.

    Attributes:
        covariates: Other columns of numbers that `distribution` reads from its trial.
    """

    covariates: ClassVar[tuple[str, ...]] = ()
    scores_observations: ClassVar[bool] = False

    @abc.abstractmethod
    def distribution(
        self, reading: Tree, trial: Trial, previous: Tree
    ) -> Distribution | Mapping[str, Distribution]:
        """The NumPyro distribution of this trial's response; for several columns, one for each.

        Args:
            reading: What `reading` took from the model's output.
            trial: A column's distribution may depend on the columns that come before it.
            previous: The trial before, unless `remember` keeps something else. At a block's
                start, its `has` is false.
        """

    def reading(self, output: Output) -> Tree:
        """What the response depends on. By default that is the belief's mean, or its `probs`."""
        belief = output.belief
        if belief.mean is None and isinstance(belief, Categorical):
            return belief.probs
        return mean_of(belief) if jnp.size(belief.mean) == 1 else belief.mean

    def init(self, trial: Trial) -> Tree:
        """What `previous` is at a block's first trial."""
        return trial.emptied()

    def remember(self, previous: Tree, reading: Tree, trial: Trial) -> Tree:
        """What `previous` is at the next trial."""
        return trial

    @property
    def column(self) -> str:
        """The column that holds the responses. "response" stands for all of the task's own."""
        return "response"

    @property
    def parts(self) -> tuple["Response", ...]:
        """The responses of which this one is made."""
        return (self,)

    def columns(self, table: Table) -> tuple[str, ...]:
        """The table's names for the columns that it owns, in the order in which they are given."""
        if self.column == "response":
            return table.columns.responses
        return (table.spelling(self.column),)

    def for_table(self, table: Table) -> Self:
        """This response, with whatever it left open settled by the study."""
        return self

    def recorded(self, table: Table, column: str) -> Rows:
        """A column's values, with NaN for those that are missing or cannot be scored."""
        return table.values(column)

    def comes_first(self, table: Table) -> bool:
        """Whether it precedes its row's observation, even where the task's responses follow it."""
        return False

    def check(self, responses: Rows, shape: tuple[int, ...]) -> None:
        """Raise `bc.InputError` for responses that cannot be given. `shape` is a reading's."""

    def check_subjects(self, table: Table, free: Collection[str]) -> None:
        """Refuse subjects whose likelihood has no bound while these parameters are free."""

    def doubts(self, errors: Callable[[], Float[np.ndarray, "blocks steps"]]) -> Iterator[str]:
        """Reasons to distrust a fit, where `errors()` is each response less its mean, or NaN."""
        return iter(())

    def unit(self, of_observations: float | None) -> float | None:
        """The unit of its readings, which scales declared priors. None if it is unknown."""
        return of_observations

    def measure(self, responses: Rows) -> str | None:
        """Whether its likelihood is "a density" or "a probability". With None, draws decide."""
        return None

    @property
    def is_probability(self) -> bool:
        """Whether, beside observations of 0 and 1, responses must be probabilities or choices."""
        return False

    @property
    def description(self) -> str:
        """For a report's methods."""
        return type(self).__name__


def distributions(
    response: Response, reading: Tree, trial: Trial, previous: Tree
) -> dict[str, Distribution]:
    """A distribution for each of the response's columns, by the table's name for it."""
    found = response.distribution(reading, trial, previous)
    found = found if isinstance(found, Mapping) else {response.column: found}
    for name, each in found.items():
        if not isinstance(each, Distribution) or each.shape():
            raise checks.InputError(
                f"{type(response).__name__}.distribution must give a NumPyro distribution of one "
                f"number for {name!r}, but gives {each!r:.120}"
            )
    return {trial.column(name): each for name, each in found.items()}


def picked(read: Read, output: Output) -> Any:
    """A belief, or an array."""
    try:
        found = read(output) if callable(read) else attrgetter(read)(output)
    except (AttributeError, TypeError) as error:
        fields = ", ".join(vars(output))
        raise checks.InputError(f"read={read!r} fails on an output of {fields}: {error}") from error
    return found if isinstance(found, Categorical | Gaussian) else jnp.asarray(found, float)


def mean_of(found: Any) -> Scalar:
    mean: jax.Array | None = found if isinstance(found, jax.Array) else found.mean
    if mean is None or mean.size != 1:
        raise checks.InputError(
            "this response reads one number, the belief's mean, and the belief has none; "
            "give the world values=, pick a number with read=, or use SoftmaxChoice(over='states')"
        )
    return mean.reshape(())
