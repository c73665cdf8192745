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

from vqc._arrays import epsilon
from vqc._batches import filled, in_parallel, one_blas_thread, with_repeats
from vqc._pytree import compiled
from vqc.covariance.base import Covariance
from vqc.covariance.sparse import SparseScattered
from vqc.covariance.vecchia import InverseFactor
from vqc.errors import ComputationError
from vqc.kernels.base import Kernel

_NEIGHBOURS, _MORE_NEIGHBOURS, _MANY = 48, 128, 20_000
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 2000  # the approximation's own error is larger
_TARGETS_AT_ONCE = 2**19

with_unit_noise = compiled(SparseScattered.with_unit_noise)
multiply_gram = compiled(InverseFactor.multiply_gram)
_multiply = compiled(SparseScattered.multiply)


@compiled
def prepared(covariance: Covariance) -> Covariance:
    return covariance.prepared()


def joint_means(
    kernel: Kernel, points: np.ndarray, targets: np.ndarray, scale: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Of shape (fields, targets). The arguments are those of `Kriging.at`."""
    scale = filled(np.asarray(scale, points.dtype), 0)
    rhs = scale * filled(np.asarray(values, points.dtype).T, 0).T
    points = points[with_repeats(len(points))]
    # A station's lasting effect needs its history among the neighbours, as well as other stations.
    neighbours = _MORE_NEIGHBOURS if kernel.labels or len(points) <= _MANY else _NEIGHBOURS

    def prior_with(some: np.ndarray) -> Any:
        together = np.vstack([points, some[with_repeats(len(some))]])
        return prepared(SparseScattered(kernel, together, neighbours=neighbours))

    def preconditioner() -> InverseFactor:
        return with_unit_noise(SparseScattered(kernel, points, neighbours=_NEIGHBOURS), scale)

    lots, means = np.array_split(targets, -(-len(targets) // _TARGETS_AT_ONCE)), list[Any]()
    # Each spends most of its time on one core, planning and compiling.
    jobs = preconditioner, lambda: prior_with(lots[0])
    factor, prior = jax.device_put(in_parallel(lambda job: job(), jobs))
    with one_blas_thread():
        for some in lots:
            prior = prior_with(some) if means else prior
            means.append([_field(prior, factor, scale, row)[: len(some)] for row in rhs])
    return np.hstack(means)


def _field(prior: SparseScattered, factor: InverseFactor, scale: np.ndarray, rhs: Any) -> Any:
    """At the targets, by CG on (I + S K S) u = S y."""
    count = len(scale)

    def spread(u: np.ndarray) -> np.ndarray:
        return np.asarray(_multiply(prior, np.pad(scale * u, (0, prior.size - count))))

    def operator(multiply: Callable[[np.ndarray], Any]) -> scipy.sparse.linalg.LinearOperator:
        return scipy.sparse.linalg.LinearOperator((count, count), multiply, dtype=rhs.dtype)

    u, unfinished = scipy.sparse.linalg.cg(
        operator(lambda u: u + scale * spread(u)[:count]),
        rhs,
        rtol=max(_TOLERANCE, 100 * epsilon(rhs)),
        maxiter=_MOST_ITERATIONS,
        M=operator(lambda residual: np.array(multiply_gram(factor, residual))),
    )
    if unfinished:
        raise ComputationError(
            f"The analysis did not converge in {_MOST_ITERATIONS:,} iterations. An `obs_sd` far "
            "below the background's is the usual cause."
        )
    return spread(u)[count:]
