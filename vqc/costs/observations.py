"""The observation term."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import (
    concrete,
    is_traced,
    namespace,
    on_device,
    on_host,
    precise,
    safe_divide,
)
from vqc._core.checks import (
    LARGE,
    checked,
    finite_or_missing,
    require_resolved,
    require_spread_resolved,
)
from vqc._core.records import PyTree, as_callable, assign, record, replace, static
from vqc.costs.mixture import LogMixture, squared
from vqc.costs.operators import AtPlaces, Operator, as_operator, observed, shapes_agree
from vqc.costs.penalties import Gaussian, GrossError, Penalty
from vqc.costs.settings import checked_coordinates, checked_period
from vqc.costs.terms import Term, sd_if_rounded
from vqc.covariance.base import Covariance, Diagonal, require_covariance
from vqc.covariance.profiles import Profiles, SelectedProfiles
from vqc.errors import InputError


@record
class Observations(Term):
    """The observation term of a cost: how badly a state fits the observations.

        J_o(x) = ½ (y − H(x))ᵀ R⁻¹ (y − H(x))

    With another `penalty`, J_o is the sum of that penalty on each departure y − H(x).

    Args:
        values: The observations y, of any shape. NaN means missing. In float32 they must be within
            a million sds of zero, or rounding would swamp their errors.
        operator: The observation operator H, which predicts y from the state. It is any JAX
            function of the state; or a `vqc.models.BlackBox`; or a matrix; or the indices of the
            entries observed; or None, to observe them all.
        covariance: R, the covariance of the errors of the flattened values.
        penalty: `vqc.Gaussian` by default. The others need uncorrelated errors, except that
            `vqc.GrossError` can judge the whole profiles of `vqc.Profiles`.
        name: The term's name in an analysis's `terms` and `observations`.
        at: Where each value is observed: a number or a row for each. The operator is then
            `operator(state, place)`, for one place. Networks that move or change in number can then
            share one compilation.
        period: For angles, such as 2π or 360: departures wrap to within half of it. One number, or
            one for each value, with `np.inf` for those that do not wrap.
        coordinates: Where each value is, for a `vqc.Localisation` and in its coordinates: a number
            or a row for each. One that is NaN reaches every site. By default the place is found
            from the operator's derivative. If the values have a row for each time, this and
            `period` may be given once for all the rows.

    >>> import jax.numpy as jnp, vqc
    >>> mean_of_state = vqc.Observations([5.0], jnp.mean, vqc.Diagonal(0.25))
    >>> print(mean_of_state(jnp.array([3.0, 5.0])))  # two sds out
    2.0
    """

    values: Array
    operator: Operator
    covariance: Covariance
    penalty: Penalty
    period: Array | None
    coordinates: Array | None  # with a last axis for their components
    name: str = static()
    factorised: bool = static()

    def __init__(
        self,
        values: ArrayLike,
        operator: Any,
        covariance: Covariance,
        penalty: Penalty | None = None,
        *,
        name: str = "observations",
        at: ArrayLike | None = None,
        period: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
    ) -> None:
        values = finite_or_missing(values, "An observation")
        if isinstance(covariance, Profiles):
            covariance = covariance.planned(values)
        elif isinstance(covariance, Diagonal):
            covariance = covariance._spread(values)
        covariance = require_covariance(covariance, values.size, "the observations")
        penalty = Gaussian() if penalty is None else penalty
        _check_errors(values, covariance, penalty)
        _check_rounding(values, covariance, penalty)
        if callable(operator) or (not is_traced(operator) and np.ndim(operator) == 2):
            require_spread_resolved(operator, "The operator")
        require_spread_resolved(list(at) if isinstance(at, tuple) else at, "`at`")
        require_spread_resolved(coordinates, "The coordinates")
        assign(
            self,
            values=values,
            operator=as_operator(operator) if at is None else _at_places(operator, at, values),
            covariance=covariance,
            penalty=penalty,
            period=checked_period(period, values.shape),
            coordinates=checked_coordinates(coordinates, values.shape),
            name=name,
            factorised=False,
        )

    def __call__(self, state: PyTree) -> Array:
        term = self.prepared()
        return jnp.sum(term.penalties(term.residual(state)))

    @property
    def present(self) -> Array:
        """Whether each value is there, and not NaN."""
        return ~jnp.isnan(self.values)

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.penalty, Gaussian)

    @precise
    def prepared(self) -> "Observations":
        """With R cut down to the values present, and factorised once for use in a loop."""
        if self.factorised:
            return self
        covariance = self.covariance.restricted(self.present.ravel())
        values = self.values
        if isinstance(covariance, SelectedProfiles):
            failed = jnp.repeat(covariance.failed, covariance.sd.shape[1])
            values = jnp.where(failed.reshape(values.shape), jnp.nan, values)
        return replace(self, values=values, covariance=covariance, factorised=True)

    @property
    def failed_profiles(self) -> Array:
        """How many profiles are rejected because their R is not positive definite."""
        if isinstance(covariance := self.prepared().covariance, SelectedProfiles):
            return jnp.sum(covariance.failed, dtype=jnp.int32)
        return jnp.int32(0)

    def departures(self, state: PyTree) -> Array:
        """y − H(x), wrapped by any `period`, with zero where y is missing."""
        predicted = observed(self.operator, state)
        if not shapes_agree(predicted.shape, self.values.shape):
            raise InputError(
                f"The operator gives shape {predicted.shape}, but the {self.name} have shape "
                f"{self.values.shape}."
            )
        known = jnp.where(self.present, self.values, 0)
        difference = known - predicted.reshape(self.values.shape)
        return self.wrapped(jnp.where(self.present, difference, 0))

    def wrapped(self, difference: Array) -> Array:
        """A difference, whose last axes are the values', taken the short way round the `period`."""
        if self.period is None:
            return difference
        period = jnp.broadcast_to(self.period, difference.shape).astype(difference.dtype)
        turn = jnp.where(jnp.isinf(period), 1, period)
        # Without this choice the derivative would be constant, and the problem taken as linear.
        far = jnp.abs(difference) > period / 2
        return jnp.where(far, difference - turn * jnp.round(difference / turn), difference)

    def unwrapped(self, departures: Array) -> Array:
        """Members' departures, along a first axis, each within half a period of their mean.

        Members that lie opposite an observed angle would otherwise seem a whole turn apart.
        """
        if self.period is None:
            return departures
        period = jnp.broadcast_to(self.period, self.values.shape).astype(departures.dtype)
        waves = jnp.exp(2j * math.pi * departures / period[None]).sum(axis=0)
        middle = jnp.where(jnp.isinf(period), 0, period) * jnp.angle(waves) / (2 * math.pi)
        middle = jax.lax.stop_gradient(middle)[None]
        return middle + self.wrapped(departures - middle)

    @precise
    def residual(self, state: PyTree) -> Array:
        """The departures in units of their errors, R^−½ (y − H(x)), as a flat vector."""
        term = self.prepared()
        return term.covariance.whiten(term.departures(state).ravel())

    @precise
    def residuals(self, states: PyTree) -> Array:
        """The `residual` of each of an ensemble's members, with their departures `unwrapped`."""
        term = self.prepared()
        departures = term.unwrapped(jax.vmap(term.departures)(states))
        return jax.vmap(lambda own: term.covariance.whiten(own.ravel()))(departures)

    def penalties(self, residual: Array, inflation: ArrayLike = 1.0) -> Array:
        """The cost of each entry of a `residual`, with the variances multiplied by `inflation`."""
        return self._apply(self.penalty, "cost", residual, inflation)

    def weights(self, residual: Array, inflation: ArrayLike = 1.0) -> Array:
        """The share of its Gaussian weight that each entry keeps (Lorenc 1992, eq. 33)."""
        return self._apply(self.penalty.weight, "p_good", residual, inflation) / inflation

    def p_gross(self, residual: Array) -> Array:
        """The probability of a gross error for each entry of a `residual`."""
        return self._apply(self.penalty.p_gross, "p_gross", residual, 1.0)

    def curvature(self, residual: Array) -> Array:
        """The second derivative of each entry's cost. A profile judged whole gives its weight."""
        return self._apply(self.penalty.curvature, "p_good", residual, 1.0)

    @precise
    def log_normaliser(self, inflation: ArrayLike = 1.0) -> Array:
        """The constant that turns the sum of `penalties` into minus the log of a density."""
        term = self.prepared()
        errors, blank = term.covariance, jnp.zeros(self.values.size, self.values.dtype)
        if isinstance(errors, SelectedProfiles) and isinstance(self.penalty, GrossError):
            return jnp.where(errors.failed.any(), jnp.nan, 0).astype(blank.dtype)
        if self.is_gaussian:
            each = jnp.where(term.present.ravel(), jnp.log(blank + 2 * math.pi * inflation), 0)
            return (errors.log_determinant() + jnp.sum(each)) / 2
        normaliser = self.penalty.log_normaliser
        return jnp.sum(self._apply(lambda _, sd: normaliser(sd), "", blank, inflation))

    def _apply(self, function: Any, of_profile: str, residual: Array, inflation: Any) -> Array:
        """`function` of each departure or, for whole profiles, that part of their mixture."""
        term = self.prepared()
        errors, shape = term.covariance, self.values.shape
        inflation = inflation.reshape(shape) if jnp.ndim(inflation) else inflation
        if isinstance(errors, SelectedProfiles) and isinstance(self.penalty, GrossError):
            result = _by_profile(
                self.penalty, errors, term.present, residual, inflation, of_profile
            )
        else:
            # A Gaussian needs only the whitened residual, and so compiles to less.
            variances = jnp.ones_like(residual) if self.is_gaussian else errors.diagonal()
            sd = jnp.sqrt(variances).reshape(shape)
            with jax.numpy_rank_promotion("allow"):  # a penalty's settings may be by channel
                result = function(residual.reshape(shape) * sd, sd * jnp.sqrt(inflation))
        return jnp.where(term.present, result, 0).ravel().astype(residual.dtype)


