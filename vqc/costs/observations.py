"""The observation term."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import checked, concrete
from vqc._pytree import PyTree, assign, record, replace, static
from vqc.costs.operators import Operator, as_operator
from vqc.costs.penalties import Gaussian, Penalty
from vqc.costs.terms import Term
from vqc.covariance.base import Covariance, require_covariance
from vqc.errors import InputError


@record
class Observations(Term):
    """The sum of the penalties on y − H(x).

    Args:
        values: y, of any shape. NaN means missing.
        operator: H: any JAX function of the state; or a matrix, or the indices of the entries
            observed, or None to observe them all.
        covariance: R, for the flattened values.
        penalty: `Gaussian()` by default. The others need uncorrelated errors.
    """

    values: Array
    operator: Operator
    covariance: Covariance
    penalty: Penalty
    name: str = static()
    factorised: bool = static()

    def __init__(
        self,
        values: ArrayLike,
        operator: Any,
        covariance: Covariance,
        penalty: Penalty | None = None,
        *,
        name: str = "observations",
    ) -> None:
        values = checked(values, "An observation", "finite, or NaN", lambda y: ~np.isinf(y))
        covariance = require_covariance(covariance, values.size, "the observations")
        penalty = Gaussian() if penalty is None else penalty
        _check_errors(values, covariance, penalty)
        assign(
            self,
            values=values,
            operator=as_operator(operator),
            covariance=covariance,
            penalty=penalty,
            name=name,
            factorised=False,
        )

    def __call__(self, state: PyTree) -> Array:
        term = self.prepared()
        return jnp.sum(term.penalties(term.residual(state)))

    @property
    def present(self) -> Array:
        return ~jnp.isnan(self.values)

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.penalty, Gaussian)

    def prepared(self) -> "Observations":
        """With R cut down to the values present, and factorised. What follows needs this."""
        if self.factorised:
            return self
        covariance = self.covariance.restricted(self.present.ravel())
        return replace(self, covariance=covariance, factorised=True)

    def departures(self, state: PyTree) -> Array:
        """y − H(x), with zero where y is missing."""
        predicted = jnp.asarray(self.operator(state))
        shapes = [[n for n in array.shape if n != 1] for array in (predicted, self.values)]
        flattened = predicted.ndim == 1 and predicted.size == self.values.size
        if shapes[0] != shapes[1] and not flattened:
            raise InputError(
                f"The operator gives shape {predicted.shape}, but the {self.name} have shape "
                f"{self.values.shape}."
            )
        known = jnp.where(self.present, self.values, 0)
        return jnp.where(self.present, known - predicted.reshape(self.values.shape), 0)

    def residual(self, state: PyTree) -> Array:
        """The departures, whitened and flat."""
        return self.covariance.whiten(self.departures(state).ravel())

    def penalties(self, residual: Array, inflation: ArrayLike = 1.0) -> Array:
        """Each observation's cost, were its variance `inflation` times as large."""
        return self._apply(self.penalty, residual, inflation)

    def weights(self, residual: Array, inflation: ArrayLike = 1.0) -> Array:
        """The curvature that a Gaussian with the same slope would have (Lorenc 1992, eq. 33)."""
        return self._apply(self.penalty.weight, residual, inflation) / inflation

    def p_gross(self, residual: Array) -> Array:
        return self._apply(self.penalty.p_gross, residual, 1.0)

    def _apply(self, function: Any, residual: Array, inflation: ArrayLike) -> Array:
        sd = jnp.sqrt(self.covariance.diagonal()).reshape(self.values.shape)
        with jax.numpy_rank_promotion("allow"):  # a penalty's settings may be by channel
            result = function(residual.reshape(sd.shape) * sd, sd * jnp.sqrt(inflation))
        return jnp.where(self.present, result, 0).ravel().astype(residual.dtype)


def _check_errors(values: Array, covariance: Covariance, penalty: Any) -> None:
    if not isinstance(penalty, Penalty):
        raise InputError("penalty must be vqc.Gaussian(), vqc.GrossError(...) or vqc.Huber(...).")
    for setting in jax.tree.leaves(penalty):
        try:
            np.broadcast_to(np.empty(np.shape(setting), bool), values.shape)
        except ValueError:
            raise InputError(
                f"A setting of the penalty has shape {np.shape(setting)}, but the observations "
                f"have shape {values.shape}."
            ) from None
    if not covariance.is_diagonal:
        if not isinstance(penalty, Gaussian):
            raise InputError(
                f"{type(penalty).__name__} judges each observation alone, so it needs a Diagonal "
                "covariance. Give correlated observations a term of their own."
            )
    elif (known := concrete(values)) is not None:
        missing = np.isnan(known).ravel()
        checked(
            covariance.diagonal(),
            "An observation's variance",
            "positive",
            lambda v: missing | (v > 0),
        )
