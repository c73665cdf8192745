"""What each hot path would ask of a GPU, from its programs. No GPU is used, and nothing is timed.

The programs take the shapes that they have on an accelerator, and are lowered for CUDA. A loop's
length depends on the data, so each is then run on the CPU with a counter in every loop.

- Serial steps: the passes through all loops.
- Host waits: the programs launched, the tests of each loop whose length is not fixed, and the
  branches chosen. For each of those, XLA reads a value back from the GPU.
- Bytes moved: the arrays sent to the programs, and those that they give back.
- Operations: in products and factorisations, and one for each other value computed.
- Peak memory: the largest program's, as the CPU's compiler plans it.
"""

import contextlib
import functools
import math
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

from experiments.benchmarks.hot_paths import HOT_PATHS
from experiments.benchmarks.timing import parser
from vqc._core.arrays import is_traced, is_tracing
from vqc._core.compiling import jit
from vqc._core.parallel.devices import as_on_an_accelerator

_LOOP_BODIES = {"while": "body_jaxpr", "scan": "jaxpr"}
_ONLY_MOVING = "broadcast", "reshape", "squeeze", "transp", "slice", "dynamic", "gather", "scatter"
_CALLED = "jaxpr", "call_jaxpr", "program"


class Tally(Counter):
    _lock = threading.Lock()

    def add(self, **amounts: float) -> None:
        with self._lock:
            self.update(amounts)


@contextlib.contextmanager
def shaped_for_an_accelerator() -> Iterator[None]:
    """Make the CPU run programs with a GPU's sizes, loops and precision of products."""
    with as_on_an_accelerator(True), mock.patch("jax.default_backend", lambda: "gpu"):
        yield


@contextlib.contextmanager
def tallied() -> Iterator[Tally]:
    """Tally all that vqc runs meanwhile."""
    tally, run, programs, on_device = Tally(), jit.run, {}, {}

    def counted(jitted: Any, *operands: Any) -> Any:
        if is_traced(operands) or is_tracing():
            return run(jitted, *operands)
        key = jitted, tuple(map(jax.typeof, arrays := jax.tree.leaves(operands)))
        if key not in programs:
            programs[key] = _with_counters(jitted.trace(*operands), arrays, tally)
        result = jax.block_until_ready(programs[key](*arrays))
        jax.effects_barrier()
        moved = [x for x in (*arrays, *jax.tree.leaves(result)) if id(x) not in on_device]
        on_device.update({id(x): x for x in moved if isinstance(x, jax.Array)})
        tally.add(host_waits=1, bytes_moved=sum(getattr(x, "nbytes", 8) for x in moved))
        return result

    with shaped_for_an_accelerator(), mock.patch.object(jit, "run", counted):
        yield tally


def _with_counters(traced: Any, arrays: list[Any], tally: Tally) -> Callable[..., Any]:
    traced.lower(lowering_platforms=("cuda",))
    closed, outputs = traced.jaxpr, jax.tree.structure(traced.out_info)
    program = (
        jax.jit(lambda *given: _evaluated(closed, given, tally, "all")).lower(*arrays).compile()
    )
    plan = program.memory_analysis()
    peak = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    tally["peak_memory"] = max(tally["peak_memory"], peak)
    return lambda *given: outputs.unflatten(program(*given))


def _evaluated(closed: Any, given: Any, tally: Tally, kind: str | None) -> list[Any]:
    """Evaluate a jaxpr, and tally it as a program or as a body of that `kind`, unless None."""
    jaxpr = getattr(closed, "jaxpr", closed)
    if not jaxpr.constvars:
        jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    names = *jaxpr.constvars, *jaxpr.invars
    values = dict(zip(names, (*getattr(closed, "consts", ()), *given), strict=True))

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else values[name]

    if kind is not None:
        own = _counts(jaxpr) + Counter(
            serial_steps=kind in _LOOP_BODIES, host_waits=kind == "while"
        )
        jax.debug.callback(functools.partial(tally.add, **own))
    for step in jaxpr.eqns:
        operands, primitive = list(map(read, step.invars)), step.primitive
        if (called := _called(step)) is not None:
            results = _evaluated(called, operands, tally, None)
        else:
            body = _LOOP_BODIES.get(primitive.name)
            given = dict(step.params)
            if body is not None:
                given[body] = _counting(given[body], tally, primitive.name)
            elif primitive.name == "cond":
                given["branches"] = tuple(_counting(x, tally, "cond") for x in given["branches"])
            results = primitive.bind(*operands, **given)
            results = results if primitive.multiple_results else [results]
        values.update(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _called(step: Any) -> Any:
    """The program that this operation merely calls, if it does."""
    if step.primitive.name == "custom_linear_solve":
        solve, lengths = step.params["jaxprs"].solve, step.params["const_lengths"]
        first, shapes = lengths.matvec + lengths.vecmat, [x.aval for x in step.invars]
        return jax.make_jaxpr(
            lambda *x: jax.extend.core.jaxpr_as_fun(solve)(
                *x[first : first + lengths.solve], *x[sum(lengths) :]
            )
        )(*shapes)
    if step.primitive.name in (*_LOOP_BODIES, "reduce"):
        return None
    return next((step.params[name] for name in _CALLED if name in step.params), None)


def _counting(closed: Any, tally: Tally, kind: str) -> Any:
    return jax.make_jaxpr(lambda *x: _evaluated(closed, x, tally, kind))(*closed.in_avals)


def _counts(jaxpr: Any) -> Counter:
    """Its operations and waits, without those in the bodies of its loops and branches."""
    total = Counter()
    for step in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if (called := _called(step)) is not None:
            total += _counts(called)
        else:
            # A loop is tested once more than it passes. Lowering makes the choice of a platform.
            chooses = step.primitive.name == "cond" and not step.params.get("branches_platforms")
            waits = chooses or step.primitive.name == "while"
            total += Counter(operations=_operations(step), host_waits=waits)
    return total


def _operations(step: Any) -> int:
    name, size = step.primitive.name, sum(math.prod(x.aval.shape) for x in step.outvars)
    first = step.invars[0].aval.shape if step.invars else ()
    if name == "dot_general":
        return 2 * size * math.prod(first[i] for i in step.params["dimension_numbers"][0][0])
    if name in ("cholesky", "triangular_solve"):
        return size * first[-1] // (3 if name == "cholesky" else 1)
    if name.startswith("reduce"):
        return math.prod(first) * len(step.outvars)
    return 0 if name.startswith((*_LOOP_BODIES, "cond", *_ONLY_MOVING)) else size


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("paths", nargs="*", default=list(HOT_PATHS), help="all by default")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    for path in options.parse_args().paths:
        job = HOT_PATHS[path][0]()
        with tallied() as found:
            job()
        print(
            f"{path}: {found['serial_steps']:,} serial steps, {found['host_waits']:,} host waits, "
            f"{found['bytes_moved'] / 1e6:,.1f} MB moved, {found['operations']:.2g} operations, "
            f"{found['peak_memory'] / 1e6:,.1f} MB at the peak"
        )
