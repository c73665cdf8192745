"""Fitting a Gaussian and a flat floor to each of a batch of histograms."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from vqc._core.arrays import concrete, is_traced
from vqc._core.derivatives.rules import custom_jvp
from vqc._core.labels import dims
from vqc._core.progress import Progress
from vqc._core.records import record
from vqc._core.summaries import Summary, digest, entry_rows
from vqc.costs.penalties import GrossError
from vqc.errors import InputError
from vqc.histograms.barwell.cost import poisson_variances, response
from vqc.histograms.barwell.iteration import BarwellMethod, State
from vqc.histograms.barwell.settings import FitSettings
from vqc.histograms.barwell.small_groups import unbiased_sd, widened_variances
from vqc.histograms.inputs import Inputs, check_whole, gather_inputs, numeric
from vqc.histograms.precision import choose_dtype, computing_in, is_unresolved
from vqc.histograms.result import BatchOfFits
from vqc.minimisers.many.blocks import Blocks
from vqc.minimisers.many.runners import Runner, run_batch
from vqc.minimisers.search.implicit import nan_unless_converged
from vqc.minimisers.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNEVENNESS = 1e-3  # of a bin
_ADVICE = {
    Status.BAD_COUNTS: "A count within the range is missing, infinite or negative.",
    Status.STALLED: (
        "float32 cannot hold the mean to within its error. Subtract an origin from the edges, or "
        "compute in float64."
    ),
}


class Trace(NamedTuple):
    """Along the last axis: the first guess, then the maximum for each range in turn, then NaN."""

    mean: Array
    sd: Array
    rho: Array
    range_min: Array
    range_max: Array


@record
class HistogramFit(BatchOfFits):
    """The result of `vqc.fit_histograms`: the Gaussian part of each histogram.

    Each field has the shape of the batch, and is in the data's units. `fit[:10]` takes some of it.
    The arrays are NumPy's, unless the fit was traced.

    Attributes:
        mean: The mean of the good data.
        sd: Their sd.
        rho: Gross errors for each good value, within the range fitted and only there.
        mean_se: The standard error of the mean. `sd_se` and `rho_se` are those of the others.
        range_min: The lower end of the range fitted. `range_max` is the upper.
        count: The number of values within that range.
        reduced_chi_square: Near 1 if the model describes the histogram, and larger if not.
        status: A `vqc.Status`. `converged` and `message` explain it.
        trace: With `trace=True`, the first guess and the fit to each range in turn.

    >>> import numpy as np, vqc
    >>> counts = [[9, 8, 9, 12, 69, 251, 393, 251, 69, 12, 9, 8, 9], [0] * 13]
    >>> print(vqc.fit_histograms(counts, np.arange(14)).to_pandas()["status"].tolist())
    ['converged', 'empty']
    """

    mean: Array = dims()
    sd: Array = dims()
    rho: Array = dims()
    mean_se: Array = dims()
    sd_se: Array = dims()
    rho_se: Array = dims()
    range_min: Array = dims()
    range_max: Array = dims()
    count: Array = dims()
    reduced_chi_square: Array = dims()
    status: Array = dims()
    iterations: Array = dims()
    trace: Trace | None

    _figure = "vqc.plots.histograms:histogram_fit"
    _own_advice = _ADVICE

    def penalty(self) -> GrossError:
        """The fit as a penalty on departures from `mean`, whose sd is `sd`.

        Its flat part has the height found near the peak, where quality control decides. Its
        `probability` is that within the range, and no estimate for the data as a whole. A range
        with no gross error counts as having half of one, lest outliers become impossible.
        """
        status = concrete(self.status)
        if status is not None and (status != Status.CONVERGED).any():
            raise InputError(f"Only converged fits make a penalty. {self.message}")
        rho = jnp.where(self.converged, jnp.maximum(self.rho, 0.5 / self.count), jnp.nan)
        return GrossError(rho / (1 + rho), 1 / (self.range_max - self.range_min))

    def plot(self, counts: ArrayLike | None = None, edges: ArrayLike | None = None) -> "Figure":
        """Draw the estimates; or, given the `counts` and `edges`, the first twelve fits."""
        return self._drawn(counts=counts, edges=edges)

    def _summary(self) -> Summary:
        columns = {
            title: {name: getattr(self, name + ending) for name in ("mean", "sd", "rho")}
            for title, ending in (("estimate", ""), ("standard error", "_se"))
        }
        return self._ending() | {
            "count": digest(self.count),
            "reduced_chi_square": digest(self.reduced_chi_square),
            "parameters": entry_rows("parameter", columns, np.ndim(self.status)),
        }


def fit_histograms(
    counts: ArrayLike,
    edges: ArrayLike,
    adapt_range: bool = True,
    *,
    settings: FitSettings | None = None,
    trace: bool = False,
    fractional_counts: bool = False,
    dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> HistogramFit:
    """Find the mean and sd of the good data in each histogram, unspoilt by gross errors.

        P = (G + ρ / bins) / (1 + ρ)

    is each bin's probability, where G is that of a Gaussian, and ρ is the ratio of gross errors to
    good values (Barwell 1992, eq. 2.10). The fit maximises his S: see
    `vqc.histograms.barwell_cost`. The range, the sd and the errors allow for the size of a small
    group. It can be traced and differentiated, but is quickest outside `jit`, where it uses every
    core. For other shapes, see `vqc.fit`.

    Args:
        counts: Of shape (..., bins). NaN at either end of a histogram shortens it.
        edges: The bins' edges, evenly spaced: of shape (bins + 1,), or (..., bins + 1).
        adapt_range: Narrow each range to the mean ± 4 sds, so that far tails play no part (§4.1).
            A small group keeps a wider range.
        settings: A `vqc.histograms.FitSettings`. `vqc.histograms.BARWELL` has the paper's own.
        trace: Keep the fit to each range.
        fractional_counts: Take counts that are not whole as they are, as for expected counts.
        dtype: The type of the arithmetic. By default JAX's, or float64 where float32 would spoil
            the answer, as it would with Unix times for edges.
        progress: Called with the stage, the fits finished and the fits in all.

    >>> import numpy as np, vqc
    >>> counts = [9, 8, 9, 12, 69, 251, 393, 251, 69, 12, 9, 8, 9]
    >>> fit = vqc.fit_histograms(counts, np.arange(14))
    >>> print(f"mean {fit.mean:.1f}, sd {fit.sd:.1f}")
    mean 6.5, sd 1.0
    """
    settings = settings or FitSettings()
    inputs = gather_inputs(numeric(counts, "counts"), numeric(edges, "edges"))
    origin, width = _origin_and_width(inputs.edges[0])
    if settings.min_count and not fractional_counts:
        check_whole(inputs)
    traced = inputs.is_traced
    inputs = inputs.astype(choose_dtype(inputs, dtype, traced, in_bins=True))
    method = BarwellMethod(settings, bool(adapt_range), bool(trace), *inputs.bins)
    rows = inputs.own.counts, inputs.in_rows(origin), inputs.in_rows(width)
    with computing_in(inputs.dtype):
        fit = run_batch(_fit_all, method, rows, traced, progress)
    if not traced:
        _refuse_negative_counts(inputs, fit.status)
    return inputs.in_batch(fit)


def _origin_and_width(edges: Any) -> tuple[Any, Any]:
    """Return the first edge and the bins' width, and refuse edges that are uneven."""
    bins = edges.shape[-1] - 1
    width = (edges[..., -1] - edges[..., 0] * 1.0) / bins
    if not is_traced(edges):
        eps = np.finfo(np.result_type(edges, np.float32)).eps
        slack = _UNEVENNESS * width + 4 * eps * np.abs(edges[..., [0, -1]]).max(-1)
        for column in range(bins):
            if not np.all(
                np.abs(edges[..., column + 1] * 1.0 - edges[..., column] - width) <= slack
            ):
                raise InputError(f"The edges must rise evenly, and those of bin {column} do not.")
    return edges[..., 0], width


