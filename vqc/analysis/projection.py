"""The background covariance as linear observations see it."""

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.compiling.layout import images
from vqc._core.records import record, replace
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Stage
from vqc.costs.operators import Select
from vqc.covariance.dense import Dense
from vqc.covariance.scattered import Scattered
from vqc.covariance.sparse import SparseScattered
from vqc.covariance.vecchia import InverseFactor
from vqc.errors import InputError

LARGEST_EXPLICIT = 2048
_MOST_WORK = 2e7  # observations × state, above which products beat forming the matrix

Preconditioner = Array | InverseFactor | None


@record
class Projection:
    """K = G B Gᵀ, where G = R^-½ H is the operator of the whitened residuals."""

    problem: Problem
    innovation: Array  # the residual at the background
    matrix: Array | None

    @classmethod
    def of(cls, problem: Problem, explicit: bool | None = None) -> "Projection":
        if problem.is_weak:
            raise InputError(
                "A window with a model error cannot be solved in observation space, or by "
                "optimal interpolation. Use vqc.analyse(cost), with no `space`."
            )
        covariance = problem.covariance
        if isinstance(covariance, SparseScattered):
            problem = problem.with_factorised_background()
        projection = cls(problem, problem.residual(problem.no_increment), None)
        if explicit is None:
            cheap = problem.count * covariance.size <= _MOST_WORK
            held = isinstance(covariance, Dense | Scattered)
            explicit = held or (cheap and problem.count <= LARGEST_EXPLICIT)
        return replace(projection, matrix=projection._form()) if explicit else projection

    def observe(self, increment: Array) -> Array:
        """G x."""
        zero = self.problem.no_increment
        return -jax.jvp(self.problem.residual, (zero,), (increment.astype(zero.dtype),))[1]

    def increment(self, coefficients: Array) -> Array:
        """B Gᵀ w."""
        _, adjoint = jax.vjp(self.problem.residual, self.problem.no_increment)
        return self.problem.covariance.multiply(adjoint(-coefficients)[0])

    def multiply(self, coefficients: Array) -> Array:
        if self.matrix is not None:
            return self.matrix @ coefficients
        return self.observe(self.increment(coefficients))

    @property
    def is_gaussian(self) -> bool:
        return self.problem.is_gaussian

    def penalty(self, residual: Array, stage: Stage, inliers: Array) -> tuple[Array, Array]:
        """The observations' cost, and its slope by each residual."""
        return jax.value_and_grad(self.problem.penalty)(residual, stage, inliers)

    def weights(self, residual: Array, stage: Stage, inliers: Array) -> Array:
        return self.problem.weights(residual, stage, inliers)

    def blank_preconditioner(self, scale: Array) -> Preconditioner:
        shapes = jax.eval_shape(self.preconditioner, scale)
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def preconditioner(self, scale: Array) -> Preconditioner:
        """Factors of I + S K S, exact or sparse, if there are any to be had."""
        if self.matrix is not None:
            identity = jnp.eye(len(scale), dtype=scale.dtype)
            return jnp.linalg.cholesky(identity + jnp.outer(scale, scale) * self.matrix)
        covariance, indices = self.problem.covariance, self._observed_points()
        if not isinstance(covariance, SparseScattered) or indices is None:
            return None
        gain = self.observe(jnp.ones(covariance.size))
        return covariance.with_unit_noise(self._spread(scale * gain, indices))

    def precondition(self, factors: Preconditioner, residual: Array) -> Array:
        if factors is None:
            return residual
        if isinstance(factors, InverseFactor):
            indices = self._observed_points()
            assert indices is not None
            return factors.multiply_gram(self._spread(residual, indices))[indices]
        return jax.scipy.linalg.cho_solve((factors, True), residual)

    def _spread(self, values: Array, indices: Array) -> Array:
        return self.problem.no_increment.at[indices].set(values)

    def _observed_points(self) -> Array | None:
        """Which entry each observation is of, if they are distinct and uncorrelated."""
        first, *rest = self.problem.observations.values()
        operator = first.operator
        if rest or not (isinstance(operator, Select) and operator.distinct):
            return None
        if not first.covariance.is_diagonal:
            return None
        return jnp.arange(self.problem.count) if operator.indices is None else operator.indices

    def _form(self) -> Array:
        covariance = self.problem.covariance
        if isinstance(covariance, Dense | Scattered):
            matrix = images(self.observe, images(self.observe, covariance.dense()).T)
            return _unless_indefinite(matrix) if isinstance(covariance, Dense) else matrix
        identity = jnp.eye(self.problem.count, dtype=self.innovation.dtype)
        return images(self.multiply, identity)


def _unless_indefinite(matrix: Array) -> Array:
    """NaN if it has a negative eigenvalue. A traced matrix has had no other check."""
    fixed = jax.lax.stop_gradient(matrix)
    margin = epsilon(fixed) ** 0.5 * (1 + jnp.trace(fixed))
    factor = jnp.linalg.cholesky(fixed + margin * jnp.eye(len(fixed), dtype=fixed.dtype))
    return jnp.where(jnp.isnan(factor).any(), jnp.nan, matrix)
