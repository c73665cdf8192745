"""A kernel at scattered points, exactly."""

from jax import Array
from jax.typing import ArrayLike

from vqc._core.records import assign, record, replace
from vqc.covariance.base import Covariance
from vqc.covariance.factors import semidefinite_root
from vqc.kernels.base import Kernel, require_kernel
from vqc.spatial.points import centred


@record
class Scattered(Covariance):
    """The covariance that a kernel gives between scattered points: Bᵢⱼ = kernel(pᵢ, pⱼ).

    As an analysis's B it suits up to a few thousand points: beyond that, use `vqc.SparseScattered`.
    `vqc.tune` takes any number.

    Args:
        kernel: One from `vqc.kernels`, or your own.
        points: Of shape (count, coordinates), or (count,) along a line. They may coincide.

    >>> import vqc
    >>> B = vqc.Scattered(vqc.kernels.Matern12(length_scale=10.0, sd=1.0), [0.0, 10.0])
    >>> print(f"{B.dense()[0, 1]:.3f}")  # 1/e
    0.368
    """

    kernel: Kernel
    points: Array
    root: Array | None  # set by `prepared`
    origin: Array | None = None  # taken from the points, if float32 needed that

    def __init__(self, kernel: Kernel, points: ArrayLike) -> None:
        origin, points = centred(require_kernel(kernel).shortest_lengths, points)
        assign(self, kernel=kernel, points=points, root=None, origin=origin)

    @property
    def size(self) -> int:
        return self.points.shape[-2]

    def dense(self) -> Array:
        self._require_small("form its matrix", "Use vqc.SparseScattered")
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
        return semidefinite_root(self.dense()) if self.root is None else self.root