def _refuse_negative_counts(inputs: Inputs, status: Array) -> None:
    for rows in inputs.pieces() if (status == Status.BAD_COUNTS).any() else ():
        part = inputs.own.counts[rows]
        for row, column in np.argwhere(part < 0)[:1]:
            raise InputError(
                f"Counts must not be negative, but bin {column} of histogram {rows.start + row} "
                f"has {part[row, column]:g}."
            )


def _fit_all(runner: Runner, method: BarwellMethod, rows: tuple[Array, ...]) -> HistogramFit:
    return runner.map(_fit_rows, method, rows)


def _fit_rows(blocks: Blocks, method: BarwellMethod, rows: tuple[Array, ...]) -> HistogramFit:
    counts, origin, width = rows
    return _in_units(_solve(blocks, method, counts), origin, width, method.settings)


@custom_jvp
def _solve(blocks: Blocks, method: BarwellMethod, counts: Array) -> State:
    """Fit each row of counts, with lengths in bins."""
    state = blocks.solve(method, counts, blocks.map(method.start, counts, axis=-1))
    if method.settings._adjusted:
        return state._replace(variances=widened_variances(state.variances, state.position))
    if (criterion := method.settings.criterion) == "likelihood":
        return state
    propagate = jax.vmap(functools.partial(poisson_variances, criterion=criterion))
    variances = blocks.map(propagate, counts, state.position.T, state.span.T)
    return state._replace(variances=variances.T)


