"""Fitting any shape to each of a batch of histograms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from vqc._core.checks import one_of, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.progress import Progress
from vqc._core.records import PyTree, as_callable, detached, replace
from vqc.costs.mixture import normal_reach
from vqc.errors import InputError
from vqc.histograms.derivative import differentiable
from vqc.histograms.estimates import ShapeEstimates
from vqc.histograms.inputs import Histogram, Inputs, broadcast, check_whole, gather_inputs
from vqc.histograms.integration import Rule, ladder
from vqc.histograms.joint import fit_jointly
from vqc.histograms.model import check_model, has_given_origin, with_common_origins
from vqc.histograms.parameters import ParameterLayout
from vqc.histograms.passes import best_fits, profile_intervals
from vqc.histograms.precision import choose_dtype, computing_in
from vqc.histograms.problem import CRITERIA, SQUARES, ShapeProblem
from vqc.histograms.ranges import cut_to_range
from vqc.histograms.result import Curves, ShapeFit
from vqc.histograms.solving import Attempt
from vqc.minimisers.many.runners import Runner, run_batch

_Rungs = tuple[list[ShapeProblem], Any]  # a problem for each rule, and the intervals' reach in sds

_MOST_POINTS = 32
_MOST_PARAMETERS = 200


@entry_point
def fit(
    model: Callable[..., Any],
    start: PyTree,
    counts: Any,
    edges: Any = None,
    *,
    variances: Any = None,
    mask: Any = None,
    range: Any = None,
    criterion: str | None = None,
    integrate: bool | int | str = True,
    fractional_counts: bool = False,
    shared: str | Sequence[str] = (),
    intervals: float | None = None,
    tolerance: float = 0.01,
    max_iterations: int = 200,
    dtype: DTypeLike | None = None,
    progress: Progress | None = None,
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
        criterion: "poisson", which is the default; "barwell", his S for binomial bins;
            "least-squares"; or "means": least squares where a bin holds the model's mean. A profile
            object is always fitted by "means".
        integrate: True integrates the model over each bin: in closed form, or else by Gauss's rule
            on as few points as the fit needs. A number sets the points. False takes the centre,
            for a model that already allows for the bin's width. "cumulative" says that the model
            is the integral.
        fractional_counts: Take counts that are not whole as Poisson counts, as for expected ones.
            Otherwise those need `variances`.
        shared: The names of parameters that have one value for all histograms.
        intervals: Find profile-likelihood intervals at this confidence, such as 0.95.
        tolerance: A fit has converged when Newton's step is under so many standard errors.
        max_iterations: The most steps in one search. A histogram may have several.
        dtype: The type of the arithmetic. By default JAX's, or float64 where float32 would spoil
            the answer, as it would with Unix times for edges.
        progress: Called with the stage, the fits finished and the fits in all. With `shared`, the
            count begins again in each step.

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
    model = as_callable(model, "The model")
    shared = [shared] if isinstance(shared, str) else list(shared)
    inputs = gather_inputs(counts, edges, variances, mask, range, {} if start is None else start)
    criterion = _criterion(criterion, inputs)
    rule = _rule(integrate, criterion == "means")
    entries, closes_over_tracers, unused = check_model(
        model, inputs, criterion not in SQUARES, rule
    )
    layout = _layout(entries, shared)
    if not fractional_counts:
        check_whole(inputs)
    traced = inputs.is_traced or closes_over_tracers
    wide = has_given_origin(inputs, model)
    dtype = choose_dtype(inputs, dtype, traced, pooled=bool(shared), wide=wide)
    sds = None if intervals is None else dtype.type(normal_reach(intervals, "intervals"))
    limits = (
        dtype.type(_positive_number(tolerance)),
        np.int32(min(whole(max_iterations, "max_iterations"), 2**31 - 1)),
    )
    rules = ladder(rule, model, len(inputs.bins), traced) if integrate is True else [(rule, rule)]
    with computing_in(dtype):
        inputs = with_common_origins(inputs.astype(dtype), model, shared)
        cut = cut_to_range(inputs, model, entries, traced)
        settings = model, cut.common, *limits, layout, criterion, cut.bins
        rungs = [ShapeProblem(*settings, *pair) for pair in rules]
        method = _solve_with_derivatives if traced else _solve
        found, ends = run_batch(method, (rungs, sds), cut.own, traced, progress)
    finest = next(x for x in rungs if traced or x.finer.points >= found.points.max())
    return _labelled(found, ends, finest, inputs, unused)


def _solve(runner: Runner, plan: _Rungs, own: Histogram) -> tuple[ShapeEstimates, Any]:
    """Return the estimates, and the intervals if they are wanted."""
    rungs, sds = plan
    if any(rungs[0].layout.shared):
        return fit_jointly(runner, rungs, own, sds)
    unknown = broadcast(rungs[0].tolerance * np.nan, (runner.count, len(rungs[0].layout.names)))
    found = best_fits(runner, rungs, Attempt(own, None, unknown))
    return found, None if sds is None else profile_intervals(runner, rungs, own, found, sds)


def _solve_with_derivatives(
    runner: Runner, plan: _Rungs, own: Histogram
) -> tuple[ShapeEstimates, Any]:
    # No derivative enters the iterations, not even from values that the model closes over.
    solve, closed_over = jax.closure_convert(lambda _: _solve(runner, plan, own), 0.0)
    (problem,), found = plan[0], solve(0.0, *detached(closed_over))
    return differentiable(replace(problem, rule=problem.finer), own, *found)


def _criterion(criterion: str | None, inputs: Inputs) -> str:
    if criterion is not None:
        one_of(criterion, "criterion", CRITERIA)
    if inputs.holds_means:
        if criterion not in (None, *SQUARES):
            raise InputError(
                f"A profile holds means, not counts, so it cannot be fitted by {criterion!r}. "
                "Leave `criterion` out."
            )
        return "means"
    if criterion in SQUARES and not inputs.is_weighted:
        raise InputError("Least squares needs each bin's variance. Give `variances`.")
    if criterion == "barwell" and inputs.is_weighted:
        raise InputError(
            "Barwell's S is for plain counts. With weights, use `criterion='poisson'`."
        )
    return criterion or "poisson"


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


def _layout(entries: PyTree, shared: Sequence[str]) -> ParameterLayout:
    layout = ParameterLayout.of(entries, shared)
    if len(layout.names) > _MOST_PARAMETERS:
        raise InputError(
            f"There are {len(layout.names)} free parameters, and the limit is {_MOST_PARAMETERS}. "
            "For more, use vqc.minimise."
        )
    return layout


def _labelled(
    found: ShapeEstimates, ends: Any, problem: ShapeProblem, inputs: Inputs, unused: tuple[str, ...]
) -> ShapeFit:
    """Give the estimates their names, and the batch its shape."""
    layout, fixed = problem.layout, found.fixed

    def named(free: Any, fixed: Any) -> PyTree:
        return layout.tree(free.T, fixed.T)

    with np.errstate(invalid="ignore"):
        errors = found.covariance.diagonal(0, 1, 2) ** 0.5
    zeros, no = np.zeros(fixed.shape, fixed.dtype), np.zeros(fixed.shape, bool)
    arrays = (
        named(found.position, fixed),
        named(errors, zeros),
        named(found.at_bound, no),
        named(found.undetermined, no),
        None if ends is None else named(ends[..., 0], fixed),
        None if ends is None else named(ends[..., 1], fixed),
        *(found.covariance, found.deviance, found.freedom),
        *(found.status, found.iterations, found.points),
    )
    common = inputs.common
    curves = Curves(
        problem.model, problem.finer, problem.takes_counts, unused, common.mask, common.limits
    )
    goodness = inputs.in_batch(found.goodness)
    return ShapeFit(*inputs.in_batch(arrays), layout.names, inputs.edges, curves, goodness)
