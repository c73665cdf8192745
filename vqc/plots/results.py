"""Which figure each result's `plot` draws, and how it reaches the screen."""

import functools
from collections.abc import Callable
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from vqc import (
    Analysis,
    Cycles,
    Desroziers,
    FieldAnalysis,
    Result,
    Retrievals,
    plots,
    workflows,
)
from vqc.plots import analyses, estimates
from vqc.tuning.hollingsworth import HollingsworthLonnberg
from vqc.tuning.result import Estimates
from vqc.workflows.labelled import require_known

_FIGURES: dict[type, Callable[..., Figure]] = {
    Result: analyses.minimum,
    Analysis: analyses.analysis,
    Cycles: analyses.cycles,
    FieldAnalysis: analyses.field,
    Retrievals: analyses.retrievals,
    Estimates: estimates.tuning,
    Desroziers: estimates.diagnosis,
    HollingsworthLonnberg: plots.hollingsworth_lonnberg,
    workflows.Demo: lambda demo: plots.station_analysis(demo.analysis),
    workflows.ErrorDiagnosis: plots.error_diagnosis,
    workflows.GroupFits: plots.histogram_fits,
    workflows.Reconditioning: plots.reconditioning,
    workflows.ShapeFits: plots.shape_fits,
    workflows.StationAnalysis: plots.station_analysis,
    workflows.StationTuning: plots.station_tuning,
    workflows.TwinRun: plots.twin_run,
    workflows.WindAnalysis: plots.wind_analysis,
}


def shown_figure(result: Any, **data: Any) -> Figure:
    """The result's figure, handed to pyplot so that `plt.show` and notebooks know of it."""
    require_known(result)
    draw = next(_FIGURES[kind] for kind in type(result).__mro__ if kind in _FIGURES)
    figure: Any = draw(result, **data)
    adopt: Any = lambda *_, **__: figure  # noqa: E731
    pyplot.figure(FigureClass=adopt)
    if "inline" in pyplot.get_backend():
        figure._ipython_display_ = functools.partial(_display_once, figure)
    return figure


def _display_once(figure: Any) -> None:
    """A notebook would show it twice: as the cell's value, and as a figure left open."""
    from IPython.display import display

    del figure._ipython_display_
    pyplot.close(figure)
    display(figure)
