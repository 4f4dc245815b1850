"""Formulas such as `gamma ~ age + drug`, and the matrix that each gives on a table.

formulaic parses them and codes their terms. A formula may only name columns, so nothing in it, or
in a file, is ever evaluated.
"""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_cortex.core._checks import InputError
from bayes_cortex.data._table import Table

Formulas = str | Iterable[str] | None
_AS_LEVELS = re.compile(r"\bC\(\s*(`[^`]*`|[^()`]*?)\s*\)")


class Coding(NamedTuple):
    """How a formula reads a table, so that another table can be read the same way.

    Attributes:
        columns: For each, its levels, of which the first is the reference; or the number that is
            taken off it.
        uncentred: Products from whose columns nothing is taken, as "a:b". Centring `a` there would
            change the model, since the formula has no term `b`.
    """

    parameter: str
    right: str
    columns: tuple[tuple[str, tuple[str, ...] | float], ...]
    uncentred: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.parameter} ~ {self.right}"


def codings_of(table: Table, formulas: Formulas) -> list[Coding]:
    if not isinstance(formulas, Iterable | None) or isinstance(formulas, dict):
        raise InputError(f"formula must be like 'gamma ~ age + drug', but is {formulas!r:.60}")
    return [
        _coding(table, str(x))
        for x in ([formulas] if isinstance(formulas, str) else formulas or ())
    ]


def parameter_of(formula: str) -> str:
    left, tilde, right = (part.strip() for part in formula.partition("~"))
    if not (left and tilde and right):
        raise InputError(f"the formula {formula!r} must be like 'gamma ~ age + drug'")
    return "rt_intercept" if left == "rt" else left


def _coding(table: Table, text: str) -> Coding:
    parameter, right = parameter_of(text), text.partition("~")[2].strip()
    forced = {x.strip("`") for x in _AS_LEVELS.findall(right)}
    right, columns = _AS_LEVELS.sub(r"\1", right), []
    terms = _terms(right)
    for name in dict.fromkeys(itertools.chain(*terms)):
        cells = _cells(table, name, text)
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        ordered = isinstance(cells.dtype, pd.CategoricalDtype)
        if name in forced or ordered or np.isnan(numbers).all():
            levels = (
                cells.cat.remove_unused_categories().cat.categories
                if ordered
                else table.codes(str(cells.name))[1]
            )
            columns.append((name, tuple(map(str, levels))))
        else:
            cause = f"is text among numbers; correct it, or write C({name}) for levels"
            table.refuse(np.isnan(numbers), str(cells.name), cause)
            columns.append((name, 0.0 if np.isin(numbers, (0, 1)).all() else float(numbers.mean())))  # type: ignore[arg-type]
    centred = {name for name, reading in columns if isinstance(reading, float) and reading}
    present = {frozenset(x) for x in [(), *terms]}

    def has_margins(term: frozenset[str]) -> bool:
        return term in present and all(has_margins(term - {x}) for x in term & centred)

    uncentred = tuple(":".join(x) for x in terms if not has_margins(frozenset(x)))
    return Coding(parameter, right, tuple(columns), uncentred)


def _terms(right: str) -> list[list[str]]:
    """The columns of each term after the intercept."""
    import formulaic

    try:
        parsed = formulaic.Formula(right)
        terms = [[(x.expr, x.eval_method.value) for x in term.factors] for term in parsed]
    except Exception as error:  # Its parser has many kinds of error, Python's own among them.
        cause = str(error).partition("\n")[0]
        raise InputError(f"the formula {right!r} cannot be read: {cause:.100}") from None
    if terms[:1] != [[("1", "literal")]] or len(terms) < 2:
        raise InputError(f"the formula {right!r} must name a column, and keep its intercept")
    for name, kind in (factor for term in terms[1:] for factor in term):
        if kind != "lookup":
            raise InputError(
                f"the formula has {name!r}, but may only join columns by +, : and *; "
                "add a column that holds those values"
            )
    return [[name for name, _ in term] for term in terms[1:]]


def _cells(table: Table, name: str, formula: object) -> pd.Series:
    column = table.spelling(name)
    try:
        table.require(column)
    except InputError as error:
        raise InputError(f"{error}; it is in the formula '{formula}'") from None
    empty = table.frame[column].isna()
    table.refuse(empty, column, f"is empty, but the formula '{formula}' needs it")
    return table.frame[column]


def matrix_of(
    table: Table, coding: Coding
) -> tuple[tuple[str, ...], Float[np.ndarray, "rows terms"]]:
    """The terms' names and values, without the intercept."""
    import formulaic

    values: dict[str, Any] = {}
    for name, reading in coding.columns:
        cells = _cells(table, name, coding)
        if isinstance(reading, float):
            values[name] = table.numbers(str(cells.name))
            continue
        codes, labels = table.codes(str(cells.name))
        text = np.array(list(map(str, labels)), object)[codes.astype(int)]
        table.refuse(
            ~np.isin(text, reading), str(cells.name), f"is not one of the levels {list(reading)}"
        )
        if len(reading) < 2:
            raise InputError(
                f"{table.source}, column {name!r}: one level gives '{coding}' no contrast"
            )
        values[name] = pd.Categorical(text, reading)
    _terms(coding.right)  # A saved coding is checked again.
    centred = {
        name: values[name] - reading
        for name, reading in coding.columns
        if isinstance(reading, float)
    }
    matrix, plain = (
        formulaic.model_matrix(coding.right, pd.DataFrame(x), context={})
        for x in (values | centred, values)
    )
    terms = matrix.to_numpy(float, copy=True)
    for term, places in matrix.model_spec.term_indices.items():
        if ":".join(x.expr for x in term.factors) in coding.uncentred:
            terms[:, places] = plain.to_numpy(float)[:, places]
    return tuple(x.replace("[T.", "[") for x in matrix.columns[1:]), terms[:, 1:]


def require_apart(
    matrix: Float[np.ndarray, "rows terms"], terms: Iterable[str], start: str, remedy: str = ""
) -> None:
    """Refuse the first term that the intercept and the earlier terms explain."""
    columns = np.column_stack([np.ones(len(matrix)), matrix])
    lengths = np.linalg.norm(columns, axis=0)
    left = abs(np.diagonal(np.linalg.qr(columns / np.where(lengths > 0, lengths, 1), "r")))
    for place, term in enumerate(terms, 1):
        if place >= len(left) or left[place] < 1e-6:
            raise InputError(
                f"{start}: {term} cannot be told apart from the terms before it{remedy}"
            )
