"""Spell the library's arguments as flags, in its messages and in commands that are suggested."""

import ast
import re
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

# The flags whose arguments have other names.
ARGUMENTS = {
    "column": "columns",
    "fix": "fixed",
    "set": "values",
    "setting": "settings",
    "subjects": "studies",
}
_RENAMED = {"models": "model"} | {argument: flag for flag, argument in ARGUMENTS.items()}
_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# It stands among words. What touches a quotation mark or a letter is a user's own label.
_ARGUMENT = re.compile(rf"""(?<![^\s(])`(\w+)=((?:{_STRING}|[^`'"])*)`(?![^\s.,;:)])""")
# The commands add theirs.
FLAGS: set[str] = set()
# Those of a user's own task.
SETTINGS: set[str] = set()


def flag_of(name: str) -> str:
    return "--" + _RENAMED.get(name, name).replace("_", "-")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield from (f"{name}={text}" for name in value for text in _texts(value[name]))
    elif isinstance(value, list | tuple):
        yield from (text for each in value for text in _texts(each))
    elif isinstance(value, float):
        yield str(value).removesuffix(".0")
    else:
        yield "" if value is None else str(value)


def spelled(arguments: Mapping[str, Any]) -> str:
    """The flags that give these arguments, quoted for a shell. None gives no flag."""
    words = []
    for name, value in arguments.items():
        if isinstance(value, bool):
            words.append(flag_of(name if value else f"no_{name}"))
        elif value is not None:
            words += [f"{flag_of(name)} {_quoted(text)}" for text in _texts(value)]
    return " ".join(words)


def _quoted(text: str) -> str:
    """No shell expands the `!` of `!=`."""
    plain = text.replace("!=", "=")
    return text if shlex.quote(plain) == plain else shlex.quote(text)


def _rewritten(found: re.Match[str]) -> str:
    name, text = found.groups()
    if flag_of(name) not in FLAGS:
        return f"--setting {name}={text or 'VALUE'}" if name in SETTINGS else found[0]
    if re.fullmatch("[A-Z_]*", text):
        return f"{flag_of(name)} {text}".strip()
    try:
        return spelled({name: ast.literal_eval(text)}) or found[0]
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return found[0]


def in_flags(message: str) -> str:
    """Rewrite each `name=value` that stands in backticks, if the name is a flag's."""
    return _ARGUMENT.sub(_rewritten, message)
