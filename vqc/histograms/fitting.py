"""Fitting any shape to each of a batch of histograms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._arrays import is_traced, is_tracing, namespace, one_of, whole
from vqc._compiling.jit import compiled
from vqc._parallel.devices import on_cpu
from vqc._pytree import PyTree, as_callable, detached, rows_of
from vqc._words import as_list
from vqc.costs.mixture import normal_reach
from vqc.errors import InputError
from vqc.histograms.derivative import differentiable
from vqc.histograms.inputs import Inputs, gathered
from vqc.histograms.joint import Runner, fit_jointly
from vqc.histograms.measure import is_light
from vqc.histograms.model_check import tried
from vqc.histograms.problem import CRITERIA, Histogram, Problem
from vqc.histograms.ranges import with_common_origins, within_range
from vqc.histograms.result import Curves, ShapeFit
from vqc.histograms.solving import Estimates, fit_rows, profile_rows
from vqc.histograms.starts import Layout
from vqc.minimisers.many.chunks import chunk_and_block, in_one_chunk, over_chunks

_QUADRATURE_POINTS, _MOST_POINTS = 5, 32
_MOST_PARAMETERS = 200


def fit(
    model: Callable[..., Any],
    start: PyTree,
    counts: Any,
    edges: Any = None,
    *,
    variances: Any = None,
    mask: Any = None,
    range: Any = None,
    criterion: str = "poisson",
    integrate: bool | int | str = False,
    shared: str | Sequence[str] = (),
    intervals: float | None = None,
    tolerance: float = 0.01,
    max_iterations: int = 200,
    dtype: Any = None,
    progress: Callable[[int], object] | None = None,
) -> ShapeFit:
    """Fit a shape to each of a batch of histograms, by maximum likelihood.

        deviance = 2 Σ [μ − n + n log(n / μ)]

    is minimised, where n is a bin's count and μ is the count that the shape predicts (Baker and
    Cousins 1984). A fit that fails gets a status, and leaves the rest alone.

    It works under `jit` and `vmap`, and the parameters and the deviance can be differentiated.
    Outside them it uses every core, and holds only a few thousand histograms in memory at a time.

    Args:
        model: `model(p, x)`, or `model(p, x, y)`: one histogram's expected counts for each unit of
            x, or of area, written with `jax.numpy`. Or a shape from `vqc.shapes`.
        start: The parameters `p` at which to start, each a number or `Positive`, `Bounded` or
            `Fixed` of one, from `vqc.tuning`. A number may be an array, with one for each
            histogram, and a vector is a list. For a ready shape, give None or only those that are
            not to be guessed.
        counts: Of shape (..., bins) or (..., x bins, y bins). Or histogram objects that follow the
            UHI protocol, whose axes of categories become the batch's.
        edges: The bins' edges, of shape (bins + 1,), or with a row for each histogram. For two
            axes, a pair of those.
        variances: Each bin's sum of squared weights; for least squares, its variance.
        mask: True for the bins to fit, which is the opposite of a masked array's mask.
        range: (low, high): fit only the bins whose centres lie within. For two axes, a pair of
            those. The other bins cost nothing, unless the model needs the whole axis, as a
            convolution does. To leave out a stretch in the middle, use `mask`.
        criterion: "poisson", "barwell" (his S, for binomial bins) or "least-squares".
        integrate: False takes the model at each bin's centre. True integrates it over the bin by
            Gauss's rule on five points, and a number on so many. "cumulative" says that the model
            is the integral already.
        shared: The names of parameters that have one value for all histograms.
        intervals: Find profile-likelihood intervals at this confidence, such as 0.95.
        tolerance: A fit has converged when Newton's step is under so many standard errors.
        max_iterations: The most steps for one histogram.
        dtype: The type of the arithmetic. By default float32 for float32 counts, and else JAX's.
        progress: Called with the number of fits finished since its last call, in each pass.

    >>> import jax.numpy as jnp, numpy as np, vqc
    >>> from vqc.tuning import Positive
    >>> def decay(p, t):
    ...     return p["height"] * jnp.exp(-t / p["lifetime"])
    >>> counts = [[800, 400, 200, 100], [270, 90, 30, 10]]
    >>> start = {"height": Positive(500), "lifetime": Positive(1)}
    >>> fit = vqc.fit(decay, start, counts, edges=np.arange(5))
    >>> print(fit.parameters["lifetime"].round(2), fit.converged)  # 1 / log 2 and 1 / log 3
    [1.44 0.91] [ True  True]
    """
    one_of(criterion, "criterion", CRITERIA)
    model, points = as_callable(model, "The model"), _points(integrate)
    inputs = gathered({} if start is None else start, counts, edges, variances, mask, range, dtype)
    entries, closes_over_tracers, unused = tried(model, inputs, points == "cumulative")
    layout = Layout.of(entries, as_list(shared))
    _check_choices(inputs, layout, criterion)
    sds = None if intervals is None else inputs.dtype.type(normal_reach(intervals, "intervals"))
    inputs = with_common_origins(inputs, model, as_list(shared))
    own, common = within_range(inputs, model, entries)[:2]
    count = math.prod(inputs.batch)
    if not count:
        own = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), own)
    singly, size, block = _sizes(count, own.counts.shape[1:], len(layout.names), points)
    traced = is_tracing() or closes_over_tracers or is_traced((own, common))
    problem = Problem(
        model,
        common,
        inputs.dtype.type(_positive_number(tolerance)),
        np.int32(min(whole(max_iterations, "max_iterations"), 2**31 - 1)),
        *(layout, criterion, points, singly, min(block, max(count, 1)) if traced else block),
    )
    if traced:
        own = jax.tree.map(lambda x: _on_device(x, inputs.dtype), own)
        found, ends = _traced(problem, own, sds)
    else:
        found, ends = _solved(_host(size, block, inputs.dtype, progress), problem, own, sds)
    return _labelled(*rows_of((found, ends), slice(count)), problem, inputs, unused)


def _sizes(
    count: int, bins: tuple[int, ...], parameters: int, points: int | str
) -> tuple[bool, int, int]:
    """Whether to measure each histogram alone, and how many there are in a chunk and a block."""
    entries, matrix = math.prod(bins), (parameters + 1) ** 2
    if on_cpu() and not is_light(parameters, entries):
        # One histogram's Jacobian fills the cache, so a block shares only the small solves.
        size, block = chunk_and_block(count, max(entries, matrix), max(matrix, 512))
        return True, size, block if block >= 8 else 1  # a narrower one would not vectorise
    work = (points ** len(bins) if isinstance(points, int) else 1) * parameters / 4
    return False, *chunk_and_block(count, max(entries, matrix), entries * max(work, 1))


def _points(integrate: Any) -> int | str:
    if isinstance(integrate, bool):
        return _QUADRATURE_POINTS if integrate else 1
    if isinstance(integrate, int | np.integer) and 1 <= integrate <= _MOST_POINTS:
        return int(integrate)
    if isinstance(integrate, str) and integrate == "cumulative":
        return integrate
    raise InputError(
        f"`integrate` must be True, False, 'cumulative' or 1 to {_MOST_POINTS} points, not "
        f"{integrate!r:.60}."
    )


def _positive_number(tolerance: float) -> float:
    if not 0 < tolerance < math.inf:
        raise InputError(f"tolerance must be positive and finite, not {tolerance}.")
    return tolerance


def _check_choices(inputs: Inputs, layout: Layout, criterion: str) -> None:
    weighted = inputs.own.variances is not None or inputs.common.variances is not None
    if criterion == "least-squares" and not weighted:
        raise InputError("Least squares needs each bin's variance. Give `variances`.")
    if criterion == "barwell" and weighted:
        raise InputError(
            "Barwell's S is for plain counts. With weights, use `criterion='poisson'`."
        )
    if len(layout.names) > _MOST_PARAMETERS:
        raise InputError(
            f"There are {len(layout.names)} free parameters, and the limit is {_MOST_PARAMETERS}. "
            "For more, use vqc.minimise."
        )


def _on_device(rows: Any, dtype: Any) -> Any:
    return jnp.asarray(rows[:], bool if rows.dtype == bool else dtype)


def _solved(runner: Runner, problem: Problem, own: Histogram, sds: Any) -> tuple[Estimates, Any]:
    if any(problem.layout.shared):
        return fit_jointly(runner, problem, own, sds)
    found = runner.run(fit_rows, (problem, np.False_, sds is not None), (own, None))
    ends = None if sds is None else runner.run(profile_rows, (problem, sds), (own, found))
    return found._replace(detail=None), ends


def _host(size: int, block: int, dtype: Any, progress: Any) -> Runner:
    def finish(rows: slice, result: PyTree) -> PyTree:
        if progress:
            progress(int(rows.stop - rows.start))
        return result

    def run(function: Any, shared: PyTree, rows: PyTree) -> PyTree:
        return over_chunks(function, shared, rows, size, block, dtype, finish)

    def loop(going: Any, step: Any, carry: Any) -> Any:
        with np.errstate(all="ignore"):
            while going(carry := jax.device_get(carry)):
                carry = step(carry)
        return carry

    return Runner(run, loop, np)


@compiled
def _traced(problem: Problem, own: Histogram, sds: Any) -> tuple[Estimates, Any]:
    def run(function: Any, shared: PyTree, rows: PyTree) -> PyTree:
        return in_one_chunk(function, shared, rows, problem.block)

    def solved(_: Any) -> tuple[Estimates, Any]:
        return _solved(Runner(run, jax.lax.while_loop, jnp), problem, own, sds)

    # No derivative enters the iterations, not even from values that the model closes over.
    converted, closed_over = jax.closure_convert(solved, 0.0)
    return differentiable(problem, own, *converted(0.0, *detached(closed_over)))


def _labelled(
    found: Estimates, ends: Any, problem: Problem, inputs: Inputs, unused: tuple[str, ...]
) -> ShapeFit:
    xp, layout = namespace(found.position), problem.layout

    def batched(values: Any) -> Any:
        return values.reshape(inputs.batch + values.shape[1:])

    def named(free: Any, fixed: Any) -> PyTree:
        return jax.tree.map(batched, layout.tree(free.T, fixed.T))

    with np.errstate(invalid="ignore"):
        errors = xp.sqrt(xp.diagonal(found.covariance, 0, 1, 2))
    no = xp.zeros(found.fixed.shape, bool)
    return ShapeFit(
        named(found.position, found.fixed),
        named(errors, xp.zeros_like(found.fixed)),
        named(found.at_bound, no),
        named(found.undetermined, no),
        None if ends is None else named(ends[..., 0], found.fixed),
        None if ends is None else named(ends[..., 1], found.fixed),
        batched(found.covariance),
        batched(found.deviance),
        batched(found.freedom),
        batched(found.status),
        batched(found.iterations),
        layout.names,
        inputs.edges,
        Curves(problem.model, problem.integrate, unused, inputs.common.mask, inputs.common.limits),
    )
