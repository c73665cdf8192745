"""The likelihood as a cost for the minimisers: its minimum, and its Hessian there."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from vqc._core.arrays import is_traced, on_host
from vqc._core.blame import called_with
from vqc._core.compiling.jit import compiled
from vqc._core.parallel.threads import one_blas_thread
from vqc._core.records import record, replace
from vqc.costs.likelihood import Evaluation, Sample, evaluate
from vqc.covariance.base import Covariance, Diagonal, require_covariance
from vqc.covariance.vecchia import Pattern
from vqc.errors import InputError
from vqc.minimisers.base import Log, Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.minimise import require_minimiser
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.optax_adapter import Optax
from vqc.minimisers.parameters import Space
from vqc.minimisers.search.driver import Descent, descend
from vqc.minimisers.search.implicit import differentiable_solution
from vqc.minimisers.search.stepwise import descend_stepwise
from vqc.minimisers.status import Status

Model = Callable[..., Covariance]

_MINIMISER = LBFGS(20, max_iterations=300)
_LARGEST_ON_ONE_THREAD = 1000
_NEARBY = 1.0  # in log-likelihood
_WELL_SPREAD = 0.2  # the least reach, in any direction, of moves that each have length 1


@record
class Surface:
    """Minus the log-likelihood and the log-prior, as a function of a space's coordinates."""

    model: Model
    space: Space
    args: tuple[Any, ...]
    sample: Sample
    pattern: Pattern | None
    extra: Any = None  # variances, of the pseudo-observations for censored departures

    def __call__(self, x: Array) -> tuple[Array, Evaluation]:
        found = evaluate(self.covariance(x), self.sample, self.pattern)
        return -found.log_likelihood - self.space.log_prior(x), found

    def covariance(self, x: Any) -> Covariance:
        covariance = called_with(self.model, self.space.parameters(x), *self.args)
        each = "each case of the departures, whose last axis must run over the points"
        covariance = require_covariance(covariance, self.sample.size, each)
        return covariance if self.extra is None else covariance + Diagonal(self.extra)

    def threads(self) -> contextlib.AbstractContextManager[Any]:
        large = self.pattern is None and self.sample.size > _LARGEST_ON_ONE_THREAD
        return contextlib.nullcontext() if large else one_blas_thread()


class SurfaceEvaluator:
    """Evaluates a surface and its gradient by one compiled program, and remembers the results.

    A surface is any pytree with a `space`, which gives a cost and an extra when it is called. The
    results are in NumPy arrays, unless something is being traced.

    Args:
        tolerance: The fall in cost that no longer matters. With None, the minimiser's own applies.
    """

    def __init__(self, surface: Any, tolerance: float | None = None) -> None:
        self.surface, self.tolerance = surface, tolerance
        self.known: dict[bytes, Point] = {}

    def at(self, position: Any) -> Point:
        if is_traced(position):
            return _at(self.surface, position)
        if (key := np.asarray(position).tobytes()) not in self.known:
            self.known[key] = on_host(_at(self.surface, position))
        return self.known[key]

    def at_each(self, positions: Any) -> Point:
        """Evaluate each row, and stack the results."""
        if isinstance(positions, jax.Array):
            return jax.lax.map(self.at, positions)
        return jax.tree.map(lambda *parts: np.stack(parts), *map(self.at, positions))

    def is_finite_at(self, position: Any) -> bool:
        """Whether the cost and its gradient are finite. While they are traced, it is true."""
        point = self.at(position)
        return is_traced(point) or bool(np.isfinite(np.append(point.gradient, point.cost)).all())

    def known_hessian(self, point: Point) -> np.ndarray | None:
        """The Hessian from the gradients already known nearby, if they determine it well."""
        near = [p for p in self.known.values() if 0 < abs(p.cost - point.cost) < _NEARBY]
        if len(near) <= point.position.size or self.tolerance is None:
            return None
        moves = np.array([p.position - point.position for p in near])
        changes = np.array([p.gradient - point.gradient for p in near])
        lengths = np.sqrt(np.abs(np.sum(moves * changes, axis=1, keepdims=True))) + 1e-30
        hessian = np.linalg.lstsq(moves / lengths, changes / lengths)[0]
        curvatures, axes = np.linalg.eigh(hessian + hessian.T)
        root = axes * np.sqrt(np.abs(curvatures) / 2)  # to units of one standard error
        if curvatures[0] > 2 and np.linalg.svd(moves / lengths @ root)[1][-1] > _WELL_SPREAD:
            return root @ root.T
        return None


