"""Block-diagonal covariances: independent parts of a vector, or independent rows."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.records import record, replace, static
from vqc.covariance.base import Covariance
from vqc.covariance.profiles import Profiles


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


def repeated(covariance: Covariance, count: int) -> Covariance:
    """The covariance of `count` independent rows, each with this one."""
    if isinstance(covariance, Profiles):
        return covariance.repeated(count)
    return Repeated(covariance, count)


@record
class Repeated(Covariance):
    """The same covariance for each of `count` independent rows."""

    covariance: Covariance
    count: int = static()

    @property
    def size(self) -> int:
        return self.count * self.covariance.size

    @property
    def control_size(self) -> int:
        return self.count * self.covariance.control_size

    @property
    def is_diagonal(self) -> bool:
        return self.covariance.is_diagonal

    def multiply(self, x: Array) -> Array:
        return self._each(self.covariance.multiply, x)

    def multiply_sqrt(self, control: Array) -> Array:
        return self._each(self.covariance.multiply_sqrt, control)

    def whiten(self, x: Array) -> Array:
        return self._each(self.covariance.whiten, x)

    def log_determinant(self) -> Array:
        return self.count * self.covariance.log_determinant()

    def diagonal(self) -> Array:
        return self.covariance.diagonal()[None].repeat(self.count, 0).ravel()

    def prepared(self) -> Covariance:
        return replace(self, covariance=self.covariance.prepared())

    def restricted(self, present: Array) -> Covariance:
        if self.is_diagonal:
            return super().restricted(present)
        rows = present.reshape(self.count, -1)
        return Stacked(jax.vmap(self.covariance.restricted)(rows))

    def _each(self, operation: Callable[[Array], Array], x: Array) -> Array:
        return jax.vmap(operation)(x.reshape(self.count, -1)).ravel()


@record
class Stacked(Covariance):
    """Independent rows, each with its own covariance. Each leaf has an axis for them."""

    rows: Covariance

    @property
    def size(self) -> int:
        return self._length(lambda row: row.size)

    @property
    def control_size(self) -> int:
        return self._length(lambda row: row.control_size)

    def multiply(self, x: Array) -> Array:
        return self._each(lambda row, y: row.multiply(y), x).ravel()

    def multiply_sqrt(self, control: Array) -> Array:
        return self._each(lambda row, y: row.multiply_sqrt(y), control).ravel()

    def whiten(self, x: Array) -> Array:
        return self._each(lambda row, y: row.whiten(y), x).ravel()

    def log_determinant(self) -> Array:
        return jnp.sum(jax.vmap(lambda row: row.log_determinant())(self.rows))

    def diagonal(self) -> Array:
        return jax.vmap(lambda row: row.diagonal())(self.rows).ravel()

    def restricted(self, present: Array) -> Covariance:
        return Stacked(self._each(lambda row, own: row.restricted(own), present))

    def _each(self, operation: Callable[[Covariance, Array], Any], x: Array) -> Any:
        return jax.vmap(operation)(self.rows, x.reshape(len(jax.tree.leaves(self.rows)[0]), -1))

    def _length(self, of_row: Callable[[Covariance], int]) -> int:
        return jax.eval_shape(jax.vmap(lambda row: jnp.zeros(of_row(row))), self.rows).size
