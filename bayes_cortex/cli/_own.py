"""Users' own models and responses, named as MODULE:NAME or FILE.py:NAME."""

import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import bayes_cortex as bc
from bayes_cortex.data._origin import short_name

Kind = TypeVar("Kind")


def is_own(name: str | None) -> bool:
    return ":" in (name or "")


def shown(name: str) -> str:
    """A model's or a response's name as results show it, without the way to a distant file."""
    place, colon, attribute = name.rpartition(":")
    return short_name(place) + colon + attribute


def labelled(names: list[str]) -> dict[str, str]:
    """Each model by its name in results. Those from files of the same name are numbered."""
    found: dict[str, str] = {}
    for place, name in enumerate(dict.fromkeys(names), 1):
        found[f"{shown(name)} ({place})" if shown(name) in found else shown(name)] = name
    return found


def own(flag: str, reference: str, kind: type[Kind]) -> Kind:
    """The object, or an instance if it is a class that needs no argument."""
    name, start = reference.rpartition(":")[2], f"{flag} {reference}"
    module = module_of(flag, reference)
    if not hasattr(module, name):
        others = [x for x, value in vars(module).items() if isinstance(value, kind)]
        hint = f"; it has {', '.join(others)}" if others else ""
        raise bc.InputError(f"{start}: {module.__name__} has no {name!r}{hint}")
    found = getattr(module, name)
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


def module_of(flag: str, reference: str) -> ModuleType:
    """Import it once. Whatever its own code raises keeps its traceback."""
    place = reference.rpartition(":")[0]
    missing = bc.InputError(f"{flag} {reference}: {place!r} was not found, here or on the path")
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
        sys.path += [folder] * (folder not in sys.path)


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
