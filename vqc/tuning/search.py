"""The likelihood as a cost for the minimisers: its minimum, and its Hessian there."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from vqc._core.arrays import is_traced, namespace, on_host
from vqc._core.backend import in_numpy, map_rows
from vqc._core.blame import called_with
from vqc._core.compiling.jit import compiled
from vqc._core.parallel.threads import one_blas_thread
from vqc._core.records import record, replace, static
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
    extra: Any = None  # variances, of the stand-ins for censored departures
    in_one: bool = static(default=False)  # one program, for priors that never change their kind

    def __call__(self, x: Array) -> tuple[Array, Evaluation]:
        found = evaluate(self.covariance(x), self.sample, self.pattern)
        return -found.log_likelihood - self.space.log_prior(x), found

    def parts(self) -> list[Callable[[Array], Any]]:
        """The likelihood and any prior apart, so that a new prior compiles nothing large."""
        if self.in_one:
            return [self]
        bare = replace(self, space=replace(self.space, priors=(None,) * len(self.space.priors)))
        return [bare, Partial(_prior, self.space)] if any(self.space.priors) else [bare]

    def covariance(self, x: Any) -> Covariance:
        covariance = called_with(self.model, self.space.parameters(x), *self.args)
        each = "each case of the departures, whose last axis must run over the points"
        covariance = require_covariance(covariance, self.sample.size, each)
        return covariance if self.extra is None else covariance + Diagonal(self.extra)

    def threads(self) -> contextlib.AbstractContextManager[Any]:
        large = self.pattern is None and self.sample.size > _LARGEST_ON_ONE_THREAD
        return contextlib.nullcontext() if large else one_blas_thread()


def _prior(space: Space, x: Array) -> tuple[Array, None]:
    return -space.log_prior(x), None


class Likelihood(Objective):
    """A surface as the minimisers take it. Only its gradient is compiled, and only once."""

    def __init__(self, surface: Any, enough: Any = None) -> None:
        # Second derivatives would take twice as long to compile as the whole search takes.
        options = {"enough": enough, "by_differences": True, "least_size": surface.space.logs}
        box = surface.space.lower, surface.space.upper
        super().__init__(surface, box=box, has_extra=True, **options)
        self.surface, self.known = surface, dict[bytes, Point]()

    def at(self, position: Any) -> Point:
        if not isinstance(position, np.ndarray):
            return super().at(position)
        if (key := position.tobytes()) not in self.known:
            with in_numpy(False):
                found = on_host([_at(part, position) for part in self.surface.parts()])
            cost, gradient = sum(p.cost for p in found), sum(p.gradient for p in found)
            self.known[key] = found[0]._replace(position=position, cost=cost, gradient=gradient)
        return self.known[key]

    def is_finite_at(self, position: Any) -> bool:
        """As far as can be told while tracing."""
        point = self.at(position)
        return is_traced(point) or bool(np.isfinite(point.cost + point.gradient.sum()))

    def blank_extra(self, position: Any) -> Any:
        return self.at(position).extra

    def hessian_times(self, point: Point, vector: Array, sizes: Array) -> Array:
        """The gradients already known nearby save new ones, if they fit one Hessian well."""
        near = [p for p in self.known.values() if 0 < abs(p.cost - point.cost) < _NEARBY]
        if len(near) > vector.size and self.enough is not None:
            moves = np.array([p.position - point.position for p in near])
            changes = np.array([p.gradient - point.gradient for p in near])
            lengths = np.sqrt(np.abs(np.sum(moves * changes, axis=1, keepdims=True))) + 1e-30
            hessian = np.linalg.lstsq(moves / lengths, changes / lengths)[0]
            curvatures, axes = np.linalg.eigh(hessian + hessian.T)
            root = axes * np.sqrt(np.abs(curvatures) / 2)  # to units of one standard error
            if curvatures[0] > 2 and np.linalg.svd(moves / lengths @ root)[1][-1] > _WELL_SPREAD:
                return root @ (vector @ root)
        return super().hessian_times(point, vector, sizes)


@compiled
def _at(part: Callable[[Array], Any], position: Any) -> Any:
    return Objective(part, has_extra=True).at(position)


def within_bounds(space: Space, minimiser: Minimiser | None) -> Space:
    """Narrowed to a minimiser's bounds on the parameters."""
    if minimiser is None:
        return space
    lower, upper = on_host(space.box(require_minimiser(minimiser).bounds))
    start = namespace(space.start, lower, upper).clip(space.start, lower, upper)
    return replace(space, start=start, lower=lower, upper=upper)


def maximise(surface: Surface, start: Any, enough: float, rough: bool = False) -> Descent:
    """Until the gain in log-likelihood still to be had is below `enough`.

    The result is in NumPy arrays, unless something is being traced.
    """
    objective = Likelihood(surface, enough)
    if not objective.is_finite_at(start):
        raise InputError(
            "The likelihood is not finite at the start. The covariance must be positive "
            "definite (add the observations' variance), and the trend's columns independent."
        )
    if not start.size or enough == np.inf:
        first, (status, none) = objective.at(start), np.array([Status.CONVERGED, 0], np.int32)
        return Descent(first, status, Log(none, None, start[None]), first.cost, start, start)
    return search(objective, start, rough=rough)


def search(
    objective: Likelihood, start: Any, minimiser: Minimiser | None = None, rough: bool = False
) -> Descent:
    """On the host, unless something is being traced. The default minimiser keeps its path."""
    if is_traced(objective.at(start)):
        return _on_device(objective.surface, start, objective.enough, minimiser, np.bool_(rough))
    return _descend(objective, start, minimiser, rough)


@compiled
def _on_device(surface: Any, start: Array, enough: Any, minimiser: Any, rough: Any) -> Descent:
    return _descend(Likelihood(surface, enough), start, minimiser, rough)


def _descend(objective: Likelihood, start: Any, minimiser: Minimiser | None, rough: Any) -> Descent:
    if isinstance(minimiser, Optax):
        objective = replace(objective, unravel=objective.surface.space.coordinates)
    chosen, path = minimiser or _MINIMISER, minimiser is None
    return descend(chosen, lambda _: objective, start, False, rough=rough, path=path)


@compiled
def with_derivative(surface: Any, descent: Descent) -> tuple[Array, Any]:
    x = differentiable_solution(_MINIMISER, Likelihood(surface), descent)
    return x, surface(x)[1]


def information(surface: Surface, x: Any) -> Any:
    """The Hessian, by autodiff."""

    def row(direction: Any) -> Any:
        with in_numpy(False):
            return sum(on_host(_hessian_times(part, x, direction)) for part in surface.parts())

    with (
        jax.enable_x64(x.dtype == np.float64),
        surface.threads(),
        in_numpy(isinstance(x, np.ndarray)),
    ):
        rows = map_rows(row, np.eye(x.size, dtype=x.dtype)) if x.size else np.eye(0)
    return (rows + rows.T) / 2


@compiled
def _hessian_times(part: Callable[[Array], Any], x: Array, direction: Array) -> Array:
    return jax.jvp(lambda x: _at(part, x).gradient, (x,), (direction,))[1]
