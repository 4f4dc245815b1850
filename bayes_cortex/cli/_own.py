"""Users' own tasks, models and responses, named as MODULE:NAME or FILE.py:NAME."""

import dataclasses
import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import bayes_cortex as bc
from bayes_cortex.cli._wording import SETTINGS


def own(flag: str, reference: str, kind: type) -> Any:
    """The object that is named, or an instance of the class. Other names are the library's.

    A task's class is returned as it is, since it is built with the trials.
    """
    if ":" not in reference:
        return reference
    name, start = reference.rpartition(":")[2], f"--{flag} {reference}"
    module = _module_of(start, reference.rpartition(":")[0])
    if not hasattr(module, name):
        others = [x for x, value in vars(module).items() if isinstance(value, kind)]
        hint = f"; it has {', '.join(others)}" if others else ""
        raise bc.InputError(f"{start}: {module.__name__} has no {name!r}{hint}")
    found = getattr(module, name)
    if kind is bc.Task and issubclass(found if isinstance(found, type) else type(found), kind):
        SETTINGS.update(field.name for field in dataclasses.fields(found))
        return found
    if isinstance(found, type) and issubclass(found, kind):
        if inspect.isabstract(found) or any(
            x.default is x.empty for x in inspect.signature(found).parameters.values()
        ):
            raise bc.InputError(
                f"{start}: is a class; name an instance of it, with starting values"
            )
        found = found()
    if not isinstance(found, kind):
        raise bc.InputError(
            f"{start}: must be a bc.{kind.__name__}, but is of type {type(found).__name__}"
        )
    return found


def _module_of(start: str, place: str) -> ModuleType:
    """Import it once. Whatever its own code raises keeps its traceback."""
    missing = bc.InputError(f"{start}: {place!r} was not found, here or on the path")
    is_file = place.endswith(".py")
    if not (Path(place).is_file() if is_file else all(map(str.isidentifier, place.split(".")))):
        raise missing
    folder = str(Path(place).resolve().parent if is_file else Path.cwd())
    sys.path.insert(0, folder)
    try:
        return _from_file(Path(place).resolve()) if is_file else importlib.import_module(place)
    except ModuleNotFoundError as error:
        if not is_file and f"{place}.".startswith(f"{error.name}."):
            raise missing from None
        raise
    except bc.InputError as error:
        raise ImportError(f"{place} failed while it was imported") from error
    finally:
        # It stays on the path for the module's later imports, but behind the installed packages.
        sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)


def _from_file(path: Path) -> ModuleType:
    name = path.stem
    while (known := sys.modules.get(name)) is not None:
        if getattr(known, "__file__", None) == str(path):
            return known
        name += "_"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
