"""Run compiled functions side by side. They release the interpreter's lock while they work."""

import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

Parallel = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
# JAX keeps these for each thread.
_SETTINGS: Any = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.debug_nans,
    jax.debug_infs,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(most: int | None = None) -> Iterator[Parallel]:
    """Yield a parallel `map` whose threads have the caller's settings of JAX, and its limits.

    Work must be cut up without regard to `cores`, so that results do not depend on the machine.
    """
    settings = [(setting, setting.value) for setting in _SETTINGS]
    workers = 1 if jax.config.values["jax_disable_jit"] else min(most or cores(), cores())

    def parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        context = contextvars.copy_context()

        def call(item: Any) -> Any:
            with ExitStack() as stack:
                for setting, value in settings:
                    stack.enter_context(setting(value))
                return jax.block_until_ready(context.copy().run(function, item))

        items = list(items)
        return list(pool.map(call, items) if min(workers, len(items)) > 1 else map(function, items))

    pool = ThreadPoolExecutor(workers)
    try:
        yield parallel
    finally:
        pool.shutdown(cancel_futures=True)
