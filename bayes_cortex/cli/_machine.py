"""What the command line finds on this machine, and keeps there."""

import os
import re
from contextlib import suppress
from pathlib import Path

import jax

from bayes_cortex.cli._terminal import say

# Room for about ten comparisons. JAX lists every entry whenever it adds one, so more would be slow.
_CACHE_BYTES = 20 * 10**6
CACHE_FAULT = "persistent compilation cache"  # In JAX's warnings about a damaged entry.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")


def _cache_folder() -> str:
    """BAYES_CORTEX_CACHE, which may be empty for none, or else a folder in the user's cache."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayes-cortex"
    return os.environ.get("BAYES_CORTEX_CACHE", str(usual))


def keep_compilations() -> None:
    """Those that were used last are kept. JAX's own variables overrule these settings."""
    with suppress(OSError, RuntimeError):
        if (folder := _cache_folder()) and not jax.config.values["jax_compilation_cache_dir"]:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
            if jax.config.values["jax_compilation_cache_max_size"] < 0:
                jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)


def forget_compilations() -> None:
    """Start afresh, since JAX never replaces a damaged entry, and does not say which it is."""
    with suppress(OSError, RuntimeError):
        if (folder := _cache_folder()) == jax.config.values["jax_compilation_cache_dir"]:
            for entry in Path(folder).iterdir():
                if _ENTRY.fullmatch(entry.name):
                    entry.unlink(missing_ok=True)


def print_devices() -> None:
    say(f"jax {jax.__version__}, on {jax.default_backend()}")
    for device in jax.devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        say(f"  {device}: {device.device_kind}" + (f", {memory / 1e9:.1f} GB" if memory else ""))
    if jax.default_backend() == "cpu":
        say("No accelerator was found. For one, install bayes-cortex[cuda] or bayes-cortex[tpu].")
