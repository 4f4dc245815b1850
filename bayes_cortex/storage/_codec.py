"""Objects as JSON and arrays. Decoding imports no name that it reads.

A class of this package is written as its family and name, such as "column.Column", so it may move
between its family's packages. Any other class or function can only come from a template.

An object is its fields, unless its class has `_record` and `_from_record`. Then it is that record.
"""

import dataclasses
import functools
import pkgutil
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError
from bayes_cortex.storage import _foreign as foreign
from bayes_cortex.storage._migrations import migrated
from bayes_cortex.storage._old_studies import BUILDERS

_ROOT = __name__.partition(".")[0]
# The packages whose classes are saved under each family's name. These names are part of the format.
_FAMILIES = {
    "core": ("core", "engine"),
    "models": ("models.parts",),
    "updating": ("models.updating", "models.rivals", "models.adapters"),
    **{x: (f"models.{x}",) for x in ("hierarchy", "column", "sequence", "bcpnn", "filtering")},
    "tasks": ("tasks",),
    "inference": ("responses", "fitting", "analysis"),
}
_PACKAGES = {package: family for family, packages in _FAMILIES.items() for package in packages}
_SEQUENCES: dict[str, Any] = {"tuple": tuple, "list": list, "frozenset": frozenset, "set": set}


def tag(kind: type) -> str:
    root, *package = kind.__module__.split(".")
    family = _PACKAGES.get(".".join(package[:-1])) if root == _ROOT else None
    return f"{family or 'user'}.{kind.__qualname__}"


@functools.cache
def classes_of(package: str) -> list[type]:
    folder = import_module(f"{_ROOT}.{package}")
    names = (x.name for x in pkgutil.iter_modules(folder.__path__) if not x.ispkg)
    modules = (import_module(f"{folder.__name__}.{name}") for name in names)
    return [
        kind
        for module in modules
        for kind in vars(module).values()
        if isinstance(kind, type) and kind.__module__ == module.__name__
    ]


def _own_class(name: str) -> type:
    for package in _FAMILIES.get(name.partition(".")[0], ()):
        for kind in classes_of(package):
            if tag(kind) == name:
                return kind
    raise InputError(f"it holds a {name!r:.60}, which this release does not know")


def _declared(kind: type) -> list[str] | None:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields) if hasattr(kind, "_fields") else None


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    """A pytree's own children by name, and its structure."""
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs}, structure


