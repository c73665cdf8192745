"""Rounding sizes up, so that problems of similar size share one compilation."""

from typing import Any

import numpy as np

_QUICK_ROWS = 2**15


def round_size(count: int) -> int:
    """A size that similar counts share, and so a compilation.

    It is 16, 24, 32, 48 and so on. Where the work outweighs compiling, it is at most 1/8 more.
    """
    step = 2 ** max((count - 1).bit_length() - (2 if count <= _QUICK_ROWS else 4), 3)
    return max(-(-count // step) * step, 16)


def roomy_size(count: int, weight: int) -> int:
    """Rounded up the more, the less there is to lose. Each item holds `weight` values.

    It is 32, 128, 512 and so on while that is little; then a power of 2; then at most 1/8 more.
    """
    doublings = (max(count, 1) - 1).bit_length()
    for size, most in ((2 ** (max(doublings, 5) | 1), 2**18), (2**doublings, 2**22)):
        if size * weight <= most:
            return size
    step = 2 ** max(doublings - 4, 0)
    return -(-count // step) * step


def with_repeats(count: int, size: int | None = None) -> np.ndarray:
    """Indices of all the rows, then of rows from all over, up to this size or a round one."""
    extra = np.linspace(0, count - 1, (size or round_size(count)) - count).astype(int)
    return np.append(np.arange(count), extra)


def filled(values: Any, fill: float, size: int | None = None) -> np.ndarray:
    """With more rows, up to this size or a round one."""
    values = np.asarray(values)
    more = (size or round_size(len(values))) - len(values)
    return np.concatenate([values, np.full((more, *values.shape[1:]), fill, values.dtype)])
