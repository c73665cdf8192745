"""A search for all the minima of a cost, and the choice among them (§1.4)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import concrete, precise
from vqc._core.checks import checked, key_for, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.compiling.layout import images
from vqc._core.records import PyTree, arrays_by_name, detached, record, replace, rows_of
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest
from vqc.analysis.control_space import objective_of
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Stage, ramp_for
from vqc.costs.terms import Term
from vqc.errors import ComputationError, InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.many.rows import over_rows
from vqc.minimisers.minimise import minimise, require_minimiser
from vqc.minimisers.objective import Objective
from vqc.minimisers.search.driver import descend
from vqc.minimisers.status import Status

_LARGEST = 2048  # control variables; each minimum's Hessian is formed
_SAME = 0.1  # posterior sds


@record
class Peaks:
    """The minima in the control variable, with each Hessian's eigenvalues and eigenvectors."""

    control: Array
    cost: Array
    curvatures: Array
    axes: Array
    hits: Array


@record
class Minima(BaseResult):
    """The result of `find_minima`: the distinct minima of a cost, the deepest first.

    Each is taken as a Gaussian peak of the posterior (Lorenc 1992, eq. 25). Under `jit` or `vmap`
    there is a row for each start, and those left over have no `hits`.

    Attributes:
        unconverged: The number of starts that reached no minimum.
    """

    problem: Problem
    peaks: Peaks
    unconverged: Array

    @property
    def states(self) -> PyTree:
        """The state at each minimum, along a first axis."""
        return jax.vmap(self._state)(self.peaks.control)

    @property
    def cost(self) -> Array:
        """The cost J at each minimum. A peak's height is exp(−J), to a constant factor."""
        return self.peaks.cost

    @property
    def area(self) -> Array:
        """Each peak's share of the probability."""
        return jnp.exp(_log_areas(self.peaks))

    @property
    def hits(self) -> Array:
        """The number of starts that led to each minimum."""
        return self.peaks.hits

    @precise
    def best(self, width: float = 1.0) -> PyTree:
        """The state of least expected loss, for a Gaussian loss with L = width² B (eqs. 23 to 26).

        A width of 0 gives the highest peak; one between the peaks' own and their spacing gives
        that of the largest area; and `inf` gives the mean. The paper suggests 1 for forecasting.
        """
        checked(width, "width", "0 or more", lambda x: x >= 0)
        if width == 0:
            return self._state(self.peaks.control[0])
        if math.isinf(width):
            return self._state(self.area @ self.peaks.control)
        return self._state(_least_loss(self.peaks, float(width)))

    def _state(self, control: Array) -> PyTree:
        return self.problem.state(self.problem.covariance.multiply_sqrt(control))

    def _summary(self) -> Summary:
        columns: dict[str, Any] = {"cost": self.cost, "area": self.area, "hits": self.hits}
        columns |= arrays_by_name(self.states, "state")
        hits = np.atleast_2d(self.hits).sum(axis=0)
        axis = np.ndim(self.hits) - 1
        rows = [
            {name: digest(np.take(np.asarray(x), k, axis)) for name, x in columns.items()}
            for k in np.flatnonzero(hits)
        ]
        return {"unconverged_starts": digest(self.unconverged), "minima": rows}


@entry_point
def find_minima(
    cost: Term, starts: int = 32, *, key: Array | None = None, minimiser: Minimiser | None = None
) -> Minima:
    """Look for every minimum of a cost, by descending from many starts at once.

    The first start is the background, and the second follows the ramp of `vqc.analyse`. Each of the
    rest is a draw from the background's errors which, under a gross-error penalty, is first fitted
    to a few or to many of the observations. It has no derivative.

    Args:
        cost: As for `vqc.analyse`, with up to 2,048 control variables.
        starts: How many descents to make.
        key: A JAX random key, for other starts.
        minimiser: `vqc.LBFGS` by default. It must have no bounds.

    >>> import numpy as np, vqc
    >>> penalty, R = vqc.GrossError(0.04, 0.043), vqc.Diagonal(1.0)
    >>> ships = vqc.Observations([-9.0, -9.0, -6.0], [0, 0, 0], R, penalty)
    >>> cost = vqc.Background([0.0], vqc.Diagonal(2.25)) + ships  # Lorenc's Figure 4
    >>> print(np.array(vqc.quality.find_minima(cost).cost).round(2))
    [18.19 19.1  19.2 ]
    """
    problem = _prepared(detached(Problem.of(cost)))
    size, starts = problem.covariance.control_size, whole(starts, "starts")
    if size > _LARGEST:
        raise InputError(
            f"The search forms Hessians, so it takes up to {_LARGEST:,} control variables, not "
            f"{size:,}. Use vqc.analyse, or vqc.quality.simultaneous."
        )
    shared = problem, require_minimiser(minimiser or LBFGS())
    if problem.box(shared[1].bounds) is not None:
        raise InputError(
            "find_minima takes no bounds. Give a minimiser with no `lower` or `upper`."
        )
    plans = _plans(problem, key_for(key), starts)
    peaks = over_rows(_descend, shared, plans, size**2 + problem.count)
    minima = Minima(problem, _distinct(peaks), starts - jnp.sum(peaks.hits))
    if (hits := concrete(minima.hits)) is None:
        return minima
    if not hits.any():
        raise ComputationError("No start reached a minimum. vqc.analyse(cost).message says why.")
    return replace(minima, peaks=rows_of(minima.peaks, slice(np.count_nonzero(hits))))