@_solve.defjvp
def _solve_jvp(primals: tuple[Blocks, BarwellMethod, Array], changes: Any) -> tuple[State, State]:
    """Give derivatives to the mean, the sd, rho and the count."""
    (_, method, counts), change, state = primals, changes[2], _solve(*primals)
    respond = jax.vmap(functools.partial(response, criterion=method.settings.criterion), (0, 1, 1))
    slopes = respond(counts, state.position, state.span)
    converged = state.status == Status.CONVERGED.value
    moves = jnp.einsum("hpb,hb->ph", jnp.where(converged[:, None, None], slopes, 0), change)
    index = jnp.arange(counts.shape[1])[None]
    inside = (index >= state.span[0][:, None]) & (index < state.span[1][:, None])
    none = jax.tree.map(jax.custom_derivatives.zero_from_primal, state)
    return state, none._replace(
        position=nan_unless_converged(moves, converged[None]),
        total=jnp.where(inside, change, 0).sum(axis=1),
    )


def _in_units(state: State, origin: Array, width: Array, settings: FitSettings) -> HistogramFit:
    """Convert the fits from bins to the data's units."""
    fitted = state.has_values

    def converted(position: Array, span: Array) -> tuple[Array, ...]:
        """Convert arrays of shape (..., histograms), and put the histograms first."""
        start, step = (x.reshape((1,) * (span.ndim - 2) + (-1,)) for x in (origin, width))
        low, high = (start + step * edge.astype(width.dtype) for edge in span)
        return (start + step * position[0]).T, (step * position[1]).T, position[2].T, low.T, high.T

    mean, sd, rho, low, high = converted(
        jnp.where(fitted[None], state.position, jnp.nan), state.span
    )
    if settings._adjusted:
        sd = unbiased_sd(sd, rho, jnp.where(fitted, state.total, 1))
    errors = jnp.sqrt(jnp.where(fitted[None] & (state.variances > 0), state.variances, jnp.nan))
    mean_se, sd_se, rho_se = width * errors[0], width * errors[1], errors[2]
    unresolved = (state.status == Status.CONVERGED.value) & is_unresolved(mean, mean_se)
    stages = None if state.trace is None else jnp.swapaxes(state.trace, 0, 1)
    return HistogramFit(
        *(mean, sd, rho, mean_se, sd_se, rho_se, low, high, state.total),
        jnp.where(fitted, state.reduced_chi_square, jnp.nan),
        jnp.where(unresolved, Status.STALLED.value, state.status),
        state.iterations,
        None if stages is None else Trace(*converted(stages[:3], stages[3:])),
    )
