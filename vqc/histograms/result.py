"""The result of fitting a shape to each of a batch of histograms."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.scipy.special
import numpy as np
import scipy

from vqc._arrays import namespace
from vqc._pytree import PyTree, record, replace, static
from vqc.histograms.integration import Sampling
from vqc.minimisers.many import over_rows
from vqc.minimisers.status import Ending, Outcome, PublicStatus

_ADVICE = {
    "NOT_FINITE": (
        "At the start, the shape or one of its derivatives is NaN or infinite. In float32, very "
        "large or small units can do that."
    ),
    "ITERATION_LIMIT": (
        "The search did not settle. Try a better start, check that the shape is smooth in its "
        "parameters, compute in float64, or raise max_iterations."
    ),
}


class ShapeStatus(PublicStatus):
    """The outcome of one histogram's fit by `vqc.fit`."""

    RUNNING = Ending.RUNNING
    CONVERGED = Ending.CONVERGED
    ITERATION_LIMIT = Ending.ITERATION_LIMIT
    STALLED = Ending.STALLED
    NOT_FINITE = Ending.NOT_FINITE
    NOT_A_MINIMUM = Ending.NOT_A_MINIMUM
    EMPTY = Ending.EMPTY
    UNDETERMINED = Ending.UNDETERMINED
    NEGATIVE_SHAPE = Ending.NEGATIVE_SHAPE
    BAD_COUNTS = Ending.BAD_COUNTS
    BAD_START = Ending.BAD_START

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE.get(self.name) or super().advice


@record
class Curves:
    model: Callable[..., Any]
    integrate: int | str = static()


def _expected(curves: Curves, row: tuple[PyTree, Any]) -> Any:
    sampling = Sampling.of(row[1], curves.integrate)
    return sampling.means(curves.model, row[0], curves.integrate) * sampling.sizes


@record
class ShapeFit(Outcome):
    """Every array has the batch's shape first. They are NumPy's, unless the fit was traced.

    Attributes:
        parameters: With the structure of the start, as the next five have.
        standard_errors: From the Hessian: 0 if fixed, one-sided at a bound, ∞ if undetermined.
        at_bound: Whether the parameter ended on one of its bounds.
        undetermined: Whether the data leave it free, alone or with others.
        interval_low, interval_high: The profile-likelihood interval, if asked for and found.
        covariance: Of the free parameters, in the order of `names`.
        deviance: Twice the log-likelihood that a perfect fit would gain; χ² for least squares.
        status: A `vqc.histograms.ShapeStatus`.
    """

    parameters: PyTree
    standard_errors: PyTree
    at_bound: PyTree
    undetermined: PyTree
    interval_low: PyTree
    interval_high: PyTree
    covariance: Any
    deviance: Any
    degrees_of_freedom: Any
    status: Any
    iterations: Any
    names: tuple[str, ...] = static()
    _edges: tuple[Any, ...]
    _curves: Curves

    statuses: ClassVar[Any] = ShapeStatus

    @property
    def message(self) -> str:
        """The advice for each status present, with counts for a batch."""
        return "\n".join([super().message, *interval_warnings(self)])

    @property
    def p_value(self) -> Any:
        """The chance of a larger deviance, by χ². It needs five or so counts in most bins."""
        xp, freedom = namespace(self.deviance), self.degrees_of_freedom
        special: Any = scipy.special if xp is np else jax.scipy.special
        return special.gammaincc(xp.where(freedom > 0, freedom, np.nan) / 2, self.deviance / 2)

    def expected_counts(self) -> Any:
        """The fitted model's, in the shape of the counts. Of a huge batch, take some first."""
        batch, bins = self.status.shape, tuple(x.shape[-1] - 1 for x in self._edges)
        if 0 in batch:
            return np.zeros(batch + bins)
        edges = [x.astype(self.deviance.dtype) for x in self._edges]
        rows = jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[len(batch) :]), (self.parameters, self._spread(edges))
        )
        return over_rows(_expected, self._curves, rows, math.prod(bins)).reshape(batch + bins)

    def _spread(self, edges: Any) -> tuple[Any, ...]:
        return tuple(namespace(x).broadcast_to(x, self.status.shape + x.shape[-1:]) for x in edges)

    def __getitem__(self, index: Any) -> "ShapeFit":
        """Some of the batch."""
        index = index if isinstance(index, tuple) else (index,)
        whole = replace(self, _edges=self._spread(self._edges), _curves=None)
        some = jax.tree.map(
            lambda x: x[*index, *[slice(None)] * (x.ndim - self.status.ndim)], whole
        )
        return replace(some, _curves=self._curves)

    __iter__ = None


def interval_warnings(fit: ShapeFit) -> list[str]:
    ends = jax.tree.leaves((fit.interval_low, fit.interval_high))
    lost = np.sum(fit.converged & np.any(np.isnan(ends), axis=0)) if ends else 0
    warning = f"In {lost} converged fit(s), an end of an interval was not found, and is NaN."
    return [warning] if lost else []
