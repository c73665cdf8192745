"""Fitting a Gaussian and a flat floor to each of a batch of histograms."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, is_traced, is_tracing
from vqc._core.bridge import Bridged
from vqc._core.compiling.jit import compiled
from vqc._core.derivatives.rules import custom_jvp
from vqc._core.parallel.devices import on_cpu
from vqc._core.records import record, replace
from vqc._core.shown import digest, entry_rows
from vqc._core.summaries import Summary
from vqc.costs.penalties import GrossError
from vqc.errors import InputError
from vqc.histograms.barwell.iteration import Fits, State
from vqc.histograms.barwell.sensitivity import poisson_variances, response
from vqc.histograms.barwell.settings import FitSettings
from vqc.histograms.barwell.small_groups import unbiased_sd, widened_variances
from vqc.histograms.inputs import check_whole, numeric, precision
from vqc.minimisers.many.blocks import solve, transposed
from vqc.minimisers.many.chunks import chunk_and_block, in_one_chunk, over_chunks
from vqc.minimisers.search.implicit import spoiled
from vqc.minimisers.status import Outcome, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNEVENNESS = 1e-3  # of a bin
_NARROW_SLAB, _WIDE_SLAB = 34, 256  # bins


class Trace(NamedTuple):
    """Along the last axis: the first guess, then the maximum for each range in turn, then NaN."""

    mean: Array
    sd: Array
    rho: Array
    range_min: Array
    range_max: Array


@record
class HistogramFit(Bridged, Outcome):
    """The result of `vqc.fit_histograms`: the Gaussian part of each histogram.

    Each field has the shape of the batch, and is in the data's units. `fit[:10]` takes some of it.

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

    mean: Array
    sd: Array
    rho: Array
    mean_se: Array
    sd_se: Array
    rho_se: Array
    range_min: Array
    range_max: Array
    count: Array
    reduced_chi_square: Array
    status: Array
    iterations: Array
    trace: Trace | None

    @classmethod
    def _advice(cls, status: Status) -> str:
        if status is Status.BAD_COUNTS:
            return "A count within the range is missing, infinite or negative."
        return status.advice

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

    def __getitem__(self, index: Any) -> "HistogramFit":
        """Some of the batch."""
        return jax.tree.map(lambda field: field[index], self)

    __iter__ = None