def _at_places(operator: Any, at: Any, values: Array) -> AtPlaces:
    """The operator for `at`. A missing value's place may be NaN, and is then filled in."""
    function = as_callable(operator, "With `at`, the operator")
    places = at if is_traced(at) else np.array(at)
    whole = np.issubdtype(places.dtype, np.integer) if hasattr(places, "dtype") else False
    if not whole:
        places = on_host(checked(at, "A place", "finite", lambda x: ~np.isinf(x)))
    if not values.ndim or places.shape[:1] != values.shape[:1]:
        raise InputError(
            f"`at` has shape {places.shape}, but needs a place for each row of the values, which "
            f"have shape {values.shape}."
        )
    if is_traced(places):
        return AtPlaces(function, places if whole else _with_gaps_filled(places))
    if whole and places.size and np.abs(places).max() > jnp.iinfo(jnp.result_type(int)).max:
        raise InputError("`at` has integers too large for int32. Subtract a constant.")
    if (unknown := np.isnan(places)).any():
        _require_places(unknown, concrete(values))
        places = _with_gaps_filled(places)
    return AtPlaces(function, on_device(places.copy()))


def _require_places(unknown: np.ndarray, values: np.ndarray | None) -> None:
    if values is None:
        return
    shared = min(unknown.ndim, values.ndim)
    shared -= unknown.shape[:shared] != values.shape[:shared]
    lost = unknown.any(tuple(range(shared, unknown.ndim)))
    for index in np.argwhere(lost & ~np.isnan(values).all(tuple(range(shared, values.ndim)))):
        raise InputError(
            f"The observation at index {', '.join(map(str, index))} has no place: `at` is NaN "
            "there. Give its position, or make its value NaN too."
        )


