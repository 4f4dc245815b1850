"""Responses by name."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_cortex.agent._response import Response
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._parameters import with_array_leaves
from bayes_cortex.data._table import Table
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.responses._joint import joined
from bayes_cortex.responses._list import RESPONSES


def named(
    given: Sequence[str | Response],
    spec: TaskSpec,
    table: Table | None = None,
    options: Mapping[str, Any] | None = None,
) -> Response:
    """A name may join two, as in "choice+rt". Each gets the options that it takes."""
    names = [y for x in given for y in ([x] if isinstance(x, Response) else str(x).split("+"))]
    if len(names) > 2:
        raise InputError("at most two responses can be fitted together")
    options = options or {}
    taken = {x: RESPONSES.options(x) for x in names if isinstance(x, str)}
    RESPONSES.require_taken(options, [x for own in taken.values() for x in own])

    def part(name: str | Response) -> Response:
        if isinstance(name, Response):
            return with_array_leaves(name)
        own = {x: options[x] for x in taken[name] if x in options}
        return RESPONSES.load(name)(spec, table, **own)  # type: ignore[no-any-return]

    return joined([*map(part, names)])
