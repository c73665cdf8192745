"""What a departure costs: minus the log of its probability density."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import scipy
from jax import Array
from jax.scipy.special import gammaln, ndtr
from jax.typing import ArrayLike

from vqc._core.checks import checked, positive
from vqc._core.records import assign, record
from vqc.costs.mixture import LogMixture, squared

_REACH, _SPACING = 20.0, 0.025  # of u, for departures of sd · sinh(u)
_NOTHING = -1e30  # the log of no mass
_CORNER, _ROUNDED = 0.5, 0.2  # sds


class Penalty:
    """The base class of penalties: the cost of one departure, observation minus model.

    A penalty is minus the log of the density of the observation's error, to within a constant. To
    write one, give `__call__(departure, sd)`, which acts entry by entry, and register the class as
    a pytree. Autodiff gives the rest.

    Attributes:
        convex: Set it to True if the cost is convex. The analysis then needs no `vqc.Ramp`.

    >>> import jax, jax.numpy as jnp, vqc
    >>> from dataclasses import dataclass
    >>> @jax.tree_util.register_dataclass
    ... @dataclass(frozen=True)
    ... class Cauchy(vqc.Penalty):
    ...     def __call__(self, departure, sd):
    ...         return jnp.log1p((departure / sd) ** 2 / 2)
    >>> print(f"{Cauchy().weight(jnp.array(4.0), jnp.array(1.0)):.3f}")  # 1 / (1 + 4²/2)
    0.111
    """

    convex: ClassVar[bool] = False  # if so the minimum is unique, and needs no ramp

    def __call__(self, departure: Array, sd: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define __call__(departure, sd).")

    def weight(self, departure: Array, sd: Array) -> Array:
        """The penalty's slope as a share of a Gaussian's (Lorenc 1992, eq. 33).

        The observation counts as if its variance were sd² / weight.
        """
        sd = jnp.broadcast_to(sd, jnp.shape(departure))
        departure = jnp.where(jnp.abs(departure) < 1e-6 * sd, 1e-6 * sd, departure)
        slope = jax.grad(lambda d: jnp.sum(self(d, sd)))(departure)
        return slope * sd**2 / departure

    def p_gross(self, departure: Array, sd: Array) -> Array:
        """The probability of a gross error: the share of the density outside its Gaussian core."""
        excess = self(departure, sd) - self(0 * departure, sd) - (departure / sd) ** 2 / 2
        return -jnp.expm1(jnp.minimum(excess, 0))

    def curvature(self, departure: Array, sd: Array) -> Array:
        """The second derivative, as a share of a Gaussian's."""
        slope = jax.grad(lambda d: jnp.sum(self(d, sd)))
        return jax.jvp(slope, (departure,), (jnp.ones_like(departure),))[1] * sd**2

    def log_normaliser(self, sd: Array) -> Array:
        """log ∫ exp(−cost) d(departure), which `vqc.log_evidence` needs.

        By default it comes from quadrature, and is NaN if the cost levels off. Define it for such
        a penalty: it is 0 if the cost is already minus the log of a density.
        """

        def log_mass(u: Array) -> Array:
            departure = sd * jnp.sinh(u)
            finite = jnp.isfinite(jax.lax.stop_gradient(self(departure, sd)))
            cost = self(jnp.where(finite, departure, 0), sd)
            return jnp.where(finite, jnp.log(sd * jnp.cosh(u) * _SPACING) - cost, _NOTHING)

        @jax.checkpoint
        def add(total: Array, u: Array) -> tuple[Array, None]:
            return jnp.logaddexp(total, log_mass(u)), None

        nodes = jnp.arange(-_REACH, _REACH, _SPACING, dtype=sd.dtype)
        total = jax.lax.scan(add, log_mass(nodes[0]), nodes[1:])[0]
        tails = jnp.maximum(log_mass(nodes[0]), log_mass(nodes[-1]))
        return jnp.where(tails < total - 10, total, jnp.nan)


@record
class Gaussian(Penalty):
    """The penalty for Gaussian errors, which is the default.

        cost(d) = d² / (2 sd²)

    It has no constant, so twice the cost of an analysis is about the number of observations.

    >>> import jax.numpy as jnp, vqc
    >>> print(vqc.Gaussian()(jnp.array(3.0), sd=1.0))
    4.5
    """

    convex = True

    def __call__(self, departure: Array, sd: Array) -> Array:
        return (departure / sd) ** 2 / 2

    def weight(self, departure: Array, sd: Array) -> Array:
        return jnp.ones_like(departure)

    def curvature(self, departure: Array, sd: Array) -> Array:
        return jnp.ones_like(departure)

    def log_normaliser(self, sd: Array) -> Array:
        return jnp.log(sd * math.sqrt(2 * math.pi))


