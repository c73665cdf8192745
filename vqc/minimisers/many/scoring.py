"""Fisher's scoring and then Newton's rule, damped and within bounds, for a block of likelihoods.

The cost is minus a log-likelihood, so a gain of ½ is a distance of one standard error. Far from
the minimum the matrix is Fisher's information, which always points downhill. Near it, it is the
Hessian, which converges faster and shows that the point is a minimum. Every array has the problems
along its last axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.parallel.devices import on_cpu
from vqc._core.parallel.loops import fixed_steps
from vqc._core.records import select
from vqc.minimisers.many.small_systems import Swept, diagonal, sweep
from vqc.minimisers.status import Status, first_status

RUNNING = Status.RUNNING.value

_NEAR = 30.0  # the gain below which the Hessian is used
_VERY_NEAR = 0.05  # and below which it is used even if it is not definite
_SLOW = 0.3  # scoring is slow if a step leaves this share of its gain
_LAST_GAIN = 10  # times the negligible one: from here, a step of scoring is likely to be the last
_FIRST_DAMPING = 0.1
_FIXED_SOLVES = 3  # for each step on an accelerator. What still goes too far is cut short
_MOST_REFUSALS, _MOST_FORBIDDEN = 9, 20
_APPROACH = 0.8  # of the way to a bound, in one step. The third in a row may reach it
_SLIGHT = 1e-4  # a change of cost
_GROWTH, _RUNAWAY = 1.2, 4  # a factor, and how many steps in a row must grow by it


class Measure(NamedTuple):
    """The cost at one position, and its derivatives. It is +∞ where the model is forbidden."""

    cost: Array
    gradient: Array
    matrix: Array
    void: Array  # how many data the model gives no chance


class Search(NamedTuple):
    status: Array
    iterations: Array
    lower: Array
    upper: Array  # equal to lower for a parameter that is held
    rounding: Array  # of the cost
    position: Array
    measure: Measure  # at that position; once converged, the gradient and cost are forecasts
    exact: Array  # whether its matrix is the Hessian
    trial: Array  # where to measure next
    trial_exact: Array
    forecast: Array  # of the fall in cost there
    damping: Array
    refusals: Array  # in a row
    forbidden: Array  # trials so far
    pinned: Array  # steps in a row that were cut short of each bound
    grown: Array

    def noise(self, free: Array) -> Array:
        """Return the gain that rounding alone can promise."""
        eps, sizes = epsilon(self.position), jnp.abs(diagonal(self.measure.matrix))
        resolution = jnp.where(free, sizes * (2 * eps * self.position) ** 2, 0)
        return resolution.sum(0) + 100 * eps * self.rounding


def free_to_move(position: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The parameters that are neither held, nor pressed against a bound."""
    outward = jnp.where(gradient > 0, position <= lower, position >= upper)
    return (lower < upper) & ~(outward & (gradient != 0))


def begin(start: Array, lower: Array, upper: Array, rounding: Array, status: Array) -> Search:
    zero, zeros = jnp.zeros_like(start[0]), jnp.zeros_like(start)
    count, no = jnp.zeros_like(status), zero > 0
    blank = Measure(zero + jnp.inf, zeros, zeros[None] * zeros[:, None], zero)
    return Search(
        *(status, count, lower, upper, rounding, start, blank, no, start, no),
        *(zero, zero, count, count, zeros, zeros),
    )


