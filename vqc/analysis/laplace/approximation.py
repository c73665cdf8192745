"""Laplace's approximation: the Gaussian about an analysis whose precision is the cost's Hessian.

In the control variable, with x = x_b + S v, the precision is P = I + Mᵀ W M. A quantity that
changes by T v, such as the increment or a window's states, has the covariance T P⁻¹ Tᵀ.

`Laplace` needs only products with P. Its subclasses factorise P, and so are exact.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from vqc._core.checks import key_for
from vqc._core.compiling.layout import images
from vqc._core.records import size_of
from vqc.analysis.laplace import chain, lanczos
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.laplace.factors import cholesky, definite_log_determinant
from vqc.analysis.problem import Problem
from vqc.covariance.base import LARGEST_DENSE
from vqc.errors import InputError
from vqc.minimisers.linear import solve_definite

Method = Literal["auto", "dense", "blocks", "lanczos"]
Quantity = Callable[[Array], tuple[Array, Array]]  # of the control variable, after the residuals

SAMPLES = 32  # for a log-determinant
DRAWS = 100  # for variances

# The sizes up to which matrices are formed. Work is their rows × the length of each product.
_ROWS, _WORK = 2048, 2e8  # for a determinant, or in each of many cycles
_STORED_ROWS, _STORED_WORK = 4096, 4e7  # for one posterior, whose products are all kept
_ADJOINT_ROWS = 256  # observations and states, whose adjoints cost less than factorising each step
_DRAWN_AT_ONCE = 2**16  # entries


class Laplace:
    """The approximation from products alone: by conjugate gradients, and from random vectors.

    Args:
        quantity: That whose `variances` are wanted; by default the increment.
        key: For the random vectors.
        samples: How many there are. With none, `log_determinant` forms a matrix from products.
        rtol: The accuracy of a solution; by default, all that the precision allows.
    """

    def __init__(
        self,
        expansion: Expansion,
        quantity: Quantity | None = None,
        key: Array | None = None,
        samples: int = 0,
        rtol: float = 0.0,
    ) -> None:
        self.expansion, self.quantity = expansion, quantity or expansion.with_increment
        self.key, self.samples, self.rtol = key_for(key), samples, rtol

    def solve(self, b: Array, e: Array | None = None) -> Array:
        """P⁻¹ (b + Mᵀ W^½ e)."""
        if e is not None:
            b += self.expansion.tangent()[1](self.expansion.scale * e)
        return self._inverse(b)

    def sample(self, keys: Array) -> Array:
        """A draw of the increment's error for each key."""
        draw, root = self._sampler(), self.expansion.root
        batch = min(len(keys), max(1, _DRAWN_AT_ONCE // self.expansion.no_control.size))
        return jax.lax.map(lambda key: root(draw(key)), keys, batch_size=batch)

    def variances(self) -> Array:
        """The diagonal of T P⁻¹ Tᵀ, in the shape of the quantity."""
        draw = self._sampler()
        (_, value), tangent = jax.linearize(self.quantity, self.expansion.no_control)

        def add(total: Array, key: Array) -> tuple[Array, None]:
            return total + tangent(draw(key))[1] ** 2, None

        keys = jax.random.split(self.key, self.samples)
        return jax.lax.scan(add, jnp.zeros_like(value), keys)[0] / self.samples

    def influence(self) -> Array:
        """The diagonal of H K = W^½ M P⁻¹ Mᵀ W^½: each observation's share in its own analysis."""
        expansion, scale = self.expansion, self.expansion.scale
        (forward, back), hessian = expansion.tangent(), expansion.hessian()

        def probe(key: Array) -> Array:
            signs = scale * jax.random.rademacher(key, scale.shape, scale.dtype)
            return signs * forward(solve_definite(hessian, back(signs), rtol=self.rtol))

        return jax.lax.map(probe, jax.random.split(self.key, self.samples)).mean(axis=0)

    def log_determinant(self) -> tuple[Array, Array | float]:
        """log det P and its standard error. It is NaN unless the analysis is a minimum."""
        expansion = self.expansion
        if self.samples:
            return lanczos.log_determinant(*expansion.smallest_product(), self.key, self.samples)
        if expansion.is_definite or not expansion.in_observation_space:
            return definite_log_determinant(expansion.matrix(*expansion.smallest_product())), 0.0
        observed = expansion.matrix(expansion.observed_covariance(), expansion.residual)
        sign, size = jnp.linalg.slogdet(_plus_identity(expansion.curvatures[:, None] * observed))
        return jnp.where(sign > 0, size, jnp.nan), 0.0

    def newton_point(self) -> Array:
        """The increment at which the linearised cost is least. Bounds play no part."""
        expansion, increment = self.expansion, self.expansion.increment
        observed = jax.jvp(expansion.problem.residual, (increment,), (increment,))[1]
        departures = expansion.scale * (observed - expansion.residual)
        return expansion.root(self.solve(expansion.no_control, departures))

    def _inverse(self, b: Array) -> Array:
        return solve_definite(self.expansion.hessian(), b, rtol=self.rtol)

    def _sampler(self) -> Callable[[Array], Array]:
        """From a key to P⁻¹ (b + Mᵀ W^½ e), for unit Gaussian b and e.

        That is the change in the analysis when the background and the observations are perturbed.
        """
        expansion, control, scale = self.expansion, self.expansion.no_control, self.expansion.scale
        hessian, back = expansion.hessian(), expansion.tangent()[1]

        def draw(key: Array) -> Array:
            first, second = jax.random.split(key)
            b = jax.random.normal(first, control.shape, control.dtype)
            e = jax.random.normal(second, scale.shape, control.dtype)
            return solve_definite(hessian, b + back(scale * e), rtol=self.rtol)

        return draw


class Factorised(Laplace, ABC):
    """The approximation with a factor of P, which gives covariances too."""

    @abstractmethod
    def covariance(self, row: int | None = None) -> Array:
        """T P⁻¹ Tᵀ, for the increment, or for one `row` of a window's states."""


class InControlSpace(Factorised):
    """P = L Lᵀ, from Mᵀ and Tᵀ, which have a row for each control variable."""

    def __init__(self, expansion: Expansion, observed: Array, changes: Array) -> None:
        super().__init__(expansion)
        self.observed, self.changes = observed, changes
        self.precision = _plus_identity((observed * expansion.curvatures[None]) @ observed.T)
        self.factor = cholesky(self.precision)

    @classmethod
    def of(cls, expansion: Expansion, quantity: Quantity | None = None) -> "InControlSpace":
        tangent = jax.linearize(quantity or expansion.with_increment, expansion.no_control)[1]
        return cls(expansion, *expansion.matrix(tangent, expansion.no_control))

    def solve(self, b: Array, e: Array | None = None) -> Array:
        if e is not None:
            b += self.observed @ (self.expansion.scale * e)
        return cho_solve((self.factor, True), b)

    def variances(self) -> Array:
        return jnp.sum(_whitened(self.factor, self.changes) ** 2, axis=0)

    def covariance(self, row: int | None = None) -> Array:
        return _gram(_whitened(self.factor, self.changes), row)

    def influence(self) -> Array:
        return self.expansion.curvatures * jnp.sum(_whitened(self.factor, self.observed) ** 2, 0)

    def log_determinant(self) -> tuple[Array, float]:
        return definite_log_determinant(self.precision), 0.0


class InObservationSpace(Factorised):
    """I + Q Qᵀ = L Lᵀ, for Q = W^½ M. By Woodbury's identity, P⁻¹ = I − Qᵀ (L Lᵀ)⁻¹ Q."""

    def __init__(self, expansion: Expansion, quantity: Quantity | None = None) -> None:
        super().__init__(expansion, quantity)
        self.tangent = jax.linearize(self.quantity, expansion.no_control)[1]
        self.observed = expansion.scale[:, None] * self._jacobian(0)
        self.innovations = _plus_identity(self.observed @ self.observed.T)
        self.factor = cholesky(self.innovations)

    def solve(self, b: Array, e: Array | None = None) -> Array:
        departures = -self.observed @ b if e is None else e - self.observed @ b
        return b + cho_solve((self.factor, True), departures) @ self.observed

    def variances(self) -> Array:
        prior = self.expansion.problem.covariance.diagonal()
        return jnp.maximum(prior - jnp.sum(self._explained() ** 2, axis=0), 0)

    def covariance(self, row: int | None = None) -> Array:
        return self.expansion.problem.covariance.dense() - _gram(self._explained(), row)

    def influence(self) -> Array:
        identity = jnp.eye(len(self.factor), dtype=self.factor.dtype)
        return 1 - jnp.sum(_whitened(self.factor, identity) ** 2, axis=0)

    def log_determinant(self) -> tuple[Array, float]:
        return definite_log_determinant(self.innovations), 0.0

    def _explained(self) -> Array:
        """L⁻¹ Q Sᵀ, whose square is the part of B that the observations remove."""
        return _whitened(self.factor, images(self.expansion.root, self.observed))

    def _jacobian(self, output: int) -> Array:
        """M (0) or T (1), with a row from the adjoint for each entry."""
        control = self.expansion.no_control
        like = jnp.zeros_like(jax.eval_shape(self.tangent, control)[output])
        back = jax.linear_transpose(lambda v: self.tangent(v)[output].ravel(), control)
        rows = self.expansion.matrix(lambda unit: back(unit)[0], like.ravel())
        return rows.reshape(*like.shape, -1)


class InJosephsForm(InObservationSpace):
    """T P⁻¹ Tᵀ = (T − K Q)(T − K Q)ᵀ + K Kᵀ, for the gain K. A vague background stays accurate."""

    def variances(self) -> Array:
        return jnp.sum(self._changes**2, axis=0)

    def covariance(self, row: int | None = None) -> Array:
        return _gram(self._changes, row)

    @cached_property
    def _changes(self) -> Array:
        jacobian = self._jacobian(1)
        columns = jacobian.reshape(-1, jacobian.shape[-1]).T
        gain = cho_solve((self.factor, True), self.observed @ columns)
        changes = jnp.vstack([columns - self.observed.T @ gain, gain])
        return changes.reshape(-1, *jacobian.shape[:-1])


class ByBlocks(Factorised):
    """P factorised one step at a time, for the states of a weak-constraint window."""

    def __init__(self, expansion: Expansion) -> None:
        super().__init__(expansion, expansion.with_states)
        self.chain = chain.Chain.of(expansion)

    def variances(self) -> Array:
        return jnp.diagonal(self.covariance(), 0, 1, 2)

    def covariance(self, row: int | None = None) -> Array:
        kept = self.expansion.problem.runs[0].kept
        return self.chain.covariances[kept if row is None else kept[row]]

    def log_determinant(self) -> tuple[Array, float]:
        return self.chain.log_determinant(), 0.0

    def _inverse(self, b: Array) -> Array:
        return self.chain.inverse()(b)


def is_small(problem: Problem) -> bool:
    """Whether a posterior's matrices can be formed."""
    covariance = problem.covariance
    rank = min(problem.count, covariance.control_size)
    longest = max(covariance.size, covariance.control_size, problem.count)
    return rank <= _STORED_ROWS and rank * longest <= _STORED_WORK


def for_increment(expansion: Expansion) -> Factorised:
    """Factorise a small problem in the smaller space."""
    if expansion.problem.count < expansion.problem.covariance.control_size:
        return InObservationSpace(expansion)
    return InControlSpace.of(expansion)


def for_states(expansion: Expansion, key: Array, by_adjoint: bool) -> Laplace:
    """Choose the quickest form for the variances of a window's states."""
    problem, states = expansion.problem, expansion.with_states
    size = problem.covariance.control_size
    rows = problem.count + len(problem.runs[0].kept) * size_of(problem.state(problem.no_increment))
    if by_adjoint and rows <= min(size, _ADJOINT_ROWS) and size <= _ROWS:
        return InJosephsForm(expansion, states)
    if chain.suits(problem):
        return ByBlocks(expansion)
    if size <= _ROWS:
        return InControlSpace.of(expansion, states)
    return Laplace(expansion, states, key, DRAWS, rtol=1e-4)


def for_determinant(expansion: Expansion, method: Method, key: Array, samples: int) -> Laplace:
    """Choose the form for the log-determinant, as `vqc.log_evidence` describes."""
    problem, size = expansion.problem, expansion.problem.covariance.control_size
    rows = problem.count if expansion.in_observation_space else size
    if method == "blocks" and not chain.suits(problem):
        raise InputError(
            f'method="blocks" needs a weak constraint on up to {chain.LARGEST_STATE:,} variables, '
            "observations on the model's steps, and errors that are independent in time."
        )
    if method == "dense" and rows > LARGEST_DENSE:
        raise InputError(f'method="dense" takes up to {LARGEST_DENSE:,} rows, not {rows:,}.')
    if method in ("auto", "blocks") and chain.suits(problem):
        return ByBlocks(expansion)
    large = rows > _ROWS or rows * max(size, problem.count) > _WORK
    if method == "lanczos" or (method == "auto" and large):
        return Laplace(expansion, key=key, samples=samples)
    if expansion.is_gauss_newton and not expansion.in_observation_space:
        return InControlSpace.of(expansion)
    return Laplace(expansion)


def _plus_identity(matrix: Array) -> Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype) + matrix


def _whitened(factor: Array, rows: Array) -> Array:
    """L⁻¹ times an array, along its first axis."""
    return solve_triangular(factor, rows.reshape(len(rows), -1), lower=True).reshape(rows.shape)


def _gram(changes: Array, row: int | None) -> Array:
    changes = changes if row is None else changes[:, row]
    return changes.T @ changes
