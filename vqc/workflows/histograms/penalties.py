"""Which penalty suits each group of departures: the one whose density fits them best."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vqc import shapes
from vqc._core.progress import Progress
from vqc.histograms.binning import centred_within
from vqc.histograms.result import ShapeFit
from vqc.io.metadata import Metadata
from vqc.io.table import Reading
from vqc.minimisers.status import Status, status_words
from vqc.workflows.histograms.job import FitJob
from vqc.workflows.histograms.shapes import ShapeFits, fit_shape
from vqc.workflows.histograms.sources import Binning
from vqc.workflows.tables import TableLike

_CANDIDATES = {
    "gaussian+flat": shapes.Gaussian() + shapes.Polynomial(0),
    "huber": shapes.Huber(),
    "student": shapes.StudentT(),
}
_CLEAR = 6.0  # a lead in Akaike's criterion
_MOST_PRINTED = 30


def compare_penalties(
    tables: TableLike | Sequence[TableLike],
    value: str | None = None,
    by: str | Sequence[str] = (),
    *,
    weight: str | None = None,
    bin_width: float | None = None,
    range: tuple[float, float] | None = None,
    counts: bool = False,
    wide: bool = False,
    edges: Any = None,
    fractional_counts: bool = False,
    progress: Progress | None = None,
    **reading: Unpack[Reading],
) -> ShapeFits:
    """Find which penalty suits each group's departures. This is `vqc fit --compare`.

    It fits a Gaussian on a flat floor, Huber's density and Student's t, and chooses by Akaike's
    criterion. The table gives the `best`, and the `penalty`, `mean` and `sd` that it implies. Each
    `aic_` column is that shape's criterion minus the best's. The arguments are those of
    `fit_shapes`.

    >>> import numpy as np, pandas as pd, vqc
    >>> table = pd.DataFrame({"omb": np.random.default_rng(0).standard_t(3, 50_000)})
    >>> print(vqc.workflows.compare_penalties(table).table["best"].tolist())
    ['student']
    """
    binning = Binning(value, by, bin_width, range, counts, wide, edges, weight, True)
    job = FitJob(tables, binning, fractional_counts, progress, reading)
    histograms = job.histograms
    fits = {name: fit_shape(job, shape, range=range) for name, shape in _CANDIDATES.items()}
    scores = np.stack([_akaike(each) for each in fits.values()], axis=1)
    # A t of endless degrees of freedom is the Gaussian, which is then the better name for it.
    endless = fits["student"].at_bound["dof"] & (fits["student"].parameters["dof"] > 1)
    scores[endless, 2] = np.maximum(scores[endless, 2], np.nan_to_num(scores[endless, 0], posinf=0))
    best, least = scores.argmin(1), scores.min(1)
    known = least < np.inf

    def of_best(pick: Any) -> np.ndarray:
        return np.choose(best, [pick(each) for each in fits.values()])

    axis = histograms.edges[0]
    present = ~np.isnan(histograms.counts) & centred_within(axis, range)
    spans = np.sum(np.broadcast_to(np.diff(axis), present.shape), 1, where=present)
    names = np.array(list(fits), object)[best]
    numbers = {
        "mean": of_best(lambda each: each.parameters["mean"]),
        "sd": of_best(lambda each: each.parameters.get("sd", each.parameters.get("scale"))),
        "p_value": of_best(lambda each: each.p_value),
    }
    lead = np.where(np.isfinite(scores), scores - np.where(known, least, 0)[:, None], np.nan)
    results = {
        "best": np.where(known, names, ""),
        "penalty": [
            _penalty(x, fits[x], k, spans[k]) if known[k] else "" for k, x in enumerate(names)
        ],
        **{name: np.where(known, x, np.nan) for name, x in numbers.items()},
        **{f"aic_{name.replace('+', '_')}": lead[:, k] for k, name in enumerate(fits)},
        "status": status_words(of_best(lambda each: each.status)),
    }
    table = job.table(results, {"compare": True}, ["mean", "sd"])
    return ShapeFits(table, *histograms[1:4], fits, _summary(job, table, lead))


def _akaike(fit: ShapeFit) -> np.ndarray:
    """Return Akaike's criterion. Parameters that are at a bound or undetermined do not count."""
    idle = [fit.at_bound[name] | fit.undetermined[name] for name in fit.names]
    # Huber's nears Laplace's along a level valley, and is no worse for stopping anywhere on it.
    level = (Status.UNDETERMINED, Status.NOT_A_MINIMUM, Status.STALLED)
    ended = fit.converged | np.isin(fit.status, level)
    return np.where(ended, fit.deviance + 2 * (len(idle) - np.sum(idle, axis=0)), np.inf)


def _penalty(name: str, fit: ShapeFit, row: int, span: float) -> str:
    p = {key: values[row] for key, values in fit.parameters.items()}
    if name == "huber":
        return f"vqc.Huber(left={p['left']:.3g}, right={p['right']:.3g})"
    if name == "student":
        return f"vqc.StudentT(dof={p['dof']:.3g})"
    if fit.at_bound["c0"][row]:
        return "vqc.Gaussian()"
    probability = min(p["c0"] * span / (p["area"] + p["c0"] * span), 0.999)
    return f"vqc.GrossError(probability={probability:.3g}, density={1 / span:.3g})"


def _summary(job: FitJob, table: pd.DataFrame, lead: np.ndarray) -> dict[str, Any]:
    good, note = table[table["best"] != ""], job.notes.add
    job.tally(table, ShapeFit)
    if close := int(((lead < _CLEAR).sum(1) > 1).sum()):
        sentence = f"In {close:,} group(s) another shape fits about as well: see the aic columns."
        note("close_choices", sentence)
    if poor := int((good["p_value"] < 1e-3).sum()):
        sentence = f"In {poor:,} group(s) even the best has a p_value under 0.001."
        note("poor_fits", f"{sentence} Look at the `plot`.")
    if failed := int((np.isnan(lead).any(1) & (table["best"] != "")).sum()):
        sentence = f"In {failed:,} group(s) a shape could not be fitted, so its aic is blank."
        note("failed_shapes", sentence)
    note("penalty_use", "Each penalty is for departures from that mean, with that sd.")
    shown = [*Metadata(table).settings.get("by", []), "mean", "sd", "penalty"]
    best = {str(name): int(count) for name, count in good["best"].value_counts().items()}
    penalties = good[shown][:_MOST_PRINTED].to_dict("records")
    return job.summary({"groups": len(table), "best": best, "penalties": penalties})
