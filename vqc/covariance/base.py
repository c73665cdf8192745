"""What every covariance can be asked to do, and the covariances built from others."""

import inspect
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import is_traced, masked, on_device, precise, safe_sqrt
from vqc._core.checks import as_float, non_negative
from vqc._core.compiling.layout import images
from vqc._core.records import assign, record, replace
from vqc.covariance.factors import cholesky
from vqc.errors import InputError

LARGEST_DENSE = 8192
_WITH_PRODUCTS = "multiply", "multiply_sqrt", "whiten", "dense", "submatrix", "prepared"
_USE_STRUCTURE = "Use fewer values, or a Diagonal, Profiles or periodic Spectral covariance"


class Covariance:
    """The base class of covariances, such as B, R and Q.

    A covariance C is a symmetric, positive semi-definite operator on flat vectors. It need never
    form its matrix. Covariances add with `+`, and scale with `*`.

    To write one, give `size` and `multiply`, and register the class as a pytree. The other
    operations then use the explicit matrix while that is small, and beyond that raise an error that
    names the operation. A large B also needs `multiply_sqrt`, and a large R `whiten`.

    >>> import vqc
    >>> C = 2 * vqc.Diagonal([1.0, 2.0]) + vqc.Dense([[1.0, 0.5], [0.5, 1.0]])
    >>> print(C.dense())
    [[3.  0.5]
     [0.5 5. ]]
    """

    __array_ufunc__: ClassVar[None] = None  # so that `numpy_scalar * C` reaches __rmul__

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _WITH_PRODUCTS:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, precise(method))

    @property
    def size(self) -> int:
        """The length n of the vectors that it acts on."""
        raise self._cannot("give its size")

    @property
    def control_size(self) -> int:
        """The length of the vectors that `multiply_sqrt` takes."""
        return self.size

    @property
    def dtype(self) -> Any:
        """The floating-point type of its numbers."""
        return jnp.result_type(float, *jax.tree.leaves(self))

    @property
    def is_diagonal(self) -> bool:
        """Whether the errors are uncorrelated."""
        return False

    @property
    def is_structured(self) -> bool:
        """Whether it whitens, and gives its determinant, with no need of the explicit matrix."""
        own = type(self).whiten, type(self).log_determinant
        return self.is_diagonal or not {Covariance.whiten, Covariance.log_determinant} & {*own}

    def multiply(self, x: Array) -> Array:
        """The product C x, for x of shape (size,)."""
        raise self._cannot("multiply")

    def multiply_sqrt(self, control: Array) -> Array:
        """The product S v, where S Sᵀ = C. The vector v has `control_size` entries."""
        return self._factorised("multiply by a square root").multiply_sqrt(control)

    def whiten(self, x: Array) -> Array:
        """x in units of its own errors: a vector whose squared norm is xᵀ C⁻¹ x."""
        return self._factorised("whiten").whiten(x)

    def log_determinant(self) -> Array:
        """The natural logarithm of det C."""
        return self._factorised("give its log-determinant").log_determinant()

    def diagonal(self) -> Array:
        """The variances, of shape (size,)."""
        self._require_small("give its diagonal")
        return jnp.diag(self.dense())

    def dense(self) -> Array:
        """The explicit matrix, of shape (size, size)."""
        self._require_small("form its matrix")
        return images(self.multiply, jnp.eye(self.size, dtype=self.dtype))

    def submatrix(self, indices: Array) -> Array:
        """The rows and columns of the explicit matrix at these indices, which must be distinct."""
        return self.dense()[indices[:, None], indices[None, :]]

    def sample(self, key: Array, count: int | None = None) -> Array:
        """One draw from N(0, C), or `count` draws along a new first axis."""
        rooted = self.prepared()
        noise = jax.random.normal(
            key, (1 if count is None else count, rooted.control_size), self.dtype
        )
        draws = jax.vmap(rooted.multiply_sqrt)(noise)
        return draws[0] if count is None else draws

    def prepared(self) -> "Covariance":
        """The same covariance with its factors worked out, for use inside a loop."""
        return self

    def restricted(self, present: Array) -> "Covariance":
        """The covariance of the entries present, ready to whiten; the rest get unit variance."""
        if self.is_diagonal:
            return _PositiveDiagonal(jnp.where(present, self.diagonal(), 1))
        self._require_small("serve as an observation covariance")
        return Factored(cholesky(masked(self.dense(), present)))

    def fitted_to(self, size: int, what: str) -> "Covariance":
        """This covariance, checked against the number of values it is for."""
        if self.size != size:
            raise InputError(
                f"The covariance has size {self.size}, but there are {size} values in {what}."
            )
        return self

    def __add__(self, other: "Covariance") -> "Covariance":
        if not isinstance(other, Covariance):
            return NotImplemented
        if (size := max(self.size, other.size)) == 1:  # one variance serves for any size
            return Sum((self, other))
        return Sum(tuple(part.fitted_to(size, "the other in the sum") for part in (self, other)))

    def __mul__(self, factor: ArrayLike) -> "Covariance":
        factor = non_negative(factor, "A covariance's factor")
        if factor.ndim:
            raise InputError("Multiply a covariance by one number, or use vqc.Scaled(C, sd).")
        return Scaled(self, safe_sqrt(factor))

    __rmul__ = __mul__

    def _factorised(self, operation: str) -> "Covariance":
        self._require_small(operation)
        return Factored(cholesky(self.dense()))

    def _require_small(self, operation: str, remedy: str = _USE_STRUCTURE) -> None:
        if self.size > LARGEST_DENSE:
            limit = f"{operation} at size {self.size:,} (the limit is {LARGEST_DENSE:,})"
            raise self._cannot(f"{limit}. {remedy}")

    def _cannot(self, operation: str) -> InputError:
        return InputError(f"A {type(self).__name__} covariance cannot {operation}.")


