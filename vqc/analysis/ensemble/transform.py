"""An analysis that turns one ensemble into the next."""

from dataclasses import field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon
from vqc._core.checks import positive
from vqc._core.compiling.jit import compiled
from vqc._core.records import Word, assign, record, replace, select, static
from vqc.analysis.ensemble.domains import Domains
from vqc.analysis.ensemble.inflation import CERTAINTY, ControlPrior, for_chance, limited
from vqc.analysis.ensemble.iteration import Found, iterated
from vqc.analysis.ensemble.space import EnsembleSpace, Gain
from vqc.analysis.problem import Problem
from vqc.analysis.result import Analysis, Solved, summarise
from vqc.covariance.ensemble import Ensemble
from vqc.covariance.localisation import Localisation
from vqc.errors import InputError
from vqc.minimisers.base import Log, Minimiser
from vqc.minimisers.status import Status, first_status

TOLERANCE = 0.05
MOST_RUNS = 20
UNPLACED = (
    "observation cannot be localised: its operator's derivative is zero at every site, or its "
    "`coordinates` are far outside the sites. Give it `coordinates`, in the Localisation's units."
)
_NO_SLOPE = 1e-4  # of an observation's sd
_ROUNDING = 8
_MANY = 20  # members


@record
class EnsembleTransform(Minimiser):
    """The minimiser for one ensemble analysis: for `vqc.analyse`, with a `vqc.Ensemble` as B.

    It takes Gauss-Newton steps in the space of the members, with slopes that come from running
    them, so it needs no adjoint. The result's `members` are the analysed ensemble, from the
    symmetric square root of the posterior covariance. With a `vqc.Window` this is the iterative
    ensemble Kalman smoother (Bocquet and Sakov 2014), and with one iteration 4DEnVar.

    Args:
        inflation: A factor on the members' perturbations. Or "adaptive", the finite-size prior of
            Bocquet, Raanes and Hannart (2015), which inflates more when the innovations are large,
            but gives no variable more spread than the observations took from it.
        localisation: A `vqc.Localisation`, which gives each site its own analysis.
        tolerance: It stops when a step is shorter than this many posterior sds.
        max_iterations: The most times that the members are run.

    >>> import vqc
    >>> background = vqc.Background([0.0], vqc.Ensemble([[-1.0], [0.0], [1.0]]))
    >>> cost = background + vqc.Observations([4.0], None, vqc.Diagonal(3.0))
    >>> analysis = vqc.analyse(cost, vqc.EnsembleTransform(inflation=1.0))
    >>> print(f"mean {analysis.state[0]:.2f}, variance {analysis.members.var(ddof=1):.2f}")
    mean 1.00, variance 0.75
    """

    inflation: ArrayLike | Literal["adaptive"] = "adaptive"
    localisation: Localisation | None = None
    tolerance: float = field(default=TOLERANCE, kw_only=True)
    max_iterations: int = static(default=MOST_RUNS, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.inflation, str):
            if self.inflation != "adaptive":
                raise InputError(f'inflation is a number or "adaptive", not {self.inflation!r}.')
            assign(self, inflation=Word(self.inflation))
        elif positive(self.inflation, "inflation").ndim:
            raise InputError("inflation must be one number.")
        if not isinstance(self.localisation, Localisation | None):
            raise InputError(
                "Local analyses take a vqc.Localisation, such as vqc.Localisation(7.3, 40), not a "
                f"{type(self.localisation).__name__}."
            )

    def start(self, objective: Any, position: Array) -> Any:
        raise InputError("EnsembleTransform serves only vqc.analyse, with a vqc.Ensemble as B.")

    def prepared(self) -> "EnsembleTransform":
        return replace(self, localisation=self.localisation and self.localisation._prepared())


class Transformed(NamedTuple):
    space: EnsembleSpace
    found: Found
    members: Array  # flat
    status: Array
    placed: Array  # every observation that tells anything has a site
    credit: Array | float  # of each flat entry, for the next analysis
    gain: Gain | None  # if the inflation is adaptive


