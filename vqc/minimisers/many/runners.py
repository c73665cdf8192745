"""Running a method's passes over a batch: from the host a chunk at a time, or within a trace.

A pass is a JAX function of a chunk's rows. A method chains its passes through a `Runner`, and so
knows nothing of chunks, devices or memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.compiling.jit import compiled
from vqc._core.progress import Progress
from vqc._core.records import PyTree, rows_of, select
from vqc.minimisers.many.chunks import (
    Footprint,
    OfRows,
    RowView,
    chunk_and_block,
    in_one_chunk,
    over_chunks,
)

T = TypeVar("T")


class Job(Protocol):
    """What all the problems of a batch have in common, as a pytree."""

    @property
    def footprint(self) -> Footprint: ...


@dataclass(frozen=True)
class Runner:
    """The control flow of a method. Each array in `rows` has a row for each problem."""

    count: int  # of the whole batch, so that a pass over part of it uses the same program

    def map(self, function: OfRows, job: Job, rows: PyTree) -> Any:
        """Return `function(blocks, job, rows)`, which has a result for each row."""
        raise NotImplementedError

    def update(
        self, wanted: Any, function: Callable[["Runner", Any, T], T], rows: PyTree, old: T
    ) -> T:
        """Replace the wanted rows of `old` by `function(runner, those rows, their old)`."""
        raise NotImplementedError

    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
        """Take steps while `going` holds."""
        raise NotImplementedError

    def select(self, condition: Any, if_true: T, if_false: T) -> T:
        raise NotImplementedError

    def stack(self, function: Callable[[Any], Any], count: int) -> Any:
        """Stack `function(k)` for each k below `count`."""
        raise NotImplementedError


def run_batch(
    method: Callable[[Runner, Any, Any], T],
    shared: PyTree,
    rows: PyTree,
    traced: bool,
    progress: Progress | None = None,
) -> T:
    """Return `method(runner, shared, rows)`. Its arrays are NumPy's, unless it is `traced`."""
    if not traced:
        return method(_OnHost(len(jax.tree.leaves(rows)[0]), progress), shared, rows)
    return _in_trace(method, shared, jax.tree.map(lambda x: jnp.asarray(x[:], x.dtype), rows))


@compiled
def _in_trace(method: Callable[[Runner, Any, Any], T], shared: PyTree, rows: PyTree) -> T:
    return method(_InTrace(len(jax.tree.leaves(rows)[0])), shared, rows)


def where_rows(chosen: Any, if_true: T, if_false: PyTree) -> T:
    """Choose between two trees, row by row."""

    def one(a: Any, b: Any) -> Any:
        return jnp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(one, if_true, if_false)


@dataclass(frozen=True)
class _OnHost(Runner):
    progress: Progress | None

    def map(self, function: OfRows, job: Job, rows: PyTree) -> Any:
        sizes = chunk_and_block(self.count, job.footprint)
        return over_chunks(function, job, rows, *sizes, self.progress)

    def update(
        self, wanted: Any, function: Callable[[Runner, Any, T], T], rows: PyTree, old: T
    ) -> T:
        if (index := np.flatnonzero(wanted)).size:
            some = jax.tree.map(lambda x: RowView.picked(x, index), rows)
            new = function(replace(self, progress=None), some, rows_of(old, index))
            for whole, part in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
                whole[index] = part  # in place, for the results of a large batch are large too
        return old

    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
        with np.errstate(all="ignore"):
            while going(carry := jax.device_get(carry)):
                carry = step(carry)
        return carry

    def select(self, condition: Any, if_true: T, if_false: T) -> T:
        return if_true if condition else if_false

    def stack(self, function: Callable[[Any], Any], count: int) -> Any:
        return np.stack([function(k) for k in np.arange(count, dtype=np.int32)])


@dataclass(frozen=True)
class _InTrace(Runner):
    wanted: Any = None  # how many of the first rows matter, if not all

    def map(self, function: OfRows, job: Job, rows: PyTree) -> Any:
        block = min(chunk_and_block(self.count, job.footprint)[1], self.count)
        return in_one_chunk(function, job, rows, block, self.wanted)

    def update(
        self, wanted: Any, function: Callable[[Runner, Any, T], T], rows: PyTree, old: T
    ) -> T:
        if self.wanted is not None:
            wanted &= jnp.arange(len(wanted)) < self.wanted
        order = jnp.argsort(~wanted)
        new = function(replace(self, wanted=wanted.sum()), *rows_of((rows, old), order))
        return where_rows(wanted, rows_of(new, jnp.argsort(order)), old)

    def loop(self, going: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
        return jax.lax.while_loop(going, step, carry)

    def select(self, condition: Any, if_true: T, if_false: T) -> T:
        return select(condition, if_true, if_false)

    def stack(self, function: Callable[[Any], Any], count: int) -> Any:
        return jax.lax.map(function, np.arange(count, dtype=np.int32))
