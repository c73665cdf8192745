"""One step of a block of fits: Newton's rule (§3.2), its tests (§3.4) and the range (§4.1).

Every array has the histograms along its last axis. Lengths are in bins.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.parallel.devices import on_cpu
from vqc._core.records import record, select, static
from vqc.histograms.barwell.cost import CRITERIA, Parameters
from vqc.histograms.barwell.first_guess import first_guess
from vqc.histograms.barwell.measure import BarwellMeasure, Ranges, measure
from vqc.histograms.barwell.settings import FitSettings
from vqc.histograms.barwell.small_groups import widening
from vqc.histograms.measure import sums
from vqc.minimisers.many.blocks import Iteration, taken
from vqc.minimisers.many.chunks import Footprint
from vqc.minimisers.many.small_systems import solve_if_definite
from vqc.minimisers.newton import limited_newton_step
from vqc.minimisers.status import Status, first_status

RUNNING = Status.RUNNING.value
MOST_RANGES = 30

_NARROW_SLAB, _WIDE_SLAB = 34, 256  # bins
_WORSENING = 1e-3  # of S
_NEGLIGIBLE_GAIN = 0.05  # in log-likelihood
_SIGNIFICANT_GAIN = 9.0  # over a flat distribution
_NARROWEST, _COLLAPSED, _ALL_GROSS = 0.3, 0.1, 1e3


class State(NamedTuple):
    status: Array
    iterations: Array
    steps: Array  # in this range
    ranges: Array  # finished so far
    limits: Array  # the first and last edges that have counts
    span: Array  # the edges of this range
    total: Array
    position: Array  # mean, sd, rho
    previous: Array
    previous_cost: Array
    variances: Array  # of the estimates
    reduced_chi_square: Array
    trace: Array | None  # position and span: of the first guess, then after each range

    @property
    def bins(self) -> Array:
        return (self.span[1] - self.span[0]).astype(self.total.dtype)

    @property
    def has_values(self) -> Array:
        return self.status < Status.EMPTY.value


@record
class BarwellMethod(Iteration):
    """What Barwell's fits of a batch have in common, and their step."""

    settings: FitSettings = static()
    adapt_range: bool = static()
    trace: bool = static()
    bins: int = static()

    @property
    def slab(self) -> int:
        """How many bins are measured at once."""
        # An accelerator takes them all, since a loop over slabs would wait for the host.
        most = (_NARROW_SLAB if self.adapt_range else _WIDE_SLAB) if on_cpu() else self.bins
        return min(self.bins, most)

    @property
    def footprint(self) -> Footprint:
        return Footprint(self.bins, self.slab)

    def start(self, counts: Array) -> State:
        return _start(counts, self.settings, self.trace)

    def stepper(self, data: Array, rows: Array) -> Callable[[State], State]:
        if self.slab == data.shape[1]:
            data = taken(data, rows)

        def step(state: State) -> State:
            ranges = Ranges(data, rows, state.span[0], state.span[1], self.slab)
            return _step(ranges, state, self.settings, self.adapt_range)

        return step

    def effort(self, state: State) -> Array | None:
        return state.span[1] - state.span[0] if self.adapt_range else None


def _start(counts: Array, settings: FitSettings, trace: bool) -> State:
    """Check each row of counts, and make its first guess. NaN at either end shortens its range."""
    present, one = ~jnp.isnan(counts), jnp.ones_like(counts)
    sound = jnp.where((counts >= 0) & (counts < jnp.inf), counts, 0)
    bins, total, occupied, unsound = sums(
        [one, sound, jnp.sign(sound), jnp.where(counts == sound, 0, one)], present
    )

    def ends() -> Array:
        low, high = (jnp.argmax(x, axis=1) for x in (present, present[:, ::-1]))
        return jnp.stack([low, counts.shape[1] - high]).astype("int32")

    whole = jnp.stack([0 * bins, bins]).astype("int32")
    span = jax.lax.cond((bins == counts.shape[1]).all(), lambda: whole, ends)
    broken = (unsound > 0) | ((span[1] - span[0] > bins) & (bins > 0))
    span = span.at[1].set(span[0] + bins.astype("int32"))
    position = jnp.stack(first_guess(sound, bins, total, settings))
    status = first_status(
        (broken, Status.BAD_COUNTS),
        (total == 0, Status.EMPTY),
        (total < settings.min_count, Status.TOO_FEW),
        (occupied < 2, Status.TOO_NARROW),
        (~jnp.isfinite(position.sum(axis=0)), Status.NO_PEAK),
    )
    zero, unknown = 0 * span[0], jnp.full_like(total, jnp.nan)
    record = None
    if trace:
        record = jnp.full((MOST_RANGES + 1, 5, len(counts)), jnp.nan, counts.dtype)
        record = record.at[0, :3].set(position)
    blank = jnp.stack([unknown] * 3)
    return State(
        status,
        zero,
        zero,
        zero,
        span,
        span,
        total,
        position,
        blank,
        unknown,
        blank,
        unknown,
        record,
    )


