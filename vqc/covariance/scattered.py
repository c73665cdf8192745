"""A kernel at scattered points, exactly."""

from jax import Array
from jax.typing import ArrayLike

from vqc._pytree import assign, record, replace
from vqc.covariance.base import Covariance
from vqc.covariance.factors import symmetric_sqrt
from vqc.kernels.base import Kernel, as_points


@record
class Scattered(Covariance):
    """A kernel's matrix at up to a few thousand points, which may coincide.

    To analyse more points, use `SparseScattered`. A likelihood takes any number.
    """

    kernel: Kernel
    points: Array
    root: Array | None  # set by `prepared`

    def __init__(self, kernel: Kernel, points: ArrayLike) -> None:
        assign(self, kernel=kernel, points=as_points(points), root=None)

    @property
    def size(self) -> int:
        return self.points.shape[-2]

    def dense(self) -> Array:
        self._require_small("form its matrix, as vqc.SparseScattered need not,")
        return self.kernel.matrix(self.points, self.points)

    def submatrix(self, indices: Array) -> Array:
        return self.kernel.matrix(self.points[indices], self.points[indices])

    def multiply(self, x: Array) -> Array:
        return self.dense() @ x

    def multiply_sqrt(self, control: Array) -> Array:
        return self._root() @ control

    def diagonal(self) -> Array:
        return self.kernel.variance(self.points)

    def prepared(self) -> Covariance:
        return replace(self, root=self._root())

    def _root(self) -> Array:
        # Smooth kernels and repeated points make the matrix singular, so Cholesky will not do.
        return symmetric_sqrt(self.dense()) if self.root is None else self.root
