"""Any shape, fitted to the histogram of each group."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from vqc._core.notes import Note, Notes
from vqc._core.progress import Progress
from vqc._core.records import arrays_by_name, record
from vqc.errors import InputError
from vqc.histograms.binning import centred_outside
from vqc.histograms.fitting import fit
from vqc.histograms.result import ShapeFit
from vqc.io.columns import as_list
from vqc.io.table import Reading
from vqc.minimisers.status import Status
from vqc.shapes.base import Shape, value_of
from vqc.workflows.histograms.job import FitJob
from vqc.workflows.histograms.naming import named
from vqc.workflows.histograms.sources import Binning
from vqc.workflows.results import JobResult
from vqc.workflows.tables import TableLike

_LENGTHS = ("mean", "sd", "scale", "half_width", "origin")  # of ready shapes, in the values' unit


@record
class ShapeFits(JobResult):
    """The result of `fit_shapes` or `compare_penalties`. The arrays follow the table's rows.

    Attributes:
        table: A row for each histogram, with its parameters, their errors and its `status`.
        counts: The histograms, with NaN where one has no bin.
        variances: The counts' variances, if they are weighted.
        edges: The edges along each axis.
        fits: The `vqc.ShapeFit` of each shape, by name.
        summary: Counts, typical parameters, and `notes` on fits that failed or are poor.
    """

    table: pd.DataFrame
    counts: np.ndarray
    variances: np.ndarray | None
    edges: tuple[np.ndarray, ...]
    fits: dict[str, ShapeFit]
    summary: dict[str, Any]

    _figure = "vqc.plots.histograms:shape_fits"


def fit_shapes(
    tables: TableLike | Sequence[TableLike],
    shape: Any,
    value: str | None = None,
    by: str | Sequence[str] = (),
    *,
    start: Mapping[str, Any] | None = None,
    shared: str | Sequence[str] = (),
    criterion: str = "poisson",
    integrate: bool | int | str = True,
    fractional_counts: bool = False,
    intervals: float | None = None,
    weight: str | None = None,
    bin_width: float | None = None,
    range: tuple[float, float] | None = None,
    counts: bool = False,
    wide: bool = False,
    edges: Any = None,
    skip_missing: bool = False,
    exclude: Sequence[tuple[float, float]] = (),
    progress: Progress | None = None,
    **reading: Unpack[Reading],
) -> ShapeFits:
    """Fit any shape to each histogram of some files or tables. This is `vqc fit --shape`.

    The arguments not listed here are those of `vqc.fit` and `fit_groups`.

    Args:
        tables: Tables of values or of counts; or .npy or netCDF arrays, with the bins last.
        shape: A model as for `vqc.fit`, or its name: "gaussian+exponential", or "file.py:function".
            Such a file may define `start`, as a dict or as a function of the counts and the edges.
        weight: The column of each value's weight.
        exclude: Stretches (low, high) to leave out of the fit, such as another peak's.
        skip_missing: Leave out bins whose counts are missing. Otherwise such a fit fails.
        counts: The rows are bins, with a `count`; a `centre`, a `left` edge, or `left` and `right`;
            and if weighted a `variance` or an `error`.

    >>> import numpy as np, pandas as pd, vqc
    >>> run = np.repeat([1, 2], 1000)
    >>> events = pd.DataFrame({"run": run, "mass": np.random.default_rng(0).normal(90 + run, 2)})
    >>> fits = vqc.workflows.fit_shapes(events, "gaussian", "mass", by="run")
    >>> print(fits.table[["run", "mean", "sd"]].round())
       run  mean   sd
    0    1  91.0  2.0
    1    2  92.0  2.0
    """
    found = named(shape)
    binning = Binning(value, by, bin_width, range, counts, wide, edges, weight, True, found.axes)
    job = FitJob(tables, binning, fractional_counts, progress, reading)
    histograms = job.histograms
    kept = _kept_bins(histograms.edges, exclude) if len(exclude) else None
    own_edges = histograms.edges[0] if found.axes == 1 else histograms.edges
    first = found.start(histograms.counts, own_edges) | dict(start or {})
    if not first and not isinstance(found.model, Shape):
        raise InputError(
            "This shape makes no first guess, so each parameter needs a starting value. Give "
            "`start`, or define a dict called start in the shape's file."
        )
    options: dict[str, Any] = {"criterion": criterion, "integrate": integrate}
    options |= {"intervals": intervals, "shared": as_list(shared), "range": range}
    result = fit_shape(job, found.model, first, kept, skip_missing, **options)
    label = shape if isinstance(shape, str) else getattr(shape, "__name__", repr(shape))
    settings = options | {"skip_missing": skip_missing or None, "exclude": list(exclude)}
    settings |= {"shape": label, "start": {k: repr(v)[:200] for k, v in first.items()}}
    columns, is_line = result._columns(), isinstance(found.model, Shape) and found.axes == 1
    table = job.table(columns, settings, [x for x in columns if is_line and x.startswith(_LENGTHS)])
    summary = {"shape": label, "histograms": len(table), "statuses": job.tally(table, ShapeFit)}
    summary["parameters"] = _typical(table[result.converged], result.names, len(table) == 1)
    job.notes += _notes(result)
    return ShapeFits(table, *histograms[1:4], {label: result}, job.summary(summary))


def _kept_bins(edges: tuple[np.ndarray, ...], exclude: Sequence[tuple[float, float]]) -> np.ndarray:
    if len(edges) > 1:
        raise InputError("`exclude` is for histograms of one axis.")
    try:
        stretches = [(float(low), float(high)) for low, high in exclude]
    except (TypeError, ValueError):
        stretches = []
    if not stretches or not all(low < high for low, high in stretches):
        raise InputError(f"`exclude` takes stretches that each rise, not {exclude!r:.60}.")
    return centred_outside(edges[0], stretches)


def fit_shape(
    job: FitJob,
    model: Any,
    start: Any = None,
    kept: np.ndarray | None = None,
    skip_missing: bool = False,
    **options: Any,
) -> ShapeFit:
    """Fit a model to the job's histograms, in the bins that are `kept`."""
    counts, variances, edges = job.histograms[1:4]
    if options.get("range") and len(edges) > 1:
        raise InputError("`range` is for histograms of one axis.")
    if variances is None and options.get("criterion") == "least-squares":
        raise InputError("Least squares needs a `variance` for each count, which the file lacks.")

    def fit_some(rows: slice, **more: Any) -> ShapeFit:
        axes = tuple(x if x.ndim == 1 else x[rows] for x in edges)
        mask = kept if kept is None or kept.ndim == 1 else kept[rows]
        if job.histograms.ragged or skip_missing:
            mask = ~np.isnan(counts[rows]) & (True if mask is None else mask)
        own = None if variances is None else variances[rows]
        return fit(model, start, counts[rows], axes, variances=own, mask=mask, **options, **more)

    # Shared parameters need every histogram, and a start may have a value for each.
    varies = any(np.ndim(value_of(x)) for x in jax.tree.leaves(start))
    return job.run(fit_some, independent=not (options.get("shared") or varies))


def _typical(good: pd.DataFrame, names: Sequence[str], single: bool) -> list[dict[str, Any]]:
    """Return the median of each free parameter, and of its error, over the converged fits."""
    value, se = ("value", "se") if single else ("median", "median_se")
    return [
        {"name": name, value: float(good[name].median()), se: float(good[f"{name}_se"].median())}
        for name in good
        if name in names and len(good)
    ]


def _notes(result: ShapeFit) -> list[Note]:
    notes = Notes()
    for name, flags in arrays_by_name(result.at_bound).items():
        if count := int(flags[result.converged].sum()):
            sentence = f"{name} ended on a bound in {count:,} fit(s), so its error is one-sided."
            notes.add("at_bound", sentence, name=name, count=count)
    if lost := [name for name, flags in arrays_by_name(result.undetermined).items() if flags.any()]:
        sentence = f"Not determined in some fits, or not used by the shape: {', '.join(lost)}."
        notes.add("undetermined_parameters", sentence, names=lost)
    if (result.status == Status.BAD_COUNTS).any():
        sentence = "To leave out the bins whose counts are missing, use `skip_missing`."
        notes.add("missing_counts", sentence)
    return notes + result._doubts()