def require_covariance(value: Any, size: int, what: str) -> Covariance:
    if not isinstance(value, Covariance):
        kind = "bare array" if hasattr(value, "shape") else type(value).__name__
        raise InputError(
            f"The covariance of {what} is a {kind}. Wrap it: "
            "vqc.Dense(matrix) or vqc.Diagonal(variances)."
        )
    return value.fitted_to(size, what)


@record
class Diagonal(Covariance):
    """The covariance of uncorrelated errors.

    Args:
        variances: One for each entry, or one number for any size. They are variances, not sds.

    >>> import jax.numpy as jnp, vqc
    >>> print(vqc.Diagonal([1.0, 4.0]).whiten(jnp.array([2.0, 2.0])))  # in sds
    [2. 1.]
    """

    variances: Array

    def __init__(self, variances: ArrayLike) -> None:
        assign(self, variances=non_negative(variances, "A variance"))

    @property
    def size(self) -> int:
        return self.variances.size

    @property
    def is_diagonal(self) -> bool:
        return True

    def diagonal(self) -> Array:
        return self.variances if self.variances.ndim == 1 else self.variances.ravel()

    def multiply(self, x: Array) -> Array:
        return self.diagonal() * x

    def dense(self) -> Array:
        self._require_small("form its matrix")
        return self.submatrix(jnp.arange(self.size))

    def submatrix(self, indices: Array) -> Array:
        return jnp.where(jnp.eye(len(indices), dtype=bool), self.diagonal()[indices][:, None], 0)

    def multiply_sqrt(self, control: Array) -> Array:
        return safe_sqrt(self.diagonal()) * control

    def whiten(self, x: Array) -> Array:
        variances = self.diagonal()
        return x / jnp.sqrt(jnp.where((variances == 0) & (x == 0), 1, variances))

    def log_determinant(self) -> Array:
        return jnp.sum(jnp.log(self.variances))

    def fitted_to(self, size: int, what: str) -> Covariance:
        if self.variances.ndim == 0:
            return replace(self, variances=jnp.broadcast_to(self.variances, size))
        return super().fitted_to(size, what)

    def _spread(self, values: Array) -> Covariance:
        """Repeat one variance for all these values, with no compilation for each new count.

        Until it is flattened, the result remembers that variance as `_common`.
        """
        if self.variances.ndim:
            return self
        if is_traced(self) or values.dtype != self.variances.dtype:
            return assign(self.fitted_to(values.size, ""), _common=self.variances)
        variances = on_device(np.full(values.size, self.variances))
        return replace(self, variances=variances, _common=self.variances)


@record
class _PositiveDiagonal(Diagonal):
    """Observations' variances. None is zero, so whitening is linear, and compiles to much less."""

    def whiten(self, x: Array) -> Array:
        return x * jax.lax.rsqrt(self.diagonal())


