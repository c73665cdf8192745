"""Running any number of fits to their ends, in bounded memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._batches import DEVICE_ENTRIES, in_parallel, workers
from vqc._devices import devices, on_cpu, one_each, placed
from vqc._pytree import rows_of
from vqc.errors import InputError
from vqc.histograms.iteration import RUNNING, State, start, step
from vqc.histograms.settings import FitSettings

_BLOCK = 128  # histograms whose working arrays fit in the cache together
_COUNTS_A_CHUNK = 2**20
_MOST_ROWS = 8192


def _blockwise(function: Callable[[Array, int], State], into: State, count: Array) -> State:
    """`function(first, size)` gives each block of the first `count` fits. A GPU takes just one."""
    size = _BLOCK if on_cpu() else len(into.row)

    def update(block: Array, whole: State) -> State:
        first = block * size
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
        return jax.tree.map(put, whole, function(first, size))

    return jax.lax.fori_loop(jnp.int32(0), (count + size - 1) // size, update, into)


def _start(counts: Array, count: Array, settings: FitSettings, trace: bool) -> State:
    def block(first: Array, size: int) -> State:
        rows = first + jnp.arange(size, dtype="int32")
        return start(jax.lax.dynamic_slice_in_dim(counts, first, size), rows, settings, trace)

    shapes = jax.eval_shape(lambda: block(jnp.int32(0), _BLOCK))
    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], len(counts)), x.dtype), shapes)
    return _blockwise(block, blank, count)


def _step(counts: Array, state: State, count: Array, settings: FitSettings, adapt: bool) -> State:
    def block(first: Array, size: int) -> State:
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size, -1), state)
        return step(counts, own, settings, adapt)

    return _blockwise(block, state, count)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _on_each_device(
    stage: Callable[..., State], settings: FitSettings, option: bool, *rows: Any
) -> State:
    return one_each(lambda *own: stage(*own, settings, option), *rows)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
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
    """In chunks, on all devices. After each step the fits that remain are regrouped by width."""
    # Whatever the number of histograms, the shapes are the same, and so is the compiled program.
    entries, most = (_COUNTS_A_CHUNK, _MOST_ROWS) if on_cpu() else (DEVICE_ENTRIES // 4, 2**16)
    size = int(np.clip(entries // counts.shape[1] // _BLOCK * _BLOCK, _BLOCK, most))
    spread = len(devices())
    share = min(size, max(-(-len(counts) // workers()), 4 * _BLOCK))

    def run(first: int) -> None:
        firsts = first + share * np.arange(spread)
        sizes = np.clip(len(counts) - firsts, 0, share).astype(np.int32)
        own = counts[first : first + share * spread]
        if np.fmin.reduce(own, axis=None) < 0:
            row, column = np.argwhere(own < 0)[0]
            raise InputError(
                f"Counts must not be negative, but bin {column} of histogram {first + row} has "
                f"{own[row, column]:g}."
            )
        padded = np.empty((spread, size, counts.shape[1]), dtype)
        for chunk, low, count in zip(padded, firsts, sizes, strict=True):
            chunk[:count], chunk[count:] = counts[low : low + count], 0
        results = _fit_chunks(placed(padded), sizes, settings, adapt, trace)
        for result, low, count in zip(results, firsts, sizes, strict=True):
            if count:
                keep(slice(low, low + count), result)

    in_parallel(run, range(0, len(counts), share * spread))


def _fit_chunks(
    counts: Array, sizes: np.ndarray, settings: FitSettings, adapt: bool, trace: bool
) -> list[State]:
    """One chunk on each device."""

    def advance(stage: Callable[..., State], option: bool, *rows: Any) -> list[State]:
        whole = jax.tree.map(np.asarray, _on_each_device(stage, settings, option, counts, *rows))
        return [rows_of(whole, number) for number in range(len(counts))]

    states = advance(_start, trace, sizes)
    results = [
        jax.tree.map(lambda x, size=size: x[..., :size].copy(), state)
        for state, size in zip(states, sizes, strict=True)
    ]
    while True:
        running = [_running(*each, adapt) for each in zip(states, sizes, strict=True)]
        sizes = np.array([len(index) for index in running], np.int32)
        if not sizes.any():
            return results
        states = advance(_step, adapt, _gathered(states, running), sizes)
        for result, state, size in zip(results, states, sizes, strict=True):
            ended = np.flatnonzero(state.status[:size] != RUNNING)
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(state), strict=True):
                whole[..., state.row[ended]] = part.take(ended, axis=-1)


def _running(state: State, size: int, by_width: bool) -> np.ndarray:
    index = np.flatnonzero(state.status[:size] == RUNNING)
    return index[np.argsort(state.span[1, index] - state.span[0, index])] if by_width else index


def _gathered(states: list[State], indices: list[np.ndarray]) -> State:
    """Stacked, each with those fits at its front."""

    def gather(*parts: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(parts), *parts[0].shape), parts[0].dtype)
        for front, part, index in zip(whole, parts, indices, strict=True):
            front[..., : len(index)] = part.take(index, axis=-1)
        return whole

    return jax.tree.map(gather, *states)
