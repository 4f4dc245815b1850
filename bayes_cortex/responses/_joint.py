"""Two responses of each trial, fitted together."""

from collections.abc import Sequence

from numpyro.distributions import Distribution

from bayes_cortex.agent._response import Response, distributions
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Output
from bayes_cortex.core._types import Tree
from bayes_cortex.data._table import Table


class JointResponse(Response):
    """Two responses that are independent given the beliefs, such as a choice and its time.

    They must own different columns. Their parameters keep their own names.
    """

    _wrapped_first: Response
    _wrapped_second: Response

    def __init__(self, first: Response, second: Response) -> None:
        if not all(isinstance(x, Response) and len(x.parts) == 1 for x in (first, second)):
            raise InputError("a JointResponse takes two single responses")
        if first.scores_observations or second.scores_observations:
            raise InputError("the evidence cannot be fitted together with a response")
        if first.column == second.column:
            raise InputError(f"both responses read the column {first.column!r}; one may be rt")
        self._wrapped_first, self._wrapped_second = first, second

    @property
    def parts(self) -> tuple[Response, ...]:
        return self._wrapped_first, self._wrapped_second

    def distribution(self, reading: Tree, trial: Trial, previous: Tree) -> dict[str, Distribution]:
        first, second = map(distributions, self.parts, reading, (trial, trial), previous)
        return first | second

    def reading(self, output: Output) -> Tree:
        return tuple(part.reading(output) for part in self.parts)

    def init(self, trial: Trial) -> Tree:
        return tuple(part.init(trial) for part in self.parts)

    def remember(self, previous: Tree, reading: Tree, trial: Trial) -> Tree:
        triples = zip(self.parts, previous, reading, strict=True)
        return tuple(part.remember(memory, own, trial) for part, memory, own in triples)

    def columns(self, table: Table) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.columns(table))

    def for_table(self, table: Table) -> "JointResponse":
        return JointResponse(*(part.for_table(table) for part in self.parts))

    def unit(self, of_observations: float | None) -> float | None:
        main = next((x for x in self.parts if x.column == "response"), None)
        return of_observations if main is None else main.unit(of_observations)

    @property
    def is_probability(self) -> bool:
        return any(part.is_probability for part in self.parts)

    @property
    def description(self) -> str:
        return " and ".join(part.description for part in self.parts)


def joined(parts: Sequence[Response]) -> Response:
    return JointResponse(*parts) if len(parts) > 1 else parts[0]
