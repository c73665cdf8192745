"""A background covariance that follows the flow, from an ensemble of perturbed analyses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import safe_divide
from vqc._core.checks import checked, positive, whole
from vqc._core.records import PyTree, flattened, record, replace, static
from vqc.covariance.base import Covariance
from vqc.covariance.dense import held_if_small
from vqc.covariance.ensemble import Ensemble
from vqc.covariance.shared import localising


@record
class Hybrid:
    """A hybrid background covariance for `vqc.Cycling` (Hamill and Snyder 2000).

        B = (1 − weight) B_static + weight · localisation ∘ P

    P is the covariance of an ensemble of backgrounds. Each member comes from its own analysis of
    perturbed observations, and the members are then centred on the unperturbed run.

    Args:
        members: The size of the ensemble.
        weight: The ensemble's share of B, from 0 to 1.
        localisation: A `vqc.Localisation`, or anything else that `vqc.Ensemble` takes.
        inflation: A factor on the members' perturbations in each cycle. It gives a variable back at
            most half the variance that the analysis took, so one that is not observed has none.

    >>> import jax.numpy as jnp, vqc
    >>> B, R = vqc.Diagonal(1.0), vqc.Diagonal(1.0)
    >>> cycling = vqc.Cycling(lambda x: x, B, R, hybrid=vqc.Hybrid(members=10, weight=0.5))
    >>> print(cycling.run([0.0], jnp.ones((5, 1))).spread.shape)
    (5,)
    """

    members: int = static(default=20)
    weight: ArrayLike = 0.8
    localisation: Any = None
    inflation: ArrayLike = 1.05

    def __post_init__(self) -> None:
        whole(self.members, "members", least=2)
        checked(self.weight, "weight", "in [0, 1]", lambda w: (w >= 0) & (w <= 1))
        positive(self.inflation, "inflation")

    def prepared(self, state: PyTree) -> "Hybrid":
        if self.localisation is None:
            return self
        localisation = localising(state, self.localisation)
        return replace(self, localisation=held_if_small(localisation))

    def covariance(self, fixed: Covariance, states: PyTree) -> Covariance:
        """Return the blended B. Here and below, row 0 of `states` is the unperturbed one."""
        ensemble = Ensemble(flattened(states)[1:], self.localisation)
        return held_if_small((1 - self.weight) * fixed + self.weight * ensemble)

    def perturbations(self, key: Array, covariance: Covariance) -> Array:
        draws = covariance.sample(key, self.members)
        return jnp.pad(draws - draws.mean(axis=0, keepdims=True), ((1, 0), (0, 0)))

    def recentred(self, states: PyTree, forecasts: PyTree) -> PyTree:
        """The analysed members, inflated and centred on the unperturbed run."""

        def about_first(rows: Array, forecast: Array) -> Array:
            spread = rows[1:] - rows[1:].mean(axis=0, keepdims=True)
            # The increments' variance is the variance taken, with less noise than a difference has.
            taken = safe_divide(jnp.var((rows - forecast)[1:], axis=0), jnp.var(spread, axis=0))
            factor = jnp.minimum(self.inflation, jnp.sqrt(1 + taken / 2))
            return rows.at[1:].set(rows[:1] + (factor[None] * spread).astype(rows.dtype))

        return jax.tree.map(about_first, states, forecasts)