@record
class GrossError(Penalty):
    """The penalty of variational quality control (VarQC): Gaussian errors, and some gross ones.

        p(d) = (1 − probability) N(d; 0, sd²) + probability · density

    The cost of a departure d is −log p(d) (Lorenc 1992, eq. 27). It levels off far from zero, so an
    outlier stops pulling on the analysis.

    Args:
        probability: The prior probability of a gross error: one number, or one for each
            observation.
        density: One over the width of the range that gross errors are spread over, in the
            observations' units.

    >>> import jax.numpy as jnp, numpy as np, vqc
    >>> penalty = vqc.GrossError(probability=0.05, density=1 / 40)
    >>> print(np.array(penalty.p_gross(jnp.array([0.0, 3.0, 5.0]), sd=1.0)).round(2))
    [0.   0.23 1.  ]
    """

    probability: Array
    density: Array

    def __init__(self, probability: ArrayLike, density: ArrayLike) -> None:
        assign(
            self,
            probability=checked(
                probability, "probability", "in [0, 1)", lambda p: (p >= 0) & (p < 1)
            ),
            density=positive(density, "density"),
        )

    def __call__(self, departure: Array, sd: Array) -> Array:
        return self.log_densities(departure, sd).cost

    def weight(self, departure: Array, sd: Array) -> Array:
        return self.log_densities(departure, sd).p_good

    def p_gross(self, departure: Array, sd: Array) -> Array:
        return self.log_densities(departure, sd).p_gross

    def log_normaliser(self, sd: Array) -> Array:
        return jnp.zeros_like(sd)

    def log_densities(self, departure: Array, sd: Array) -> LogMixture:
        """The two parts of p(d), in logs: the Gaussian underflows on the plateau."""
        squares = squared(departure / sd, self.probability)
        return LogMixture.of(self.probability, jnp.log(self.density), squares, jnp.log(sd))


@record
class Huber(Penalty):
    """Huber's (1964) penalty: Gaussian near zero, and linear in the tails.

        cost(z) = z²/2 within the threshold k, and k |z| − k²/2 beyond, for z = d / sd

    An outlier keeps a bounded pull. The cost is convex, so a linear problem has one minimum.

    Args:
        left: The threshold for negative departures, in sds.
        right: The threshold for positive ones. By default it equals `left`.

    >>> import jax.numpy as jnp, vqc
    >>> print(vqc.Huber(2.0)(jnp.array([1.0, 10.0]), sd=1.0))
    [ 0.5 18. ]
    """

    left: Array
    right: Array

    convex = True

    def __init__(self, left: ArrayLike = 1.5, right: ArrayLike | None = None) -> None:
        left = checked(left, "Huber's threshold", "positive", lambda x: x > 0)
        if right is not None:
            right = checked(right, "Huber's threshold", "positive", lambda x: x > 0)
        assign(self, left=left, right=left if right is None else right)

    def __call__(self, departure: Array, sd: Array) -> Array:
        normalised = departure / sd
        core = jnp.clip(normalised, -self.left, self.right)
        return core * (normalised - core / 2)

    def curvature(self, departure: Array, sd: Array) -> Array:
        """It falls from 1 to 0 smoothly about each threshold, or the evidence would jump."""
        normalised = departure / sd
        inside = jnp.minimum(self.left + normalised, self.right - normalised)
        share = jnp.clip(1 / 2 + inside / _CORNER, 0, 1)
        return share**2 * (3 - 2 * share)

    def log_normaliser(self, sd: Array) -> Array:
        def side(threshold: Array) -> Array:
            threshold = jnp.minimum(threshold, 40)  # it may be infinite
            core = math.sqrt(2 * math.pi) * (ndtr(threshold) - 1 / 2)
            return core + jnp.exp(-(threshold**2) / 2) / threshold

        return jnp.log(sd * (side(self.left) + side(self.right)))


@record
class StudentT(Penalty):
    """The penalty for errors with Student's t distribution. Far outliers lose all their weight.

        cost(d) = (dof + 1)/2 · log(1 + d² / (dof · sd²))

    The observation's sd serves as the scale of the t.

    Args:
        dof: The degrees of freedom: one number, or one for each observation. Fewer mean heavier
            tails.

    >>> import jax.numpy as jnp, vqc
    >>> print(f"{vqc.StudentT(4.0)(jnp.array(2.0), sd=1.0):.3f}")  # 2.5 log 2
    1.733
    """

    dof: Array

    def __init__(self, dof: ArrayLike = 4.0) -> None:
        assign(self, dof=positive(dof, "dof"))

    def __call__(self, departure: Array, sd: Array) -> Array:
        return (self.dof + 1) / 2 * jnp.log1p((departure / sd) ** 2 / self.dof)

    def weight(self, departure: Array, sd: Array) -> Array:
        return (self.dof + 1) / (self.dof + (departure / sd) ** 2)

    def log_normaliser(self, sd: Array) -> Array:
        return (
            jnp.log(sd * jnp.sqrt(self.dof))
            + gammaln(self.dof / 2)
            + math.lgamma(1 / 2)
            - gammaln((self.dof + 1) / 2)
        )


@record
class Laplace(Penalty):
    """The penalty for errors with Laplace's distribution, whose tails are exponential.

        cost(d) ≈ √2 |d| / sd

    The corner at zero is rounded over a fifth of an sd, so that the cost has a second derivative.
    It is convex.

    >>> import jax, vqc
    >>> print(f"{jax.grad(vqc.Laplace())(100.0, 1.0):.3f}")  # a far outlier's pull is √2
    1.414
    """

    convex = True

    def __call__(self, departure: Array, sd: Array) -> Array:
        return math.sqrt(2) * (jnp.hypot(departure / sd, _ROUNDED) - _ROUNDED)

    def weight(self, departure: Array, sd: Array) -> Array:
        return math.sqrt(2) / jnp.hypot(departure / sd, _ROUNDED)

    def log_normaliser(self, sd: Array) -> Array:
        return jnp.log(sd * float(2 * _ROUNDED * scipy.special.k1e(math.sqrt(2) * _ROUNDED)))
