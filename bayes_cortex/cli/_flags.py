"""Parse the text of flags, and refuse those that cannot be honoured."""

from collections.abc import Iterable
from typing import Any

import bayes_cortex as bc
from bayes_cortex.cli._options import Fitting
from bayes_cortex.core import _limits as limits


def given(group: Any, but: str = "") -> dict[str, Any]:
    """The flags of a group that differ from their defaults."""
    names = (x for x in vars(group) if x != but)
    return {x: getattr(group, x) for x in names if getattr(group, x) != getattr(type(group), x)}


def spelled(*groups: Any, **others: Any) -> list[str]:
    """The words that give these groups of flags, and those of the others that have a value."""
    words = []
    for name, value in [
        *(x for group in groups for x in given(group, "file").items()),
        *others.items(),
    ]:
        flag = name.replace("_", "-")
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, bool):
                words.append(f"--{flag}" if each else f"--no-{flag}")
            elif each is not None:
                text = str(each).removesuffix(".0") if isinstance(each, float) else str(each)
                words += [f"--{flag}", text]
    return words


def pairs(flag: str, texts: list[str] | None, form: str = "NAME=COLUMN") -> dict[str, str]:
    for text in (text for text in texts or () if "=" not in text):
        raise bc.InputError(f"--{flag} is {text!r}, but must be {form}")
    found: dict[str, str] = {}
    for name, _, column in (text.partition("=") for text in texts or ()):
        if found.setdefault(name.strip(), column) != column:
            raise bc.InputError(
                f"--{flag} gives {name.strip()} two {form.partition('=')[2].lower()}s; choose one"
            )
    return found


def numbers(flag: str, texts: Iterable[str] | None) -> dict[str, float]:
    found = {}
    for text in texts or ():
        name, _, value = text.partition("=")
        if not isinstance(number := number_or_column(value), float):
            raise bc.InputError(f"--{flag} is {text!r}, but must be NAME=NUMBER")
        found[name.strip()] = number
    return found


def number_or_column(text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text


def devices(flag: str | None) -> str | int | None:
    return int(flag) if flag and flag.isdecimal() else flag


def refuse_flags(owner: str, *groups: Any) -> None:
    if flags := [flag for group in groups for flag in given(group, but="file")]:
        raise bc.InputError(f"{owner} has no --{flags[0].replace('_', '-')}")


def refuse_idle(flags: Iterable[str], reason: str) -> None:
    if idle := sorted(flags):
        raise bc.InputError(f"--{idle[0].replace('_', '-')} means nothing {reason}; drop it")


def require_sizes(*groups: Any) -> None:
    for group in groups:
        for flag in vars(group).keys() & {"points", "starts", "warmup", "draws"}:
            size = min(getattr(group, flag) or 0, 1e300)
            limits.within("count", size, f"--{flag}", "choose fewer")
            if flag == "starts":
                limits.within("starts", size, "--starts", "choose fewer")


def require_settings_apply(how: Fitting) -> None:
    flags, reason = given(how).keys(), f"with --method {how.method}"
    if how.method not in (None, "nuts", "auto"):
        refuse_idle(flags & {"warmup"}, reason)
    if how.method in ("mle", "map", "search"):
        refuse_idle(flags & {"draws"}, reason)
