"""The bridge from a result up to its figure and its labelled tables.

It is the one exception to the layers. Its imports happen when a method is called, so the core
itself loads neither matplotlib, pandas nor xarray.
"""

from typing import TYPE_CHECKING, Any

from vqc._core.results import BaseResult

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Bridged(BaseResult):
    """A result that can be drawn, and converted to pandas or xarray."""

    def plot(self) -> "Figure":
        """Draw the result. A notebook shows the figure; a script calls `savefig` or `plt.show`."""
        return self._drawn()

    def to_pandas(self) -> "pd.DataFrame":
        """The result as a table, with a row for each estimate, observation or fit."""
        from vqc.workflows.labelled import as_table

        return as_table(self)

    def to_xarray(self) -> "xr.Dataset":
        """The result's arrays, with named dimensions."""
        from vqc.workflows.labelled import as_dataset

        return as_dataset(self)

    def _drawn(self, **data: Any) -> "Figure":
        from vqc.plots.results import shown_figure

        return shown_figure(self, **data)
