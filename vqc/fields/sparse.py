"""Large networks by Vecchia's approximation: its products on the host, and the analysis by it."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon, on_device
from vqc._core.compiling.jit import compiled
from vqc._core.padding import Missing, bucket, call_padded, padded
from vqc._core.parallel.threads import meanwhile, one_blas_thread
from vqc._core.records import replace
from vqc.covariance.sparse import BLOCK_SIZE, SparseScattered
from vqc.errors import ComputationError
from vqc.kernels.base import Kernel
from vqc.minimisers.linear import Product, conjugate_gradient_iterates

_NEIGHBOURS, _MORE_NEIGHBOURS, _MANY = 48, 128, 20_000
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 2000  # the approximation's own error is larger
_TARGETS_AT_ONCE = 2**19


class SparsePrior:
    """A `SparseScattered` at some points, whose methods take and give NumPy arrays.

    Its `covariance` is padded to a bucket. The extra points are in no block, so the field is zero
    at them, and they change nothing at the others.
    """

    def __init__(self, kernel: Kernel, points: np.ndarray, neighbours: int) -> None:
        own = SparseScattered(kernel, points, neighbours=neighbours)
        blocks = max(-(-bucket(len(points)) // BLOCK_SIZE), len(own.pattern.members))
        pattern = padded(jax.tree.map(lambda x: Missing(x, -1), own.pattern), blocks)
        arrays = on_device({"points": padded(own.points), "pattern": pattern})
        self.count, self.covariance = len(points), replace(own, **arrays)

    def factorised(self) -> "SparsePrior":
        """A copy that is ready for repeated products."""
        return replace(self, covariance=_prepared(self.covariance))

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return call_padded(functools.partial(_multiply, self.covariance), Missing(x, 0))

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Turn rows of white noise into rows with this covariance."""
        return call_padded(functools.partial(_colour, self.covariance), Missing(white.T, 0)).T

    def preconditioner(self, scale: np.ndarray) -> tuple[Product, np.ndarray]:
        """A product with nearly (I + S K S)⁻¹, and the diagonal of K."""
        count, pattern = self.count, jax.device_get(self.covariance.pattern)
        rows, variance = jax.device_get(
            _with_unit_noise(self.covariance, padded(Missing(scale, 0)))
        )
        used = np.count_nonzero(pattern.members[:, 0] >= 0)
        rows = rows[:used]
        points = np.hstack([pattern.neighbours, pattern.members])[:used] % (count + 1)

        def precondition(residual: np.ndarray) -> np.ndarray:
            whitened = rows @ np.append(residual, 0 * residual[:1])[points, None]
            parts = whitened.swapaxes(1, 2) @ rows
            return np.bincount(points.ravel(), parts.ravel())[:count].astype(residual.dtype)

        return precondition, variance[:count]


_prepared = compiled(SparseScattered.prepared)
_multiply = compiled(SparseScattered.multiply)


@compiled
def _colour(covariance: SparseScattered, white: Array) -> Array:
    return jax.vmap(covariance.multiply_sqrt)(white.T).T


@compiled
def _with_unit_noise(covariance: SparseScattered, scale: Array) -> tuple[Array, Array]:
    return covariance.with_unit_noise(scale).rows, covariance.diagonal()


def joint_means(
    kernel: Kernel, points: np.ndarray, targets: np.ndarray, scale: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The analysis, of shape (fields, targets). The arguments are those of `Kriging.at`.

    The approximation is of the field at the observations and the targets together, from coarse to
    fine. So the middle of a void is tied to all of its rim, as in the exact analysis, and no error
    of the approximation is magnified by summing the kernel itself.
    """
    scale = np.asarray(scale, points.dtype)
    rhs = scale * np.asarray(values, points.dtype)
    # A station's lasting effect needs its history among the neighbours, as well as other stations.
    neighbours = _MORE_NEIGHBOURS if kernel.labels or len(points) <= _MANY else _NEIGHBOURS

    def prior_with(some: np.ndarray) -> SparsePrior:
        return SparsePrior(kernel, np.vstack([points, some]), neighbours).factorised()

    lots, means = np.array_split(targets, -(-len(targets) // _TARGETS_AT_ONCE)), list[Any]()
    with one_blas_thread():
        # Each spends most of its time on one core, planning and compiling.
        first = meanwhile(lambda: prior_with(lots[0]))
        precondition, _ = SparsePrior(kernel, points, _NEIGHBOURS).preconditioner(scale)
        for some in lots:
            prior = prior_with(some) if means else first.result()
            means.append([_mean(prior, precondition, scale, row) for row in rhs])
    return np.hstack(means)


def _mean(
    prior: SparsePrior, precondition: Product, scale: np.ndarray, rhs: np.ndarray
) -> np.ndarray:
    """The analysis at the targets, by CG on (I + S K S) u = S y."""
    count, target = len(scale), max(_TOLERANCE, 100 * epsilon(rhs)) * np.linalg.norm(rhs)

    def field(u: np.ndarray) -> np.ndarray:
        return prior.multiply(np.pad(scale * u, (0, prior.count - count)))

    iterates = conjugate_gradient_iterates(
        lambda u: u + scale * field(u)[:count], rhs, precondition
    )
    for now in itertools.islice(iterates, _MOST_ITERATIONS):
        if np.linalg.norm(now.residual) <= target:
            return field(now.x)[count:]
    raise ComputationError(
        f"The analysis did not converge in {_MOST_ITERATIONS:,} iterations. An `obs_sd` far "
        "below the background's is the usual cause."
    )
