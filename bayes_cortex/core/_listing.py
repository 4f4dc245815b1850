"""Lists of things by name. Reading one imports nothing, so that `--help` is instant."""

import dataclasses
import inspect
from collections.abc import Collection, Iterable, Iterator, Mapping
from importlib import import_module
from typing import Any


class Listing(Mapping[str, str]):
    """Maps each name to a summary. `entries` gives each as ("module:function", summary)."""

    def __init__(self, kind: str, package: str, entries: Mapping[str, tuple[str, str]]) -> None:
        self.kind, self._package, self._entries = kind, package, entries

    def __getitem__(self, name: str) -> str:
        return self._entries[name][1]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def load(self, name: object) -> Any:
        from bayes_cortex.core._checks import one_of

        one_of(self.kind, name, *self)
        module, _, function = self._entries[str(name)][0].partition(":")
        return getattr(import_module(f"{self._package}.{module}"), function)

    def name_of(self, entry: Any) -> str | None:
        """The name of a class or function, if it is listed."""
        place = f"{entry.__module__}:{entry.__name__}"
        return next(
            (x for x, y in self._entries.items() if f"{self._package}.{y[0]}" == place), None
        )

    def options(self, name: object) -> list[str]:
        """An entry's fields, or its arguments that have a default."""
        if dataclasses.is_dataclass(entry := self.load(name)):
            return [field.name for field in dataclasses.fields(entry)]
        return [
            x.name for x in inspect.signature(entry).parameters.values() if x.default != x.empty
        ]

    def require_taken(self, given: Iterable[str], taken: Collection[str]) -> None:
        """Refuse an option that is not taken, and say which entries would take it."""
        from bayes_cortex.core._checks import InputError

        if others := [x for x in given if x not in taken]:
            if owners := [f"`{self.kind}={x!r}`" for x in self if others[0] in self.options(x)]:
                raise InputError(f"`{others[0]}=` belongs to {' or '.join(owners)}")
            raise InputError(f"`{others[0]}=` is no option of any {self.kind}")
