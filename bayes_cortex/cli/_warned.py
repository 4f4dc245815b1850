"""Show each of a command's warnings once, and gather them for its report or its JSON."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import bayes_cortex as bc
from bayes_cortex.cli._machine import CACHE_FAULT, forget_compilations
from bayes_cortex.cli._terminal import say
from bayes_cortex.cli._wording import in_flags

_SHOWN: dict[str, str] = {}


@contextmanager
def gathering() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("always", f".*{CACHE_FAULT}")
        warnings.simplefilter("always", bc.ReadWarning)
        warnings.simplefilter("always", bc.FitWarning)
        warnings.showwarning = lambda message, *_, **__: warn(message)
        try:
            yield
        finally:
            _SHOWN.clear()


def warn(warning: Warning | str) -> None:
    text = str(warning)
    if CACHE_FAULT in text:
        forget_compilations()
    elif text not in _SHOWN:
        _SHOWN[text] = text if isinstance(warning, str) else bc.workflows.shareable(warning)
        say(f"warning: {in_flags(text)}", error=True)


def so_far() -> list[str]:
    return list(dict.fromkeys(in_flags(x) for x in _SHOWN.values() if x))
