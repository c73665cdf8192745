"""Independent parts of one vector."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.records import record
from vqc.covariance.base import Covariance


@record
class BlockDiagonal(Covariance):
    """One covariance for each stretch of the vector, in order."""

    parts: tuple[Covariance, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def control_size(self) -> int:
        return sum(part.control_size for part in self.parts)

    @property
    def is_diagonal(self) -> bool:
        return all(part.is_diagonal for part in self.parts)

    def multiply(self, x: Array) -> Array:
        return self._each(lambda part: part.multiply, x, [part.size for part in self.parts])

    def multiply_sqrt(self, control: Array) -> Array:
        sizes = [part.control_size for part in self.parts]
        return self._each(lambda part: part.multiply_sqrt, control, sizes)

    def whiten(self, x: Array) -> Array:
        return self._each(lambda part: part.whiten, x, [part.size for part in self.parts])

    def log_determinant(self) -> Array:
        return jnp.asarray(sum(part.log_determinant() for part in self.parts))

    def diagonal(self) -> Array:
        return jnp.concatenate([part.diagonal() for part in self.parts])

    def dense(self) -> Array:
        self._require_small("form its matrix")
        return jax.scipy.linalg.block_diag(*(part.dense() for part in self.parts))

    def prepared(self) -> Covariance:
        return BlockDiagonal(tuple(part.prepared() for part in self.parts))

    def _each(self, operation: Callable[[Covariance], Callable], x: Array, sizes: list) -> Array:
        shares = jnp.split(x, list(itertools.accumulate(sizes))[:-1])
        pairs = zip(self.parts, shares, strict=True)
        return jnp.concatenate([operation(part)(share) for part, share in pairs])