def advance(
    search: Search,
    found: Measure,
    tolerance: Any,
    max_iterations: Any,
    sparing: bool = False,
    confirm: bool = True,
) -> Search:
    """Accept or refuse the trial that was measured, test for convergence, and plan the next.

    A search has converged when Newton's step is under `tolerance` standard errors. It then takes
    that step.

    Args:
        sparing: The Hessian is costly, so ask for it only at the end, or if scoring is slow.
        confirm: End only on the Hessian, which shows a minimum and gives the errors.
    """
    now = _accept_step(search, found)
    position, (cost, gradient, matrix, void) = now.position, now.measure
    free = free_to_move(position, gradient, now.lower, now.upper)
    plan = _plan_step(now, free)
    noise = now.noise(plan.swept)
    negligible = tolerance**2 / 2 + noise
    # Only Fisher's matrix shows a redundant parameter plainly, so such a fit ends on that.
    singular, indefinite = (free & ~plan.swept).any(0), plan.negative.any(0)
    ended = (plan.gain <= negligible) & (now.exact | singular | (not confirm))
    unstarted, stuck = jnp.isinf(cost), now.refusals >= _MOST_REFUSALS
    # If even this step would multiply a parameter, go on until it settles or is seen to run away.
    growing = jnp.abs(position + plan.newton) > (1 + _GROWTH) / 2 * jnp.abs(position)
    now = now._replace(grown=jnp.where(ended[None] & ~growing, 0, now.grown))
    ended &= singular | ~growing.any(0) | (plan.gain <= noise) | (now.grown >= _RUNAWAY).any(0)
    status = first_status(
        (unstarted & (found.cost == jnp.inf), Status.NEGATIVE_SHAPE),
        (unstarted, Status.NOT_FINITE),
        (ended & (void > 0), Status.NEGATIVE_SHAPE),
        (ended & (singular | (now.grown >= _RUNAWAY).any(0)), Status.UNDETERMINED),
        (ended & indefinite, Status.NOT_A_MINIMUM),
        (ended, Status.CONVERGED),
        ((now.forbidden >= _MOST_FORBIDDEN) | (stuck & (now.forbidden > 0)), Status.NEGATIVE_SHAPE),
        (stuck, Status.STALLED),
        (now.iterations >= max_iterations, Status.ITERATION_LIMIT),
    )
    converged = status == Status.CONVERGED.value
    step = jnp.where(converged[None], plan.newton, plan.step)
    end = jnp.clip(position + step, now.lower, now.upper)
    step = end - position
    change = (matrix * step[None]).sum(1)
    forecast = -(step * (gradient + change / 2)).sum(0)
    near = plan.gain < jnp.where(indefinite | (now.refusals > 0), _VERY_NEAR, _NEAR)
    if sparing:
        slow = (plan.gain > _SLOW * now.forecast) & (now.iterations > 2)
        near &= now.exact | slow | (confirm & (plan.gain < _LAST_GAIN * negligible))
    return now._replace(
        status=status,
        position=jnp.where(converged[None], end, position),
        measure=now.measure._replace(
            cost=jnp.where(converged, cost - forecast, cost),
            gradient=jnp.where(converged[None], gradient + change, gradient),
        ),
        trial=end,
        trial_exact=near & ~singular,
        forecast=forecast,
        pinned=jnp.where(plan.pinned, now.pinned + 1, 0),
    )


