"""The probability of the observations, by Laplace's approximation."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import concrete
from vqc._core.checks import key_for, one_of, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.derivatives.adjoints import needing_gradient
from vqc.analysis.analyse import solve
from vqc.analysis.laplace import chain
from vqc.analysis.laplace.approximation import SAMPLES, Laplace, Method, for_determinant
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.packing import QUICK, packed
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Ramp, ramp_for
from vqc.analysis.result import Analysis
from vqc.errors import ComputationError, InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.minimise import require_minimiser

LOST_IN_ROUNDING = (
    "B may be so much larger than R that rounding error hides R. Reduce B, or compute in float64."
)


@entry_point
def log_evidence(
    cost: Any,
    minimiser: Minimiser | None = None,
    *,
    ramp: Ramp | None = None,
    hessian: Literal["full", "gauss-newton"] = "full",
    method: Method = "auto",
    key: Array | None = None,
    samples: int = SAMPLES,
    with_error: bool = False,
) -> Any:
    """The log of the observations' probability density, given a cost's statistics and model.

        log p(y) ≈ −J(x_a) − log Z − ½ log det(B A⁻¹)

    x_a is the analysis, A⁻¹ is the Hessian of J there, and Z normalises the penalties. This is
    Laplace's approximation, with all its constants. It is exact if the problem is linear and
    Gaussian, and is then Purser's (1989) eq. 14, with the constant that he leaves out. It is also
    called the marginal likelihood.

    It can be traced. Its derivatives, by anything in the cost, allow for the analysis's own
    movement. If the analysis fails it raises `vqc.ComputationError` or, while traced, is NaN.

    Args:
        cost: Any that `vqc.analyse` takes. Or the result of `Cycling.run(..., posterior=True)`, for
            the sum over its cycles.
        minimiser: The minimiser for the analysis.
        ramp: The ramp for the analysis.
        hessian: "gauss-newton" leaves out the second derivatives of the model and the operators,
            and any negative curvature of a penalty. It is quicker, and never near singular.
        method: How the determinant is found. By default "blocks" for a weak constraint on up to
            1,024 variables, which takes time in proportion to the steps; else "dense" for up to
            2,048 unknowns or observations; else "lanczos", an estimate from random vectors.
        key: A JAX random key for those vectors. By default they are always the same.
        samples: How many of them there are.
        with_error: Return the standard error from sampling too. It is 0 but for "lanczos".

    >>> import vqc
    >>> background = vqc.Background([0.0], vqc.Diagonal(3.0))
    >>> cost = background + vqc.Observations([4.0], None, vqc.Diagonal(1.0))
    >>> print(f"{vqc.log_evidence(cost):.3f}")  # log N(4; 0, 3 + 1)
    -3.612
    """
    if hasattr(cost, "_summed_evidence"):
        value, error = cost._summed_evidence()
        return (value, error) if with_error else value
    one_of(hessian, "hessian", ("full", "gauss-newton"))
    one_of(method, "method", ("auto", "dense", "blocks", "lanczos"))
    if minimiser is not None:
        require_unbounded(require_minimiser(minimiser))
    problem, packing = packed(cost)
    quick = chain.suits(problem) or problem.covariance.control_size <= QUICK
    if problem.runs and not (quick and method == "auto"):
        problem, packing = packed(cost, pad=False)
    key, samples = key_for(key), whole(samples, "samples", least=2)
    with needing_gradient("A model or an operator"):
        value, error, analysis = _log_evidence(
            problem,
            minimiser,
            ramp_for(problem.is_convex, ramp),
            hessian == "full",
            method,
            key,
            samples,
        )
    if (known := concrete(value)) is not None and not np.isfinite(known):
        raise ComputationError(
            f"The log-evidence could not be computed. {_cause(packing.unpacked(analysis))}"
        )
    return (value, error) if with_error else value


def require_unbounded(minimiser: Minimiser) -> None:
    if any(bound is not None for bound in minimiser.bounds):
        raise InputError(
            "The evidence, `posterior=True` and `propagate` do not allow for bounds on the state. "
            "Analyse a transformed variable that needs none, such as a logarithm. For one bounded "
            "analysis, vqc.Posterior gives the sds."
        )


def _cause(analysis: Analysis) -> str:
    if not analysis.converged or analysis.failed_profiles:
        return f"The analysis failed: {analysis.message}"
    return (
        f"{LOST_IN_ROUNDING} Or the Hessian at the analysis is not positive definite: try "
        'hessian="gauss-newton". Or a penalty of your own levels off, and so cannot be normalised: '
        "define its `log_normaliser`."
    )


@compiled
def _log_evidence(
    problem: Problem,
    minimiser: Minimiser | None,
    ramp: Ramp,
    full: bool,
    method: Method,
    key: Array,
    samples: int,
) -> tuple[Array, Array, Analysis]:
    problem = problem.prepared()
    analysis = solve(problem, minimiser, ramp, "auto", False)
    increment = problem.increment_to(analysis.state, analysis.model_error)
    laplace = for_determinant(Expansion(problem, increment, full), method, key, samples)
    return *evidence_of(laplace, analysis), analysis


def evidence_of(laplace: Laplace, analysis: Analysis) -> tuple[Array, Array]:
    """log p(y) = −J − log Z − ½ log det P, and its standard error. It is NaN unless converged."""
    terms = laplace.expansion.problem.observations.values()
    log_determinant, error = laplace.log_determinant()
    value = -(analysis.cost + sum(term.log_normaliser() for term in terms) + log_determinant / 2)
    value *= jnp.where(analysis.converged, 1, jnp.nan).astype(value.dtype)
    return value, jnp.asarray(error / 2, value.dtype)
