"""The variational analysis."""

from typing import Literal

from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.derivatives.adjoints import needing_gradient
from vqc._core.records import detached, size_of
from vqc.analysis.control_space import solve_in_control_space
from vqc.analysis.ensemble.transform import EnsembleTransform, solve_in_ensemble_space
from vqc.analysis.laplace import chain
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.observation_space import Reweighting, solve_in_observation_space
from vqc.analysis.origins import remember
from vqc.analysis.packing import solve_packed
from vqc.analysis.problem import Problem
from vqc.analysis.projection import Projection
from vqc.analysis.ramp import Ramp, ramp_for
from vqc.analysis.result import Analysis, summarise
from vqc.costs.terms import Term
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.cg import CG
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.minimise import require_minimiser

Space = Literal["auto", "control", "observation"]

_FEW = 64  # variables, up to which factorising costs less than the iterations that it saves


@entry_point
def analyse(
    cost: Term,
    minimiser: Minimiser | None = None,
    *,
    ramp: Ramp | None = None,
    space: Space = "auto",
    history: bool = False,
) -> Analysis:
    """Find the analysis: the state that minimises a background term plus observation terms.

        J(x) = ½ (x − x_b)ᵀ B⁻¹ (x − x_b) + J_o(x)

    With `vqc.Observations` this is 3D-Var, and with a `vqc.Window` 4D-Var. The search starts from
    the background. The result is differentiable with respect to everything in the cost, and it
    works under `jit` and `vmap`.

    Args:
        cost: A `vqc.Background` plus any other terms.
        minimiser: It runs in the control variable. By default a linear problem with no window, and
            no more observations than control variables, is solved in observation space; any other
            by `vqc.CG` if it is quadratic, and `vqc.LBFGS` if not. Its `lower` and `upper` bound
            the state itself: with a window, at its start. `vqc.EnsembleTransform` needs no adjoint.
        ramp: How a gross-error penalty is brought in: `vqc.Ramp()` by default.
        space: "control" or "observation", to override the choice. Observation space has its own
            method, and takes only the tolerance and the iteration limit from `minimiser`.
        history: Keep the cost and the gradient's norm at each iteration.

    >>> import vqc
    >>> background = vqc.Background([0.0], vqc.Diagonal(3.0))
    >>> observation = vqc.Observations([4.0], None, vqc.Diagonal(1.0))
    >>> print(f"{vqc.analyse(background + observation).state[0]:.2f}")  # 4 B / (B + R)
    3.00
    """
    if space not in ("auto", "control", "observation"):
        raise InputError(f"space must be 'auto', 'control' or 'observation', not {space!r}.")
    if minimiser is not None:
        require_minimiser(minimiser)
    by_ensemble = isinstance(minimiser, EnsembleTransform)
    if by_ensemble and (space == "observation" or history or ramp is not None):
        raise InputError("With vqc.EnsembleTransform, leave out `space`, `ramp` and `history`.")

    def method(problem: Problem) -> Analysis:
        with needing_gradient("A model or an operator"):
            if isinstance(minimiser, EnsembleTransform):
                return solve_in_ensemble_space(problem, minimiser)
            return solve(problem, minimiser, ramp_for(problem.is_convex, ramp), space, history)

    analysis = solve_packed(method, cost, pad=space != "observation")
    remember(analysis.state, (None, None) if minimiser is None else minimiser.bounds)
    return analysis


@compiled
def solve(
    problem: Problem, minimiser: Minimiser | None, ramp: Ramp, space: Space, history: bool
) -> Analysis:
    """Minimise the cost in observation space where that is the smaller, else in control space."""
    problem = problem.prepared()
    # Finding this out traces the operators once more, so it is skipped where it changes nothing.
    linear = (space == "observation" or not isinstance(minimiser, LBFGS)) and problem.is_linear
    smaller = problem.count <= problem.covariance.control_size and not problem.runs
    if space == "observation" or (space == "auto" and minimiser is None and linear and smaller):
        if not linear:
            raise InputError(
                "Observation space needs linear operators, and no terms but the background and "
                "observations. Use space='control'."
            )
        limits = minimiser or Reweighting()
        if problem.box(limits.bounds) is not None:
            raise InputError("Observation space takes no bounds. Use space='control'.")
        method = Reweighting(tolerance=limits.tolerance, max_iterations=limits.max_iterations)
        solved = solve_in_observation_space(Projection.of(problem), method, ramp, history)
    else:
        quadratic = linear and problem.is_gaussian
        minimiser = minimiser or (_for_quadratic(problem) if quadratic else LBFGS())
        solved = solve_in_control_space(problem, minimiser, ramp, history, quadratic)
    return summarise(problem, solved, None if minimiser is None else problem.box(minimiser.bounds))


def _for_quadratic(problem: Problem) -> CG:
    """CG, preconditioned by the factorised Hessian if the window has a weak constraint."""
    if not chain.suits(problem) or size_of(problem.state(problem.no_increment)) > _FEW:
        return CG()
    fixed = detached(problem)
    return CG(detached(chain.Chain.of(Expansion(fixed, fixed.no_increment, False))).inverse())