def fit_histograms(
    counts: ArrayLike,
    edges: ArrayLike,
    adapt_range: bool = True,
    *,
    settings: FitSettings | None = None,
    trace: bool = False,
    fractional_counts: bool = False,
    dtype: Any = None,
    progress: Callable[[int], object] | None = None,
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
        dtype: The type of the arithmetic. By default JAX's, whatever the counts are held as.
        progress: Called with the number of fits finished since its last call.

    >>> import numpy as np, vqc
    >>> counts = [9, 8, 9, 12, 69, 251, 393, 251, 69, 12, 9, 8, 9]
    >>> fit = vqc.fit_histograms(counts, np.arange(14))
    >>> print(f"mean {fit.mean:.1f}, sd {fit.sd:.1f}")
    mean 6.5, sd 1.0
    """
    settings = settings or FitSettings()
    counts, edges = numeric(counts, "counts"), numeric(edges, "edges")
    origin, width = _lattice(edges, counts.shape)
    dtype = precision(counts, dtype)
    batch, rows = counts.shape[:-1], counts.reshape(-1, counts.shape[-1])
    if settings.min_count and not fractional_counts and not is_traced(rows):
        check_whole(rows)
    # An accelerator takes all the bins at once, since a loop over slabs would wait for the host.
    slab = min(rows.shape[1], (_NARROW_SLAB if adapt_range else _WIDE_SLAB) if on_cpu() else 2**31)
    options = Fits(
        settings, bool(adapt_range), bool(trace), slab, chunk_and_block(len(rows), slab)[1]
    )
    if isinstance(rows, np.ndarray) and isinstance(origin, np.ndarray) and not is_tracing():
        fit = _on_host(rows, origin.ravel(), width.ravel(), dtype, options, progress)
    else:
        rows = jnp.asarray(rows, dtype)
        fit = _in_units(_traced(options, rows), origin.ravel(), width.ravel(), settings, jnp)
    # Unlike asarray, device_put compiles nothing for a new shape.
    return jax.device_put(jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), fit))


def _lattice(edges: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Each histogram's first edge and bin width."""
    batch = shape[:-1]
    fits = shape and edges.shape[-1:] == (shape[-1] + 1,) and shape[-1] > 0
    if (
        not fits
        or any(e not in (1, c) for e, c in zip(edges.shape[-2::-1], batch[::-1], strict=False))
        or edges.ndim > len(shape)
    ):
        raise InputError(
            f"counts has shape {shape}, and edges {edges.shape}. Give one more edge than there "
            "are bins: one row for all histograms, or a row for each."
        )
    xp: Any = np if isinstance(edges, np.ndarray) else jnp
    width = (edges[..., -1] - edges[..., 0] * 1.0) / shape[-1]
    if xp is np:
        rounding = (
            4
            * np.finfo(np.result_type(edges, np.float32)).eps
            * np.abs(edges[..., [0, -1]]).max(-1)
        )
        for column in range(shape[-1]):
            gap = edges[..., column + 1] * 1.0 - edges[..., column]
            if not np.all((gap > 0) & (np.abs(gap - width) <= _UNEVENNESS * width + rounding)):
                raise InputError(f"The edges must rise evenly, and those of bin {column} do not.")
    return xp.broadcast_to(edges[..., 0], batch), xp.broadcast_to(width, batch)


def _on_host(
    rows: np.ndarray,
    origin: np.ndarray,
    width: np.ndarray,
    dtype: Any,
    options: Fits,
    progress: Callable[[int], object] | None,
) -> HistogramFit:
    def finish(index: slice, state: State) -> HistogramFit:
        if (state.status == Status.BAD_COUNTS).any() and (rows[index] < 0).any():
            row, column = np.argwhere(rows[index] < 0)[0] + (index.start, 0)
            raise InputError(
                f"Counts must not be negative, but bin {column} of histogram {row} has "
                f"{rows[row, column]:g}."
            )
        if progress:
            progress(len(state.status))
        state = jax.tree.map(lambda x: np.moveaxis(x, 0, -1), state)
        return _in_units(state, origin[index], width[index], options.settings, np)

    if not len(rows):
        blank = _on_host(
            np.zeros((1, rows.shape[1])), np.zeros(1), np.ones(1), dtype, options, None
        )
        return jax.tree.map(lambda x: x[:0], blank)
    size = max(chunk_and_block(*rows.shape)[0] // options.block, 1) * options.block
    return over_chunks(_solved, options, rows, size, options.block, dtype, finish)


def _solved(fits: Fits, counts: Array, count: Array) -> State:
    """With a row for each histogram."""
    return transposed(_with_variances(counts, solve(fits, counts, count), fits.settings), -1, 0)


def _with_variances(counts: Any, state: State, settings: FitSettings) -> State:
    if settings._adjusted:
        return state._replace(variances=widened_variances(state.variances, state.position))
    if settings.criterion == "likelihood":
        return state
    variances = poisson_variances(counts, state.position.T, state.span.T, settings.criterion)
    return state._replace(variances=variances.T)


@custom_jvp
@compiled
def _traced(fits: Fits, counts: Array) -> State:
    fits = replace(fits, block=min(fits.block, len(counts)))
    return transposed(in_one_chunk(_solved, fits, counts, fits.block), 0, -1)


@_traced.defjvp
def _traced_jvp(primals: tuple[Fits, Array], changes: Any) -> tuple[State, State]:
    """Only the mean, the sd, rho and the count have derivatives."""
    (fits, counts), state = primals, _traced(*primals)
    respond = jax.vmap(functools.partial(response, criterion=fits.settings.criterion), (0, 1, 1))
    slopes = respond(counts, state.position, state.span)
    converged = state.status == Status.CONVERGED.value
    slopes = jnp.where(converged[:, None, None], slopes, 0)
    none = jax.tree.map(jax.custom_derivatives.zero_from_primal, state)
    moves = jnp.einsum("hpb,hb->ph", slopes, changes[1])
    index = jnp.arange(counts.shape[1])[None]
    inside = (index >= state.span[0][:, None]) & (index < state.span[1][:, None])
    total = jnp.where(inside, changes[1], 0).sum(axis=1)
    return state, none._replace(position=spoiled(moves, converged[None]), total=total)


def _in_units(
    state: State, origin: Any, width: Any, settings: FitSettings, xp: Any
) -> HistogramFit:
    dtype = state.total.dtype
    origin, width = origin.astype(dtype), width.astype(dtype)
    fitted = state.has_values

    def converted(position: Any, span: Any) -> tuple[Any, ...]:
        """From arrays of shape (..., histograms), with the histograms first."""
        start, step = (x.reshape((1,) * (span.ndim - 2) + (-1,)) for x in (origin, width))
        low, high = (start + step * edge.astype(dtype) for edge in span)
        return (start + step * position[0]).T, (step * position[1]).T, position[2].T, low.T, high.T

    mean, sd, rho, low, high = converted(xp.where(fitted[None], state.position, xp.nan), state.span)
    if settings._adjusted:
        sd = unbiased_sd(sd, rho, xp.where(fitted, state.total, 1))
    errors = xp.sqrt(xp.where(fitted[None] & (state.variances > 0), state.variances, xp.nan))
    record = None if state.trace is None else xp.swapaxes(state.trace, 0, 1)
    return HistogramFit(
        mean,
        sd,
        rho,
        width * errors[0],
        width * errors[1],
        errors[2],
        low,
        high,
        state.total,
        xp.where(fitted, state.reduced_chi_square, xp.nan),
        state.status,
        state.iterations,
        None if record is None else Trace(*converted(record[:3], record[3:])),
    )