@compiled
def _prepared(problem: Problem) -> Problem:
    return problem.prepared().with_factorised_background()


@compiled
def _plans(problem: Problem, key: Array, starts: int) -> tuple[Array, Array, Array]:
    """Each start's control, the observations that it first trusts, and whether it then ramps."""
    drawing, lots, turns = jax.random.split(key, 3)
    number = jnp.arange(starts)[:, None]
    inliers = problem.inliers(problem.residual(problem.no_increment))
    present = jnp.concatenate([term.present.ravel() for term in problem.observations.values()])
    count = jnp.maximum(present.sum(), 1)
    shape = starts, problem.covariance.control_size
    controls = jnp.where(
        number < 2, 0, jax.random.normal(drawing, shape, problem.no_increment.dtype)
    )
    turn = jnp.argsort(jnp.argsort(jax.random.uniform(turns, present.shape) + ~present))
    alone = present[None] & (turn[None] == (number // 2 - 1) % count)
    several = jax.random.uniform(lots, (starts, len(present))) < count ** -(number / starts)
    trusted = jnp.where(number % 2 == 0, alone, inliers[None] & (several | (number == 1)))
    return controls, trusted & (number > 0), number[:, 0] % 4 == 1


@compiled
def _descend(shared: tuple[Problem, Minimiser], plan: tuple[Array, Array, Array]) -> Peaks:
    (problem, minimiser), (control, trusted, ramped) = shared, plan
    ramp = ramp_for(problem.is_convex)

    def objective(number: Array) -> Objective:
        stage = ramp.stage(number)
        stage = Stage(stage.gaussian, jnp.where(ramped, stage.inflation, 1))
        return objective_of(problem, stage, trusted, False)

    descent = descend(minimiser, objective, control, False, ramp.stages)
    control, cost = descent.point[:2]
    product = jax.linearize(jax.grad(objective_of(problem, Stage(), trusted, False)), control)[1]
    curvatures, axes = jnp.linalg.eigh(images(product, jnp.eye(len(control), dtype=cost.dtype)))
    found = (descent.status == Status.CONVERGED.value) & (curvatures[0] > 0)
    return Peaks(
        jnp.where(found, control, 0),
        jnp.where(found, cost, jnp.inf),
        jnp.where(found, curvatures, 1),
        jnp.where(found, axes, 0),
        found.astype(jnp.int32),
    )


@compiled
def _distinct(peaks: Peaks) -> Peaks:
    peaks = rows_of(peaks, jnp.argsort(peaks.cost))
    apart = jnp.einsum("ijk,ikl->ijl", peaks.control[None] - peaks.control[:, None], peaks.axes)
    same = jnp.einsum("ijl,il->ij", apart**2, peaks.curvatures) < _SAME**2
    hits = jnp.zeros_like(peaks.hits).at[same.argmax(axis=0)].add(peaks.hits)
    peaks = replace(peaks, hits=hits, cost=jnp.where(hits > 0, peaks.cost, jnp.inf))
    return rows_of(peaks, jnp.argsort(peaks.cost))


def _log_areas(peaks: Peaks) -> Array:
    return jax.nn.log_softmax(-peaks.cost - jnp.log(peaks.curvatures).sum(axis=-1) / 2)


def _log_loss(control: Array, peaks: Peaks, width: Any) -> Array:
    """Eq. 24 for each peak, summed, with the loss's own constant left out."""
    variances = 1 / peaks.curvatures
    apart = jnp.einsum("ik,ikl->il", control[None] - peaks.control, peaks.axes)
    misses = jnp.sum(apart**2 / (variances + width**2) + jnp.log1p(variances / width**2), axis=1)
    return -jax.nn.logsumexp(_log_areas(peaks) - misses / 2)


@compiled
def _least_loss(peaks: Peaks, width: Any) -> Array:
    found = jax.lax.map(lambda start: minimise(_log_loss, start, peaks, width), peaks.control)
    return found.state[jnp.nanargmin(found.cost)]
