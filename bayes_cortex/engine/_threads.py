"""Run compiled functions side by side. They release the interpreter's lock while they work."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax

Parallel = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(most: int | None = None) -> Iterator[Parallel]:
    """Yield a parallel `map` whose threads have the caller's precision and default device.

    Work must be cut up without regard to `cores`, so that results do not depend on the machine.
    """
    x64, device = jax.enable_x64.value, jax.default_device.value
    workers = min(most or cores(), cores())

    def parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        def call(item: Any) -> Any:
            with jax.enable_x64(x64), jax.default_device(device):
                return jax.block_until_ready(function(item))

        items = list(items)
        return list(pool.map(call, items) if min(workers, len(items)) > 1 else map(function, items))

    pool = ThreadPoolExecutor(workers)
    try:
        yield parallel
    finally:
        pool.shutdown(cancel_futures=True)