def _with_gaps_filled(places: Any) -> Any:
    """Replace each NaN by its coordinate's mean, where the operator should be defined."""
    where, known = namespace(places).where, places == places
    axes = tuple(range(max(places.ndim - 1, 1)))
    sums, counts = (x.sum(axes, keepdims=True) for x in (where(known, places, 0), known))
    means = where(counts > 0, sums / counts.clip(1), sums.sum() / counts.sum().clip(1))
    return where(known, places, means).astype(places.dtype)


def _by_profile(
    penalty: GrossError,
    errors: SelectedProfiles,
    present: Array,
    residual: Array,
    inflation: Any,
    part: str,
) -> Array:
    """Each channel takes an equal share of its profile's cost, and all of its verdict."""

    def rows(values: Array) -> Array:
        return jnp.broadcast_to(values, present.shape).reshape(errors.sd.shape)

    count, probability = rows(present).sum(1, residual.dtype), rows(penalty.probability)
    inflation = rows(inflation).mean(axis=1) if jnp.ndim(inflation) else inflation
    mixture = LogMixture.of(
        probability[:, 0],
        jnp.sum(jnp.where(rows(present), jnp.log(rows(penalty.density)), 0), axis=1),
        squared(residual.reshape(errors.sd.shape), probability).sum(axis=1) / inflation,
        (errors.log_determinants() + count * jnp.log(inflation)) / 2,
        count,
    )
    each = safe_divide(mixture.cost, count) if part == "cost" else getattr(mixture, part)
    return jnp.repeat(each, errors.sd.shape[1]).reshape(present.shape)


