"""Sharing jobs among the processes that `jax.distributed` has joined."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vqc._core.parallel.encoding import decoded, encoded
from vqc.errors import ComputationError, InputError

T = TypeVar("T")


def shared_out(function: Callable[[Any], T], jobs: Sequence[Any]) -> Iterator[T]:
    """Share the jobs among the processes, and yield every result in order in each of them.

    So the outcome does not depend on how many there are. They must all make the same call.
    """
    count, rank = jax.process_count(), jax.process_index()
    if count == 1:
        yield from map(function, jobs)
        return
    for first in range(0, len(jobs), count):
        outcome: Any = None
        try:
            outcome = function(jobs[first + rank]) if first + rank < len(jobs) else None
        except (InputError, ComputationError) as error:
            outcome = error
        for each in from_all(outcome)[: len(jobs) - first]:
            if isinstance(each, InputError | ComputationError):
                raise each
            yield each


def shares(count: int) -> list[slice]:
    """Split `count` items evenly among the processes, leaving out any empty share."""
    size = -(-count // jax.process_count())
    return [slice(first, first + size) for first in range(0, count, size)]


def from_all(value: Any) -> list[Any]:
    """Exchange a value with the other processes, and return each one's."""
    data = np.frombuffer(encoded(value), np.uint8)
    try:
        sizes = _gathered(np.array([len(data)], np.uint64).view(np.uint8)).view(np.uint64).ravel()
        length = 1 << int(sizes.max()).bit_length()  # few sizes, so few compilations
        rows = _gathered(np.pad(data, (0, length - len(data))))
    except (RuntimeError, ValueError) as error:
        raise ComputationError(
            "Another process was lost, so nothing is written. See its log for the cause."
        ) from error
    return [decoded(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]


def _gathered(row: np.ndarray) -> np.ndarray:
    """Gather each process's row, by CPU, since processes may share a GPU or have several."""
    cpus = {each.process_index: each for each in reversed(jax.devices("cpu"))}
    mesh = Mesh(np.array([cpus[rank] for rank in sorted(cpus)]), ("processes",))
    apart, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["processes"], []))
    rows = jax.make_array_from_process_local_data(apart, row[None], (len(cpus), len(row)))
    return np.array(jax.jit(_unchanged, out_shardings=whole)(rows).addressable_data(0))


def _unchanged(rows: jax.Array) -> jax.Array:
    return rows
