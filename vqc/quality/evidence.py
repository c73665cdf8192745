"""What every check is given and returns, and the check against the background alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon, masked
from vqc._core.checks import checked, finite, finite_or_missing
from vqc._core.compiling.jit import compiled
from vqc._core.labels import dims
from vqc._core.records import record
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest
from vqc.costs.mixture import LogMixture
from vqc.costs.penalties import GrossError
from vqc.covariance.base import Covariance, require_covariance
from vqc.covariance.dense import check_symmetric
from vqc.covariance.factors import correlation_eigenvalues, not_definite
from vqc.errors import InputError

_FARTHEST = 300.0  # sds of a departure; beyond it a value is surely bad, and would only cost digits


@record
class Decisions(BaseResult):
    """The result of a quality-control check.

    Attributes:
        p_gross: Each observation's probability of a gross error. NaN if it is missing.
    """

    p_gross: Array = dims("observation")

    @property
    def accepted(self) -> Array:
        """Whether each observation is present, and has a `p_gross` of 0.5 or less."""
        return self.p_gross <= 0.5

    def _summary(self) -> Summary:
        p_gross = np.asarray(self.p_gross)
        return {
            "accepted": int(np.sum(p_gross <= 0.5)),
            "rejected": int(np.sum(p_gross > 0.5)),
            "missing": int(np.isnan(p_gross).sum()),
            "p_gross": digest(p_gross),
        }


@record
class CheckInputs:
    """A check's arguments, with each of the vectors in the departures' shape."""

    departures: Array
    hbht: Any
    variances: Array
    probability: Array
    density: Array

    @classmethod
    def of(cls, departures: Any, hbht: Any, variances: Any, penalty: GrossError) -> "CheckInputs":
        if not isinstance(penalty, GrossError):
            raise InputError("penalty must be a vqc.GrossError(probability, density).")
        values = finite_or_missing(departures, "A departure")
        if not values.ndim or not values.size:
            raise InputError(f"departures must be one or more rows, not shape {values.shape}.")
        count = values.shape[-1]
        if isinstance(hbht, Covariance):
            hbht = require_covariance(hbht, count, "a row of departures")
        else:
            hbht = _matrices(hbht, values.shape)
        variances = checked(variances, "A variance", "positive", lambda v: (v > 0) & (v < np.inf))
        vectors = variances, penalty.probability, penalty.density
        try:
            spread = [jnp.broadcast_to(x, values.shape).astype(values.dtype) for x in vectors]
        except (TypeError, ValueError):
            raise InputError(
                f"The variances and the penalty's settings must suit shape {values.shape}."
            ) from None
        return cls(values, hbht, *spread)

    @property
    def present(self) -> Array:
        return ~jnp.isnan(self.departures)

    def total_variances(self) -> Array:
        held = isinstance(self.hbht, Covariance)
        own = self.hbht.diagonal() if held else jnp.diagonal(self.hbht, 0, -2, -1)
        return self.variances + jnp.broadcast_to(own, self.variances.shape)

    def clipped(self) -> Array:
        """The departures, with zero for a missing one and a limit on the far ones."""
        reach = jnp.where(self.probability > 0, _FARTHEST, 1e9) * jnp.sqrt(self.total_variances())
        return jnp.clip(jnp.where(self.present, self.departures, 0), -reach, reach)

    def total_matrix(self) -> Array:
        """H B Hᵀ + R, of one row."""
        return masked(self.hbht + jnp.diag(self.variances), self.present)

    def log_priors(self) -> LogMixture:
        """The densities of a good and a gross value, but for the Gaussian's sd and exponent."""
        return LogMixture.of(self.probability, jnp.log(self.density))

    def background_odds(self) -> Array:
        """The log odds of a gross error, from each departure alone (eqs. 29 to 31)."""
        (good, gross), variances = self.log_priors(), self.total_variances()
        return gross - good + (jnp.log(variances) + self.clipped() ** 2 / variances) / 2

    def p_gross(self, log_odds: Array) -> Array:
        return jnp.where(self.present, jax.nn.sigmoid(log_odds), jnp.nan)

    def in_rows(self) -> "CheckInputs":
        """Reshape to one leading axis, with a matrix for each row."""
        shape = self.departures.shape
        hbht = self.hbht.dense() if isinstance(self.hbht, Covariance) else self.hbht
        matrices = jnp.broadcast_to(hbht, (*shape, shape[-1])).astype(self.departures.dtype)
        whole = CheckInputs(
            self.departures, matrices, self.variances, self.probability, self.density
        )
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) - 1 :]), whole)


def _matrices(hbht: Any, shape: tuple[int, ...]) -> Array:
    matrices = finite(hbht, "hbht")
    if matrices.shape not in ((shape[-1], shape[-1]), (*shape, shape[-1])):
        raise InputError(
            f"The departures have shape {shape}, so hbht cannot have {matrices.shape}. It needs a "
            "row and a column for each departure along their last axis."
        )
    if (known := concrete(matrices)) is not None:
        known = known.reshape(-1, *known.shape[-2:])
        check_symmetric(known[np.abs(known - known.mT).max(axis=(1, 2)).argmax()])
        values = correlation_eigenvalues(known)
        if (bad := values[:, 0] < -(epsilon(known) ** 0.5) * values[:, -1]).any():
            raise not_definite(known[bad.argmax()], "Check hbht.")
    return matrices


def background_check(
    departures: ArrayLike, hbht: Any, variances: ArrayLike, penalty: GrossError
) -> Decisions:
    """Judge each observation by its own departure from the background (Lorenc 1992, eqs. 29 to 31).

        p_gross = P k / (P k + (1 − P) N(d; 0, σ_b² + σ_o²))

    P and k are the penalty's probability and density. It is sound only if the background is much
    better than a gross error.

    Args:
        departures: O−B, of shape (observations,). NaN means missing.
        hbht: H B Hᵀ, the background covariance in observation space. Only its diagonal counts, so a
            `vqc.Diagonal` will do.
        variances: The variance of a good observation's error: one number, or one for each.
        penalty: A `vqc.GrossError`.

    >>> import numpy as np, vqc
    >>> penalty, hbht = vqc.GrossError(0.04, 0.043), vqc.Diagonal(2.25)
    >>> checked = vqc.quality.background_check([-9.0, -6.0, 1.0], hbht, 1.0, penalty)
    >>> print(np.array(checked.p_gross).round(2), checked.accepted)
    [1.   0.67 0.01] [False False  True]
    """
    return _background_check(CheckInputs.of(departures, hbht, variances, penalty))


@compiled
def _background_check(evidence: CheckInputs) -> Decisions:
    return Decisions(evidence.p_gross(evidence.background_odds()))