class Encoder:
    """An object that appears twice is written once, and then by its number."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._seen: dict[int, tuple[int, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return {"float": repr(value)}
        if id(value) in self._seen:
            return {"same": self._seen[id(value)][0]}
        node = self._node(value)
        self._seen[id(value)] = len(self._seen), value
        return node

    def _stored(self, array: Any) -> str:
        if array.dtype.kind not in "biuf":
            raise InputError(f"an array of {array.dtype} cannot be saved")
        name = str(len(self.arrays))
        self.arrays[name] = np.asarray(array, array.dtype.newbyteorder("="), order="C")
        return name

    def _node(self, value: Any) -> dict[str, Any]:
        kind = type(value)
        if isinstance(value, jax.core.Tracer):
            raise InputError("arrays cannot be saved while JAX is tracing them")
        if isinstance(value, jax.Array):
            if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                data = self._stored(jax.random.key_data(value))
                return {"key": [data, str(jax.random.key_impl(value))]}
            return {"jax": self._stored(value)}
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.kind in "UO":
                return {"labels": [self(value.ravel().tolist()), value.shape, value.dtype.kind]}
            return {"numpy" if isinstance(value, np.ndarray) else "scalar": self._stored(value)}
        if kind in _SEQUENCES.values():
            return {kind.__name__: [self(item) for item in value]}
        if kind is dict:
            return {"dict": [[self(key), self(item)] for key, item in value.items()]}
        if recipe := foreign.recipe(value):
            return {"foreign": [recipe[0], self(recipe[1])]}
        names, own = _declared(kind), not tag(kind).startswith("user.")
        if names is None and not own:
            if not jax.tree_util.all_leaves([value]):
                return {"pytree": [kind.__name__, self(_children(value)[0])]}
            if not callable(value):
                raise InputError(f"{value!r:.60} cannot be saved")
            return {"function": getattr(value, "__name__", kind.__name__)}
        if hasattr(kind, "_from_record"):
            return {"object": [tag(kind), {x: self(y) for x, y in value._record().items()}]}
        fields = {x: self(getattr(value, x)) for x in (vars(value) if names is None else names)}
        return {"object": [tag(kind), fields]}


class Decoder:
    def __init__(self, arrays: dict[str, np.ndarray], version: int) -> None:
        self._arrays, self._version = arrays, version
        self._seen: list[Any] = []

    def __call__(self, node: Any, like: Any, place: str = "") -> Any:
        if node is None or isinstance(node, bool | int | str):
            return node
        ((kind, body),) = node.items()
        if kind in ("float", "whole"):  # Formats 2 to 4 wrote a threshold as "whole".
            return float(body)
        if kind == "same":
            return self._seen[body]
        self._seen.append(self._value(kind, body, like, place))
        return self._seen[-1]

    def _value(self, kind: str, body: Any, like: Any, place: str) -> Any:
        if kind in ("numpy", "scalar"):
            return self._arrays[body] if kind == "numpy" else self._arrays[body][()]
        if kind == "jax":
            with jax.enable_x64(True):
                return jnp.asarray(self._arrays[body])
        if kind == "key":
            return jax.random.wrap_key_data(jnp.asarray(self._arrays[body[0]]), impl=body[1])
        if kind == "labels":
            labels = np.fromiter(self(body[0], None), object).reshape(body[1])
            if body[2] == "U":
                limits.fits(4 * labels.size * max(map(len, labels.flat), default=0), "its text")
            return (labels.astype(str) if body[2] == "U" else labels)[()]
        if kind in _SEQUENCES:
            likes = dict(enumerate(like)) if isinstance(like, list | tuple) else {}
            return _SEQUENCES[kind](
                self(x, likes.get(i), f"{place}[{i}]") for i, x in enumerate(body)
            )
        if kind == "dict":
            entries, known = {}, like if isinstance(like, dict) else {}
            for first, second in body:
                key = self(first, None)
                entries[key] = self(second, known.get(key), f"{place}[{key!r}]")
            return entries
        if kind == "foreign":
            return foreign.build(body[0], self(body[1], None))
        if kind == "pytree":
            own, structure = _children(like)
            found = self(body[1], own, place) if type(like).__name__ == body[0] else None
            if found is None or found.keys() != own.keys():
                raise _needs_template(body[0], place)
            return structure.unflatten(found[name] for name in own)
        if kind == "function":
            if like is None:
                raise _needs_template(body, place)
            return like
        if kind != "object":
            raise ValueError(kind)
        return self._object(body[0], body[1], like, place)

    def _object(self, name: str, fields: dict[str, Any], like: Any, place: str) -> Any:
        like = _supplied(like, name)
        if self._version < 5 and name in BUILDERS:
            return BUILDERS[name](self._parts(fields, like, place))
        kind: Any = _class_of(like) if name.startswith("user.") else _own_class(name)
        if name.startswith("user.") and kind.__name__ != name.rpartition(".")[2]:
            raise _needs_template(name.rpartition(".")[2], place)
        if hasattr(kind, "_from_record"):
            return kind._from_record(**self._parts(fields, like, place))
        if _class_of(like) is kind:
            values = {x: self(y, getattr(like, x, None), f"{place}.{x}") for x, y in fields.items()}
        else:
            values = self._parts(fields, like, place)
        values = migrated(name, values, self._version)
        if set(_declared(kind) or values) != set(values):
            raise InputError(
                f"its {name} has the fields {list(values)!r:.200}, not {_declared(kind)}"
            )
        if issubclass(kind, tuple):
            return kind(**values)
        made = object.__new__(kind)
        vars(made).update(values)
        getattr(made, "_check_limits", lambda: None)()
        return made

    def _parts(self, fields: dict[str, Any], like: Any, place: str) -> dict[str, Any]:
        """A model is a template for a fit too, and so for whatever holds it."""
        if hasattr(like, "_from_record") and not isinstance(like, type):
            record = like._record()
            like = [like, *record.values(), getattr(record.get("trials"), "_task", None)]
        return {x: self(y, _inner(like, y), f"{place}.{x}") for x, y in fields.items()}


def _class_of(like: Any) -> type:
    return like if isinstance(like, type) else type(like)


def _supplied(like: Any, name: str) -> Any:
    """From a list of templates, the one of this class, if there is one."""
    parts = like if type(like) in (list, tuple) else ()
    return next((x for x in parts if _class_of(x).__name__ == name.rpartition(".")[2]), like)


def _inner(like: Any, node: Any) -> Any:
    """What stands in for a field, if the template is not of its owner's class."""
    return like if isinstance(node, dict) and "object" in node else None


def _needs_template(name: str, place: str) -> InputError:
    return InputError(
        f"it holds your own {name!r:.60}{place and ' at '}{place:.100}, and code is never saved; "
        "pass like=, the class or an object that is built the same way"
    )
