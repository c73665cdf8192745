"""Sharing jobs among the processes that `jax.distributed` has joined."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from vqc.errors import ComputationError, InputError

T = TypeVar("T")


def shared_out(function: Callable[[Any], T], jobs: Sequence[Any]) -> Iterator[T]:
    """Each process does every nth job, and all of them get every result, in the jobs' order.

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
    """An even share of so many items for each process, leaving out any that are empty."""
    size = -(-count // jax.process_count())
    return [slice(first, first + size) for first in range(0, count, size)]


def from_all(value: Any) -> list[Any]:
    """Each process's value."""
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(value), np.uint8)
    try:
        sizes = np.ravel(process_allgather(np.int32(len(data))))
        room = 1 << int(sizes.max()).bit_length()  # few sizes, so few compilations
        rows = process_allgather(np.pad(data, (0, room - len(data))))
    except (RuntimeError, ValueError) as error:
        raise ComputationError(
            "Another process was lost, so nothing is written. See its log for the cause."
        ) from error
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(rows, sizes, strict=True)]
