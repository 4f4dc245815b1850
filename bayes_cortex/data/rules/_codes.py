"""Numbers that are codes and not measurements: for an option, or for a missed response."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_cortex.data._columns import Columns
from bayes_cortex.data.rules._numbers import is_word
from bayes_cortex.data.rules._options import Rules, argument
from bayes_cortex.data.rules._text import code, distinct, each

_NINES = [sign * (10**digits - 1) for digits in range(1, 7) for sign in (1, -1)]
_USUAL = (*_NINES, -1, -2, -7, -8, -66, -77, -88, -98, -100, -1000, 777, 888, 997, 998)
# Noise may carry a report of a probability somewhat past 0 or 1, but not this far.
_FARTHEST_REPORT = 2.5
_MOST_SYMBOLS = 12
_OR_REAL = "or `missing='none'` if it is real"


def _impossible(schema: Columns, name: str, cells: pd.Series, codes: list[str]) -> list[str]:
    """Those of `codes` that can be no value of an observation."""
    if listed := schema.labels.get(name):
        return [x for x in codes if code(x) not in map(code, listed)]
    if name in schema.labels:
        return codes if schema.chooses else []
    rest = set(map(code, distinct(cells)[1])) - {"", *map(code, codes)}
    if len(rest) == 2 and (schema.may_be_binary or name != schema.seen):
        return [x for x in codes if not (rest | {code(x)}) - {"na", "nan"} <= {"0", "1"}]
    return [x for x in codes if code(x) in ("-999", "-9999")]


def missing_codes(rules: Rules, table: pd.DataFrame, name: str) -> list[str]:
    """A code without a column is for what was done, and elsewhere only where it can be no value."""
    codes, schema = rules.codes("missing", None), rules.schema
    if name == "rt":
        codes = [x for x in codes if is_word(x) or x.startswith("-") or code(x) == "0"]
    elif codes and name in schema.observations and schema.done in table:
        codes = _impossible(schema, name, table[name], codes)
    return [*codes, *rules.codes("missing", name)]


def _settled(rules: Rules) -> bool:
    return "none" in map(code, rules.codes("missing", None))


def _kinds(values: pd.Series) -> np.ndarray:
    return np.unique(values.dropna().to_numpy(float))


def _error(
    rules: Rules, values: pd.Series, value: float, cause: str, symbols: bool = False
) -> Exception:
    row = (values == value).idxmax()
    return rules.error(
        f"the value is {value:g}, {cause}", row, str(values.name), "symbols" if symbols else None
    )


def _two_options(rules: Rules, values: pd.Series, kinds: np.ndarray) -> None:
    """Refuse whole numbers that look like two options in another code, perhaps with gaps."""
    name, odd = str(values.name), [x for x in kinds[:5].tolist() if x not in (0, 1)]
    if not odd or not 2 <= len(kinds) <= 5 or (kinds % 1).any() or set(kinds) == {0, 100}:
        return
    if len(kinds) == 2:
        one = argument("one", {name: "CODE"} if rules.one else "CODE")
        cause = f"so which of {kinds[0]:g} and {kinds[1]:g} means 1? pass {one}, "
        cause += f"or {rules.gap_argument(name, 'CODE')} if one marks a gap"
        raise _error(rules, values, odd[0], cause)
    pair = sorted(values[~values.isin(_NINES)].value_counts().index[:2])
    rest = [x for x in kinds.tolist() if x not in pair]
    if all(x in _USUAL for x in rest) or (len(rest) == 1 and abs(kinds).max() <= 3):
        listed = ", ".join(f"{x:g}" for x in kinds)
        cause = f"among {listed}; if it marks a gap, pass {rules.gap_argument(name, rest[0])}"
        if pair != [0, 1]:
            cause += ", and `one='CODE'` for the option that means 1"
        if symbols := rest[0] not in _USUAL and rules.has_usual_names:
            cause += "; for more than two symbols, pass `task='symbols'`"
        raise _error(rules, values, rest[0], cause, symbols)


def require_binary(rules: Rules, seen: pd.Series) -> None:
    kinds = _kinds(seen)
    if rules.schema.holds != "binary" or np.isin(kinds, (0, 1)).all():
        return
    _two_options(rules, seen, kinds)
    first = seen[seen.notna() & ~seen.isin((0, 1))].iloc[0]
    if not rules.has_usual_names:
        raise _error(rules, seen, first, "but this task takes 0 and 1")
    task = "gaussian" if (kinds % 1).any() or len(kinds) > _MOST_SYMBOLS else "symbols"
    what = "real numbers" if task == "gaussian" else "more symbols"
    cause = f"but this task takes 0 and 1; for {what}, pass {argument('task', task)}"
    if task == "symbols":
        cause += ", or for amounts `task='gaussian'`"
    raise _error(rules, seen, first, cause, symbols=task == "symbols")


def require_probabilities(rules: Rules, responses: pd.Series, units: Any) -> None:
    """Beside observations of 0 and 1, a response is a choice of one, or a probability.

    `responses` has not yet been divided by its `units`.
    """
    name, kinds, top = str(responses.name), _kinds(responses), rules.scale or 1.0
    if rules.scale is None:
        _two_options(rules, responses, kinds)
    outside = kinds[(kinds < 0) | (kinds > top)]
    codes = [x for x in outside.tolist() if x in _USUAL or (x == 2 and top == 1)]
    rest = kinds[~np.isin(kinds, codes)]
    if codes and len(rest) and not _settled(rules) and abs(rest).max() <= _FARTHEST_REPORT * top:
        for value in codes:
            if len(codes) == len(outside) or abs(rest - value).min() > top / 3:
                cause = "apart from the other responses; if it marks a missed one, "
                cause += f"pass {rules.gap_argument(name, value)}, {_OR_REAL}"
                raise _error(rules, responses, value, cause)
    if (far := abs(responses / units) > _FARTHEST_REPORT).any():
        cause = "which is no probability"
        if rules.scale is None:
            cause += "; if reports run to 100, pass `scale=100`, or `scale=1` to keep them"
        else:
            cause += ", even once scaled"
        value = float(responses[far].iloc[0])
        cause += f"; if it marks a missed response, pass {rules.gap_argument(name, value)}"
        raise _error(rules, responses, value, cause)


def _warn_gap(rules: Rules, cells: pd.Series, value: Any, found: pd.Series, why: str) -> None:
    shown = f"{value:g}" if isinstance(value, float) else repr(value)
    rules.warn(
        f"the {cells.name} {shown} (first in row {found.idxmax()}) {why}; if it marks a gap, "
        f"pass {rules.gap_argument(str(cells.name), value)}, {_OR_REAL}"
    )


def warn_amounts(rules: Rules, values: pd.Series) -> None:
    """Warn of a usual code for a gap that lies apart from numbers in any unit."""
    kinds = _kinds(values)
    usual = np.isin(kinds, _USUAL)
    rest = kinds[~usual]
    if len(rest) < 2 or _settled(rules):
        return
    for value in kinds[usual].tolist():
        beyond, found = max(rest[0] - value, value - rest[-1]), values == value
        apart = beyond > (0.5 if len(rest) > _MOST_SYMBOLS else 3) * (rest[-1] - rest[0])
        lone_negative = value < 0 <= kinds[1] and len(rest) > _MOST_SYMBOLS and found.sum() > 2
        choices = (
            rules.schema.may_be_binary and values.name == rules.schema.done and set(rest) == {0, 1}
        )
        if apart or lone_negative or choices:
            _warn_gap(rules, values, value, found, "lies apart from the others")
            return


def warn_labels(rules: Rules, cells: pd.Series, seen: pd.Series) -> None:
    """Warn of a label that the task lacks, a guess that is no symbol, a choice that is no arm."""
    words, schema = each(code, cells), rules.schema
    kinds = set(words.unique()) - {""}
    if listed := schema.labels[str(cells.name)]:
        odd, why = kinds - set(map(code, listed)), f"is not one of {list(listed)!s:.100}"
    elif cells.name not in schema.responses:
        return
    elif schema.holds == "symbols":
        odd, why = kinds - set(each(code, seen).unique()), "is never an observation"
    elif not schema.chooses:
        return
    else:
        odd, why = kinds - set(words[seen.notna()].unique()), "never has an outcome"
        if not odd and len(kinds) > 2:
            usual = {x for x in _USUAL if not {str(x - 1), str(x + 1)} <= kinds and x != 9}
            odd = kinds & {*map(str, usual), "timeout", "miss", "missed"}
            odd |= {"9"} & kinds if "8" not in kinds else set()
            why = "is counted as an arm"
    if odd and not _settled(rules):
        _warn_gap(rules, cells, min(odd), words == min(odd), why)
