"""Running any number of fits to their ends, in bounded memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._batches import cores, in_parallel
from vqc.errors import InputError
from vqc.histograms.iteration import RUNNING, State, start, step
from vqc.histograms.settings import FitSettings

_BLOCK = 128  # histograms whose working arrays fit in the cache together
_COUNTS_A_CHUNK = 2**20
_MOST_ROWS = 8192


def _blockwise(function: Callable[[Array], State], into: State, count: Array) -> State:
    """`function(first)` gives each block of the first `count` fits."""

    def update(block: Array, whole: State) -> State:
        first = block * _BLOCK
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
        return jax.tree.map(put, whole, function(first))

    return jax.lax.fori_loop(jnp.int32(0), (count + _BLOCK - 1) // _BLOCK, update, into)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _start(counts: Array, count: Array, settings: FitSettings, trace: bool) -> State:
    def block(first: Array) -> State:
        rows = first + jnp.arange(_BLOCK, dtype="int32")
        return start(jax.lax.dynamic_slice_in_dim(counts, first, _BLOCK), rows, settings, trace)

    shapes = jax.eval_shape(block, jnp.int32(0))
    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], len(counts)), x.dtype), shapes)
    return _blockwise(block, blank, count)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _step(counts: Array, state: State, count: Array, settings: FitSettings, adapt: bool) -> State:
    def block(first: Array) -> State:
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, _BLOCK, -1), state)
        return step(counts, own, settings, adapt)

    return _blockwise(block, state, count)


def fit_traced(counts: Array, settings: FitSettings, adapt: bool, trace: bool) -> State:
    """As one program, in which a block waits for its slowest fit."""
    count = jnp.int32(len(counts))
    padded = jnp.pad(counts, ((0, -len(counts) % _BLOCK), (0, 0)))
    state = jax.lax.while_loop(
        lambda state: jnp.any(state.status == RUNNING),
        lambda state: _step(padded, state, count, settings, adapt),
        _start(padded, count, settings, trace),
    )
    return jax.tree.map(lambda x: x[..., : len(counts)], state)


def fit_on_host(
    counts: np.ndarray,
    dtype: Any,
    settings: FitSettings,
    adapt: bool,
    trace: bool,
    keep: Callable[[slice, State], None],
) -> None:
    """In chunks, on all cores. After each step the fits that remain are regrouped by width."""
    # Whatever the number of histograms, the shapes are the same, and so is the compiled program.
    size = int(np.clip(_COUNTS_A_CHUNK // counts.shape[1] // _BLOCK * _BLOCK, _BLOCK, _MOST_ROWS))
    share = min(size, max(-(-len(counts) // cores()), 4 * _BLOCK))

    def run(first: int) -> None:
        rows = slice(first, min(first + share, len(counts)))
        own = counts[rows]
        if np.fmin.reduce(own, axis=None) < 0:
            row, column = np.argwhere(own < 0)[0]
            raise InputError(
                f"Counts must not be negative, but bin {column} of histogram {first + row} has "
                f"{own[row, column]:g}."
            )
        padded = np.empty((size, counts.shape[1]), dtype)
        padded[: len(own)], padded[len(own) :] = own, 0
        keep(rows, _fit_chunk(jnp.asarray(padded), len(own), settings, adapt, trace))

    in_parallel(run, range(0, len(counts), share))


def _fit_chunk(counts: Array, count: int, settings: FitSettings, adapt: bool, trace: bool) -> State:
    state = jax.tree.map(np.asarray, _start(counts, np.int32(count), settings, trace))
    result = jax.tree.map(lambda x: x[..., :count].copy(), state)
    while (running := np.flatnonzero(state.status[:count] == RUNNING)).size:
        if adapt:
            running = running[np.argsort(state.span[1, running] - state.span[0, running])]
        if adapt or running.size < count:
            state = _gathered(state, running)
        count = running.size
        state = jax.tree.map(np.asarray, _step(counts, state, np.int32(count), settings, adapt))
        ended = np.flatnonzero(state.status[:count] != RUNNING)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(state), strict=True):
            whole[..., state.row[ended]] = part.take(ended, axis=-1)
    return result


def _gathered(state: State, index: np.ndarray) -> State:
    def gather(values: np.ndarray) -> np.ndarray:
        front = np.zeros_like(values)
        front[..., : len(index)] = values.take(index, axis=-1)
        return front

    return jax.tree.map(gather, state)
