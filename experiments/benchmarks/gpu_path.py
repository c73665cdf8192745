"""One hot path of the GPU check: its answers beside the CPU's, and its times."""

import contextlib
import gc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import vqc
from experiments.benchmarks.hot_paths import HOT_PATHS, Answer, Work
from experiments.benchmarks.lowered import shaped_for_an_accelerator
from experiments.benchmarks.timing import once, timed

# How far estimates may be from the CPU's in float64, in its standard errors: RMS, and at worst.
# Then the share that may fail to converge where the CPU's did. A search ends within 0.01 standard
# errors, and in float32 rounding can move an end of Barwell's range by a bin.
# A traced fit integrates by another rule than the host does, and each is good to 0.01.
TOLERANCES = {"float64": (0.005, 0.1, 0.0), "float32": (0.03, 2.0, 1e-4)}

Figures = dict[str, dict[str, Any]]  # for the work, and for each precision


def compared(found: Answer, expected: Answer, precision: str) -> dict[str, Any]:
    """Both the estimates and their standard errors count."""
    both = np.asarray(found.converged & expected.converged)

    def values(answer: Answer) -> np.ndarray:
        parts = (np.stack(jax.tree.leaves(x), -1) for x in (answer.estimate, answer.sd))
        return np.stack([x[both].ravel() for x in np.broadcast_arrays(*parts)])

    truth = values(expected)
    apart = np.abs(values(found) - truth) / truth[1] if both.any() else np.full((1, 1), np.nan)
    figures = {
        "rms_apart": float(np.sqrt(np.mean(apart**2, 1)).max()),
        "most_apart": float(apart.max()),
        "share_lost": float(np.mean(expected.converged & ~both)),
    }
    right = np.less_equal(list(figures.values()), TOLERANCES[precision]).all()
    return figures | {"right": bool(right)}


def bandwidth(megabytes: int) -> float:
    """The bytes that the device reads and writes in a second, in one pass over a large array."""
    values, add = jax.numpy.zeros(megabytes * 2**18, "float32"), jax.jit(lambda x: x + 1)
    return 2 * values.nbytes / timed(lambda: add(values).block_until_ready()).warm


class Trial:
    """A path in one precision, with its data on the host and on the card."""

    def __init__(self, work: Work, precision: str) -> None:
        self.work, self.precision = work._replace(data=work.data.astype(precision)), precision
        self.program = jax.jit(work.solve) if work.traceable else work.solve
        with self.in_precision():
            self.placed = jax.device_put(self.work.data)

    def in_precision(self) -> Any:
        return jax.enable_x64(self.precision == "float64")

    def on_card(self) -> Answer:
        return jax.block_until_ready(self.program(self.placed))

    def check(self, expected: Answer) -> dict[str, Any]:
        with self.in_precision():
            first, answer = once(self.work)
            answers = answer, jax.device_get(self.on_card())
        verdicts = (compared(each, expected, self.precision) for each in answers)
        worse = max(verdicts, key=lambda each: (not each["right"], each["rms_apart"]))
        return worse | {"first_call_seconds": first}

    def time(self, bytes_per_second: float) -> dict[str, Any]:
        with self.in_precision():
            host, (card, answer) = _quickest(self.work)[0], _quickest(self.on_card)
        moved = sum(np.asarray(x).nbytes for x in jax.tree.leaves((self.work.data, answer)))
        return {
            "from_host_seconds": host,
            "on_card_seconds": card,
            "rows_per_second": len(self.work.data) / card,
            "times_bandwidth_limit": card / (moved / bytes_per_second),
        }


def _quickest(job: Callable[[], Answer]) -> tuple[float, Answer]:
    """Of five runs, or of as many as take a second."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 1:
        taken, answer = once(job)
        seconds.append(taken)
    return min(seconds), answer


def figures(name: str, rehearse: bool) -> Iterator[Figures | None]:
    """Each as it is found. None marks the end of compiling, where the timings must wait a turn."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", rehearse)  # whose times mean nothing
    gc.set_threshold(1_000_000, 50, 100)  # as in a command
    warnings.simplefilter("ignore", vqc.PrecisionWarning)
    make, small = HOT_PATHS[name]
    cpu = jax.devices("cpu")[0]
    with jax.default_device(cpu):
        # One for each precision, since JAX remembers the type that it gave to a NumPy array.
        work, again = (make(*small) if rehearse else make() for _ in range(2))
        expected = work()
    yield {"work": {"rows": len(work.data), "unit": work.unit}}
    with shaped_for_an_accelerator() if rehearse else contextlib.nullcontext():
        trials = Trial(work, "float64"), Trial(again, "float32")
        for trial in trials:
            yield {trial.precision: trial.check(expected)}
        yield None
        limit = bandwidth(16 if rehearse else 512)
        yield {"work": {"bandwidth_bytes_per_second": limit}}
        for trial in trials:
            yield {trial.precision: trial.time(limit)}
    if not rehearse:
        with jax.default_device(cpu):
            yield {"work": {"cpu_seconds": _quickest(work)[0]}}
