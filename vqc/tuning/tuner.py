"""A tuning under way: its likelihood, what quality control has set aside, and its best point."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon, is_traced, is_tracing, namespace, on_host
from vqc._core.checks import one_of
from vqc._core.padding import roomy_size
from vqc._core.records import PyTree, detached, replace
from vqc.costs.censoring import FALSE_SHARE, Censoring
from vqc.costs.likelihood import NEIGHBOURS, Sample, conditioning, space_of
from vqc.costs.penalties import GrossError
from vqc.errors import InputError
from vqc.minimisers.parameters import Space
from vqc.minimisers.search.driver import Descent
from vqc.tuning.cross_validation import left_out, neighbourhoods
from vqc.tuning.result import Deferred, Names, Tuning
from vqc.tuning.robust import Robust, Screening
from vqc.tuning.search import Model, Surface, information, maximise, with_derivative

LARGEST_EXACT, _QUICKER_EXACT = 1000, 400
_ROUGH_TOLERANCE = 0.5
_CENSORED_ROUNDS, _CENSORED_SWEEPS = 8, 5


def likelihood_plan(count: int) -> tuple[int, Literal["exact", "vecchia"]]:
    """For tuning to file after file: the size to pad so many points to, and the method."""
    if count <= _QUICKER_EXACT:
        return min(max(2 ** (count - 1).bit_length(), 32), _QUICKER_EXACT), "exact"
    return roomy_size(count, 1), "vecchia"


class Trial(NamedTuple):
    """Another model of the same accepted departures, and its gain in log-posterior."""

    surface: Surface
    found: Descent
    gain: float


class Tuner:
    """The arguments are those of `tune`.

    Args:
        held: The beginnings of the names of parameters that stay at their starts until a `trial`
            frees them. Unlike with `Fixed`, freeing them compiles nothing.
        trusted: The indices of points that are never taken for gross errors.
        same_priors: Every tuning of this model has priors of the same kinds, so they are compiled
            with the likelihood.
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
        held: Sequence[str] = (),
        trusted: Any = (),
        same_priors: bool = False,
    ) -> None:
        sample, self.shape = Sample.of(departures, trend, robust is not None), np.shape(departures)
        self.whole = Space.of(parameters, sample.values.dtype)
        self.held, self.x, self.paths = set(held), self.whole.start, list[Any]()
        space, present = self._space(self.held), concrete(sample.present)
        present = np.ones(sample.present.shape, bool) if present is None else present
        count = int(np.sum(present)) * sample.values.shape[2]
        if count <= (free := sum(self._free(self.held))) + sample.trend.shape[1]:
            raise InputError(f"{count} departure(s) are too few to tune {free} parameters.")
        one_of(method, "method", ("auto", "exact", "vecchia"))

        self.surface = Surface(model, space, args, sample, None, in_one=same_priors)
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
        """For the present parameters. Likelihoods from before and after cannot be compared."""
        neighbours, most_points, cross_validated = self.plan
        with jax.ensure_compile_time_eval() if is_tracing() else contextlib.nullcontext():
            if (places := space_of(self.surface.covariance(self.x))) is not None:
                pattern = conditioning(places, self.used, neighbours, most_points)
                self.surface = replace(self.surface, pattern=pattern)
                self.local = neighbourhoods(places, self.used) if cross_validated else None

    def settle(self, tolerance: float, rounds: int | None = None, rough: bool = False) -> None:
        """Quality control and tuning in turn. Every round runs the one compiled program."""
        if rounds is None:
            rounds = self.screening.settings.rounds if self.screening else 0
            rounds = max(rounds, _CENSORED_ROUNDS) if self.censoring else rounds
        with self.surface.threads():
            if (first := not self.paths) or not rounds:
                self._maximise(np.inf if rounds else tolerance, rough)
            for number in range(1, rounds + 1):
                self._review(first and number == 1)
                loose = rough or number < rounds
                self._maximise(max(tolerance, _ROUGH_TOLERANCE * loose), loose)

    def trial(self, free: str = "", args: tuple[Any, ...] | None = None) -> Trial:
        """A rough search from here, with some held parameters free, or other data for the model."""
        space = self._space(self.held - {free})
        surface = replace(self.surface, space=space, args=args or self.surface.args)
        with surface.threads():
            found = maximise(surface, self.x, _ROUGH_TOLERANCE / 5, True)
        return Trial(surface, found, float(self.found.point.cost - found.point.cost))

    def adopt(self, trial: Trial, free: str = "") -> None:
        self.surface, self.held = trial.surface, self.held - {free}
        self._move(trial.found)

    def set_prior(self, name: str, prior: Any) -> None:
        """For one entry of a dict of parameters. A prior of the same kind compiles nothing."""
        structure = self.whole.structure
        priors = structure.unflatten(self.whole.priors) | {name: prior}
        self.whole = replace(self.whole, priors=tuple(structure.flatten_up_to(priors)))
        self.surface = replace(self.surface, space=self._space(self.held))
        self.settle(_ROUGH_TOLERANCE / 5, 0, True)

    def reconsidered(self, tolerance: float, rough: bool) -> "Tuner":
        """The more likely of this tuning and one that goes on with the rejected let in again.

        A model cannot learn to explain the departures that a poorer one has rejected.
        """
        other = copy.copy(self)
        other.paths, other.screening, other.censoring = copy.deepcopy(
            (self.paths, self.screening, self.censoring)
        )
        assert other.screening is not None
        other.screening.restart()
        other.settle(_ROUGH_TOLERANCE, 0, True)
        other.settle(tolerance, 2, rough)
        return max(self, other, key=Tuner.log_evidence)

    def log_evidence(self) -> float:
        """Of all the departures, the gross and the censored among them, to compare transforms."""
        total = float(self.found.point.extra.log_likelihood)
        if self.censoring:
            self._censor(1)
            self._maximise(np.inf, True)
            total = float(self.found.point.extra.log_likelihood) + self.censoring.log_ratio
        return total + (self.screening.log_ratio() if self.screening else 0)

    def result(self) -> Tuning:
        surface, found, screening, space = (
            self.surface,
            self.found,
            self.screening,
            self.surface.space,
        )
        x, evaluation = found.point.position, found.point.extra
        traced = isinstance(found.point.cost, jax.Array)
        if traced and space.names:
            x, evaluation = with_derivative(surface, found)
        path = namespace(self.paths).concatenate(self.paths[1:] or self.paths)
        totals = evaluation.log_likelihood, evaluation.chi_square, evaluation.freedom.astype(int)
        if not traced:
            totals, path = tuple(each.item() for each in totals), path[~np.isnan(path).any(axis=1)]
        if self.censoring:
            totals = (totals[0] + self.censoring.log_ratio, *totals[1:])
        case = 0 if len(self.shape) == 1 else slice(None)
        return Tuning(
            space.parameters(x),
            replace(surface, extra=None).covariance(x),
            Names(space.names),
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
            Deferred(lambda: information(surface, x)),
            self._offset(),
        )

    def _offset(self) -> Any:
        """The accepted departures' mean over their sd, unless a trend takes it up."""
        sample = self._with_stand_ins().sample
        if sample.trend.shape[1] or is_traced(sample):
            return 0.0
        values = np.asarray(sample.values)[np.asarray(sample.present)]
        return float(values.mean() / (values.std() or np.inf))

    def _free(self, held: set[str]) -> list[bool]:
        return [not name.startswith(tuple(held)) for name in self.whole.names]

    def _space(self, held: set[str]) -> Space:
        if all(free := self._free(held)):
            return self.whole
        lower, upper = (np.where(free, end, self.x) for end in (self.whole.lower, self.whole.upper))
        return replace(self.whole, lower=lower, upper=upper)

    def _maximise(self, tolerance: float, rough: bool) -> None:
        if self.screening or self.censoring:
            self.surface = self._with_stand_ins()
        self._move(maximise(self.surface, self.x, tolerance, rough))

    def _move(self, found: Descent) -> None:
        self.found, self.x = found, found.point.position
        self.paths.append(found.log.path)

    def _with_stand_ins(self) -> Surface:
        """The surface for the accepted departures."""
        sample, extra = self.sample, None
        if self.censoring:
            values, extra = np.nan_to_num(self.censoring.values), self.censoring.extra.copy()
            sample = replace(sample, values=values[None, :, None])
        if self.screening:
            sample = replace(sample, present=self.screening.accepted)
        return replace(self.surface, sample=sample, extra=extra)

    def _left_out(self, trusted: Any) -> tuple[Any, Any]:
        """Each departure's miss and its sd, once the trend is taken out."""
        surface, coefficients = self._with_stand_ins(), self.found.point.extra.coefficients
        trend = namespace(coefficients).nan_to_num(coefficients) @ self.sample.trend.T
        sample = replace(self.sample, values=surface.sample.values - trend[..., None])
        covariance, sample = detached((surface.covariance(self.x), sample))
        return on_host(left_out(covariance, sample, trusted, self.local))

    def _review(self, rough: bool) -> None:
        if self.censoring:
            self._censor(_CENSORED_SWEEPS)
        if self.screening:
            self.screening.sweep(self._left_out, rough)

    def _censor(self, sweeps: int) -> None:
        assert self.censoring is not None
        for _ in range(sweeps):
            (misses,), (sds,) = self._left_out(self._with_stand_ins().sample.present)
            variance = np.maximum(sds**2 - self.censoring.extra, 10 * epsilon(sds) * sds**2)
            self.censoring.update(self.censoring.values - misses, variance)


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
