"""Leave out the reaction times that are not to be fitted."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_cortex.core import _checks as checks
from bayes_cortex.data.rules._text import text_of, without_zeros
from bayes_cortex.tasks._trials import Trials


def without_times(trials: Trials | None, least: float | None, where: Mapping[str, Any]) -> Trials:
    if trials is None:
        raise checks.InputError("`min_rt=` and `rt_where=` need a table of trials")
    table = trials._table
    times = table.numbers("rt")
    kept = times > (-math.inf if least is None else least)
    for name, value in where.items():
        codes, labels = table.codes(table.spelling(name))
        words = list(map(_word, labels))
        checks.one_of(f"`rt_where=` {name}", _word(value), *words)
        kept &= codes == words.index(_word(value))
    return trials._with(rt=np.where(kept, times, np.nan))


def _word(label: Any) -> str:
    text = without_zeros(text_of(label)).casefold()
    return {"true": "1", "false": "0"}.get(text, text)
