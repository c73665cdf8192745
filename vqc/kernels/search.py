"""The coordinates in which to search for a kernel's neighbours."""

from typing import Any, cast

import numpy as np

from vqc._core.arrays import concrete
from vqc._core.compiling.jit import compiled
from vqc._core.padding import padded
from vqc._core.records import detached
from vqc.errors import InputError
from vqc.kernels.base import Kernel
from vqc.spatial.neighbours import principal_axes
from vqc.spatial.points import as_points

_AT_ONCE = 8192  # points, so that one program serves any number


@compiled
def _scaled(kernel: Kernel, points: Any) -> Any:
    return kernel.scaled(points)


def search_space(kernel: Kernel, points: object) -> np.ndarray:
    """The points in the kernel's own length scales."""
    points = as_points(points)
    known, scaled = concrete(detached(points)), None
    if known is not None:
        lots = np.split(known, range(_AT_ONCE, len(known), _AT_ONCE))
        parts = [concrete(_scaled(detached(kernel), padded(lot, _AT_ONCE))) for lot in lots]
        scaled = None if parts[0] is None else np.vstack(cast(Any, parts))
    if scaled is None:
        raise InputError(
            "Neighbours cannot be found under `jit` or `vmap`. Make this call outside them. A "
            "`vqc.SparseScattered` that was built outside can be given a new kernel inside, by "
            "`with_kernel`."
        )
    scaled = scaled[: len(points)]
    return np.asarray(scaled, float) if scaled.shape[1] else np.zeros((len(scaled), 1))


def search_spaces(kernel: Kernel, *sets: object) -> tuple[np.ndarray, ...]:
    """The `search_space` of each of several sets, on their principal axes."""
    return principal_axes(*(search_space(kernel, points) for points in sets))
