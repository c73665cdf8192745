"""The main job on a simulated network, where the truth is known."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from vqc._core.parallel.memory import require_memory
from vqc._core.records import record
from vqc.errors import InputError
from vqc.io.libraries import xr
from vqc.io.metadata import Metadata
from vqc.spatial.sphere import positions
from vqc.workflows.results import JobResult, provenance
from vqc.workflows.stations.analysis import StationAnalysis, analyse_stations
from vqc.workflows.stations.learning.statistics import FEWEST

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]

_BOUNDS = (44.0, 54.0, 0.0, 15.0)
_TRUTH: dict[str, Any] = {"length_scale": 80.0, "background_sd": 3.0, "obs_sd": 0.5}
_MEAN = 12.0
_GROSS_SHARE, _GROSS_SIZE = 0.08, (3.0, 15.0)
_WAVES = 1000


@record
class Demo(JobResult):
    """The result of `demo`.

    Attributes:
        observations: The simulated stations. The column `planted` marks the gross errors.
        analysis: Their `StationAnalysis`.
        summary: The errors with and without quality control, and the statistics that were tuned.
    """

    observations: pd.DataFrame
    analysis: StationAnalysis
    summary: dict[str, Any]

    _figure = "vqc.plots.stations:demo"

    def to_xarray(self) -> xr.Dataset:
        """The analysed grid."""
        return self.analysis.to_xarray()

    def _table(self) -> pd.DataFrame:
        return self.analysis._table()


def demo(stations: int = 1200, seed: int = 0) -> Demo:
    """Analyse a simulated network whose truth is known. This is `vqc demo`.

    It plants gross errors among the temperatures, tunes the statistics, and scores the analyses
    with and without quality control.

    Args:
        stations: How many stations to simulate.
        seed: The seed of the simulation.

    >>> import vqc
    >>> summary = vqc.workflows.demo(stations=200).summary
    >>> print(summary["rms_error_with_qc"] < summary["rms_error_without_qc"])
    True
    """
    if stations < FEWEST or seed < 0:
        raise InputError(f"The demo needs {FEWEST} stations or more, and a seed of 0 or more.")
    require_memory({"`stations`": 16.0 * _WAVES * stations}, "The demo")
    rng = np.random.default_rng(seed)
    truth = _random_field(rng)
    table = _simulated_network(rng, truth, stations)
    where: dict[str, Any] = {"grid": 10.0, "bounds": _BOUNDS}
    controlled = analyse_stations(table, "temperature", **where)
    plain = analyse_stations(
        table, "temperature", covariance=controlled.covariance, qc="none", **where
    )

    grid: Any = controlled.field
    exact = np.array([truth(lat, grid.lon.values) for lat in grid.lat.values])

    def error(analysis: Any) -> float:
        return float(np.sqrt(np.mean((analysis.field["analysis"].values - exact) ** 2)))

    rejected = controlled.report["status"] == "rejected"
    summary = {
        "stations": stations,
        "rms_error_without_qc": error(plain),
        "rms_error_with_qc": error(controlled),
        "gross_errors_planted": int(table["planted"].sum()),
        "gross_errors_caught": int((rejected & table["planted"]).sum()),
        "good_reports_rejected": int((rejected & ~table["planted"]).sum()),
        "simulated": {"seed": seed, "kernel": "gaussian", **_TRUTH},
        "tuned": provenance(controlled.covariance.settings())["settings"],
        "device": controlled.summary["device"],
    }
    Metadata(table).settings = summary["simulated"]
    return Demo(table, controlled, summary)


def _random_field(rng: np.random.Generator) -> Field:
    """Draw a field with a Gaussian covariance, as a sum of waves and not by vqc's kernels."""
    wavenumbers = rng.normal(size=(3, _WAVES)) / _TRUTH["length_scale"]
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    amplitude = _TRUTH["background_sd"] * np.sqrt(2 / _WAVES)

    def field(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        return _MEAN + amplitude * np.cos(positions(lat, lon) @ wavenumbers + phases).sum(axis=1)

    return field


def _simulated_network(rng: np.random.Generator, truth: Field, count: int) -> pd.DataFrame:
    south, north, west, east = _BOUNDS
    lat = south + (north - south) * rng.beta(1.1, 1.1, count)
    lon = west + (east - west) * rng.beta(1.4, 1.0, count)  # sparse in the west, as over a sea
    planted = rng.random(count) < _GROSS_SHARE
    gross = rng.choice([-1, 1], count) * rng.uniform(*_GROSS_SIZE, count)
    noise = _TRUTH["obs_sd"] * rng.normal(size=count) + planted * gross
    table = pd.DataFrame(
        {
            "station": [f"S{number:04d}" for number in range(count)],
            "lat": lat.round(4),
            "lon": lon.round(4),
            "temperature": (truth(lat, lon) + noise).round(2),
            "planted": planted,
        }
    )
    Metadata(table).units = {"temperature": "degC"}
    return table
