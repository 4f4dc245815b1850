import gc
import hashlib
import os
import threading
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", 4)
os.environ["BAYES_CORTEX_CACHE"] = ""
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # In a subprocess it would overrule ours.
# Tests spend their time tracing and compiling small programs. Those need no optimising, no source
# locations and no splitting over threads, and tracing makes many objects but few cycles.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_compilation_cache", False)  # It hashes each program, folder or not.
FLAGS = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__[:2] == (0, 10):  # Its older emitter compiles three times as fast.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(FLAGS).strip()
gc.set_threshold(200_000, 20, 100)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# Compiled programs. The small ones are single operations, which recur and take little room.
SMALL, LARGE = {}, {}
# Linux allows a process 65,530 mappings. This many come with about a gigabyte of programs.
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 10_000


def _share_compilers_work():
    """Compile equal programs once, and reuse an MLIR context, which takes 5 ms to make.

    JAX's own cache of equal programs is on disk, and costs as much to fill as it would save.
    `compilations` still sees every request to compile.
    """
    from jax._src import compiler
    from jax._src.interpreters import mlir

    compile_anew, new_context = compiler.backend_compile_and_load, mlir.make_ir_context

    def context():
        if threading.current_thread() is not threading.main_thread():
            return new_context()
        if "context" not in LARGE:  # It keeps every constant that it has seen.
            LARGE["context"] = new_context()
        return LARGE["context"]

    def compile_once(backend, module, devices, options, callbacks):
        if callbacks:
            return compile_anew(backend, module, devices, options, callbacks)
        text = module.operation.get_asm().encode()
        key = hashlib.sha256(text).digest(), backend, devices, options.SerializeAsString()
        programs = SMALL if len(text) < 5000 else LARGE
        if key not in programs:
            programs[key] = compile_anew(backend, module, devices, options, callbacks)
        return programs[key]

    compiler.backend_compile_and_load, mlir.make_ir_context = compile_once, context


if jax.__version_info__[:2] == (0, 10):  # Those names are private. Other versions only take longer.
    _share_compilers_work()


@pytest.fixture(autouse=True, scope="module")
def free_programs():
    """Tests share programs, until these would fill the memory or the table of mapped pages."""

    def free():
        if not MAPPINGS.exists() or MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
            LARGE.clear()
            jax.clear_caches()

    yield free
    free()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles. It affects new programs only."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
