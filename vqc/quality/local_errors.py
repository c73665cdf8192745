"""Observation errors that vary from place to place, as they do between plains and mountains."""

import numpy as np
import scipy
from jax.typing import ArrayLike

from vqc._core.checks import whole
from vqc._core.compiling.calls import entry_point
from vqc.costs.penalties import GrossError
from vqc.errors import ComputationError
from vqc.fields.analysis import analyse_field
from vqc.kernels.base import Kernel, require_kernel
from vqc.kernels.search import search_space
from vqc.spatial.neighbours import nearest_others, principal_axes
from vqc.spatial.points import centred

_MOST_GROSS = 0.4


@entry_point
def local_obs_sd(
    kernel: Kernel,
    points: ArrayLike,
    omb: ArrayLike,
    obs_sd: ArrayLike,
    penalty: GrossError,
    *,
    neighbours: int = 48,
    rounds: int = 5,
) -> np.ndarray:
    """Raise each observation's sd where its neighbours fit badly, as in mountains.

    Each round is a VarQC analysis, and then a robust EM step: the factor on `obs_sd` comes from the
    median of the neighbours' expected errors. An observation has no say in its own sd, which is
    never lowered. The result has the shape (count,).

    Args:
        kernel: As for `vqc.analyse_field`, as the next four arguments are.
        neighbours: How many neighbours set each observation's sd.
        rounds: How many analyses to make.

    >>> import jax, jax.numpy as jnp, vqc
    >>> points, noise = jnp.arange(200.0), jax.random.normal(jax.random.key(0), (200,))
    >>> omb = noise * jnp.where(points < 100, 0.5, 3.0)
    >>> kernel, penalty = vqc.kernels.Gaussian(30.0), vqc.GrossError(0.02, 0.01)
    >>> sd = vqc.quality.local_obs_sd(kernel, points, omb, 1.0, penalty)
    >>> print(sd[20], sd[180] > 2)
    1.0 True
    """
    _, points = centred(require_kernel(kernel).shortest_lengths, points)
    fit = analyse_field(kernel, points, omb, obs_sd, penalty)
    given, present = np.asarray(fit.obs_sd), np.flatnonzero(~np.isnan(fit.omb))
    count = min(whole(neighbours, "neighbours"), len(present) - 1)
    if count < 1:
        return given
    (space,) = principal_axes(search_space(kernel, points)[present])
    near = present[nearest_others(space, np.arange(len(space)), count)[1]]
    # The median size of a good error, once the gross ones have taken their share of the upper half.
    typical = scipy.special.ndtri(
        0.5 + 0.25 / (1 - min(float(np.mean(penalty.probability)), _MOST_GROSS))
    )
    sd = given.copy()
    for number in range(whole(rounds, "rounds")):
        fit = analyse_field(kernel, points, omb, sd, penalty) if number else fit
        if not fit.converged:
            raise ComputationError(f"The local sds could not be estimated. {fit.message}")
        sizes = np.hypot(fit.oma, fit.sd(points) * np.sqrt(fit.weight)) / given
        sd[present] = given[present] * np.maximum(np.median(sizes[near], axis=1) / typical, 1)
    return sd
