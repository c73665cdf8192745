"""What the histogram workflows share: reading the histograms, running the fits, and the table."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc._core.padding import bucket
from vqc._core.parallel.processes import shared_out, shares
from vqc._core.progress import Progress, reporter
from vqc.histograms.result import BatchOfFits
from vqc.io.table import Reading
from vqc.minimisers.status import Status
from vqc.workflows.arithmetic import computing
from vqc.workflows.histograms.sources import Binning, Histograms, read_histograms
from vqc.workflows.results import provenance, stamped
from vqc.workflows.tables import TableLike, file_name, several

F = TypeVar("F", bound=BatchOfFits)


class FitJob:
    """One call of a workflow: its histograms, and the notes that it gathers."""

    def __init__(
        self,
        tables: TableLike | Sequence[TableLike],
        binning: Binning,
        fractional_counts: bool,
        progress: Progress | None,
        reading: Reading,
    ) -> None:
        self.sources, self.notes, self.progress = several(tables), Notes(), reporter(progress)
        self.histograms = read_histograms(self.sources, binning, self.notes, self.progress, reading)
        if binning.any_shape and self.histograms.moments and not binning.counts:
            self.histograms = with_more_bins(self.histograms)
        self._options: dict[str, Any] = {
            "fractional_counts": fractional_counts,
            "progress": self.progress,
        }
        self._settings = {"fractional_counts": fractional_counts, **binning.recorded(), **reading}
        self._device: str | None = None

    def run(self, fit: Callable[..., F], independent: bool = True) -> F:
        """Fit all the histograms, with a share for each process if the fits are `independent`.

        Args:
            fit: Takes a slice of the histograms, and the options that every kind of fit has.
        """
        counts = self.histograms.counts
        with computing(counts.size) as self._device:
            if jax.process_count() == 1 or not independent:
                return fit(slice(None), **self._options)
            # Only the arrays are sent, for the parameters may be in a user's own kind of pytree.
            blank = fit(slice(0), **self._options | {"progress": None})
            parts = shared_out(lambda x: fit(x, **self._options)._arrays(), shares(len(counts)))
            return blank._with_arrays(list(map(np.concatenate, zip(*parts, strict=True))))

    def table(
        self, columns: dict[str, Any], settings: dict[str, Any], lengths: Iterable[str]
    ) -> pd.DataFrame:
        """Join the keys to these columns, of which the `lengths` are in the values' unit."""
        found = self.histograms
        keys = found.keys.rename(columns={name: f"{name}_key" for name in columns})
        table = pd.concat([keys, pd.DataFrame(columns)], axis=1)
        files = list(filter(None, map(file_name, self.sources)))
        used = {"files": files, "value": found.value, "by": list(keys)} | settings | self._settings
        return stamped(table, provenance(used, *self.sources), dict.fromkeys(lengths, found.unit))

    def tally(self, table: pd.DataFrame, kind: type[BatchOfFits]) -> dict[str, int]:
        """Count the fits that have each status, and note the advice on each kind of failure."""
        counts = {str(name): int(count) for name, count in table["status"].value_counts().items()}
        for name, count in counts.items():
            if name != "converged":
                advice = kind._advice(Status[name.upper()])
                self.notes.add(name, f"{count:,} {name}: {advice}", count=count)
        return counts

    def summary(self, facts: dict[str, Any]) -> dict[str, Any]:
        return facts | {"device": self._device, "notes": list(dict.fromkeys(self.notes))}


def with_more_bins(found: Histograms) -> Histograms:
    """Add absent bins to rows of even ones, so that similar files share a compiled program."""
    bins, (edges,) = found.counts.shape[1], found.edges
    more = np.arange(1, bucket(bins) - bins + 1)
    beyond = edges[:, -1:] + np.diff(edges[:, [0, -1]]) / bins * more
    counts, variances = jax.tree.map(
        lambda x: np.pad(x, ((0, 0), (0, len(more))), constant_values=np.nan),
        (found.counts, found.variances),
    )
    return found._replace(counts=counts, variances=variances, edges=(np.hstack([edges, beyond]),))