@compiled
def _at(surface: Any, position: Array) -> Point:
    return Objective(surface, has_extra=True).at(position)


def objective_of(surface: Any, tolerance: Any = None, minimiser: Any = None) -> Objective:
    """A surface as the minimisers take it."""
    space = surface.space
    return Objective(
        surface,
        Partial(Space.coordinates, space) if isinstance(minimiser, Optax) else Partial(_same),
        box=(space.lower, space.upper),
        absolute_tolerance=tolerance,
        least_size=space.logs,
        by_differences=True,  # second derivatives take longer to compile than the search takes
        has_extra=True,
    )


def _same(x: Array) -> Array:
    return x


def within_bounds(space: Space, minimiser: Minimiser | None) -> Space:
    """Narrow a space to a minimiser's bounds on the parameters."""
    if minimiser is None:
        return space
    lower, upper = on_host(space.box(require_minimiser(minimiser).bounds))
    start = on_host(jnp.clip(space.start, lower, upper))
    return replace(space, start=start, lower=lower, upper=upper)


def maximise(surface: Surface, start: Any, tolerance: float, tested: bool = True) -> Descent:
    """Search until the gain in log-likelihood still to be had is below `tolerance`.

    Unless it is `tested`, the end is not put to the test of convergence. The result is in NumPy
    arrays, unless something is being traced.
    """
    evaluator = SurfaceEvaluator(surface, tolerance)
    if not evaluator.is_finite_at(start):
        raise InputError(
            "The likelihood is not finite at the start. The covariance must be positive "
            "definite (add the observations' variance), and the trend's columns independent."
        )
    if not start.size or tolerance == np.inf:
        first, (status, none) = evaluator.at(start), np.array([Status.CONVERGED, 0], np.int32)
        return Descent(first, status, Log(none, None, start[None]), first.cost, start, start)
    return search(evaluator, start, tested=tested)


def search(
    evaluator: SurfaceEvaluator, start: Any, minimiser: Minimiser | None = None, tested: bool = True
) -> Descent:
    """Minimise a surface: step by step, unless it is traced. The default keeps its path."""
    objective = objective_of(evaluator.surface, evaluator.tolerance, minimiser)
    chosen, path = minimiser or _MINIMISER, minimiser is None
    if is_traced(evaluator.at(start)):
        return _descend(chosen, objective, start, np.bool_(tested), path)
    options: Any = {"tested": tested, "path": path, "known_hessian": evaluator.known_hessian}
    return descend_stepwise(chosen, objective, evaluator.at, np.asarray(start), **options)


@compiled
def _descend(
    minimiser: Minimiser, objective: Objective, start: Array, tested: Array, path: bool
) -> Descent:
    return descend(minimiser, lambda _: objective, start, False, tested=tested, path=path)


@compiled
def with_derivative(surface: Any, descent: Descent) -> tuple[Array, Any]:
    """The minimum's position, made differentiable, and the surface's extra there."""
    x = differentiable_solution(_MINIMISER, objective_of(surface), descent)
    return x, surface(x)[1]


def information(surface: Surface, x: Any) -> Any:
    """The Hessian, by autodiff."""
    with jax.enable_x64(x.dtype == np.float64), surface.threads():
        return on_host(_hessian(surface, x)) if x.size else np.eye(0)


@compiled
def _hessian(surface: Surface, x: Array) -> Array:
    def row(direction: Array) -> Array:
        return jax.jvp(lambda x: _at(surface, x).gradient, (x,), (direction,))[1]

    rows = jax.lax.map(row, jnp.eye(x.size, dtype=x.dtype))
    return (rows + rows.T) / 2
