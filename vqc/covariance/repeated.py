"""Rows that are independent of each other, and share one covariance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vqc._pytree import record, replace, static
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.profiles import Profiles


def repeated(covariance: Covariance, count: int) -> Covariance:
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
        return jnp.tile(self.covariance.diagonal(), self.count)

    def prepared(self) -> Covariance:
        return replace(self, covariance=self.covariance.prepared())

    def restricted(self, present: Array) -> Covariance:
        if self.is_diagonal:
            return Diagonal(jnp.where(present, self.diagonal(), 1))
        rows = present.reshape(self.count, -1)
        return _Stacked(jax.vmap(self.covariance.restricted)(rows), self.count, self.size)

    def _each(self, operation: Callable[[Array], Array], x: Array) -> Array:
        return jax.vmap(operation)(x.reshape(self.count, -1)).ravel()


@record
class _Stacked(Covariance):
    rows: Covariance
    count: int = static()
    total: int = static()

    @property
    def size(self) -> int:
        return self.total

    def whiten(self, x: Array) -> Array:
        return jax.vmap(lambda row, y: row.whiten(y))(self.rows, x.reshape(self.count, -1)).ravel()

    def log_determinant(self) -> Array:
        return jnp.sum(jax.vmap(lambda row: row.log_determinant())(self.rows))

    def diagonal(self) -> Array:
        return jax.vmap(lambda row: row.diagonal())(self.rows).ravel()
