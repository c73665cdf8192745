"""A tuning under way: its likelihood, what quality control has set aside, and its best point."""

import contextlib
import copy
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon, is_traced, is_tracing, on_host
from vqc._core.checks import one_of, require_resolved
from vqc._core.compiling.jit import compiled
from vqc._core.compiling.proxies import foreign_in
from vqc._core.padding import coarse_bucket
from vqc._core.records import PyTree, detached, replace
from vqc.costs.censoring import FALSE_SHARE, Censoring
from vqc.costs.likelihood import NEIGHBOURS, Sample, conditioning, scattered_parts, space_of
from vqc.costs.penalties import GrossError
from vqc.covariance.base import Covariance
from vqc.errors import InputError
from vqc.minimisers.parameters import Space
from vqc.minimisers.search.driver import Descent
from vqc.spatial.points import OF_A_LENGTH
from vqc.tuning.cross_validation import left_out, neighbourhoods
from vqc.tuning.result import Deferred, ParameterNames, Tuning
from vqc.tuning.robust import Robust, Screening
from vqc.tuning.search import Model, Surface, information, maximise, with_derivative

LARGEST_EXACT, _QUICKER_EXACT = 1000, 400
_LOOSE_TOLERANCE = 0.5
_CENSORED_ROUNDS, _CENSORED_SWEEPS = 8, 5


def likelihood_plan(count: int) -> tuple[int, Literal["exact", "vecchia"]]:
    """Choose the size to pad a network to, and the method, so that files share compilations."""
    if count <= _QUICKER_EXACT:
        return min(max(2 ** (count - 1).bit_length(), 32), _QUICKER_EXACT), "exact"
    return coarse_bucket(count), "vecchia"


class Alternative(NamedTuple):
    """Another model of the same accepted departures, and its gain in log-posterior."""

    parameters: PyTree
    surface: Surface
    found: Descent
    gain: float


