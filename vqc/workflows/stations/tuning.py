"""A network's error statistics, by likelihood."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc._core.records import record
from vqc.errors import InputError
from vqc.io.table import Reading
from vqc.kernels.stationary import BY_NAME
from vqc.tuning.fit import Tuning
from vqc.tuning.hollingsworth import HollingsworthLonnberg, hollingsworth_lonnberg
from vqc.workflows.arithmetic import NEIGHBOURS, computing, precision
from vqc.workflows.fields import FieldLike
from vqc.workflows.results import JobResult, provenance
from vqc.workflows.stations.covariance import StationCovariance, group_labels
from vqc.workflows.stations.learning.statistics import learn, readable, readable_warnings
from vqc.workflows.stations.learning.structure import EXTRAS
from vqc.workflows.stations.learning.trend import trend_columns
from vqc.workflows.stations.mean.covariates import Named
from vqc.workflows.stations.mean.departures import Departures, read_departures
from vqc.workflows.stations.products.findings import note_space
from vqc.workflows.stations.reports.network import read_network
from vqc.workflows.stations.settings import Given, MeanOptions, grouped
from vqc.workflows.tables import TableLike, file_name


@record
class StationTuning(JobResult):
    """The result of `tune_stations`.

    Attributes:
        covariance: The `StationCovariance`, to give to `analyse_stations` or to `write`.
        tuning: The `vqc.Tuning` of the likelihood, with correlations and intervals.
        binned: The accepted departures' covariances by distance, if there are pairs enough.
        summary: The estimates, their standard errors, and `notes`.
    """

    covariance: StationCovariance
    tuning: Tuning
    binned: HollingsworthLonnberg | None
    summary: dict[str, Any]

    _figure = "vqc.plots.tuning:station_tuning"

    def to_pandas(self) -> pd.DataFrame:
        """A row for each parameter, with its estimate, standard error and 95% interval."""
        return self._table()

    def _table(self) -> pd.DataFrame:
        table = self.tuning.to_pandas().rename(readable).reset_index()
        return table.drop(columns="log_likelihood")


def tune_stations(
    observations: TableLike,
    value: str,
    *,
    kernel: str | None = None,
    by: str | None = None,
    cases: str | None = None,
    length_scale: float | None = None,
    background_sd: float | None = None,
    obs_sd: float | None = None,
    gross_probability: float | None = None,
    gross_range: float | None = None,
    background: float | FieldLike | None = None,
    background_variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    units: str | None = None,
    elevation: bool = True,
    terrain: FieldLike | None = None,
    vertical_gradient: float | None = None,
    vertical_scale: float | None = None,
    pool: str | Sequence[str] = (),
    crs: Any = None,
    covariates: Named = (),
    classes: Named = (),
    transform: str | None = None,
    time_scale: float | None = None,
    **reading: Unpack[Reading],
) -> StationTuning:
    """Learn the error statistics of a station network, by likelihood. This is `vqc tune`.

    It allows for gross errors, and estimates how common they are. Any statistic that is given is
    held fixed. The arguments not listed here are those of `analyse_stations`.

    Args:
        by: A column, such as the provider, for each of whose values the reports have their own sd.
        cases: A column, such as the time, whose values mark independent fields.

    >>> import numpy as np, pandas as pd, vqc
    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.uniform(0, 10, (2, 90))
    >>> stations = pd.DataFrame({"x": x, "y": y, "t": rng.normal(np.sin(x / 3) + y / 5, 0.2)})
    >>> print(f"{vqc.workflows.tune_stations(stations, 't').covariance.obs_sd:.1f}")
    0.2
    """
    given, around = grouped(Given, locals()), grouped(MeanOptions, locals())
    notes = Notes()
    apart = list(filter(None, [cases, by]))
    network = read_network(observations, value, around, None, notes, **reading)
    timeline = None if cases else network.find_timeline([*apart, *around.pooled], bool(time_scale))
    if timeline is not None and (timeline.revisited or time_scale):
        network.take_time_as_an_axis(timeline)
    data = read_departures(network, around, vertical_gradient, notes, apart, cases)
    bits = network.bits_needed(notes)
    with precision(bits), computing(NEIGHBOURS * len(network.values)) as device:
        covariance, data, tuning, gains = learn(data, given, notes, by, cases)
    if tuning is None:
        raise InputError("Every statistic is given, so there is nothing to tune.")
    assert tuning.p_gross is not None
    errors = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tuning.standard_errors)])
    free = compress(map(readable, tuning.names), tuning._free.tolist())
    by_name = zip(free, errors[errors != 0].tolist(), strict=True)
    note_space(data, gains or {}, notes)
    fit = {
        "reports": len(network.values),
        "method": tuning.method,
        "converged": bool(tuning.converged),
        "log_likelihood": tuning.log_likelihood,
        "aic": tuning.aic,
        "chi_square": tuning.chi_square,
        "degrees_of_freedom": tuning.degrees_of_freedom,
        "standard_errors": {name: se for name, se in by_name if not name.startswith(EXTRAS)},
        **({"log_likelihood_gains": gains} if gains else {}),
    }
    settings = {"observations": file_name(observations), "value": value, "cases": cases}
    settings |= network.frame.settings()
    record = provenance(settings | around.settings() | dict(reading))["settings"] | fit
    notes += [note for note in readable_warnings(tuning) if note.kind != "not_converged"]
    adjusted = data.adjusted(covariance.vertical_gradient)
    with precision(bits), computing(width=0):
        binned = _binned(adjusted, tuning.p_gross < 0.5, covariance, cases)
    summary = (
        provenance({"units": covariance.units} | covariance.settings())["settings"]
        | fit
        | {"device": device, "notes": list(notes)}
    )
    return StationTuning(covariance.model_copy(update={"record": record}), tuning, binned, summary)


def _binned(
    data: Departures, accepted: np.ndarray, covariance: StationCovariance, cases: str | None
) -> HollingsworthLonnberg | None:
    omb = data.omb[0]
    if data.covariates is not None:
        trend = trend_columns(data.sites).T
        omb = omb - trend @ np.linalg.lstsq(trend[accepted], omb[accepted], rcond=None)[0]
    rows = pd.DataFrame(data.sites.positions).assign(omb=omb, case="")
    if data.network.timeline is not None:
        rows["case"] = data.network.timeline.slot(np.asarray(data.sites.time))
    if cases:
        rows["case"] = group_labels(data.network.rows, cases).to_numpy()
    rows = rows[accepted].groupby([0, 1, 2, "case"])["omb"].first().unstack()
    values = rows - rows.mean() if data.level_is_fitted else rows
    try:
        return hollingsworth_lonnberg(rows.index.tolist(), values.T, BY_NAME[covariance.kernel])
    except InputError:
        return None