def _step(ranges: Ranges, state: State, settings: FitSettings, adapt_range: bool) -> State:
    if adapt_range:
        state = state._replace(total=ranges.total())
    measured = measure(ranges, Parameters(*state.position), state.total, settings.criterion)

    def advance(state: State, measured: BarwellMeasure) -> State:
        after = _conclude(_newton(state, measured, settings), measured, settings)
        return _next_range(after, settings, adapt_range)

    return jax.vmap(advance, in_axes=-1, out_axes=-1)(state, jax.lax.optimization_barrier(measured))


def _log_likelihood_units(state: State, settings: FitSettings) -> Array:
    """Return the log-likelihood that a unit of cost is worth."""
    return state.total * (1 if settings.criterion == "likelihood" else state.bins / 2)


def _newton(state: State, measured: BarwellMeasure, settings: FitSettings) -> State:
    position, cost = state.position, measured.cost
    _, sd, rho = position
    room = jnp.stack([sd, sd, rho - measured.least_rho + epsilon(rho) ** 2])
    lower = jnp.array([-jnp.inf, -jnp.inf, 0], position.dtype)
    limit = jnp.array(settings.step_limits, position.dtype) * room
    proposal = jax.lax.optimization_barrier(
        limited_newton_step(
            position, measured.gradient, measured.hessian, limit, lower, jnp.inf + 0 * limit
        )
    )
    rise = jnp.where(state.steps > 0, cost - state.previous_cost, 0)
    if settings.safeguards:  # judge the step ahead, which saves an evaluation
        change, gain = proposal.direction, jnp.abs(measured.gradient @ proposal.direction) / 2
        noise = 100 * epsilon(cost) * jnp.abs(cost)
        retreat = rise > noise
        trusted = proposal.definite & ~retreat
        negligible = (gain * _log_likelihood_units(state, settings) <= _NEGLIGIBLE_GAIN) | (
            gain <= noise
        )
        worsened = jnp.array(False)
    else:
        change, gain = position - state.previous, jnp.abs(rise)
        retreat, trusted, negligible = jnp.array(False), state.steps > 0, jnp.array(True)
        worsened = (rise > _WORSENING) & (state.steps >= 3)
    mean_settled, sd_settled = jnp.abs(change[:2]) <= settings.tolerance
    # A sum of squares may be near zero, so its change is set against that of S's usual size.
    scale = jnp.abs(cost) if settings.criterion == "likelihood" else jnp.abs(cost) + 1 / state.total
    cost_settled = (gain <= settings.cost_tolerance * scale) & negligible
    last = state.steps + settings.safeguards >= settings.max_iterations
    status = first_status(
        (state.total < max(settings.min_count, 1e-30), Status.TOO_FEW),
        (sd < _COLLAPSED, Status.TOO_NARROW),
        (rho > _ALL_GROSS, Status.NO_PEAK),
        (trusted & mean_settled & sd_settled & cost_settled, Status.CONVERGED),
        (
            _near_edge(state, settings) & (state.steps > 0) & (not settings.safeguards),
            Status.NEAR_EDGE,
        ),
        (worsened, Status.COST_WORSENED),
        (~jnp.isfinite(proposal.end.sum() + cost), Status.SINGULAR),
        (last & ~(trusted & proposal.definite), Status.ITERATION_LIMIT),
        (last & ~mean_settled, Status.MEAN_UNSETTLED),
        (last & ~sd_settled, Status.SD_UNSETTLED),
        (last, Status.COST_UNSETTLED),
    )
    moves = (status == RUNNING) | ((status == Status.CONVERGED.value) & settings.safeguards)
    target = jnp.where(retreat, (position + state.previous) / 2, proposal.end)
    stays = retreat | ~moves
    return state._replace(
        status=status,
        iterations=state.iterations + moves,
        steps=state.steps + 1,
        position=jnp.where(moves, target, position),
        previous=jnp.where(stays, state.previous, position),
        previous_cost=jnp.where(stays, state.previous_cost, cost),
    )


