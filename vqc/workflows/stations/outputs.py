"""A solved station analysis as labelled fields and tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vqc.errors import ComputationError
from vqc.fields.analysis import FieldAnalysis
from vqc.io import units
from vqc.io.versions import as_json
from vqc.spatial.grid import Grid
from vqc.theory.corrected import CorrectedField
from vqc.workflows.sites import Sites
from vqc.workflows.stations.background import StationBackground
from vqc.workflows.stations.covariance import StationCovariance
from vqc.workflows.stations.network import Network
from vqc.workflows.stations.quantities import possible_range
from vqc.workflows.tables import extended

_IN_THE_VALUES_UNIT = ("analysis", "analysis_sd", "background", "omb", "oma")


@dataclass(frozen=True)
class Evaluator:
    fit: FieldAnalysis
    field: FieldAnalysis | CorrectedField
    model: StationCovariance
    prior: StationBackground
    network: Network
    record: dict[str, Any]
    notes: list[str]

    @property
    def unit(self) -> str | None:
        return self.network.unit

    def on_grid(self, grid: Grid, nodes: Sites) -> xr.Dataset:
        field = xr.Dataset(coords={"lat": grid.lat, "lon": grid.lon})
        for name, values in self._evaluate(nodes, "grid point", unreached_share=0.5).items():
            field[name] = (("lat", "lon"), values.reshape(grid.shape))
            if self.unit and name in _IN_THE_VALUES_UNIT:
                field[name].attrs["units"] = units.symbol(self.unit)
        if "elevation" in field:
            field["elevation"].attrs["units"] = "m"
        field.attrs["vqc_settings"] = as_json(self.record["settings"])
        field.encoding["inputs"] = self.record["inputs"]
        return field

    def at_points(self, table: pd.DataFrame, sites: Sites) -> pd.DataFrame:
        values = self._evaluate(sites.only(sites.placed), "point")
        if count := (~sites.placed).sum():
            self.notes.append(f"{count:,} point(s) have no position, so no analysis.")
        added = {name: _spread(values[name], sites.placed) for name in ("analysis", "analysis_sd")}
        return self._extended(table, added)

    def report(self, lonely: np.ndarray) -> pd.DataFrame:
        network = self.network
        added = {
            name: _spread(np.asarray(getattr(self.fit, name)), network.usable)
            for name in ("omb", "oma", "p_gross", "weight")
        }
        kept = np.where(_spread(lonely, network.usable) == 1, "no buddies", "accepted")
        verdict = np.where(added["p_gross"] > 0.5, "rejected", kept)
        added["status"] = np.where(network.usable, verdict, network.reason)
        return self._extended(network.table, added)

    def _evaluate(
        self, sites: Sites, noun: str, unreached_share: float = 0
    ) -> dict[str, np.ndarray]:
        """Up to `unreached_share` of them may be far from every station, with no note."""
        ground = self.prior.ground
        if ground is not None:
            ground.note_guesses(sites, noun, self.notes)
            sites = ground.filled(sites)
        background = self.prior(sites)
        inside = ~np.isnan(background)
        if count := (~inside).sum():
            self.notes.append(f"{count:,} {noun}(s) are outside the background: no analysis there.")
        coordinates = self.model.coordinates(sites.only(inside))
        increment, sd = self.field.increment(coordinates), self.field.sd(coordinates)
        if sd is None:
            self.notes.append("There is no sd: at this size only `method='variational'` gives one.")
        if not np.isfinite(increment + (0 if sd is None else sd)).all():
            raise ComputationError("The analysis is not finite everywhere. Raise `obs_sd`.")
        unreached = np.asarray(increment) == 0
        if sd is not None:
            background_sd = np.linalg.norm([scale.sd for scale in self.model.scale])
            unreached = np.isclose(sd, background_sd, rtol=1e-3)
        if unreached.sum() > unreached_share * len(unreached):
            self.notes.append(
                f"{unreached.sum():,} of {len(unreached):,} {noun}(s) are beyond the reach of the "
                "stations, so have only the background. Check the positions, and that lengths "
                "are in km."
            )
        values = {
            "analysis": background + _spread(increment, inside),
            "analysis_sd": _spread(np.nan if sd is None else sd, inside),
            "background": background,
        }
        self._note_impossible(values["analysis"], noun)
        return values if ground is None else values | {"elevation": sites.elevation}

    def _note_impossible(self, analysis: np.ndarray, noun: str) -> None:
        name = self.network.column
        low, high = possible_range(name, self.unit, self.network.values)
        for beyond, words in ((analysis < low, "negative"), (analysis > high, f"over {high:g}")):
            if beyond.any():
                worst = analysis[beyond][np.abs(analysis[beyond]).argmax()]
                percent = "%" * (high == 100 and words != "negative")
                self.notes.append(
                    f"The analysis of {name} is {words}{percent} at {beyond.sum():,} {noun}(s), as "
                    f"far as {worst:.4g}. That is impossible, but it is not cut off."
                )

    def _extended(self, table: pd.DataFrame, added: dict[str, np.ndarray]) -> pd.DataFrame:
        stated = {name: self.unit for name in added if self.unit and name in _IN_THE_VALUES_UNIT}
        return extended(table, added, stated, self.record)


def _spread(values: np.ndarray | float, rows: np.ndarray) -> np.ndarray:
    column = np.full(len(rows), np.nan)
    column[rows] = values
    return column
