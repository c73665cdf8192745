"""What a tuning finds, and how sure it is."""

import functools
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import numpy as np
import scipy

from vqc._arrays import namespace, on_host
from vqc._pytree import PyTree, record, static
from vqc.costs.penalties import GrossError
from vqc.covariance.base import Covariance
from vqc.minimisers.parameters import Space
from vqc.minimisers.status import Outcome
from vqc.tuning.separation import combinations, is_examined

_VAGUE = 1.5  # a standard error as a share of the value's size: if positive, a factor of 4.5


class Names(list[str]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


class Deferred:
    """A pytree of one array, which is worked out when it is first needed."""

    def __init__(self, find: Callable[[], Any]) -> None:
        self.value = functools.cache(find)

    def __reduce__(self) -> Any:
        return _known, (self.value(),)


def _known(value: Any) -> Deferred:
    return Deferred(lambda: value)


jax.tree_util.register_pytree_node(
    Deferred, lambda self: ([self.value()], None), lambda _, leaves: _known(*leaves)
)


class Estimates(Outcome):
    """How sure a tuning is, from the Hessian of minus its log-likelihood."""

    names: list[str]
    _space: Space
    _x: Any
    _information: Deferred

    @property
    def standard_errors(self) -> PyTree:
        """Zero for a fixed parameter; NaN for one at a bound; infinite for one not identified."""
        spread = namespace(self._spread, self._free).where(self._free, self._spread, 0)
        return self._space.tree(spread * self._space.slopes(self._x), fixed=0)

    @property
    def correlation(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            uncertainty = self._uncertainty
            spread = uncertainty.diagonal(0, -2, -1) ** 0.5
            return uncertainty / (spread[..., None] * spread[..., None, :])

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Lower and upper ends. Those of a positive parameter are symmetric in its logarithm."""
        space, reach = self._space, scipy.special.ndtri((1 + level) / 2) * self._spread
        ends = ((self._x + sign * reach).clip(space.lower, space.upper) for sign in (-1, 1))
        with np.errstate(over="ignore"):
            low, high = (space.parameters(end) for end in ends)
        return low, high

    @property
    def at_bounds(self) -> list[str]:
        return self._named(self._held & self._free)

    @property
    def warnings(self) -> list[str]:
        vague = self._named(self._spread > _VAGUE * self._sizes) if self._is_judged else []
        return [
            *([] if np.all(self.converged) else [self.message]),
            *(f"{name} is at a bound: the data would take it further." for name in self.at_bounds),
            *(
                f"{name} is not identified by the data. Fix it, or give it a prior."
                for name in vague
            ),
            *self._undetermined(least=2),
        ]

    @property
    def _is_judged(self) -> bool:
        """Whether the Hessian here says what the data can identify."""
        return True

    def _undetermined(self, least: int = 1) -> list[str]:
        """The vague combinations of `least` or more parameters. A batch is not examined."""
        if np.ndim(self._x) > 1 or not (is_examined(self._space) and self._is_judged):
            return []
        values, vectors = self._curvatures
        loose = np.asarray(self._sizes)[:, None] * np.asarray(vectors)[:, values < _VAGUE**-2]
        return combinations(self._space, loose, "the data", least)

    def _named(self, flags: Any) -> list[str]:
        """Those that are flagged, in any tuning of a batch."""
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
        return namespace(self._x).where(self._space.logs, 1, abs(self._x).clip(1))

    @property
    def _spread(self) -> Any:
        return self._uncertainty.diagonal(0, -2, -1) ** 0.5

    @property
    def _curvatures(self) -> Any:
        """The Hessian's eigenvalues and eigenvectors, with each parameter in units of its size."""
        information = on_host(self._information.value())
        xp = namespace(information, self._x)
        free = ~(self._held[..., None] | self._held[..., None, :])
        sizes = self._sizes[..., None] * self._sizes[..., None, :]
        identity = xp.broadcast_to(xp.eye(len(self.names), dtype=bool), free.shape)
        return xp.linalg.eigh(xp.where(free, xp.nan_to_num(information * sizes), identity))

    @property
    def _uncertainty(self) -> Any:
        """The inverse of the Hessian, among the parameters that the data determine."""
        values, vectors = self._curvatures
        xp = namespace(values)
        free = ~(self._held[..., None] | self._held[..., None, :])
        sizes = self._sizes[..., None] * self._sizes[..., None, :]
        identity = xp.broadcast_to(xp.eye(len(self.names), dtype=bool), free.shape)
        flat = (values < 1e-3)[..., None, :]
        inverse = xp.where(flat, 0, vectors / xp.where(flat, 1, values[..., None, :])) @ vectors.mT
        lost = xp.sum(flat * vectors**2, axis=-1, keepdims=True) > 1e-3
        return xp.where(free, xp.where(lost & identity, np.inf, inverse * sizes), np.nan)


@record
class Tuning(Estimates):
    """What `tune` found. The Hessian is worked out when something first needs it.

    Attributes:
        parameters: The estimates, in the pytree given.
        names: Of the free values, in the order of `correlation` and `path`.
        chi_square: Purser's eq. 15. If the model is right it is about `degrees_of_freedom`.
        trend: The coefficients, for each case.
        penalty: The gross errors found by a robust tuning, and `p_gross` for each departure.
        path: The free values at each iteration. While traced, it has rows of NaN to spare.
    """

    parameters: PyTree
    covariance: Covariance
    names: list[str] = static()
    log_likelihood: float
    chi_square: float
    degrees_of_freedom: int
    trend: np.ndarray
    trend_se: np.ndarray
    penalty: GrossError | None
    p_gross: np.ndarray | None
    status: Any
    path: np.ndarray
    method: str = static()
    _space: Space = field(repr=False)
    _x: Any = field(repr=False)
    _information: Deferred = field(repr=False)

    @property
    def aic(self) -> float:
        """Lower is better, among models of the same accepted data with the same trend."""
        return 2 * self._free.sum(-1) - 2 * self.log_likelihood

    @property
    def chi_square_p_value(self) -> Any:
        """Two-sided. It tests little if all the variances were free, for then they match it."""
        below = scipy.special.chdtr(self.degrees_of_freedom, self.chi_square)
        return 2 * np.minimum(below, 1 - below)
