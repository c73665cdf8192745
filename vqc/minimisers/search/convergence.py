"""The test of convergence, which depends neither on units nor on where the search began.

A point passes when the true Hessian there has no negative curvature, and Newton's step would
lower the cost by less than `tolerance` times its size, or move no parameter by more than
`tolerance` times its size. The second is for costs whose minimum is zero. The step is then tried,
and must bear this out. If no step lowers the cost, the gain must be within the cost's rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.records import select
from vqc.minimisers.base import Minimiser, Trial, finest_tolerance
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.search.line_search import FAR, cost_rounding
from vqc.minimisers.search.survey import survey
from vqc.minimisers.status import Status, first_status

_LOOSEST_DEFAULT = 5e-7  # of the cost


class Accuracy(NamedTuple):
    """A tolerance, as a share of three things."""

    gradient: Any  # of the largest so far: when the method hands over to the test
    cost: Any
    parameters: Any
    is_default: bool = False

    @classmethod
    def of(cls, minimiser: Minimiser, position: Array) -> "Accuracy":
        if minimiser.tolerance is not None:
            given = jnp.asarray(minimiser.tolerance, position.dtype)
            return cls(given, given, given)
        # A method may hand over early, but the test is as strict for all: just off the floor of a
        # curved valley, Newton's step foresees only a small part of the gain.
        cost = min(finest_tolerance(position), _LOOSEST_DEFAULT)
        return cls(minimiser.default_tolerance(position), cost, 4 * epsilon(position), True)

    def allowed(self, objective: Objective, cost: Array) -> Array:
        """The fall in cost that may be left."""
        if objective.absolute_tolerance is not None:
            return jnp.asarray(objective.absolute_tolerance, cost.dtype)
        return self.cost * jnp.maximum(jnp.abs(cost), 1 if objective.whitened else 0)


class Check(NamedTuple):
    """The outcome of the test at one point, pending the step that is to be tried from it."""

    trial: Trial
    gain: Array
    passed: Array
    allowed: Array  # the most that the step may then gain
    probing: Array  # the step only looks for the edge of a plateau
    flat: Array  # no parameter has any effect
    verdict: Array  # the status, should the search end here
    diagonal: Array
    products: Array
    hessian: Array | None = None


def parameter_sizes(objective: Objective, position: Array, reach: Array) -> Array:
    """A positive size for each parameter, even if it is at zero."""
    span = jnp.maximum(jnp.abs(position), reach)
    least = jnp.maximum(epsilon(position) ** 0.25 * span, objective.least_size)
    return jnp.where(span > 0, jnp.maximum(jnp.abs(position), least), 1)


def check(
    objective: Objective,
    point: Point,
    origin: Array,
    reach: Array,
    accuracy: Accuracy,
    solve: Array,
    probed: Array,
) -> Check:
    """Test whether a point is a minimum, and choose the step that must bear this out.

    `reach` is the farthest that each parameter has been from `origin`, on the way down.
    `probed` says that the last step looked for the edge of a plateau from here, and found none.
    """
    position, cost = point.position, jnp.abs(point.cost)
    eps, allowed = epsilon(position), accuracy.allowed(objective, cost)
    span = jnp.maximum(jnp.abs(position), reach)
    sizes = parameter_sizes(objective, position, reach)
    back = jnp.where(origin != position, origin - position, jnp.where(position != 0, -position, -1))
    softest = jnp.maximum(accuracy.gradient, eps)
    found = survey(objective, point, sizes, back, allowed, softest, solve)

    def moves_within(share: Any, of: Array) -> Array:
        return jnp.all(jnp.abs(found.step) <= share * of)

    gains_little = found.gain + found.unseen <= allowed
    # A parameter that tends to zero has no size of its own, but for the way that it has come.
    moves_little = moves_within(accuracy.parameters, jnp.abs(position) + accuracy.parameters * span)
    moves_little &= (found.unseen <= found.gain) & (objective.absolute_tolerance is None)
    rounding = cost_rounding(cost) + jnp.sum(found.diagonal * (4 * eps * position) ** 2)
    tends_to_zero = found.gain > cost / 10
    hidden = found.gain <= allowed + rounding
    lost = hidden | (tends_to_zero & moves_within(eps**0.5, span))

    # Where a parameter or a combination has no effect, as when an exponential has underflowed,
    # derivatives say nothing. Look back the way it came, or towards zero.
    effect = jnp.abs(point.gradient * back) + found.diagonal * back**2
    idle = (effect <= eps * cost) & (cost > 0) & (not objective.whitened)
    unscaled = objective.absolute_tolerance is None and not objective.whitened
    probe = jnp.where(idle, back, found.valley * ((cost > 0) & unscaled))
    probing = (hidden if unscaled else gains_little) & ~probed & jnp.any(probe != 0)
    sliding = gains_little & jnp.any(found.downhill != 0)
    trial = select(
        probing,
        Trial(position + probe),
        Trial(position + jnp.where(sliding, found.downhill, found.step), FAR, thorough=unscaled),
    )
    vanished = found.singular & (cost <= jnp.sum(found.diagonal * (eps / 30 * span) ** 2))
    small = gains_little | moves_little | (vanished & (objective.absolute_tolerance is None))
    coarse = (
        accuracy.is_default
        and objective.absolute_tolerance is None
        and (eps > 1e-10 or objective.by_differences)
    )
    verdict = first_status(
        (~small & ~lost, Status.STALLED),
        (found.indefinite, Status.NOT_A_MINIMUM),
        # In float32, a valley that descends cannot be told from one that is level.
        (found.singular & coarse & (cost > rounding), Status.STALLED),
        (True, Status.CONVERGED),
    )
    foreseen = jnp.where(vanished, jnp.inf, 4 * found.gain + rounding)
    return Check(
        trial,
        found.gain,
        small & ~found.indefinite & ~probing,
        jnp.where(small & ~gains_little & ~probing, foreseen, allowed + cost_rounding(cost)),
        probing,
        idle.all(),
        verdict,
        found.diagonal,
        found.products,
        found.hessian if objective.keeps_hessian else None,
    )
