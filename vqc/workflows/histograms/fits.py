"""The robust mean and spread of each group of values."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vqc._core.progress import Progress
from vqc._core.records import record
from vqc.errors import InputError
from vqc.histograms.barwell.fit import HistogramFit, fit_histograms
from vqc.histograms.barwell.settings import FitSettings
from vqc.histograms.binning import centred_within
from vqc.io.table import Reading
from vqc.minimisers.status import status_words
from vqc.workflows.histograms.counting import moments_of
from vqc.workflows.histograms.job import FitJob, with_more_bins
from vqc.workflows.histograms.sources import Binning, Histograms
from vqc.workflows.results import JobResult
from vqc.workflows.tables import TableLike

_IN_THE_VALUES_UNIT = ("mean", "sd", "range")  # words in a column's name
_POOR = 5
_COARSE = 0.75


@record
class GroupFits(JobResult):
    """The result of `fit_groups`.

    Attributes:
        table: A row for each group, with its `mean`, `sd`, `rho` and `status`.
        counts: The histograms, of shape (groups, bins).
        edges: Their edges, of shape (groups, bins + 1).
        fit: The `vqc.HistogramFit` of the batch.
        summary: Counts, and `notes` on fits that failed or are poor.
    """

    table: pd.DataFrame
    counts: np.ndarray
    edges: np.ndarray
    fit: HistogramFit
    summary: dict[str, Any]

    _figure = "vqc.plots.histograms:histogram_fits"


def fit_groups(
    tables: TableLike | Sequence[TableLike],
    value: str | None = None,
    by: str | Sequence[str] = (),
    *,
    bin_width: float | None = None,
    range: tuple[float, float] | None = None,
    counts: bool = False,
    wide: bool = False,
    edges: Any = None,
    fractional_counts: bool = False,
    adapt_range: bool = True,
    settings: FitSettings | None = None,
    progress: Progress | None = None,
    **reading: Unpack[Reading],
) -> GroupFits:
    """Find the mean and sd of the good data in each group of values. This is `vqc fit`.

    It bins each group, and fits a Gaussian on a floor of gross errors with `vqc.fit_histograms`.

    Args:
        tables: Files or DataFrames, held in memory one at a time; or .npy or netCDF arrays of
            counts.
        value: The column to fit: `omb` by default. With `counts`, that of the bins' centres.
        by: The columns whose values make the groups.
        bin_width: The width of the bins. By default each group's suits its spread and its rounding.
        range: (low, high): fit nothing outside it.
        counts: The rows are bins, with a `count` and a `centre` or a `left` edge.
        wide: Each row is a histogram, with a column for each bin.
        edges: The bins' edges for a wide table or an array: all, or the first and last, or a file.
        fractional_counts: Take counts that are not whole as they are, as for expected counts.
        adapt_range: Narrow each range to the mean ± 4 sds.
        settings: A `vqc.histograms.FitSettings`.
        progress: Called with the stage, the work done and the work in all.
        reading: Options of `vqc.io.read_table`.

    >>> import numpy as np, pandas as pd, vqc
    >>> rng = np.random.default_rng(0)
    >>> omb = np.concatenate([rng.normal(0.5, 1, 9000), rng.uniform(-20, 20, 1000)])
    >>> fits = vqc.workflows.fit_groups(pd.DataFrame({"omb": omb}))
    >>> print(fits.table[["mean", "sd", "plain_sd"]].round(1))
       mean   sd  plain_sd
    0   0.5  1.0       3.7
    """
    settings = settings or FitSettings()
    binning = Binning(value, by, bin_width, range, counts, wide, edges)
    job = FitJob(tables, binning, fractional_counts, progress, reading)
    found = job.histograms if job.histograms.moments else _in_even_rows(job.histograms, range)
    longer = with_more_bins(found)

    def fit_some(rows: slice, **options: Any) -> HistogramFit:
        given = longer.counts[rows], longer.edges[0][rows]
        return fit_histograms(*given, adapt_range, settings=settings, **options)

    fit, (n, plain_mean, plain_sd) = job.run(fit_some), found.moments
    columns = {
        "n": n.astype(np.int64) if (n % 1 == 0).all() else n,
        **{name: getattr(fit, name) for name in ("mean", "sd", "rho", "mean_se", "sd_se")},
        "range_min": fit.range_min,
        "range_max": fit.range_max,
        "plain_mean": plain_mean,
        "plain_sd": plain_sd,
        "reduced_chi_square": fit.reduced_chi_square,
        "status": status_words(fit.status),
    }
    lengths = [name for name in columns if set(name.split("_")) & set(_IN_THE_VALUES_UNIT)]
    table = job.table(columns, {"adapt_range": adapt_range} | asdict(settings), lengths)
    summary = {
        "values": n.sum().round().astype(int).item(),
        "units": found.unit,
        "groups": len(table),
        "statuses": job.tally(table, HistogramFit),
    }
    (edges,) = found.edges
    if coarse := int((fit.converged & (fit.sd < _COARSE * (edges[:, 1] - edges[:, 0]))).sum()):
        job.notes.add(
            "coarse_bins",
            f"{coarse:,} converged fit(s) have an sd under {_COARSE} bins, so it depends on the "
            "tails and may be far out. Use finer bins, if the data have them.",
        )
    if poor := int((fit.converged & (fit.reduced_chi_square > _POOR)).sum()):
        job.notes.add(
            "poor_fits",
            f"{poor:,} converged fit(s) have a reduced_chi_square above {_POOR}, so a Gaussian "
            "and a floor describe them only roughly. Look at their plot, or try `compare`.",
        )
    return GroupFits(table, found.counts, edges, fit, job.summary(summary))


def _in_even_rows(found: Histograms, limits: tuple[float, float] | None) -> Histograms:
    """Give an array of counts a row of edges for each, its plain moments, and NaN out of range."""
    counts, edges = np.asarray(found.counts, float), np.atleast_2d(found.edges[0])
    gaps = np.diff(edges)
    if found.variances is not None or not np.allclose(gaps, gaps[:, :1], rtol=1e-3, atol=0):
        raise InputError(
            "The default fit, Barwell's, needs even bins and no weights. Fit a shape, with "
            "`shape='gaussian+flat'` instead."
        )
    edges = np.broadcast_to(edges, (len(counts), edges.shape[1]))
    within = np.where(centred_within(edges, limits), counts, np.nan) if limits else counts
    return found._replace(counts=within, edges=(edges,), moments=moments_of(counts, edges))
