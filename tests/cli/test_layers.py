"""The command line uses only what any program may."""

import ast
import re
from pathlib import Path

import pytest

from bayes_cortex import cli


def private_uses(source):
    """Imports of private modules outside `cli`, and reads of private attributes."""
    found = []
    for node in ast.walk(ast.parse(source)):
        paths = []
        if isinstance(node, ast.Import):
            paths = [x.name for x in node.names]
        elif isinstance(node, ast.ImportFrom):
            paths = [f"{node.module}.{x.name}" for x in node.names]
        elif isinstance(node, ast.Attribute):
            paths = [f".{node.attr}"]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            paths = [f".{x.value}" for x in node.args[1:2] if isinstance(x, ast.Constant)]
        found += [x for x in paths if re.search(r"\._(?!_\w+__$)", x)]
    return [x for x in found if not x.startswith("bayes_cortex.cli.")]


@pytest.mark.parametrize(
    "file", sorted(Path(cli.__file__).parent.glob("*.py")), ids=lambda x: x.name
)
def test_the_command_line_uses_nothing_private(file):
    assert private_uses(file.read_text()) == []


@pytest.mark.parametrize(
    "source",
    [
        "from bayes_cortex.data._table import Table",
        "from bayes_cortex.core import _checks",
        "import bayes_cortex.core._checks",
        "task.trials._table",
        "getattr(fit, '_study')",
    ],
)
def test_a_private_use_is_noticed(source):
    assert private_uses(source)