def _near_edge(state: State, settings: FitSettings) -> Array:
    (mean, sd, _), (low, high) = state.position, state.span
    return (mean - settings.edge_sds * sd < low) | (mean + settings.edge_sds * sd > high)


def _conclude(state: State, measured: BarwellMeasure, settings: FitSettings) -> State:
    """Add the variances, and refuse a maximum that is no peak, too narrow or near an edge."""
    bins = state.bins
    flat = bins * CRITERIA["likelihood"](1 / bins, 1 / bins)
    gain = (flat - measured.cost) * state.total
    # Least squares has no such test; there a vanishing peak shows as a large rho.
    peakless = (
        gain < _SIGNIFICANT_GAIN if settings.criterion == "likelihood" else state.position[2] > 20
    )
    ended = (state.status != RUNNING) & state.has_values
    fault = first_status(
        (ended & peakless & (settings.min_count > 0), Status.NO_PEAK),
        (ended & (state.position[1] < _NARROWEST), Status.TOO_NARROW),
        (ended & _near_edge(state, settings), Status.NEAR_EDGE),
    )
    hessian, unit = measured.hessian, jnp.eye(3, dtype=bins.dtype)
    free = state.position[2] > 0
    if settings._adjusted:
        # On its bound rho is still uncertain: its likelihood falls exponentially, at this rate.
        rate = jnp.where(free, 0, state.total * measured.gradient[2])
        hessian += rate**2 / state.total * jnp.diag(unit[2])
    variances = jnp.stack([_variance(hessian, unit, i) for i in range(3)])
    free |= settings._adjusted & jnp.isfinite(variances[1])
    # Otherwise rho is taken as known, and does not trade against the sd.
    bound = jnp.stack(
        [*(_variance(hessian[:2, :2], unit[:2, :2], i) for i in range(2)), variances[2]]
    )
    return state._replace(
        status=jnp.where(fault == RUNNING, state.status, fault),
        variances=jnp.where(free, variances, bound) / state.total,
        reduced_chi_square=measured.reduced_chi_square,
    )


def _variance(hessian: Array, unit: Array, index: int) -> Array:
    column, definite = solve_if_definite(hessian, unit[index])
    return jnp.where(definite, column[index], jnp.nan)


def _next_range(state: State, settings: FitSettings, adapt_range: bool) -> State:
    ended = state.status != RUNNING
    state = state._replace(ranges=state.ranges + ended)
    if state.trace is not None:
        entry = jnp.concatenate([state.position, state.span.astype(state.total.dtype)])
        here = ended & (jnp.arange(MOST_RANGES + 1) == state.ranges)
        state = state._replace(trace=jnp.where(here[:, None], entry[None], state.trace))
    if not adapt_range:
        return state
    mean, sd, rho = state.position
    # After a failure, too wide a range is safer than too narrow a one.
    safe = jnp.where(state.status == Status.CONVERGED.value, sd, jnp.fmax(sd, state.previous[1]))
    reach = settings.range_sds * safe * (widening(state.total) if settings._adjusted else 1)
    span = jnp.stack([jnp.floor(mean - reach), jnp.ceil(mean + reach)])
    span = jnp.clip(span, state.limits[0], state.limits[1]).astype("int32")
    shrinkage = (span[1] - span[0]).astype(rho.dtype) / state.bins
    again = ended & state.has_values & (shrinkage < 1) & (span[1] - span[0] > 2)
    restarted = state._replace(
        status=jnp.int32(RUNNING),
        steps=0 * state.steps,
        span=span,
        position=jnp.stack([mean, sd, rho * shrinkage if settings.safeguards else rho]),
    )
    return select(again & (state.ranges < MOST_RANGES), restarted, state)
