"""A kernel at many scattered points, in linear time and memory."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import epsilon
from vqc._core.checks import positive
from vqc._core.records import assign, record, replace
from vqc.covariance.base import Covariance
from vqc.covariance.vecchia import InverseFactor, Pattern, local_matrix
from vqc.errors import InputError
from vqc.kernels.base import Kernel, require_kernel
from vqc.kernels.search import search_space
from vqc.spatial.conditioning import in_levels
from vqc.spatial.points import centred

BLOCK_SIZE = 16


@record
class SparseScattered(Covariance):
    """A kernel's covariance at any number of points, by Vecchia's (1988) approximation.

    Each point is conditioned on some near neighbours, and not on all the others, so time and memory
    grow in proportion to the points. It is a valid covariance in its own right. Every operation is
    exact for it but `diagonal`, which gives the kernel's.

    Building it searches for neighbours, which cannot be traced. Under `jit` or `grad`, build one
    outside and call its `with_kernel`.

    Args:
        kernel: One from `vqc.kernels`, or your own.
        points: Of shape (count, coordinates), or (count,) along a line.
        neighbours: How many earlier points each block of 16 is conditioned on.
        nugget: The share of the variance added as white noise, without which smooth kernels and
            repeated points have no factor. The default is 1e-7 in float64 and 1e-3 in float32.

    >>> import jax.numpy as jnp, vqc
    >>> B = vqc.SparseScattered(vqc.kernels.Matern12(10.0), jnp.arange(200.0))
    >>> print(f"{B.multiply(jnp.zeros(200).at[100].set(1))[110]:.2f}")  # 1/e
    0.37
    """

    kernel: Kernel
    points: Array
    nugget: Array
    pattern: Pattern
    factor: InverseFactor | None  # set by `prepared`
    origin: Array | None = None  # taken from the points, if float32 needed that

    def __init__(
        self,
        kernel: Kernel,
        points: ArrayLike,
        *,
        neighbours: int = 80,
        nugget: ArrayLike | None = None,
    ) -> None:
        origin, points = centred(require_kernel(kernel).shortest_lengths, points)
        if neighbours < 1 or not len(points):
            raise InputError("A sparse covariance needs at least one point and one neighbour.")
        if nugget is None:
            nugget = 1e-7 if epsilon(points) < 1e-10 else 1e-3
        assign(
            self,
            kernel=kernel,
            points=points,
            nugget=positive(nugget, "nugget"),
            pattern=Pattern.of(*in_levels(search_space(kernel, points), BLOCK_SIZE, neighbours)),
            factor=None,
            origin=origin,
        )

    def with_kernel(self, kernel: Kernel) -> "SparseScattered":
        """The same points and neighbours with another kernel, which may be traced."""
        if self.origin is not None and kernel.shortest_lengths(self.points.shape[-1]) is None:
            raise InputError(
                "For float32, these points were measured from a nearer origin, which this kernel "
                "depends on. Subtract a constant from them yourself, or compute in float64."
            )
        return replace(self, kernel=kernel, factor=None)

    @property
    def size(self) -> int:
        return self.points.shape[-2]

    def multiply(self, x: Array) -> Array:
        solve = self._factor().for_solving(self.size).solve
        x = x.astype(jnp.result_type(x, self.dtype))
        return solve(jax.linear_transpose(solve, x)(x)[0])

    def multiply_sqrt(self, control: Array) -> Array:
        return self._factor().solve(control)

    def whiten(self, x: Array) -> Array:
        return self._factor().multiply(x)

    def log_determinant(self) -> Array:
        return self._factor().log_determinant()

    def diagonal(self) -> Array:
        return (1 + self.nugget) * self.kernel.variance(self.points)

    def dense(self) -> Array:
        return Covariance.dense(self.prepared())

    def prepared(self) -> Covariance:
        return replace(self, factor=self._factor().for_solving(self.size))

    def with_unit_noise(self, scale: Array) -> InverseFactor:
        """The sparse factor of I + S K S, with `scale` on the diagonal of S."""
        noise = 1 + self.nugget * scale**2 * self.kernel.variance(self.points)
        return self._factorise(scale, noise)

    def _factor(self) -> InverseFactor:
        if self.factor is not None:
            return self.factor
        noise = self.nugget * self.kernel.variance(self.points)
        return self._factorise(jnp.ones_like(noise), noise)

    def _factorise(self, scale: Array, noise: Array) -> InverseFactor:
        return InverseFactor.of(
            self.pattern, lambda i: local_matrix(self.kernel, self.points, i, scale, noise)
        )
