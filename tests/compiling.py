"""Most tests wait for the compiler, so they turn its optimisation off.

It stays on for those marked `optimised`, which wait for arithmetic, and for the quick ones under
the paths that VQC_OPTIMISE lists.
"""

import gc
import os

import jax

_OPTIMISED = tuple(os.environ.get("VQC_OPTIMISE", "").split())


def compile_quickly():
    """Call it before JAX computes anything."""
    # The test workers already fill the cores, so code generated in parts only costs more.
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    if not _OPTIMISED and jax.__version_info__ < (0, 10):
        flags.append("--xla_cpu_use_fusion_emitters=false")  # later versions lack the option
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few cycles


def choose_optimisation(test):
    listed = test.nodeid.startswith(_OPTIMISED) and not test.get_closest_marker("slow")
    plain = not (listed or test.get_closest_marker("optimised"))
    jax.config.update("jax_disable_most_optimizations", plain)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(plain)  # for the processes that it starts
