"""The names, arguments and flags that a released manual shows, from `names.txt`.

A line is a name, then its arguments in order. `*` begins the keyword-only ones, and `=` marks a
default. A line that begins `bayes-cortex` has a command and its flags.
"""

import inspect
from operator import attrgetter
from pathlib import Path

import typer

import bayes_cortex as bc
from bayes_cortex.cli._app import app

LINES = [x.split() for x in Path(__file__).with_name("names.txt").read_text().splitlines()]


def broken(name, promised):
    """What a caller could rely on, and no longer can."""
    owner, _, last = name.rpartition(".")
    holder = attrgetter(owner)(bc) if owner else bc
    if last in getattr(holder, "__dataclass_fields__", ()):
        return []
    if not hasattr(holder, last):
        return [name]
    if not promised:
        return []
    offered = inspect.signature(getattr(holder, last)).parameters
    keywords = promised.index("*") if "*" in promised else len(promised)
    in_order = [x.name for x in offered.values() if x.kind is not x.KEYWORD_ONLY]
    required = {
        x.name
        for x in offered.values()
        if x.default is x.empty and x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)
    }
    names = [x.rstrip("=") for x in promised]
    faults = [x for x in names if x not in (*offered, "*")] + sorted(required - set(promised))
    faults += ["order"] * (in_order[:keywords] != names[:keywords])
    return [f"{name}: {fault}" for fault in faults]


def test_every_released_name_and_argument_is_offered():
    names = [line for line in LINES if line[0] != "bayes-cortex"]
    assert len(names) > 500
    assert [fault for name, *promised in names for fault in broken(name, promised)] == []


def test_the_check_notices_what_would_break_a_caller():
    assert broken("walk", []) == ["walk"]
    assert broken("save", ["value", "path"]) == ["save: order"]
    assert broken("save", ["path", "value="]) == ["save: value"]
    assert broken("load", ["path", "*", "template="]) == ["load: template"]


def test_every_released_flag_is_offered():
    commands = typer.main.get_command(app).commands
    promised = {line[1]: set(line[2:]) for line in LINES if line[0] == "bayes-cortex"}
    assert promised.keys() >= {"fit", "compare", "run", "demo", "devices"}
    for name, flags in promised.items():
        assert flags <= {flag for option in commands[name].params for flag in option.opts}