class Tuner:
    """Alternates quality control with the search for the most likely parameters.

    The arguments are those of `tune`. The points at the indices `trusted` are never taken for gross
    errors.
    """

    def __init__(
        self,
        model: Model,
        parameters: PyTree,
        departures: ArrayLike,
        args: tuple[Any, ...],
        trend: ArrayLike | None = None,
        robust: Robust | None = None,
        censored: ArrayLike | None = None,
        method: Literal["auto", "exact", "vecchia"] = "auto",
        neighbours: int = NEIGHBOURS,
        most_points: int | None = None,
        trusted: Any = (),
    ) -> None:
        sample, self.shape = Sample.of(departures, trend, robust is not None), np.shape(departures)
        space, present = Space.of(parameters, sample.values.dtype), concrete(sample.present)
        self.parameters, self.x, self.paths = parameters, space.start, list[Any]()
        present = np.ones(sample.present.shape, bool) if present is None else present
        count = int(np.sum(present)) * sample.values.shape[2]
        free = len(space.names) if is_traced(space) else np.sum(space.lower < space.upper)
        if count <= free + sample.trend.shape[1]:
            raise InputError(f"{count} departure(s) are too few to tune {free} parameters.")
        one_of(method, "method", ("auto", "exact", "vecchia"))

        self.surface = Surface(model, space, args, sample, None)
        self.local: Any = None
        self.censoring = _censoring(sample, censored, robust)
        self.used = np.asarray(present.any(axis=0))
        self.plan = neighbours, most_points, bool(robust or self.censoring)
        if method == "vecchia" or (method == "auto" and sample.size > LARGEST_EXACT):
            self.find_neighbours()
            if self.surface.pattern is None and method == "vecchia":
                raise InputError(
                    "Vecchia's likelihood needs a covariance that includes vqc.Scattered, with "
                    "points and starting values that are known outside jit, vmap and grad. "
                    "Otherwise use method='exact'."
                )
        exempt = np.append(trusted, self.censoring.rows if self.censoring else [])
        self.screening = Screening(robust, sample, exempt) if robust else None
        self.sample = on_host(sample)

    def find_neighbours(self) -> None:
        """Choose Vecchia's neighbours again. Likelihoods from before cannot then be compared."""
        neighbours, most_points, cross_validated = self.plan
        with jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext():
            if (places := space_of(self.surface.covariance(self.x))) is not None:
                pattern = conditioning(places, self.used, neighbours, most_points)
                self.surface = replace(self.surface, pattern=pattern)
                self.local = neighbourhoods(places, self.used) if cross_validated else None

    def settle(self, tolerance: float, rounds: int | None = None, tested: bool = True) -> None:
        """Run quality control and the search in turn. Only the last search can be `tested`."""
        if rounds is None:
            rounds = self.screening.settings.rounds if self.screening else 0
            rounds = max(rounds, _CENSORED_ROUNDS) if self.censoring else rounds
        with self.surface.threads():
            if (first := not self.paths) or not rounds:
                self._maximise(np.inf if rounds else tolerance, tested)
            for number in range(1, rounds + 1):
                self._review(first and number == 1)
                final = tested and number == rounds
                self._maximise(tolerance if final else max(tolerance, _LOOSE_TOLERANCE), final)

    def trial(self, parameters: PyTree = None, args: tuple[Any, ...] | None = None) -> Alternative:
        """Search loosely from here, with other bounds or priors, or other data for the model."""
        parameters = self.parameters if parameters is None else parameters
        space = Space.of(parameters, self.x.dtype)
        surface = replace(self.surface, space=space, args=args or self.surface.args)
        start = self.x * (self.surface.space.scale / space.scale)
        with surface.threads():
            found = maximise(surface, start, _LOOSE_TOLERANCE / 5, tested=False)
        gain = float(self.found.point.cost - found.point.cost)
        return Alternative(parameters, surface, found, gain)

    def adopt(self, trial: Alternative) -> None:
        self.parameters, self.surface = trial.parameters, trial.surface
        self._move(trial.found)

    def reconsidered(self, tolerance: float, tested: bool) -> "Tuner":
        """The more likely of this tuning and one that goes on with the rejected let in again.

        A model cannot learn to explain the departures that a poorer one has rejected.
        """
        other = copy.copy(self)
        other.paths, other.screening, other.censoring = copy.deepcopy(
            (self.paths, self.screening, self.censoring)
        )
        assert other.screening is not None
        other.screening.restart()
        other.settle(_LOOSE_TOLERANCE, 0, tested=False)
        other.settle(tolerance, 2, tested)
        return max(self, other, key=Tuner.log_evidence)

    def log_evidence(self) -> float:
        """The log-likelihood of all the departures, the gross and the censored among them."""
        total = float(self.found.point.extra.log_likelihood)
        if self.censoring:
            self._censor(1)
            self._maximise(np.inf, tested=False)
            total = float(self.found.point.extra.log_likelihood) + self.censoring.log_ratio
        return total + (self.screening.log_ratio() if self.screening else 0)

    def result(self) -> Tuning:
        surface, found, screening = self.surface, self.found, self.screening
        space = surface.space
        x, evaluation = found.point.position, found.point.extra
        traced = isinstance(found.point.cost, jax.Array)
        if traced and space.names:
            x, evaluation = with_derivative(surface, found)
        path = (jnp if traced else np).concatenate(self.paths[1:] or self.paths)
        totals = evaluation.log_likelihood, evaluation.chi_square, evaluation.freedom.astype(int)
        if not traced:
            totals, path = tuple(each.item() for each in totals), path[~np.isnan(path).any(axis=1)]
        if self.censoring:
            totals = (totals[0] + self.censoring.log_ratio, *totals[1:])
        covariance = replace(surface, extra=None).covariance(x)
        _require_resolved_points(covariance, surface.args)
        deferred = Deferred(lambda: information(surface, x))
        if foreign_in(covariance):  # a user's own kernel may change before the errors are read
            deferred.value()
        case = 0 if len(self.shape) == 1 else slice(None)
        return Tuning(
            space.parameters(x),
            covariance,
            ParameterNames(space.names),
            *totals,
            evaluation.coefficients[case],
            evaluation.coefficient_variances[case] ** 0.5,
            GrossError(screening.probability, screening.density) if screening else None,
            screening.p_gross.reshape(self.shape) if screening else None,
            found.status[()],
            (jax.vmap(space.natural) if traced else space.natural)(path),
            "exact" if surface.pattern is None else "vecchia",
            space,
            x,
            deferred,
            self._offset(),
        )

    def _offset(self) -> Any:
        """The accepted departures' mean over their sd, unless a trend takes it up."""
        sample = self._accepted_surface().sample
        if sample.trend.shape[1] or is_traced(sample):
            return 0.0
        values = np.asarray(sample.values)[np.asarray(sample.present)]
        return float(values.mean() / (values.std() or np.inf))

    def _maximise(self, tolerance: float, tested: bool) -> None:
        if self.screening or self.censoring:
            self.surface = self._accepted_surface()
        self._move(maximise(self.surface, self.x, tolerance, tested))

    def _move(self, found: Descent) -> None:
        self.found, self.x = found, found.point.position
        self.paths.append(found.log.path)

    def _accepted_surface(self) -> Surface:
        """The surface for the accepted departures, with pseudo-observations for the censored."""
        sample, extra = self.sample, None
        if self.censoring:
            values, extra = np.nan_to_num(self.censoring.values), self.censoring.extra.copy()
            sample = replace(sample, values=values[None, :, None])
        if self.screening:
            sample = replace(sample, present=self.screening.accepted)
        return replace(self.surface, sample=sample, extra=extra)

    def _left_out(self, trusted: Any) -> tuple[Any, Any]:
        """Each departure's miss and its sd, once the trend is taken out."""
        surface, coefficients = self._accepted_surface(), self.found.point.extra.coefficients
        surface = replace(surface, sample=replace(self.sample, values=surface.sample.values))
        given = detached((surface, self.x, coefficients))
        return on_host(_detrended_left_out(*given, trusted, self.local))

    def _review(self, untuned: bool) -> None:
        if self.censoring:
            self._censor(_CENSORED_SWEEPS)
        if self.screening:
            self.screening.sweep(self._left_out, untuned)

    def _censor(self, sweeps: int) -> None:
        assert self.censoring is not None
        for _ in range(sweeps):
            (misses,), (sds,) = self._left_out(self._accepted_surface().sample.present)
            variance = np.maximum(sds**2 - self.censoring.extra, 10 * epsilon(sds) * sds**2)
            self.censoring.update(self.censoring.values - misses, variance)