def chosen(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Choose between two trees for each problem. The problems are along the last axis."""
    return jax.tree.map(
        lambda a, b: select(jnp.broadcast_to(condition, a.shape), a, b), if_true, if_false
    )


def _accept_step(search: Search, found: Measure) -> Search:
    """Take the trial or refuse it, and damp by how well it was forecast (Nielsen 1999)."""
    fall = search.measure.cost - found.cost
    finite = jnp.isfinite(found.cost + (0 * found.gradient + 0 * diagonal(found.matrix)).sum(0))
    rounding = search.rounding + 16 * epsilon(fall) * jnp.abs(found.cost)
    taken = finite & (fall >= -rounding)
    ratio = jnp.where(search.forecast > rounding, fall / search.forecast, 1)
    refusals = jnp.where(taken, 0, search.refusals + 1)
    factor = jnp.where(ratio > 0.5, 0.15, jnp.where(ratio > 0.2, 1.0, 3.0))
    factor = jnp.where(taken, factor, 2.0 * refusals**2 + 2).astype(fall.dtype)
    damping = jnp.where(
        (search.damping == 0) & (factor > 1), _FIRST_DAMPING, search.damping * factor
    )
    grew = jnp.abs(search.trial) > _GROWTH * jnp.abs(search.position)
    moved = search._replace(
        position=search.trial,
        measure=found,
        exact=search.trial_exact,
        grown=jnp.where(grew, search.grown + 1, 0),
    )
    # One that hardly moved is not why the trial was refused, so it may still reach its bound.
    move, (_, slope, matrix, _) = search.trial - search.position, search.measure
    blameless = finite[None] & (
        jnp.abs(slope * move) + jnp.abs(diagonal(matrix)) * move**2 < _SLIGHT
    )
    refused = search._replace(pinned=jnp.where(blameless, search.pinned, 0))
    return chosen(taken, moved, refused)._replace(
        iterations=search.iterations + 1,
        damping=damping,
        refusals=refusals,
        forbidden=search.forbidden + (found.cost == jnp.inf),
    )


class _Plan(NamedTuple):
    newton: Array  # undamped, and with no thought for bounds not yet reached
    gain: Array
    swept: Array
    negative: Array
    step: Array
    pinned: Array


def _plan_step(search: Search, free: Array) -> _Plan:
    """Solve for Newton's step; then again with damping, and with what went too far pinned."""
    position, (_, gradient, matrix, _) = search.position, search.measure
    share = jnp.where(search.pinned >= 2, 1 + 4 * epsilon(position), _APPROACH)
    low, high = (share.astype(matrix.dtype) * (x - position) for x in (search.lower, search.upper))
    size = len(position)
    ridge = jnp.where(jnp.eye(size, dtype=bool)[..., None], jnp.abs(matrix), 0)

    def solved(carry: tuple[Array, Array, _Plan]) -> tuple[Array, Array, _Plan]:
        number, _, plan = carry
        first, fixed = number == 0, jnp.where(plan.pinned, plan.step, 0)
        damped = matrix + jnp.where(first, 0, search.damping)[None, None] * ridge
        slope = gradient + (damped * fixed[None]).sum(1)
        found = sweep(_bordered(damped, slope), free & ~plan.pinned)
        step = jnp.where(found.swept, -found.matrix[size, :size], fixed)
        pending = first & (search.damping > 0)
        beyond = ((step < low) | (step > high)) & ~pending[None]
        newton = step, -found.matrix[size, size] / 2, found.swept, found.negative
        plan = _Plan(
            *select(first, newton, plan[:4]), jnp.clip(step, low, high), plan.pinned | beyond
        )
        return number + 1, (pending[None] | beyond).any(), plan

    no = jnp.zeros_like(free)
    blank = _Plan(0 * gradient, 0 * search.damping, no, no, jnp.zeros_like(gradient), no)
    loop = lambda x: x[1], solved, (jnp.int32(0), jnp.array(True), blank)
    return (jax.lax.while_loop(*loop) if on_cpu() else fixed_steps(*loop, _FIXED_SOLVES))[2]


def _bordered(matrix: Array, vector: Array) -> Array:
    last = jnp.concatenate([vector, jnp.zeros_like(vector[:1])])
    return jnp.concatenate([jnp.concatenate([matrix, vector[:, None]], 1), last[None]])


class Uncertainty(NamedTuple):
    covariance: Array
    at_bound: Array
    undetermined: Array
    swept: Swept


def uncertainty(search: Search) -> Uncertainty:
    """Invert the matrix, for the parameters that are neither held nor at a bound.

    One at a bound has the one-sided error at which the cost has risen by ½, and one that is not
    determined has an infinite error.
    """
    position, (_, gradient, matrix, _) = search.position, search.measure
    movable = search.lower < search.upper
    at_bound = movable & ((position <= search.lower) | (position >= search.upper))
    found = sweep(matrix, movable & ~at_bound)
    lost = movable & ~at_bound & ~found.swept
    sizes = jnp.abs(diagonal(matrix))
    # Those with which a lost parameter trades are no better known.
    trades = found.matrix**2 * sizes[:, None] > 1e-6 * sizes[None]
    involved = found.swept & (trades & lost[None] & (sizes > 1e-30)[None]).any(1)
    undetermined = lost | involved | (movable & (search.grown >= _RUNAWAY))
    slope = jnp.abs(gradient)
    one_sided = (slope + jnp.sqrt(slope**2 + jnp.maximum(diagonal(found.matrix), 0))) ** -2
    own = jnp.where(undetermined, jnp.inf, one_sided)
    known = found.swept & ~undetermined
    covariance = jnp.where(known[:, None] & known[None], -found.matrix, 0)
    alone = jnp.eye(len(position), dtype=bool)[..., None] & (at_bound | undetermined)[None]
    return Uncertainty(jnp.where(alone, own[None], covariance), at_bound, undetermined, found)
