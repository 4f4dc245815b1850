"""Lists of things by name. Reading one imports nothing, so that `--help` is instant."""

from collections.abc import Iterator, Mapping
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