@compiled
def _detrended_left_out(
    surface: Surface, x: Array, coefficients: Array, trusted: Array, local: Array | None
) -> tuple[Array, Array]:
    sample = surface.sample
    trend = jnp.nan_to_num(coefficients) @ sample.trend.T
    sample = replace(sample, values=sample.values - trend[..., None])
    return left_out(surface.covariance(x), sample, trusted, local)


def _require_resolved_points(covariance: Covariance, args: tuple[Any, ...]) -> None:
    """Refuse a tuning whose points were rounded, as data, before the model could centre them."""
    arrays = [x for x in jax.tree.leaves(args) if isinstance(x, np.ndarray | float)]
    if is_traced(covariance) or all(np.result_type(x) != np.float64 for x in arrays):
        return
    for part in scattered_parts(covariance):
        if part.origin is not None:
            lengths = part.kernel.shortest_lengths(len(part.origin))
            name = "A point's coordinate"
            require_resolved(part.origin, lengths, name, "the length scale", share=OF_A_LENGTH)


def _censoring(sample: Sample, censored: ArrayLike | None, robust: Any) -> Censoring | None:
    if censored is None:
        return None
    sides, values = concrete(censored), concrete(sample.values)
    if sides is None or values is None:
        raise InputError(
            "A tuning with `censored` departures cannot be made under jit, vmap or grad."
        )
    if values.size != sample.size or sides.shape != (sample.size,) or np.any(abs(sides) > 1):
        raise InputError(
            f"`censored` needs one case, and −1, 0 or 1 for each of its {sample.size} departures."
        )
    reported = np.where(np.asarray(sample.present)[0], values.ravel(), np.nan)
    false = (
        FALSE_SHARE * (0.05 if robust.probability is None else robust.probability) if robust else 0
    )
    censoring = Censoring(reported, sides.astype(int), false)
    return censoring if len(censoring.rows) else None
