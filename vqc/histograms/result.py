"""The result of fitting a shape to each of a batch of histograms."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from vqc._core.arrays import namespace
from vqc._core.bridge import Bridged
from vqc._core.records import PyTree, arrays_by_name, record, replace, static
from vqc._core.shown import digest, entry_rows
from vqc._core.summaries import Summary
from vqc.histograms.goodness import Goodness
from vqc.histograms.integration import Rule, Sampling
from vqc.minimisers.many.rows import over_rows
from vqc.minimisers.status import Outcome, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOUBT = 0.01  # the chance that any of a batch of right fits is called poor
_ADVICE = {
    Status.NOT_FINITE: (
        "At the start, the shape or one of its derivatives is NaN or infinite. In float32, very "
        "large or small units can do that."
    ),
    Status.ITERATION_LIMIT: (
        "The search did not settle. Try a better start, check that the shape is smooth in its "
        "parameters, compute in float64, or raise max_iterations."
    ),
}


@record
class Curves:
    model: Callable[..., Any]
    rule: Rule = static()  # the finest that any fit needed
    holds_counts: bool = static()
    unused: tuple[str, ...] = static(default=())  # fixed parameters that the model ignores
    mask: Any = None  # this and the range, if they are the same for all histograms
    limits: Any = None


def _expected(curves: Curves, row: tuple[PyTree, Any]) -> Any:
    sampling = Sampling.of(row[1], curves.rule)
    expected = sampling.means(curves.model, row[0], curves.rule) * sampling.sizes
    return expected.clip(min=0) if curves.holds_counts else expected


@record
class ShapeFit(Bridged, Outcome):
    """The result of `vqc.fit`: each histogram's parameters, their errors, and how good the fit is.

    Every array has the shape of the batch first, and `fit[:10]` takes some of the batch. The arrays
    are NumPy's, unless the fit was traced.

    Attributes:
        parameters: The estimates, with the structure of the start, as the next five have.
        standard_errors: From the Hessian: 0 if fixed, one-sided at a bound, ∞ if undetermined.
        at_bound: Whether the parameter ended on one of its bounds.
        undetermined: Whether the data fail to fix it, alone or together with others.
        interval_low: The lower end of the profile-likelihood interval, if `intervals` was given.
        interval_high: Its upper end. An end that was not found is NaN.
        covariance: The covariance of the free parameters, of shape (..., free, free).
        names: The free parameters, in the order of `covariance`.
        deviance: Twice the log-likelihood that a perfect fit would gain, priors included; χ² for
            least squares.
        degrees_of_freedom: The bins in which anything is expected, plus the priors, minus the free
            parameters. A shared parameter, and its prior, are split among the histograms.
        points: The points of Gauss's rule along each axis of a bin: 1 for the centre, and 0 if the
            integral has a closed form.
        status: A `vqc.Status`. `converged` and `message` explain it.

    >>> import numpy as np, vqc
    >>> fit = vqc.fit(vqc.shapes.Polynomial(0), None, [[90, 110, 95, 105]], np.arange(5))
    >>> print(fit.to_pandas()[["c0", "c0_se", "status"]].round(1))  # √400 / 4
                  c0  c0_se     status
    histogram
    0          100.0    5.0  converged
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
    points: Any
    names: tuple[str, ...] = static()
    _edges: tuple[Any, ...]
    _curves: Curves
    _goodness: Goodness

    @classmethod
    def _advice(cls, status: Status) -> str:
        return _ADVICE.get(status, status.advice)

    @property
    def message(self) -> str:
        """The advice for each status present, with counts for a batch."""
        return "\n".join([super().message, *doubts(self)])

    @property
    def p_value(self) -> Any:
        """The chance of a worse fit if the shape is right, however few the counts."""
        return self._goodness.p_value()

    def expected_counts(self) -> Any:
        """The counts that the fit predicts in each bin. Of a huge batch, take some first."""
        batch, bins = self.status.shape, tuple(x.shape[-1] - 1 for x in self._edges)
        if 0 in batch:
            return np.zeros(batch + bins)
        edges = [x.astype(self.deviance.dtype) for x in self._edges]
        rows = jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[len(batch) :]), (self.parameters, self._spread(edges))
        )
        return over_rows(_expected, self._curves, rows, math.prod(bins)).reshape(batch + bins)

    def plot(self, counts: Any = None, variances: Any = None) -> "Figure":
        """Draw the fitted shapes and the estimates; or, given the counts, the worst fits.

        Args:
            counts: Those that were fitted, which the result does not keep. If each histogram had
                its own mask or range, put NaN in the bins that were left out.
            variances: Theirs, if they were weighted.
        """
        return self._drawn(counts=counts, variances=variances)

    def _summary(self) -> Summary:
        trees = {"estimate": self.parameters, "standard error": self.standard_errors}
        trees |= {"interval low": self.interval_low, "interval high": self.interval_high}
        columns = {title: arrays_by_name(tree) for title, tree in trees.items()}
        rows = entry_rows("parameter", columns, np.ndim(self.status))
        held = arrays_by_name(self.at_bound)
        for row in rows:
            if row["parameter"] not in self.names:
                row["standard error"] = "fixed"
            if held[row["parameter"]].any():
                row["at a bound"] = digest(held[row["parameter"]])
        names = "deviance", "degrees_of_freedom", "p_value", "points"
        return self._ending() | {x: digest(getattr(self, x)) for x in names} | {"parameters": rows}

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


def doubts(fit: ShapeFit) -> list[str]:
    """What may be wrong with fits that converged."""
    good, ends = np.asarray(fit.converged), jax.tree.leaves((fit.interval_low, fit.interval_high))
    found = [
        f"The shape does not use {name}, so fixing it does nothing. The free parameters are "
        f"{', '.join(fit.names)}."
        for name in fit._curves.unused
    ]
    if lost := np.sum(good & np.any(np.isnan(ends), axis=0)) if ends else 0:
        found.append(
            f"In {lost} converged fit(s), an end of an interval was not found, and is NaN."
        )
    if poor := np.sum(good & (np.asarray(fit.p_value) * good.sum() < _DOUBT)):
        found.append(
            f"{poor:,} converged fit(s) have a p_value too small for chance. The shape may not "
            "suit them, or the search may have found a false peak. Look at their `plot`."
        )
    return found