def transformed(
    problem: Problem,
    method: EnsembleTransform,
    *,
    domains: Domains | None = None,
    variance: ArrayLike = 1.0,
    certainty: float = CERTAINTY,
    shares: Array | float = 1.0,
    tangent: bool = False,
    doubt: Array | None = None,
    credit: Array | float = 0.0,
    exact: Array | None = None,
    change: Array | None = None,
) -> Transformed:
    """Analyse a problem whose B is an `Ensemble`. The problem and the method are prepared.

    Args:
        domains: Those of the localisation, if they are known already.
        variance: Of the finite-size prior, whose `certainty` is here for each member.
        shares: This, `tangent` and `doubt` are as for `EnsembleSpace`.
        credit: How far adaptive inflation may widen each flat entry. See `limited`.
        exact: Whether the members' covariance is free of sampling error. A direction that is not
            observed then loses nothing by chance, and needs no inflation to make that good.
        change: If the members have model errors, that of each flat entry. See `for_chance`.
    """
    assert isinstance(problem.covariance, Ensemble)
    background = ravel_pytree(problem.background.state)[0]
    perturbations = problem.covariance.perturbations.astype(background.dtype)
    if domains is None:
        domains = Domains.of(problem, method.localisation, problem.background.state)
    if isinstance(method.inflation, str):
        count: Any = len(perturbations)
        if exact is not None:  # a few members are then as sure as many
            count = jnp.where(exact, max(count, _MANY), count)
        # Local weights both shrink w and bring errors of their own, so they ask for more inflation.
        prior = ControlPrior(variance, certainty * count * domains.dilution**2)
    else:
        prior = ControlPrior(jnp.square(method.inflation))
    space = EnsembleSpace(problem, perturbations, domains, prior, shares, tangent, doubt)
    found = iterated(space, method.max_iterations, method.tolerance)
    estimate, gain = found.estimate, None
    if prior.certainty is not None:
        gain = space.gain(estimate, deflate=exact is not None)
        if gain.deflated is not None:
            estimate = estimate._replace(transform=select(exact, gain.deflated, estimate.transform))
    increments, placed = space.increments(estimate), jnp.array(True)
    if gain is not None:
        extra: Any = 0.0
        if change is not None:
            given = -jnp.log(domains.at_entries(estimate.precision))
            extra = jnp.maximum(for_chance(space.chance_loss(gain), change) - given, 0)
            extra = extra if exact is None else jnp.where(exact, 0, extra)
        increments, credit = limited(increments, jnp.sum(perturbations**2, axis=0), credit, extra)
    if domains.placed is not None:
        telling = jnp.any(jnp.abs(found.first_slopes) > _NO_SLOPE, axis=0)
        placed = jnp.all(domains.placed | ~telling)
        increments = jnp.where(placed, increments, jnp.nan)
    rounding = _ROUNDING * epsilon(background) * jnp.abs(background)
    status = first_status(
        (~jnp.isfinite(increments).all(), Status.NOT_FINITE),
        (jnp.all(space.root * jnp.abs(perturbations) <= rounding[None]), Status.COLLAPSED),
        (found.converged, Status.CONVERGED),
        (True, Status.ITERATION_LIMIT),
    )
    return Transformed(space, found, background[None] + increments, status, placed, credit, gain)


def solve_in_ensemble_space(problem: Problem, method: EnsembleTransform) -> Analysis:
    analysis, placed = _solve(problem, method)
    if (known := concrete(placed)) is not None and not known:
        raise InputError(f"An {UNPLACED}")
    return analysis


@compiled
def _solve(problem: Problem, method: EnsembleTransform) -> tuple[Analysis, Array]:
    covariance = problem.covariance
    if not isinstance(covariance, Ensemble) or covariance.localisation is not None:
        raise InputError(
            "EnsembleTransform needs B to be vqc.Ensemble(members) alone, with no model error. "
            "To localise, give `localisation` to EnsembleTransform, and not to Ensemble."
        )
    if problem.others:
        raise InputError(
            "EnsembleTransform takes a Background and observations, and no other term."
        )
    problem = problem.prepared()
    space, found, members, status, placed, *_ = transformed(problem, method.prepared())
    increment = members.mean(axis=0) - ravel_pytree(problem.background.state)[0]
    solved = Solved(increment, space.background_cost(found.estimate), status, Log(found.runs, None))
    states = jax.vmap(lambda member: problem.parts(member)[0])(members)
    analysis = replace(summarise(problem, solved), members=states)
    if isinstance(method.inflation, str) and analysis._chi_square is not None:
        # The fit is judged by B as it was given, or inflation would explain any misfit away.
        plain = found.estimate._replace(precision=jnp.ones_like(found.estimate.precision))
        rise = space.background_cost(plain) - solved.background_cost
        analysis = replace(analysis, _chi_square=analysis._chi_square + 2 * rise)
    return analysis, placed
