"""The results of fits to a batch of histograms: their base, and that of `vqc.fit`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np

from vqc._core.compiling.calls import entry_point
from vqc._core.labels import Variables, dims
from vqc._core.notes import Note, Notes
from vqc._core.records import PyTree, arrays_by_name, record, replace, static
from vqc._core.summaries import Summary, digest, entry_rows
from vqc.errors import InputError
from vqc.histograms.goodness import Goodness
from vqc.histograms.inputs import broadcast
from vqc.histograms.integration import Rule, Sampling
from vqc.histograms.precision import computing_in
from vqc.minimisers.many.rows import over_rows
from vqc.minimisers.status import Outcome, Status, status_words
from vqc.shapes.base import shape_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOUBT = 0.01  # the chance that any of a batch of right fits is called poor
_ADVICE = {
    Status.NOT_FINITE: (
        "At the start, the shape or one of its derivatives is NaN or infinite. In float32, very "
        "large or small units can do that."
    ),
    Status.STALLED: (
        "No step lowered the cost, or float32 cannot hold a parameter to within its error. Check "
        "that the shape is smooth in its parameters, or compute in float64."
    ),
    Status.ITERATION_LIMIT: (
        "The search did not settle. Try a better start, check that the shape is smooth in its "
        "parameters, compute in float64, or raise max_iterations."
    ),
}


class BatchOfFits(Outcome):
    """A result with a fit for each histogram, of which `fit[:10]` takes some."""

    _batch_name = "histogram"
    _own_advice: ClassVar[dict[Status, str]] = {}

    def __getitem__(self, index: Any) -> Self:
        """Some of the batch."""
        index, axes = index if isinstance(index, tuple) else (index,), self.status.ndim
        return self._with_arrays(
            [x[*index, *[slice(None)] * (x.ndim - axes)] for x in self._arrays()]
        )

    __iter__ = None

    @classmethod
    def _advice(cls, status: Status) -> str:
        return cls._own_advice.get(status, status.advice)

    def _arrays(self) -> list[Any]:
        """List the arrays that have the batch's axes."""
        return jax.tree.leaves(self)

    def _with_arrays(self, arrays: list[Any]) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), arrays)


@record
class Curves:
    """What is needed to evaluate the fitted shapes again."""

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
class ShapeFit(BatchOfFits):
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
    covariance: Any = dims("parameter", "other_parameter")
    deviance: Any
    degrees_of_freedom: Any
    status: Any
    iterations: Any
    points: Any
    names: tuple[str, ...] = static()
    _edges: tuple[Any, ...]
    _curves: Curves
    _goodness: Goodness

    _figure = "vqc.plots.histograms:shape_fit"
    _own_advice = _ADVICE

    @property
    def p_value(self) -> Any:
        """The chance of a worse fit if the shape is right, however few the counts."""
        return self._goodness.p_value()

    @entry_point
    def expected_counts(self) -> Any:
        """The counts that the fit predicts in each bin. Of a huge batch, take some first."""
        batch, bins = self.status.shape, tuple(x.shape[-1] - 1 for x in self._edges)
        if 0 in batch:
            return np.zeros(batch + bins)
        edges = [x.astype(self.deviance.dtype) for x in self._edges]
        rows = jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[len(batch) :]), (self.parameters, self._spread(edges))
        )
        with computing_in(self.deviance.dtype):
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
        return tuple(broadcast(x, self.status.shape + x.shape[-1:]) for x in edges)

    def _arrays(self) -> list[Any]:
        return jax.tree.leaves(replace(self, _edges=self._spread(self._edges), _curves=None))

    def _with_arrays(self, arrays: list[Any]) -> Self:
        structure = jax.tree.structure(replace(self, _curves=None))
        return replace(jax.tree.unflatten(structure, arrays), _curves=self._curves)

    def _remarks(self) -> list[Note]:
        return super()._remarks() + self._doubts()

    def _doubts(self) -> list[Note]:
        """Note what may be wrong with fits that converged."""
        notes, good = Notes(), np.asarray(self.converged)
        for name in self._curves.unused:
            notes.add(
                "unused_parameter",
                f"The shape does not use {name}, so fixing it does nothing. The free parameters "
                f"are {', '.join(self.names)}.",
                name=name,
            )
        ends = jax.tree.leaves((self.interval_low, self.interval_high))
        if ends and (lost := int(np.sum(good & np.isnan(ends).any(axis=0)))):
            notes.add(
                "open_intervals",
                f"In {lost} converged fit(s), an end of an interval was not found, and is NaN.",
                count=lost,
            )
        if poor := int(np.sum(good & (np.asarray(self.p_value) * good.sum() < _DOUBT))):
            notes.add(
                "poor_fits",
                f"{poor:,} converged fit(s) have a p_value too small for chance. The shape may not "
                "suit them, or the search may have found a false peak. Look at their `plot`.",
                count=poor,
            )
        return notes

    def _columns(self) -> dict[str, Any]:
        """Return a table's columns: each parameter with its errors, then how good the fit is."""
        last = {
            "deviance": self.deviance,
            "degrees_of_freedom": self.degrees_of_freedom,
            "p_value": self.p_value,
            "status": status_words(self.status),
            "at_bound": self._flagged(self.at_bound),
            "undetermined": self._flagged(self.undetermined),
        }
        trees = {"se": self.standard_errors, "low": self.interval_low, "high": self.interval_high}
        errors = {end: arrays_by_name(tree) for end, tree in trees.items() if tree is not None}
        values = arrays_by_name(self.parameters)
        order = [x for x in getattr(shape_of(self._curves.model), "names", ()) if x in values]
        first: dict[str, Any] = {}
        for name in dict.fromkeys([*order, *values]):
            own = {name: values[name]}
            if name in self.names:
                own |= {f"{name}_{end}": arrays[name] for end, arrays in errors.items()}
            if clash := own.keys() & (first.keys() | last.keys()):
                raise InputError(
                    f"The table has a column {min(clash)} already. Rename that parameter."
                )
            first |= own
        return first | last

    def _flagged(self, flags: PyTree) -> np.ndarray:
        """Name, for each histogram, the parameters that are flagged."""
        text = np.full(np.shape(self.status), "", object)
        for name, flagged in arrays_by_name(flags).items():
            text[flagged] = [f"{words} {name}".lstrip() for words in text[flagged]]
        return text

    def _variables(self) -> Variables:
        batch, columns = self._batch(), self._columns()
        names: Variables = {each: ([each], self.names) for each in ("parameter", "other_parameter")}
        if taken := columns.keys() & {*names, "covariance", *batch}:
            raise InputError(f"The dataset has a {min(taken)} already. Rename that parameter.")
        return {name: (batch, x) for name, x in columns.items()} | names | super()._variables()
