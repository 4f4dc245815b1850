"""Run compiled functions side by side. They release the interpreter's lock while they work."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax


@contextmanager
def threads(most: int) -> Iterator[Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]]:
    """Yield a parallel `map` whose threads have the caller's precision and default device."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        def call(item: Any) -> Any:
            with jax.enable_x64(x64), jax.default_device(device):
                return function(item)

        return list(pool.map(call, items))

    with ThreadPoolExecutor(min(most, os.cpu_count() or 1)) as pool:
        yield parallel
