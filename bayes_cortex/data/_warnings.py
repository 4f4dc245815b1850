"""Keep the warnings about a table with that table, so that a report can list them."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePath

import pandas as pd

# JAX's words when it cannot read or write a kept compilation, which costs only time.
CACHE_FAULT = "persistent compilation cache"
_KEY = "bayes_cortex.warnings"


def public_text(warning: Warning | str) -> str | None:
    """What results may say of a warning. One that is meant for programmers has no such text."""
    if CACHE_FAULT in str(warning) or not isinstance(warning, UserWarning | RuntimeWarning | str):
        return None
    return getattr(warning, "public", str(warning))


@contextmanager
def noted(*categories: type[Warning]) -> Iterator[list[str]]:
    """List the warnings raised within, and then pass them on. No filter hides these categories."""
    texts: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            for category in categories:
                warnings.simplefilter("always", category)
            yield texts
    finally:
        distinct = {str(x.message): x for x in caught}.values()
        texts += filter(None, (public_text(x.message) for x in distinct))
        for x in distinct:
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)


def warnings_of(frame: pd.DataFrame, source: str) -> list[str]:
    """A table that was taken out and read again has another source, and leaves these behind."""
    return list(frame.attrs.get(_KEY, {}).get(PurePath(source).name, ()))


def with_warnings(frame: pd.DataFrame, source: str, texts: Iterable[str]) -> pd.DataFrame:
    """They go with the table through pandas, but are not saved."""
    frame = frame.copy(deep=False)
    kept = {PurePath(source).name: [*warnings_of(frame, source), *texts]}
    frame.attrs = frame.attrs | {_KEY: kept}
    return frame
