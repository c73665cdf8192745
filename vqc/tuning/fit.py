"""Covariance parameters by maximum likelihood, with their uncertainty."""

from typing import Any, Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from vqc._arrays import concrete, namespace, one_of
from vqc._pytree import PyTree, replace
from vqc.costs.likelihood import NEIGHBOURS, Sample, conditioning, space_of
from vqc.costs.penalties import GrossError
from vqc.errors import InputError
from vqc.minimisers.driver import Descent
from vqc.minimisers.parameters import Space
from vqc.tuning.cross_validation import neighbourhoods
from vqc.tuning.result import Deferred, Names, Tuning
from vqc.tuning.robust import Robust, Screening
from vqc.tuning.search import (
    Model,
    Surface,
    information,
    maximise,
    with_derivative,
)

LARGEST_EXACT = 1000
_ROUGH_TOLERANCE = 0.5


def tune(
    model: Model,
    parameters: PyTree,
    departures: ArrayLike,
    *args: Any,
    trend: ArrayLike | None = None,
    robust: bool | Robust = False,
    method: Literal["auto", "exact", "vecchia"] = "auto",
    neighbours: int = NEIGHBOURS,
    most_points: int | None = None,
    tolerance: float = 1e-5,
) -> Tuning:
    """The parameters under which the departures are most likely (Purser 1989, §5).

    It works under `jit` and `vmap`, and is differentiable; robust tuning's rejections are then
    held fixed. "vecchia" finds its neighbours on the host, from the points and the starting
    values, so those must not be traced. If they are, "auto" uses the exact likelihood.

    Args:
        model: `model(parameters, *args)` gives the covariance of the departures, such as
            `Scattered(kernel, points) + Diagonal(variances)`.
        parameters: A pytree of starting values: numbers, or `Positive`, `Bounded` or `Fixed`.
        departures: Of shape (points,), or (cases, points) for independent cases. NaN is a gap.
        args: Data for the model. Passed here, new data of the same shape do not recompile.
        trend: Columns whose coefficients are fitted alongside, for each case (REML).
        robust: Allow for gross errors, and estimate their probability.
        method: "vecchia" takes linear time, by conditioning each block of points on `neighbours`
            others. It needs a `Scattered` part, and is the default above 1,000 points.
        most_points: With "vecchia", use a sample of the blocks that holds about this many.
        tolerance: The gain in log-likelihood below which the search ends.
    """
    settings = Robust() if robust is True else robust or None
    sample = Sample.of(departures, trend, apart=settings is not None)
    space, present = Space.of(parameters, sample.values.dtype), concrete(sample.present)
    present = np.ones(sample.present.shape, bool) if present is None else present
    count = int(np.sum(present)) * sample.values.shape[2]
    if count <= len(space.names) + sample.trend.shape[1]:
        raise InputError(f"{count} departure(s) are too few to tune {len(space.names)} parameters.")
    one_of(method, "method", ("auto", "exact", "vecchia"))

    surface = Surface(model, space, args, sample, None)
    used, local = np.asarray(present.any(axis=0)), None
    large = method == "vecchia" or (method == "auto" and sample.size > LARGEST_EXACT)
    with jax.ensure_compile_time_eval():
        places = space_of(surface.covariance(space.start)) if large else None
        if places is not None:
            surface = replace(surface, pattern=conditioning(places, used, neighbours, most_points))
            local = neighbourhoods(places, used) if settings else None
        elif method == "vecchia":
            raise InputError("Vecchia's likelihood needs a Scattered part that is not traced.")
    screening = Screening(settings, sample, local) if settings else None
    with surface.threads():
        surface, found, paths = _alternate(surface, screening, float(tolerance))

    x, evaluation = found.point.position, found.point.extra
    traced = isinstance(found.point.cost, jax.Array)
    if traced and space.names:
        x, evaluation = with_derivative(surface, found)
    path = namespace(paths).concatenate(paths)
    totals = evaluation.log_likelihood, evaluation.chi_square, evaluation.freedom.astype(int)
    if not traced:
        totals, path = tuple(total.item() for total in totals), path[~np.isnan(path).any(axis=1)]
    case = 0 if np.ndim(departures) == 1 else slice(None)
    return Tuning(
        space.parameters(x),
        surface.covariance(x),
        Names(space.names),
        *totals,
        evaluation.coefficients[case],
        evaluation.coefficient_variances[case] ** 0.5,
        GrossError(screening.probability, screening.density) if screening else None,
        screening.p_gross.reshape(np.shape(departures)) if screening else None,
        found.status[()],
        (jax.vmap(space.natural) if traced else space.natural)(path),
        "exact" if places is None else "vecchia",
        space,
        x,
        Deferred(lambda: information(surface, x)),
    )


def _alternate(
    surface: Surface, screening: Screening | None, tolerance: float
) -> tuple[Surface, Descent, list[Any]]:
    """Quality control and tuning in turn. Every round runs the one compiled program."""
    if screening is None:
        found = maximise(surface, surface.space.start, tolerance)
        return surface, found, [found.log.path]
    found = maximise(replace(surface, sample=screening.kept()), surface.space.start, np.inf)
    paths = []
    for number in range(1, screening.settings.rounds + 1):
        x, rough = found.point.position, number < screening.settings.rounds
        screening.sweep(surface.covariance(x), found.point.extra.coefficients, rough=number == 1)
        surface = replace(surface, sample=screening.kept())
        found = maximise(surface, x, max(tolerance, _ROUGH_TOLERANCE * rough), rough)
        paths.append(found.log.path)
    return surface, found, paths
