"""The analysis of a large network at some targets, as one sparse model of them all.

Vecchia's approximation is taken of the field at the observations and the targets together, from
coarse to fine. So the middle of a void is tied to all of its rim, as in the exact analysis, and no
error of the approximation is magnified by summing the kernel itself.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from vqc._core.arrays import epsilon
from vqc._core.compiling.jit import compiled
from vqc._core.padding import filled
from vqc._core.parallel.threads import meanwhile, one_blas_thread
from vqc.covariance.base import Covariance
from vqc.covariance.sparse import SparseScattered, padded_sparse
from vqc.errors import ComputationError
from vqc.kernels.base import Kernel

_NEIGHBOURS, _MORE_NEIGHBOURS, _MANY = 48, 128, 20_000
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 2000  # the approximation's own error is larger
_TARGETS_AT_ONCE = 2**19

_multiply = compiled(SparseScattered.multiply)


@compiled
def prepared(covariance: Covariance) -> Covariance:
    return covariance.prepared()


def preconditioner(
    covariance: SparseScattered, scale: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """Nearly (I + S K S)⁻¹, for CG on the host; and the diagonal of K. Neither has the padding."""
    count, (members, near, _) = len(scale), jax.device_get(jax.tree.leaves(covariance.pattern))
    rows, variance = jax.device_get(_with_unit_noise(covariance, filled(scale, 0)))
    used = np.count_nonzero(members[:, 0] >= 0)
    rows, points = rows[:used], np.hstack([near, members])[:used] % (count + 1)

    def precondition(residual: np.ndarray) -> np.ndarray:
        whitened = rows @ np.append(residual, 0 * residual[:1])[points, None]
        parts = whitened.swapaxes(1, 2) @ rows
        return np.bincount(points.ravel(), parts.ravel())[:count].astype(residual.dtype)

    return precondition, variance[:count]


@compiled
def _with_unit_noise(covariance: SparseScattered, scale: Any) -> tuple[Any, Any]:
    return covariance.with_unit_noise(scale).rows, covariance.diagonal()


def joint_means(
    kernel: Kernel, points: np.ndarray, targets: np.ndarray, scale: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Of shape (fields, targets). The arguments are those of `Kriging.at`."""
    scale = np.asarray(scale, points.dtype)
    rhs = scale * np.asarray(values, points.dtype)
    # A station's lasting effect needs its history among the neighbours, as well as other stations.
    neighbours = _MORE_NEIGHBOURS if kernel.labels or len(points) <= _MANY else _NEIGHBOURS

    def prior_with(some: np.ndarray) -> Any:
        return prepared(padded_sparse(kernel, np.vstack([points, some]), neighbours))

    lots, means = np.array_split(targets, -(-len(targets) // _TARGETS_AT_ONCE)), list[Any]()
    with one_blas_thread():
        # Each spends most of its time on one core, planning and compiling.
        first = meanwhile(lambda: prior_with(lots[0]))
        precondition, _ = preconditioner(padded_sparse(kernel, points, _NEIGHBOURS), scale)
        for some in lots:
            prior = prior_with(some) if means else first.result()
            means.append([_field(prior, precondition, scale, row)[: len(some)] for row in rhs])
    return np.hstack(means)


def _field(prior: SparseScattered, precondition: Any, scale: np.ndarray, rhs: Any) -> Any:
    """At the targets, by CG on (I + S K S) u = S y."""
    count, linalg = len(scale), scipy.sparse.linalg

    def spread(u: np.ndarray) -> np.ndarray:
        return np.asarray(_multiply(prior, np.pad(scale * u, (0, prior.size - count))))

    def operator(multiply: Callable[[np.ndarray], Any]) -> Any:
        return linalg.LinearOperator((count, count), multiply, dtype=rhs.dtype)

    u, unfinished = linalg.cg(
        operator(lambda u: u + scale * spread(u)[:count]),
        rhs,
        rtol=max(_TOLERANCE, 100 * epsilon(rhs)),
        maxiter=_MOST_ITERATIONS,
        M=operator(precondition),
    )
    if unfinished:
        raise ComputationError(
            f"The analysis did not converge in {_MOST_ITERATIONS:,} iterations. An `obs_sd` far "
            "below the background's is the usual cause."
        )
    return spread(u)[count:]
