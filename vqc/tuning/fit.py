"""Covariance parameters by maximum likelihood, with their uncertainty."""

from typing import Any, Literal

from jax.typing import ArrayLike

from vqc._pytree import PyTree
from vqc.costs.likelihood import NEIGHBOURS
from vqc.tuning.result import Tuning
from vqc.tuning.robust import Robust
from vqc.tuning.search import Model
from vqc.tuning.tuner import Tuner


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
    censored: ArrayLike | None = None,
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
        censored: For each departure of one case, −1 if the truth is only known to be at or below
            it, as with no rain or a limit of detection; 1 if at or above; and otherwise 0. Such a
            tuning cannot be traced.
    """
    settings = Robust() if robust is True else robust or None
    plan = method, neighbours, most_points
    tuner = Tuner(model, parameters, departures, args, trend, settings, censored, *plan)
    tuner.settle(float(tolerance))
    return tuner.result()