@record
class Factored(Covariance):
    """C = L Lᵀ, with L lower triangular."""

    factor: Array

    @property
    def size(self) -> int:
        return self.factor.shape[-1]

    def multiply(self, x: Array) -> Array:
        return self.factor @ (x @ self.factor)

    def multiply_sqrt(self, control: Array) -> Array:
        return self.factor @ control

    def whiten(self, x: Array) -> Array:
        dtype = jnp.result_type(self.factor, x)
        return jax.scipy.linalg.solve_triangular(
            self.factor.astype(dtype), x.astype(dtype), lower=True
        )

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(jnp.log(jnp.diag(self.factor)))

    def diagonal(self) -> Array:
        return jnp.sum(self.factor**2, axis=1)


@record
class Sum(Covariance):
    """The covariance of a sum of independent errors. Each part has its own control variables."""

    parts: tuple[Covariance, ...]

    @property
    def size(self) -> int:
        return self.parts[0].size

    @property
    def control_size(self) -> int:
        return sum(part.control_size for part in self.parts)

    @property
    def is_diagonal(self) -> bool:
        return all(part.is_diagonal for part in self.parts)

    def multiply(self, x: Array) -> Array:
        return _total([part.multiply(x) for part in self.parts])

    def multiply_sqrt(self, control: Array) -> Array:
        ends = list(itertools.accumulate(part.control_size for part in self.parts))
        shares = zip(self.parts, jnp.split(control, ends[:-1]), strict=True)
        return _total([part.multiply_sqrt(share) for part, share in shares])

    def diagonal(self) -> Array:
        return _total([part.diagonal() for part in self.parts])

    def dense(self) -> Array:
        return _total([part.dense() for part in self.parts])

    def submatrix(self, indices: Array) -> Array:
        return _total([part.submatrix(indices) for part in self.parts])

    def prepared(self) -> Covariance:
        return Sum(tuple(part.prepared() for part in self.parts))

    def fitted_to(self, size: int, what: str) -> Covariance:
        return Sum(tuple(part.fitted_to(size, what) for part in self.parts))

    def _factorised(self, operation: str) -> Covariance:
        return Diagonal(self.diagonal()) if self.is_diagonal else super()._factorised(operation)


@record
class Scaled(Covariance):
    """A correlation, with each entry given its own sd.

        B = D C D, with the sds on the diagonal of D

    Args:
        covariance: C, which usually has variances of 1.
        sd: One for each entry, or one number.

    >>> import vqc
    >>> print(vqc.Scaled(vqc.Dense([[1.0, 0.5], [0.5, 1.0]]), [1.0, 4.0]).dense())
    [[ 1.  2.]
     [ 2. 16.]]
    """

    covariance: Covariance
    sd: Array

    def __init__(self, covariance: Covariance, sd: ArrayLike) -> None:
        sd = non_negative(sd, "sd")
        if sd.ndim:
            covariance, sd = require_covariance(covariance, sd.size, "sd"), sd.ravel()
        assign(self, covariance=covariance, sd=sd)

    @property
    def size(self) -> int:
        return self.covariance.size

    @property
    def control_size(self) -> int:
        return self.covariance.control_size

    @property
    def is_diagonal(self) -> bool:
        return self.covariance.is_diagonal

    @property
    def is_structured(self) -> bool:
        return self.covariance.is_structured

    def multiply(self, x: Array) -> Array:
        return self.sd * self.covariance.multiply(self.sd * x)

    def multiply_sqrt(self, control: Array) -> Array:
        return self.sd * self.covariance.multiply_sqrt(control)

    def whiten(self, x: Array) -> Array:
        return self.covariance.whiten(as_float(x, "x") / self.sd)

    def log_determinant(self) -> Array:
        scaling = 2 * jnp.sum(jnp.broadcast_to(jnp.log(self.sd), self.size))
        return self.covariance.log_determinant() + scaling

    def diagonal(self) -> Array:
        return self.sd**2 * self.covariance.diagonal()

    def dense(self) -> Array:
        return jnp.outer(self.sd, self.sd) * self.covariance.dense()

    def submatrix(self, indices: Array) -> Array:
        sd = self.sd[indices] if self.sd.ndim else self.sd
        return jnp.outer(sd, sd) * self.covariance.submatrix(indices)

    def prepared(self) -> Covariance:
        return replace(self, covariance=self.covariance.prepared())

    def restricted(self, present: Array) -> Covariance:
        if self.is_diagonal or self.size <= LARGEST_DENSE:
            return super().restricted(present)
        return Scaled(self.covariance.restricted(present), jnp.where(present, self.sd, 1))

    def fitted_to(self, size: int, what: str) -> Covariance:
        return replace(self, covariance=self.covariance.fitted_to(size, what))


def _total(arrays: list[Array]) -> Array:
    return sum(arrays[1:], start=arrays[0])
