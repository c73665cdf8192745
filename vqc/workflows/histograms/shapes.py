"""Any shape, fitted to the histogram of each group."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from vqc._core.parallel.processes import shared_out, shares
from vqc._core.progress import Progress, reporter
from vqc._core.records import arrays_by_name, record, replace
from vqc.errors import InputError
from vqc.histograms.binning import centred_outside
from vqc.histograms.fitting import fit
from vqc.histograms.result import ShapeFit, doubts
from vqc.io.columns import as_list
from vqc.io.table import Reading
from vqc.shapes.base import Shape, value_of
from vqc.workflows.arithmetic import BITS, computing
from vqc.workflows.histograms.naming import named
from vqc.workflows.histograms.sources import Binning, Histograms, histograms_of
from vqc.workflows.histograms.table import shape_columns, tabulated, tally
from vqc.workflows.results import JobResult
from vqc.workflows.tables import TableLike, several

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
    sources, found, notes = several(tables), named(shape), []  # type: ignore[var-annotated]
    report = reporter(progress)
    binning = Binning(value, by, bin_width, range, counts, wide, edges, weight, True, found.axes)
    histograms = histograms_of(sources, binning, notes, report, reading)
    histograms = histograms._replace(padded=histograms.padded or skip_missing)
    kept = _kept_bins(histograms.edges, exclude) if len(exclude) else None
    own_edges = histograms.edges[0] if found.axes == 1 else histograms.edges
    first = found.start(histograms.counts, own_edges) | dict(start or {})
    if not first and not isinstance(found.model, Shape):
        raise InputError(
            "This shape makes no first guess, so each parameter needs a starting value. Give "
            "`start`, or define a dict called start in the shape's file."
        )
    options: dict[str, Any] = {
        "criterion": criterion,
        "integrate": integrate,
        "intervals": intervals,
        "fractional_counts": fractional_counts,
    }
    options |= {"shared": as_list(shared), "range": range}
    with computing(histograms.counts.size) as device:
        result = fitted(found.model, first, histograms, report, kept, **options)
    label = shape if isinstance(shape, str) else getattr(shape, "__name__", repr(shape))
    settings = options | {"skip_missing": skip_missing or None, "exclude": list(exclude)}
    settings |= {"shape": label, "start": {k: repr(v)[:200] for k, v in first.items()}}
    table = tabulated(
        histograms, shape_columns(result), settings | binning.recorded() | dict(reading), sources
    )
    if isinstance(found.model, Shape) and histograms.unit and found.axes == 1:
        lengths = [x for x in table if x.startswith(_LENGTHS) and x not in histograms.keys]
        table.attrs["units"] = dict.fromkeys(lengths, histograms.unit)
    summary = {"shape": label, "histograms": len(table), "device": device}
    summary |= _summary(table, result, notes)
    return ShapeFits(table, *histograms[1:4], {label: result}, summary)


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


def fitted(
    model: Any,
    start: Any,
    histograms: Histograms,
    report: Progress,
    kept: np.ndarray | None = None,
    **options: Any,
) -> ShapeFit:
    counts, variances, edges = histograms[1:4]
    if options.get("range") and len(edges) > 1:
        raise InputError("`range` is for histograms of one axis.")
    if variances is None and options.get("criterion") == "least-squares":
        raise InputError("Least squares needs a `variance` for each count, which the file lacks.")
    options["dtype"] = f"float{BITS.get()}"
    done = []

    def tick(count: int) -> None:
        done.append(count)
        report("Fitting", (sum(done) - 1) % len(counts) + 1, len(counts))

    def some(rows: slice) -> ShapeFit:
        axes = tuple(x if x.ndim == 1 else x[rows] for x in edges)
        own: Any = {"variances": None if variances is None else variances[rows], "progress": tick}
        mask = kept if kept is None or kept.ndim == 1 else kept[rows]
        if histograms.padded:
            mask = ~np.isnan(counts[rows]) & (True if mask is None else mask)
        return fit(model, start, counts[rows], axes, mask=mask, **own, **options)

    # Shared parameters need every histogram, and a start may have a value for each.
    apart = not options.get("shared") and not any(
        np.ndim(value_of(x)) for x in jax.tree.leaves(start)
    )
    if jax.process_count() == 1 or not apart:
        return some(slice(None))

    # Only the arrays are sent, for the parameters may be in a user's own kind of pytree.
    def arrays(fit: ShapeFit) -> Any:
        return jax.tree.flatten(replace(fit[:], _curves=None))

    blank = some(slice(0))
    parts = shared_out(lambda rows: arrays(some(rows))[0], shares(len(counts)))
    whole = arrays(blank)[1].unflatten(map(np.concatenate, zip(*parts, strict=True)))
    return replace(whole, _curves=blank._curves)


def _summary(table: pd.DataFrame, result: ShapeFit, notes: list[str]) -> dict[str, Any]:
    statuses = tally(table, ShapeFit, notes)
    good = table[result.converged]
    for name, flags in arrays_by_name(result.at_bound).items():
        if count := int(flags[result.converged].sum()):
            notes.append(f"{name} ended on a bound in {count:,} fit(s), so its error is one-sided.")
    if lost := [name for name, flags in arrays_by_name(result.undetermined).items() if flags.any()]:
        notes.append(f"Not determined in some fits, or not used by the shape: {', '.join(lost)}.")
    if "bad_counts" in statuses:
        notes.append("To leave out the bins whose counts are missing, use `skip_missing`.")
    notes += doubts(result)
    value, se = ("value", "se") if len(table) == 1 else ("median", "median_se")
    typical = [
        {
            "name": name,
            value: float(good[name].median()),
            se: float(good[f"{name}_se"].median()),
        }
        for name in table
        if name in result.names and len(good)
    ]
    return {"statuses": statuses, "parameters": typical, "notes": list(dict.fromkeys(notes))}
