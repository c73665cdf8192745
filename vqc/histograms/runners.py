"""Two ways to drive the passes over a batch: from the host by chunks, or within a trace."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace as with_fields
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.parallel.devices import on_cpu
from vqc._core.records import PyTree, replace, rows_of
from vqc.histograms.measure import is_light
from vqc.histograms.problem import Problem
from vqc.minimisers.many.chunks import chunk_and_block, in_one_chunk, over_chunks, release_pages


def where_rows(chosen: Any, if_true: PyTree, if_false: PyTree, xp: Any) -> PyTree:
    def one(a: Any, b: Any) -> Any:
        return xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(one, if_true, if_false)


@dataclass(frozen=True)
class Runner:
    count: int  # of the whole batch
    bins: tuple[int, ...]

    xp: ClassVar[Any]

    def sized(self, problem: Problem) -> tuple[Problem, int]:
        """The problem, with the block that suits its rule; and the size of a chunk."""
        parameters, entries = len(problem.layout.names), math.prod(self.bins)
        matrix = (parameters + 1) ** 2
        points = max(problem.finer.points ** len(self.bins) // 4, 1)
        singly = on_cpu() and not is_light(parameters, entries)
        # One heavy histogram's Jacobian fills the cache, so a block shares only the small solves.
        working = (
            max(matrix, 512, entries * points // 8)
            if singly
            else entries * max(points * parameters / 4, 1)
        )
        size, block = chunk_and_block(self.count, max(entries, matrix), working)
        block = 1 if singly and block < 8 else block  # a narrower one would not vectorise
        return replace(problem, singly=singly, block=block), size

    def run(self, function: Any, problem: Problem, settings: Any, rows: PyTree) -> Any:
        """`function((problem, settings), rows, their number)`, with a result for each row."""
        raise NotImplementedError

    def among(self, wanted: Any, function: Callable[..., Any], rows: PyTree, old: PyTree) -> Any:
        """`old`, with its wanted rows replaced by `function(runner, those rows, their old)`."""
        raise NotImplementedError

    def loop(self, going: Any, step: Any, carry: Any) -> Any:
        raise NotImplementedError


class _Picked:
    """Some rows of an array that may be larger than the memory, fetched as they are asked for."""

    def __init__(self, values: Any, index: np.ndarray) -> None:
        self.values, self.index, self.dtype = values, index, values.dtype
        self.shape = (len(index), *values.shape[1:])

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Any) -> Any:
        part = self.values[index := self.index[rows]]
        if isinstance(self.values, np.ndarray) and len(index):
            release_pages(self.values[index[0] : index[-1] + 1])
        return part


@dataclass(frozen=True)
class OnHost(Runner):
    dtype: Any
    progress: Callable[[int], object] | None

    xp: ClassVar[Any] = np

    def run(self, function: Any, problem: Problem, settings: Any, rows: PyTree) -> Any:
        def finish(rows: slice, result: PyTree) -> PyTree:
            if self.progress:
                self.progress(int(rows.stop - rows.start))
            return result

        problem, size = self.sized(problem)
        shared = problem, settings
        return over_chunks(function, shared, rows, size, problem.block, self.dtype, finish)

    def among(self, wanted: Any, function: Callable[..., Any], rows: PyTree, old: PyTree) -> Any:
        """It changes `old` in place."""
        if (index := np.flatnonzero(wanted)).size:
            some = jax.tree.map(lambda x: _Picked(x, index), rows)
            new = function(with_fields(self, progress=None), some, rows_of(old, index))
            for whole, part in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
                whole[index] = part
        return old

    def loop(self, going: Any, step: Any, carry: Any) -> Any:
        with np.errstate(all="ignore"):
            while going(carry := jax.device_get(carry)):
                carry = step(carry)
        return carry


@dataclass(frozen=True)
class InTrace(Runner):
    wanted: Any = None  # how many of the rows matter, if not all

    xp: ClassVar[Any] = jnp

    def sized(self, problem: Problem) -> tuple[Problem, int]:
        problem, size = super().sized(problem)
        return replace(problem, block=min(problem.block, max(self.count, 1))), size

    def run(self, function: Any, problem: Problem, settings: Any, rows: PyTree) -> Any:
        problem = self.sized(problem)[0]
        return in_one_chunk(function, (problem, settings), rows, problem.block, self.wanted)

    def among(self, wanted: Any, function: Callable[..., Any], rows: PyTree, old: PyTree) -> Any:
        if self.wanted is not None:
            wanted &= jnp.arange(len(wanted)) < self.wanted
        order = jnp.argsort(~wanted)
        new = function(with_fields(self, wanted=wanted.sum()), *rows_of((rows, old), order))
        return where_rows(wanted, rows_of(new, jnp.argsort(order)), old, jnp)

    def loop(self, going: Any, step: Any, carry: Any) -> Any:
        return jax.lax.while_loop(going, step, carry)