def require_penalty(penalty: Any, shape: tuple[int, ...]) -> Penalty:
    """Refuse a penalty whose settings do not fit observations of this shape."""
    if not isinstance(penalty, Penalty):
        raise InputError(
            "penalty must be a vqc.Penalty, such as vqc.GrossError(...) or vqc.Huber()."
        )
    for setting in jax.tree.leaves(penalty):
        try:
            np.broadcast_to(np.empty(np.shape(setting), bool), shape)
        except ValueError:
            raise InputError(
                f"A setting of the penalty has shape {np.shape(setting)}, but the observations "
                f"have shape {shape}."
            ) from None
    return penalty


def _check_errors(values: Array, covariance: Covariance, penalty: Any) -> None:
    require_penalty(penalty, values.shape)
    if isinstance(covariance, Profiles) and isinstance(penalty, GrossError):
        if penalty.probability.shape[-1:] not in ((), (1,)):
            raise InputError(
                "With vqc.Profiles, a GrossError accepts or rejects each profile whole. So its "
                "probability is one number, or has shape (profiles, 1), not "
                f"{penalty.probability.shape}."
            )
    elif not covariance.is_diagonal:
        if not isinstance(penalty, Gaussian):
            raise InputError(
                f"{type(penalty).__name__} judges each observation alone, so it needs a Diagonal "
                "covariance. To judge whole profiles, use GrossError with vqc.Profiles."
            )
    elif (known := concrete(values)) is not None:
        missing = np.isnan(known).ravel()
        checked(
            on_host(covariance).diagonal(),
            "An observation's variance",
            "positive",
            lambda v: missing | (v > 0),
        )


def _check_rounding(values: Array, covariance: Covariance, penalty: Penalty) -> None:
    if (sd := sd_if_rounded(values, covariance)) is None:
        return
    sizes = np.abs(np.asarray(values)).ravel()
    if not isinstance(penalty, Gaussian) and np.isfinite(sizes).any():
        # A gross error may be of any size, so no value counts for more than the typical one.
        sizes = np.minimum(sizes, np.nanquantile(sizes, 0.5, method="lower"))
    # A modest value with a tiny error is a constraint, which is met to within rounding.
    require_resolved(np.where(sizes > LARGE, sizes, 0), sd, "An observation", "its error's sd")
