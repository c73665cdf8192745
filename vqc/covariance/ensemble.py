"""The covariance of an ensemble."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import on_device
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, as_state, assign, is_like, record, replace, rows_of
from vqc.covariance.base import Covariance
from vqc.covariance.shared import localising
from vqc.errors import InputError


@record
class Ensemble(Covariance):
    """The covariance of an ensemble, with optional localisation (Lorenc 2003).

        B = C ∘ X Xᵀ

    The columns of X are the members minus their mean, over √(N − 1). C is the localising
    correlation, and ∘ multiplies entry by entry. Neither matrix is formed.

    Args:
        members: A state of any kind, with N members along the first axis of each array. Or a list
            of N states.
        localisation: A `vqc.Localisation`. Or a correlation between the sites, such as a
            `vqc.Spectral`, or between all the state's entries. Or one for each field, as in
            `{"h": C_h, "u": C_u, "parameter": None}`: two fields then have C_h^½ C_u^½ᵀ.

    >>> import numpy as np, vqc
    >>> B = vqc.Ensemble([[-1.0, -2.0], [0.0, 0.0], [1.0, 2.0]])
    >>> print(np.array(B.dense()).round(3))
    [[1. 2.]
     [2. 4.]]
    """

    perturbations: Array  # X, with X Xᵀ the sample covariance
    localisation: Covariance | None

    def __init__(self, members: PyTree, localisation: Any = None) -> None:
        members = _members(members)
        if localisation is not None:
            localisation = localising(rows_of(members, 0), localisation)
        assign(self, perturbations=_perturbations(members), localisation=localisation)

    @property
    def size(self) -> int:
        return self.perturbations.shape[-1]

    @property
    def control_size(self) -> int:
        each = 1 if self.localisation is None else self.localisation.control_size
        return len(self.perturbations) * each

    def multiply(self, x: Array) -> Array:
        if self.localisation is None:
            return (self.perturbations @ x) @ self.perturbations
        weights = jax.vmap(self.localisation.multiply)(self.perturbations * x[None])
        return jnp.sum(self.perturbations * weights, axis=0)

    def multiply_sqrt(self, control: Array) -> Array:
        if self.localisation is None:
            return control @ self.perturbations
        fields = control.reshape(len(self.perturbations), -1)
        return jnp.sum(self.perturbations * jax.vmap(self.localisation.multiply_sqrt)(fields), 0)

    def diagonal(self) -> Array:
        variances = jnp.sum(self.perturbations**2, axis=0)
        return variances if self.localisation is None else variances * self.localisation.diagonal()

    def dense(self) -> Array:
        self._require_small("form its matrix")
        sample = self.perturbations.T @ self.perturbations
        return sample if self.localisation is None else sample * self.localisation.dense()

    def prepared(self) -> Covariance:
        if self.localisation is None:
            return self
        return replace(self, localisation=self.localisation.prepared())


@compiled
def _perturbations(members: PyTree) -> Array:
    rows = jnp.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(members)])
    rows -= rows[:1]  # which is exact, as a mean of values with a large offset is not
    return (rows - rows.mean(axis=0, keepdims=True)) / (len(rows) - 1) ** 0.5


def _members(given: PyTree) -> PyTree:
    """Stack the members. Any that float32 must round are first measured from the first of them."""
    leaves = jax.tree.leaves(given)
    if jnp.result_type(float) == np.float64 or any(isinstance(x, jax.Array) for x in leaves):
        return _stacked(given)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        exact = jax.device_get(_stacked(given))
    return on_device(jax.tree.map(lambda x: (x - x[:1]).astype(np.float32), exact))


def _stacked(members: PyTree) -> PyTree:
    """A state whose arrays have the members along their first axis."""
    members = as_state(members, "The ensemble")
    if isinstance(members, list) and members and all(is_like(members[0], x) for x in members):
        members = jax.tree.map(lambda *own: jnp.stack(own), *members)
    shapes = [leaf.shape for leaf in jax.tree.leaves(members)]
    counts = {shape[0] if shape else 0 for shape in shapes}
    if len(counts) != 1 or min(counts) < 2 or (isinstance(members, Array) and members.ndim < 2):
        raise InputError(
            "An ensemble needs two or more rows, a row for each member in each of its arrays, not "
            f"shape {', '.join(map(str, shapes))}."
        )
    return members
