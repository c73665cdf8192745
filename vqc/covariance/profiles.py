"""Errors that are correlated between the channels of a profile, and not between profiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete
from vqc._core.checks import checked, positive, whole
from vqc._core.records import assign, record, replace, static
from vqc.covariance.base import Covariance
from vqc.covariance.dense import check_symmetric, square
from vqc.covariance.factors import cholesky
from vqc.covariance.selections import Selections, Whiteners
from vqc.errors import InputError


@record
class Profiles(Covariance):
    """R for a sounder: errors correlated between channels, and independent between profiles.

    The observations have the shape (..., channels), with NaN for a channel left out. Each selection
    of channels has its own sub-matrix (Weston 2011, Appendix A), and each distinct one is
    factorised before the iterations. A profile whose sub-matrix is not positive definite is
    rejected, and counted in the analysis's `failed_profiles`. A `vqc.GrossError` penalty judges
    whole profiles.

    Args:
        covariance: The covariance between channels: a matrix, or any `vqc.Covariance`.
        sd: Sds to use in place of the matrix's own: a row for each profile, or one row for all.
        bandwidth: Keep only this many diagonals on each side of the main one.
        memory: The bytes allowed for the factors. The rarest selections beyond it are factorised at
            each use.

    >>> import jax.numpy as jnp, numpy as np, vqc
    >>> R = vqc.Profiles([[1.0, 0.5], [0.5, 1.0]])
    >>> radiances = vqc.Observations([[3.0, 3.0], [2.0, np.nan]], None, R)
    >>> print(f"{radiances(jnp.zeros((2, 2))):.2f}")  # 6 for the first profile, and 2
    8.00
    """

    correlation: Array | None  # None if there is none
    sd: Array
    selections: Selections | None
    count: int | None = static()
    memory: int = static()

    def __init__(
        self,
        covariance: Any,
        sd: ArrayLike | None = None,
        *,
        bandwidth: int | None = None,
        memory: int = 2**29,
    ) -> None:
        given = isinstance(covariance, Covariance)
        matrix = square(covariance.dense() if given else covariance, "The covariance")
        if (values := concrete(matrix)) is not None:
            check_symmetric(values)
        own = jnp.sqrt(positive(jnp.diag(matrix), "A channel's variance"))
        correlation = (matrix + matrix.T) / 2 / jnp.outer(own, own)
        if bandwidth is not None:
            width = whole(bandwidth, "bandwidth", least=0)
            correlation = jnp.triu(jnp.tril(correlation, width), -width)
        if sd is not None:
            sd = checked(sd, "sd", "positive, or NaN", lambda x: ~((x <= 0) | np.isinf(x)))
            if sd.shape[-1:] != own.shape:
                raise InputError(f"sd needs {own.size} channels last, not shape {sd.shape}.")
        uncorrelated = bandwidth == 0 or (given and covariance.is_diagonal)
        assign(
            self,
            correlation=None if uncorrelated else correlation,
            sd=(own if sd is None else sd).reshape(-1, own.size),
            selections=None,
            count=None,
            memory=whole(int(memory), "memory", least=0),
        )

    @property
    def channels(self) -> int:
        """The number of channels in a profile."""
        return self.sd.shape[-1]

    @property
    def size(self) -> int:
        return (self.count or len(self.sd)) * self.channels

    @property
    def is_diagonal(self) -> bool:
        return self.correlation is None

    def diagonal(self) -> Array:
        return self._sd().ravel() ** 2

    def multiply(self, x: Array) -> Array:
        rows = self._sd() * x.reshape(-1, self.channels)
        return (
            self._sd() * (rows if self.correlation is None else rows @ self.correlation)
        ).ravel()

    def multiply_sqrt(self, control: Array) -> Array:
        rows = control.reshape(-1, self.channels)
        if self.correlation is not None:
            rows = rows @ cholesky(self.correlation).T
        return (self._sd() * rows).ravel()

    def whiten(self, x: Array) -> Array:
        rows = x.reshape(-1, self.channels) / self._sd()
        if self.correlation is not None:
            factor = cholesky(self.correlation).astype(rows.dtype)
            rows = jax.scipy.linalg.solve_triangular(factor, rows.T, lower=True).T
        return rows.ravel()

    def log_determinant(self) -> Array:
        total = 2 * jnp.sum(jnp.log(self._sd()))
        if self.correlation is None:
            return total
        return total + 2 * len(self._sd()) * jnp.sum(jnp.log(jnp.diag(cholesky(self.correlation))))

    def fitted_to(self, size: int, what: str) -> Covariance:
        if self.count is not None or len(self.sd) > 1:
            super().fitted_to(size, what)
        elif size % self.channels or not size:
            raise InputError(
                f"A profile has {self.channels} channels, but {what} has {size} values."
            )
        return replace(self, count=size // self.channels)

    def planned(self, values: Array) -> "Profiles":
        """Fit it to these observations and, if they are known, find their distinct selections."""
        if self.count is None and values.ndim > 1 and values.shape[-1] != self.channels:
            raise InputError(
                f"The observations need their {self.channels} channels on the last axis, not "
                f"shape {values.shape}."
            )
        fitted = self.fitted_to(values.size, "the observations")
        assert isinstance(fitted, Profiles)
        if (known := concrete(values)) is None:
            return replace(fitted, selections=None)
        present = ~np.isnan(known).reshape(-1, self.channels)
        checked(fitted._sd(), "An observation's sd", "positive", lambda sd: ~present | (sd > 0))
        plan = None if self.is_diagonal else Selections.of(present, self._capacity)
        return replace(fitted, selections=plan)

    def repeated(self, times: int) -> "Profiles":
        sd = self.sd if len(self.sd) == 1 else jnp.tile(self.sd, (times, 1))
        return replace(self, sd=sd, count=times * self.size // self.channels, selections=None)

    def restricted(self, present: Array) -> "SelectedProfiles":
        present = present.reshape(-1, self.channels)
        sd = jnp.where(present, self._sd(), 1)
        if self.correlation is None:
            return SelectedProfiles(sd, None)
        plan = self.selections or Selections.all_different(len(present), self._capacity)
        return SelectedProfiles(sd, Whiteners.of(self.correlation, plan, present))

    def __mul__(self, factor: ArrayLike) -> Covariance:
        return replace(self, sd=self.sd * jnp.sqrt(positive(factor, "R's factor").reshape(())))

    __rmul__ = __mul__

    @property
    def _capacity(self) -> int:
        """How many factors the memory allows."""
        return self.memory // (self.channels**2 * self.sd.dtype.itemsize)

    def _sd(self) -> Array:
        return jnp.broadcast_to(self.sd, (self.size // self.channels, self.channels))


@record
class SelectedProfiles(Covariance):
    """`Profiles`, cut down to the channels present and factorised."""

    sd: Array
    whiteners: Whiteners | None

    @property
    def size(self) -> int:
        return self.sd.size

    @property
    def is_diagonal(self) -> bool:
        return self.whiteners is None

    @property
    def failed(self) -> Array:
        return jnp.zeros(len(self.sd), bool) if self.whiteners is None else self.whiteners.failed

    def diagonal(self) -> Array:
        return self.sd.ravel() ** 2

    def whiten(self, x: Array) -> Array:
        rows = x.reshape(self.sd.shape) / self.sd
        return (rows if self.whiteners is None else self.whiteners(rows)).ravel()

    def log_determinant(self) -> Array:
        return jnp.where(self.failed.any(), jnp.nan, jnp.sum(self.log_determinants()))

    def log_determinants(self) -> Array:
        """The log-determinant of each profile's own matrix."""
        scaling = 2 * jnp.sum(jnp.log(self.sd), axis=1)
        return scaling if self.whiteners is None else scaling + self.whiteners.log_determinants
