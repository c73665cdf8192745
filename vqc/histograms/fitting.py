"""Fitting any shape to each of a batch of histograms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import is_traced, is_tracing, namespace
from vqc._core.checks import one_of, whole
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, as_callable, detached, replace, rows_of
from vqc.costs.mixture import normal_reach
from vqc.errors import InputError
from vqc.histograms.derivative import differentiable
from vqc.histograms.estimates import Estimates
from vqc.histograms.inputs import Inputs, check_whole, gathered
from vqc.histograms.integration import Rule, ladder
from vqc.histograms.joint import fit_jointly
from vqc.histograms.model_check import tried
from vqc.histograms.passes import best_fits, profiled
from vqc.histograms.problem import CRITERIA, SQUARES, Histogram, Problem
from vqc.histograms.ranges import with_common_origins, within_range
from vqc.histograms.result import Curves, ShapeFit
from vqc.histograms.runners import InTrace, OnHost, Runner
from vqc.histograms.solving import Given
from vqc.histograms.starts import Layout

_MOST_POINTS = 32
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
    integrate: bool | int | str = True,
    fractional_counts: bool = False,
    shared: str | Sequence[str] = (),
    intervals: float | None = None,
    tolerance: float = 0.01,
    max_iterations: int = 200,
    dtype: Any = None,
    progress: Callable[[int], object] | None = None,
) -> ShapeFit:
    """Fit a shape to each of a batch of histograms, by maximum likelihood.

        deviance = 2 Σ [μ − n + n log(n / μ)]

    is minimised, where n is a bin's count and μ is the shape's integral over the bin (Baker and
    Cousins 1984). A fit that fails gets a status, and leaves the rest alone.

    It works under `jit` and `vmap`, and the parameters and the deviance can be differentiated.
    Outside them it uses every core, and holds only a few thousand histograms in memory at a time.

    Args:
        model: `model(p, x)`, or `model(p, x, y)`: one histogram's expected counts for each unit of
            x, or of area, written with `jax.numpy`. Or a shape from `vqc.shapes`. It is given one
            place in every bin, in order, so it may be a convolution or hold a template.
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
        criterion: "poisson", "barwell" (his S, for binomial bins), "least-squares", or "means":
            least squares where a bin holds the model's mean, as in a profile histogram.
        integrate: True integrates the model over each bin: in closed form, or else by Gauss's rule
            on as few points as the fit needs. A number sets the points. False takes the centre,
            for a model that already allows for the bin's width. "cumulative" says that the model
            is the integral.
        fractional_counts: Take counts that are not whole as Poisson counts, as for expected ones.
            Otherwise those need `variances`.
        shared: The names of parameters that have one value for all histograms.
        intervals: Find profile-likelihood intervals at this confidence, such as 0.95.
        tolerance: A fit has converged when Newton's step is under so many standard errors.
        max_iterations: The most steps for one histogram.
        dtype: The type of the arithmetic. By default JAX's, whatever the counts are held as.
        progress: Called with the number of fits finished since its last call. With `shared`, that
            is in each step.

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
    shared = [shared] if isinstance(shared, str) else list(shared)
    model = as_callable(model, "The model")
    inputs = gathered({} if start is None else start, counts, edges, variances, mask, range, dtype)
    criterion = "means" if inputs.holds_means else criterion
    rule = _rule(integrate, criterion == "means")
    entries, closes_over_tracers, unused = tried(model, inputs, rule, criterion)
    layout = Layout.of(entries, shared)
    _check_choices(inputs, layout, criterion)
    sds = None if intervals is None else inputs.dtype.type(normal_reach(intervals, "intervals"))
    inputs = with_common_origins(inputs, model, shared)
    cut = within_range(inputs, model, entries)
    own, common, count = cut.own, cut.common, math.prod(inputs.batch)
    if not (fractional_counts or inputs.is_weighted or is_traced((own[:5], common[:5]))):
        check_whole(own.counts, lambda rows: cut.used(rows)[0])
    if not count:
        own = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), own)
    traced = is_tracing() or closes_over_tracers or is_traced((own, common))
    rules = ladder(rule, model, len(inputs.edges), traced) if integrate is True else [(rule, rule)]
    limits = (
        inputs.dtype.type(_positive_number(tolerance)),
        np.int32(min(whole(max_iterations, "max_iterations"), 2**31 - 1)),
    )
    rungs = [Problem(model, common, *limits, layout, criterion, *pair) for pair in rules]
    if traced:
        own = jax.tree.map(lambda x: _on_device(x, inputs.dtype), own)
        found, ends = _traced(rungs[0], own, sds)
    else:
        runner = OnHost(count, own.counts.shape[1:], inputs.dtype, progress)
        found, ends = _solved(runner, rungs, own, sds)
    finest = next(x for x in rungs if traced or x.finer.points >= found.points.max())
    return _labelled(*rows_of((found, ends), slice(count)), finest, inputs, unused)


def _rule(integrate: Any, holds_means: bool) -> Rule:
    if isinstance(integrate, bool):
        return Rule(holds_means=holds_means)
    if isinstance(integrate, int | np.integer) and 1 <= integrate <= _MOST_POINTS:
        return Rule(int(integrate), holds_means=holds_means)
    if isinstance(integrate, str) and integrate == "cumulative":
        return Rule(0, cumulative=True, holds_means=holds_means)
    raise InputError(
        f"`integrate` must be True, False, 'cumulative' or 1 to {_MOST_POINTS} points, not "
        f"{integrate!r:.60}."
    )


def _positive_number(tolerance: float) -> float:
    if not 0 < tolerance < math.inf:
        raise InputError(f"tolerance must be positive and finite, not {tolerance}.")
    return tolerance


def _check_choices(inputs: Inputs, layout: Layout, criterion: str) -> None:
    if criterion in SQUARES and not inputs.is_weighted:
        raise InputError("Least squares needs each bin's variance. Give `variances`.")
    if criterion == "barwell" and inputs.is_weighted:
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


def _solved(
    runner: Runner, rungs: list[Problem], own: Histogram, sds: Any
) -> tuple[Estimates, Any]:
    if any(rungs[0].layout.shared):
        return fit_jointly(runner, rungs, own, sds)
    shape = len(own.counts), len(rungs[0].layout.names)
    unknown = runner.xp.broadcast_to(rungs[0].tolerance * np.nan, shape)
    found = best_fits(runner, rungs, Given(own, None, unknown), sds is not None)
    ends = None if sds is None else profiled(runner, rungs, own, found, sds)
    return found._replace(detail=None), ends


@compiled
def _traced(problem: Problem, own: Histogram, sds: Any) -> tuple[Estimates, Any]:
    def solved(_: Any) -> tuple[Estimates, Any]:
        return _solved(InTrace(len(own.counts), own.counts.shape[1:]), [problem], own, sds)

    # No derivative enters the iterations, not even from values that the model closes over.
    converted, closed_over = jax.closure_convert(solved, 0.0)
    found = converted(0.0, *detached(closed_over))
    return differentiable(replace(problem, rule=problem.finer), own, *found)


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
        batched(found.points),
        layout.names,
        inputs.edges,
        Curves(problem.model, problem.finer, problem.takes_counts, unused, *inputs.common[2:4]),
        jax.tree.map(batched, found.goodness),
    )
