"""Most tests wait for the compiler, so they share its programs and turn its optimisation off.

It stays on for those marked `optimised`, which wait for arithmetic, and for those under the paths
that VQC_OPTIMISE lists.
"""

import gc
import os
from pathlib import Path

import jax

from vqc.cli.cache import trim

_OPTIMISED = tuple(os.environ.get("VQC_OPTIMISE", "").split())
_CACHE, _CACHE_BYTES = Path(__file__).parents[1] / ".jax_cache", 2e9


def configure(name, value):
    """Set one of JAX's options here, and for the processes that tests start."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def share_compilations():
    """Keep programs for all workers, subprocesses and later runs.

    JAX finds each by its text, the compiler's version and options, and the processor.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        _CACHE.mkdir(mode=0o700, exist_ok=True)
        trim(_CACHE, _CACHE_BYTES)
        configure("jax_compilation_cache_dir", str(_CACHE))
    configure("jax_persistent_cache_min_compile_time_secs", 0)


def compile_quickly():
    """Call it before JAX computes anything."""
    # The test workers already fill the cores, so code generated in parts only costs more.
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    if not _OPTIMISED:  # this one pass takes a fifth of the compiler's time
        flags.append("--xla_disable_hlo_passes=while-loop-invariant-code-motion")
    if not _OPTIMISED and jax.__version_info__ < (0, 10):
        flags.append("--xla_cpu_use_fusion_emitters=false")  # later versions lack the option
    # A worker inherits these, and a flag that is repeated would change the programs' keys.
    flags += os.environ.get("XLA_FLAGS", "").split()
    os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys(flags))
    configure("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few cycles


def choose_optimisation(test):
    optimised = test.nodeid.startswith(_OPTIMISED) or test.get_closest_marker("optimised")
    configure("jax_disable_most_optimizations", not optimised)


def release_memory_maps():
    """Drop the compiled programs if need be. Each holds maps, of which Linux allows 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
