"""Minimise any function of any pytree."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.blame import blamed
from vqc._core.checks import as_float, note_precision, require_spread_resolved
from vqc._core.compiling.jaxprs import primitives_in
from vqc._core.compiling.jit import compiled
from vqc._core.derivatives.adjoints import DERIVATIVE, by_adjoint, needing_gradient
from vqc._core.labels import Variables, dims
from vqc._core.networks import Held
from vqc._core.records import PyTree, arrays_by_name, record, replace
from vqc._core.summaries import Summary, digest, entry_rows
from vqc.errors import InputError
from vqc.minimisers.base import History, Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.levenberg_marquardt import LevenbergMarquardt
from vqc.minimisers.objective import Objective, box_of
from vqc.minimisers.optax_adapter import Optax
from vqc.minimisers.search.driver import descend
from vqc.minimisers.search.implicit import differentiable_solution
from vqc.minimisers.status import Outcome


@record
class Result(Outcome):
    """The result of `vqc.minimise`.

    Attributes:
        state: The minimum found, with the structure of the start.
        cost: The function's value there.
        status: A `vqc.Status`, as an integer. `converged` and `message` explain it.
        iterations: How many the minimiser took.
        history: The `cost` and the `gradient_norm` at each iteration, if `history=True`. Entries
            past the last iteration are NaN.

    >>> import vqc
    >>> result = vqc.minimise(lambda p: (p["rate"] - 3) ** 2 + 1, {"rate": 0.0})
    >>> print(f"{result.state['rate']:.2f}, {result.cost:.2f}, {result.converged}")
    3.00, 1.00, True
    """

    state: PyTree = dims(...)
    cost: Array = dims()
    status: Array = dims()
    iterations: Array = dims()
    history: History | None

    _table_columns: ClassVar[tuple[str, ...]] = "state", "status"
    _figure = "vqc.plots.analyses:minimum"

    def _variables(self) -> Variables:
        variables = super()._variables()
        if self.history is not None:
            own, kept = [*self._batch(), "iteration"], int(np.max(self.iterations)) + 1
            for name, values in vars(self.history).items():
                variables[f"{name}_history"] = own, np.asarray(values)[..., :kept]
        return variables

    def _summary(self) -> Summary:
        estimates = {"estimate": arrays_by_name(self.state, "state")}
        rows = entry_rows("variable", estimates, np.ndim(self.status))
        return self._ending() | {"cost": digest(self.cost), "state": rows}


def minimise(
    function: Callable[..., Array],
    x0: PyTree,
    *args: Any,
    minimiser: Minimiser | None = None,
    history: bool = False,
) -> Result:
    """Find a local minimum of `function(state, *args)`, starting from `x0`.

    The result is differentiable with respect to `args` and to whatever `function` closes over.
    The function must be pure. It is traced at each call, and new data of the same shape compile
    nothing.

    Args:
        function: It returns one number, and is written with `jax.numpy`.
        x0: An array, or any pytree of them. In an equinox or flax module, only the weights change.
        args: Data, which are passed on to the function. In float32, an array that rounding would
            blur, such as a day of Unix times, is refused.
        minimiser: `vqc.LBFGS` (the default), `vqc.CG`, `vqc.Newton` or `vqc.Optax`; or
            `vqc.LevenbergMarquardt`, for which the function returns residuals.
        history: Keep the cost and the gradient's norm at each iteration.

    >>> import jax, vqc
    >>> def minimum(centre):
    ...     return vqc.minimise(lambda x, centre: (x - centre**2) ** 2, 0.0, centre).state
    >>> print(f"{minimum(3.0):.2f}, with the derivative {jax.grad(minimum)(3.0):.2f}")
    9.00, with the derivative 6.00
    """
    x0, held = Held.apart(x0)
    x0 = jax.tree.map(lambda leaf: as_float(leaf, "x0"), x0)
    if not any(leaf.size for leaf in jax.tree.leaves(x0)):
        raise InputError("x0 is empty, so there is nothing to minimise.")
    require_spread_resolved(args, "An array in `args`")
    for leaf in jax.tree.leaves(args):
        note_precision(leaf)
    found = _minimise(function, x0, held, args, require_minimiser(minimiser or LBFGS()), history)
    return replace(found, state=held.joined(found.state))


def require_minimiser(minimiser: Any) -> Minimiser:
    if not isinstance(minimiser, Minimiser):
        raise InputError(
            f"minimiser must be vqc.LBFGS(), vqc.CG(), vqc.Newton(), vqc.LevenbergMarquardt() "
            f"or vqc.Optax(optimiser), not {minimiser!r:.60}."
        )
    return minimiser


@compiled
def _minimise(
    function: Callable[..., Array],
    x0: PyTree,
    held: Held,
    args: tuple[Any, ...],
    minimiser: Minimiser,
    history: bool,
) -> Result:
    start, unravel = ravel_pytree(x0)
    objective = objective_for(minimiser, lambda x: function(held.joined(unravel(x)), *args), start)
    objective = replace(objective, unravel=unravel, box=box_of(minimiser.bounds, x0))
    return minimum_of(objective, start, minimiser, history)[0]


def objective_for(
    minimiser: Minimiser, function: Callable[[Array], Any], start: Array
) -> Objective:
    """The objective for a user's function of a flat vector: a cost, or else residuals."""

    def residuals(position: Array) -> Array:
        return ravel_pytree(function(position))[0]

    def cost(position: Array) -> Array:
        cost = jnp.asarray(function(position))
        if cost.size != 1:
            raise InputError(
                f"The function must return one number, not shape {cost.shape}. For residuals, "
                "use minimiser=vqc.LevenbergMarquardt()."
            )
        return cost.reshape(())

    squares = isinstance(minimiser, LevenbergMarquardt)
    own = residuals if squares else cost
    with blamed("The function"):
        used = primitives_in(jax.make_jaxpr(own)(start))
    reverse_only = any(each.startswith("custom_vjp") for each in used)
    if squares:
        own = by_adjoint(own, start) if reverse_only else own
        return Objective(lambda x: jnp.sum(own(x) ** 2) / 2, residuals=own)
    doubtful = reverse_only or (isinstance(minimiser, Optax) and "pure_callback" in used)
    if doubtful and _lacks_second_derivative(cost, start):
        return Objective(by_adjoint(cost, start), by_differences=True)
    # Differences of differences are no better, and take minutes to compile.
    return Objective(cost, by_differences=DERIVATIVE in used)


def _lacks_second_derivative(cost: Callable[[Array], Array], start: Array) -> bool:
    """Whether the gradient has no derivative, as with diffrax, or a callback with an adjoint."""
    try:
        program = jax.make_jaxpr(lambda x: jax.jvp(jax.grad(cost), (x,), (x,)))(start)
    except (TypeError, ValueError, RuntimeError):
        return True
    return "custom_lin" in primitives_in(program)  # it traces, but would not compile


def minimum_of(
    objective: Objective, start: Array, minimiser: Minimiser, history: bool
) -> tuple[Result, Array | None]:
    """The differentiable result of a descent, and the Hessian there if the objective keeps it."""
    with needing_gradient("The function"):
        descent = descend(minimiser, lambda _: objective, start, history)
    solution = differentiable_solution(minimiser, objective, descent)
    state, log = objective.unravel(solution), descent.log
    result = Result(state, objective(solution), descent.status, log.iterations, log.history)
    return result, descent.hessian
