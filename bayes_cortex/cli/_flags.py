"""Turn the text of flags into the library's arguments."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import bayes_cortex as bc
from bayes_cortex.cli._own import own
from bayes_cortex.cli._wording import ARGUMENTS, flag_of


def arguments(*groups: Mapping[str, Any], **others: Any) -> dict[str, Any]:
    """A flag that was not given is not passed."""
    flags = {x: y for group in (*groups, others) for x, y in group.items() if y is not None}
    return {
        ARGUMENTS.get(name, name): _PARSERS[name](value) if name in _PARSERS else value
        for name, value in flags.items()
    }


def _pairs(flag: str, texts: list[str], form: str) -> list[tuple[str, str]]:
    if bare := [text for text in texts if "=" not in text]:
        raise bc.InputError(f"{flag_of(flag)} is {bare[0]!r}, but must be {form}")
    return [(name.strip(), value) for name, _, value in (text.partition("=") for text in texts)]


def _mapping(flag: str, texts: list[str], form: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in _pairs(flag, texts, form):
        if found.setdefault(name, value) != value:
            kind = form.partition("=")[2].lower()
            raise bc.InputError(f"{flag_of(flag)} gives {name} two {kind}s; choose one")
    return found


def _where(texts: list[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, value in _pairs("where", texts, "COLUMN=VALUE or COLUMN!=VALUE"):
        found.setdefault(name, []).append(value)
    return found


def _numbers(flag: str, texts: list[str]) -> dict[str, float | None]:
    found: dict[str, float | None] = {}
    for name, text in _pairs(flag, texts, "NAME=NUMBER"):
        if not isinstance(number := _number_or_column(text), float):
            raise bc.InputError(f"{flag_of(flag)} is '{name}={text}', but must be NAME=NUMBER")
        found[name] = number
    return found


def _fixed(texts: list[str]) -> dict[str, float | None]:
    held = dict.fromkeys(text.partition("=")[0].strip() for text in texts)
    return held | _numbers("fix", [text for text in texts if "=" in text])


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _settings(texts: list[str]) -> dict[str, Any]:
    def value_of(text: str) -> Any:
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError):
            return text

    return {x: value_of(text) for x, text in _mapping("setting", texts, "NAME=VALUE").items()}


def _models(names: list[str]) -> dict[str, Any]:
    """Each by its label in results. Those from files of the same name are numbered."""
    found: dict[str, Any] = {}
    for place, name in enumerate(dict.fromkeys(names), 1):
        label = shown(name)
        found[f"{label} ({place})" if label in found else label] = own("model", name, bc.Updater)
    return found


def shown(name: str) -> str:
    """A name as results show it, without the way to a distant file."""
    place, colon, attribute = name.rpartition(":")
    return bc.workflows.shareable(place) + colon + attribute


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "column": lambda texts: _mapping("column", texts, "NAME=COLUMN"),
    "by": lambda texts: _mapping("by", texts, "NAME=COLUMN"),
    "rt_where": lambda texts: _mapping("rt_where", texts, "COLUMN=VALUE"),
    "where": _where,
    "set": lambda texts: _numbers("set", texts),
    "fix": _fixed,
    "setting": _settings,
    "validity": _number_or_column,
    "noise": _number_or_column,
    "devices": lambda text: int(text) if text.isdecimal() else text,
    "task": lambda name: own("task", name, bc.Task),
    "model": lambda name: own("model", name, bc.Updater),
    "models": _models,
    "response": lambda names: [own("response", x, bc.Response) for x in dict.fromkeys(names)],
}
