"""What the command line finds on this machine, and keeps there."""

import functools
import glob
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from bayes_cortex.cli._terminal import say


def keep_compilations() -> None:
    """Use BAYES_CORTEX_CACHE, unless it is empty, or else a folder in the user's cache."""
    with suppress(OSError, RuntimeError):
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayes-cortex"
        folder = os.environ.get("BAYES_CORTEX_CACHE", str(usual))
        if folder and not jax.config.values["jax_compilation_cache_dir"]:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # A cache that cannot be written, on a full disk say, costs only time.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    with suppress(ImportError, AttributeError):
        _replace_damaged_entries()


@functools.cache
def _replace_damaged_entries() -> None:
    """JAX never overwrites an entry, and has no public way to name one that it cannot read."""
    from jax._src import compilation_cache

    read = compilation_cache.get_executable_and_time

    def read_or_remove(key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(key, *arguments, **options)
        except Exception:
            folder = Path(jax.config.values["jax_compilation_cache_dir"])
            for entry in folder.glob(f"{glob.escape(key)}*"):
                with suppress(OSError):
                    entry.unlink()
            return None, None

    vars(compilation_cache)["get_executable_and_time"] = read_or_remove


def print_devices() -> None:
    say(f"jax {jax.__version__}, on {jax.default_backend()}")
    for device in jax.devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        say(f"  {device}: {device.device_kind}" + (f", {memory / 1e9:.1f} GB" if memory else ""))
    if jax.default_backend() == "cpu":
        say("No accelerator was found. For one, install bayes-cortex[cuda] or bayes-cortex[tpu].")
