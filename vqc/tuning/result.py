"""What a tuning finds, and how sure it is."""

import contextvars
import functools
from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from vqc._core.arrays import on_host
from vqc._core.compiling.jit import compiled
from vqc._core.labels import Variables, by_entry, dims
from vqc._core.notes import Note
from vqc._core.records import PyTree, arrays_by_name, record, static
from vqc._core.summaries import Summary, digest, entry_rows
from vqc.costs.mixture import normal_reach
from vqc.costs.penalties import GrossError
from vqc.covariance.base import Covariance
from vqc.minimisers.parameters import Space
from vqc.minimisers.status import Outcome
from vqc.tuning.separation import combinations, is_examined, unidentified

_VAGUE = 1.5  # a standard error as a share of the value's size: if positive, a factor of 4.5


class ParameterNames(list[str]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


class Deferred:
    """A pytree of one array, which is worked out when it is first needed.

    That is done as part of the call that made it, so with the user's functions as they were then.
    """

    def __init__(self, find: Callable[[], Any]) -> None:
        call = contextvars.copy_context()
        self.value = functools.cache(lambda: call.copy().run(find))

    def __reduce__(self) -> Any:
        return _known, (self.value(),)


def _known(value: Any) -> Deferred:
    return Deferred(lambda: value)


jax.tree_util.register_pytree_node(
    Deferred, lambda self: ([self.value()], None), lambda _, leaves: _known(*leaves)
)


class TunedEstimates(Outcome):
    """How sure a tuning is, from the Hessian of minus its log-likelihood."""

    names: list[str]
    _space: Space
    _x: Any
    _information: Deferred

    _figure = "vqc.plots.estimates:tuning"

    @property
    def standard_errors(self) -> PyTree:
        """The standard errors, with the structure of `parameters`.

        They are zero for a fixed parameter, NaN for one at a bound, and infinite for one that the
        data do not identify.
        """
        with jax.enable_x64(self._x.dtype == np.float64):
            spread = on_host(_zero_if_fixed(self._spread, self._free))
        return self._space.tree(spread * self._space.slopes(self._x), fixed=0)

    @property
    def correlation(self) -> np.ndarray:
        """The correlations between the estimates' errors, in the order of `names`."""
        with np.errstate(invalid="ignore"):
            uncertainty = self._uncertainty
            spread = uncertainty.diagonal(0, -2, -1) ** 0.5
            return uncertainty / (spread[..., None] * spread[..., None, :])

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and the upper ends of confidence intervals, each like `parameters`.

        That of a `Positive` parameter is symmetric in its logarithm.
        """
        space, reach = self._space, normal_reach(level, "level") * self._spread
        ends = ((self._x + sign * reach).clip(space.lower, space.upper) for sign in (-1, 1))
        with np.errstate(over="ignore"):
            low, high = (space.parameters(end) for end in ends)
        return low, high

    @property
    def at_bounds(self) -> list[str]:
        """The names of the parameters that ended on a bound."""
        return self._named(self._held & self._free)

    @property
    def warnings(self) -> list[Note]:
        """Reasons to doubt the estimates: no convergence, a bound, or data that do not fix them."""
        vague = (
            self._named(self._spread > _VAGUE * self._sizes) if self._shows_identifiability else []
        )
        beyond = "is at a bound: the data would take it further."
        return [
            *([] if np.all(self.converged) else [Note("not_converged", self.message)]),
            *(Note("at_bound", f"{name} {beyond}", names=[name]) for name in self.at_bounds),
            *(unidentified(name, "the data") for name in vague),
            *self._undetermined(least=2),
        ]

    def _columns(self) -> dict[str, dict[str, np.ndarray]]:
        """The estimates by name, with their errors unless they are a network's many weights."""
        trees = {"estimate": self._space.numbers(self._x)}
        if not self._space.has_network:
            trees["standard_error"] = self.standard_errors
            trees["interval_low"], trees["interval_high"] = self.interval()
        columns = {title: arrays_by_name(tree) for title, tree in trees.items()}
        return {k: {name: x[name] for name in columns["estimate"]} for k, x in columns.items()}

    def _variables(self) -> Variables:
        variables: Variables = {}
        for title, arrays in self._columns().items():
            variables |= by_entry(title, arrays, self._batch(), "parameter")
        return variables | super()._variables()

    def _summary(self) -> Summary:
        titles = "estimate", "standard error", "95% from", "to"
        columns = dict(zip(titles, self._columns().values(), strict=False))
        names = "log_likelihood", "log_evidence"
        return {
            **self._ending(),
            **{name: digest(getattr(self, name)) for name in names if hasattr(self, name)},
            "parameters": entry_rows("parameter", columns, np.ndim(self.status)),
            "notes": self.warnings,
        }

    @property
    def _shows_identifiability(self) -> bool:
        """Whether the Hessian here says what the data can identify."""
        return True

    def _undetermined(self, least: int = 1) -> list[Note]:
        """The vague combinations of `least` or more parameters. A batch is not examined."""
        if np.ndim(self._x) > 1 or not (is_examined(self._space) and self._shows_identifiability):
            return []
        values, vectors, _ = self._curvatures
        loose = np.asarray(self._sizes)[:, None] * np.asarray(vectors)[:, values < _VAGUE**-2]
        return combinations(self._space, loose, "the data", least)

    def _named(self, flags: Any) -> list[str]:
        """The names of the parameters that are flagged, in any tuning of a batch."""
        return [name for i, name in enumerate(self.names) if np.any(np.asarray(flags)[..., i])]

    @property
    def _free(self) -> Any:
        """A parameter whose bounds meet is as good as fixed."""
        return self._space.lower < self._space.upper

    @property
    def _held(self) -> Any:
        return (self._x <= self._space.lower) | (self._x >= self._space.upper)

    @property
    def _sizes(self) -> Any:
        """The unit in which each coordinate's error is judged: 1 for a logarithm."""
        return (abs(self._x) * ~self._space.logs).clip(1)

    @property
    def _spread(self) -> Any:
        return self._uncertainty.diagonal(0, -2, -1) ** 0.5

    @property
    def _curvatures(self) -> "_Curvatures":
        with jax.enable_x64(self._x.dtype == np.float64):
            return on_host(_decompose(self._information.value(), self._sizes, self._held))

    @property
    def _uncertainty(self) -> Any:
        return self._curvatures.inverse


class _Curvatures(NamedTuple):
    """The Hessian's eigenvalues and eigenvectors, with each parameter in units of its size."""

    values: Any
    vectors: Any
    inverse: Any  # of the Hessian itself, among the parameters that the data determine


@compiled
def _decompose(information: Array, sizes: Array, held: Array) -> _Curvatures:
    free = ~(held[..., None] | held[..., None, :])
    sizes = sizes[..., None] * sizes[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(held.shape[-1], dtype=bool), free.shape)
    values, vectors = jnp.linalg.eigh(
        jnp.where(free, jnp.nan_to_num(information * sizes), identity)
    )
    flat = (values < 1e-3)[..., None, :]
    inverse = jnp.where(flat, 0, vectors / jnp.where(flat, 1, values[..., None, :])) @ vectors.mT
    lost = jnp.sum(flat * vectors**2, axis=-1, keepdims=True) > 1e-3
    inverse = jnp.where(free, jnp.where(lost & identity, jnp.inf, inverse * sizes), jnp.nan)
    return _Curvatures(values, vectors, inverse)


@compiled
def _zero_if_fixed(spread: Array, free: Array) -> Array:
    return jnp.where(free, spread, 0)


@record
class Tuning(TunedEstimates):
    """The result of `vqc.tune`: the most likely parameters of a covariance, and their errors.

    The errors come from the Hessian of the log-likelihood, which is worked out when first needed.

    Attributes:
        parameters: The estimates, with the structure of the start.
        covariance: The model's covariance at the estimates.
        names: The free values, in the order of `correlation` and `path`.
        log_likelihood: Its value at the estimates.
        chi_square: dᵀ C⁻¹ d, for the departures d (Purser 1989, eq. 15). If the model is right it
            is about `degrees_of_freedom`.
        trend: The coefficients of the trend's columns, for each case. `trend_se` has their standard
            errors.
        penalty: From a robust tuning, the `vqc.GrossError` that it found.
        p_gross: From a robust tuning, each departure's probability of a gross error.
        status: A `vqc.Status`. `converged`, `message` and `warnings` explain it.
        path: The free values at each iteration. While traced, it is filled out with NaN.
        method: The likelihood used: "exact" or "vecchia".

    >>> import jax.numpy as jnp, vqc
    >>> departures = jnp.tile(jnp.array([2.0, -2.0]), 25)
    >>> tuning = vqc.tune(lambda sd: vqc.Diagonal(sd**2), vqc.tuning.Positive(1.0), departures)
    >>> print(f"{tuning.parameters:.1f} ± {tuning.standard_errors:.1f}")  # sd / √(2 · 50)
    2.0 ± 0.2
    """

    parameters: PyTree
    covariance: Covariance
    names: list[str] = static()
    log_likelihood: float = dims()
    chi_square: float
    degrees_of_freedom: int
    trend: np.ndarray
    trend_se: np.ndarray
    penalty: GrossError | None
    p_gross: np.ndarray | None
    status: Any = dims()
    path: np.ndarray
    method: str = static()
    _space: Space = field(repr=False)
    _x: Any = field(repr=False)
    _information: Deferred = field(repr=False)
    _offset: Any = field(default=0.0, repr=False)  # the departures' mean over their sd

    def _summary(self) -> Summary:
        summary = dict(super()._summary())
        if np.any(np.abs(self._offset) > 1):
            summary["notes"] += [
                Note(
                    "mean_not_removed",
                    "The departures' mean is larger than their sd, and is taken as part of the "
                    "errors. If the background may be biased, give a column of ones as `trend`.",
                )
            ]
        return summary

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better, for the same accepted data and trend."""
        return 2 * self._free.sum(-1) - 2 * self.log_likelihood

    @property
    def chi_square_p_value(self) -> Any:
        """The two-sided p-value of `chi_square`. It tests little if every variance was tuned."""
        below = scipy.special.chdtr(self.degrees_of_freedom, self.chi_square)
        return 2 * np.minimum(below, 1 - below)
