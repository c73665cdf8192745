"""Covariance parameters by maximum likelihood, with their uncertainty."""

from typing import Any, Literal

from jax.typing import ArrayLike

from vqc._core.checks import require_spread_resolved
from vqc._core.compiling.calls import entry_point
from vqc._core.records import PyTree
from vqc.costs.likelihood import NEIGHBOURS
from vqc.tuning.result import Tuning
from vqc.tuning.robust import Robust
from vqc.tuning.search import Model
from vqc.tuning.tuner import Tuner


@entry_point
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
    """Find the parameters of a covariance under which some departures are most likely.

        log L = −½ dᵀ C⁻¹ d − ½ log det C − (n/2) log 2π

    is maximised, for n departures d with the covariance C = H B Hᵀ + R (Purser 1989, eq. 14). To
    tune a whole 3D-Var, 4D-Var or cycled run, see `vqc.tuning.tune_evidence`.

    It works under `jit` and `vmap`, and is differentiable; a robust tuning's rejections are then
    held fixed. "vecchia" finds its neighbours on the host, from the points and the starting values,
    so those must not be traced. If they are, "auto" uses the exact likelihood.

    Args:
        model: `model(parameters, *args)` gives C, such as
            `Scattered(kernel, points) + Diagonal(variances)`.
        parameters: A pytree of starting values: numbers, or `Positive`, `Bounded` or `Fixed` from
            `vqc.tuning`.
        departures: O−B, of shape (points,), or (cases, points) for independent cases. NaN is a gap.
        args: Data for the model. If they are passed here, new data of the same shape do not compile
            again.
        trend: Columns, of shape (points, columns), on which the mean depends linearly. Their
            coefficients are fitted for each case, by restricted likelihood (REML).
        robust: Allow for gross errors, and estimate their probability. See `vqc.tuning.Robust`.
        method: "exact"; or "vecchia", an approximation that takes linear time. That needs a
            `vqc.Scattered` part, and is the default above 1,000 points.
        neighbours: With "vecchia", how many other points each block of points is conditioned on.
        most_points: With "vecchia", use a sample of the blocks that holds about this many points.
        tolerance: The gain in log-likelihood below which the search ends.
        censored: For each departure of one case, −1 if the truth is only known to be at or below
            it, as with no rain or a limit of detection; 1 if at or above; and otherwise 0. Such a
            tuning cannot be traced.

    >>> import jax, jax.numpy as jnp, vqc
    >>> def model(p, points):
    ...     B = vqc.Scattered(vqc.kernels.Matern32(p["length_scale"]), points)
    ...     return B + vqc.Diagonal(0.1)
    >>> points = jnp.arange(50.0)
    >>> departures = model({"length_scale": 5.0}, points).sample(jax.random.key(0), 100)
    >>> tuning = vqc.tune(model, {"length_scale": vqc.tuning.Positive(1.0)}, departures, points)
    >>> print(f"{tuning.parameters['length_scale']:.0f}")
    5
    """
    require_spread_resolved(args, "A value in `args`")
    settings = Robust() if robust is True else robust or None
    plan = method, neighbours, most_points
    tuner = Tuner(model, parameters, departures, args, trend, settings, censored, *plan)
    tuner.settle(float(tolerance))
    return tuner.result()
