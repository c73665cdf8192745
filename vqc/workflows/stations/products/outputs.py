"""A solved station analysis as labelled fields and tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.io import units
from vqc.io.libraries import xr
from vqc.io.metadata import Metadata
from vqc.io.versions import as_json
from vqc.workflows.results import extended
from vqc.workflows.sites import Sites
from vqc.workflows.stations.products.prediction import Predictor
from vqc.workflows.stations.products.targets import Mesh
from vqc.workflows.stations.reports.network import Network
from vqc.workflows.stations.settings import Wanted

_IN_THE_VALUES_UNIT = (
    *("analysis", "analysis_sd", "interval_low", "interval_high", "samples"),
    *("background", "omb", "oma", "station_bias"),
)


@dataclass(frozen=True)
class Evaluator:
    predictor: Predictor
    wanted: Wanted
    record: dict[str, Any]
    notes: Notes

    @property
    def network(self) -> Network:
        return self.predictor.setting.data.network

    def on_grid(self, mesh: Mesh) -> xr.Dataset:
        field, unit = mesh.layout.copy(), self.network.unit
        shape = [field.sizes[name] for name in mesh.dims]
        for name, values in self._evaluate(mesh.nodes, "grid point", unreached_share=0.5).items():
            dims = ("sample",) * (values.ndim - 1) + mesh.dims
            attributes = (
                {"units": units.symbol(unit)} if unit and name in _IN_THE_VALUES_UNIT else {}
            )
            attributes |= {"grid_mapping": "crs"} if "crs" in field.coords else {}
            field[name] = dims, values.reshape(*values.shape[:-1], *shape), attributes
        if "samples" in field:
            field["sample"] = np.arange(1, self.wanted.samples + 1, dtype=np.int32)
        if "elevation" in field:
            field["elevation"] = field["elevation"].isel(time=0, drop=True, missing_dims="ignore")
            field["elevation"].attrs["units"] = "m"
        field.attrs["vqc_settings"] = as_json(self.record["settings"])
        field.encoding["inputs"] = self.record["inputs"]
        return field

    def at_points(self, table: pd.DataFrame, sites: Sites) -> pd.DataFrame:
        values = self._evaluate(sites.only(sites.placed), "point")
        if count := (~sites.placed).sum():
            self.notes.add("no_position", f"{count:,} point(s) have no position, so no analysis.")
        values |= {f"sample_{k}": row for k, row in enumerate(values.pop("samples", ()), 1)}
        kept = (name for name in values if name not in ("background", "elevation"))
        return self._extended(table, {name: _spread(values[name], sites.placed) for name in kept})

    def report(self, verdicts: dict[str, np.ndarray]) -> pd.DataFrame:
        network = self.network
        added: dict[str, Any] = {}
        for name, values in verdicts.items():
            added[name] = (
                network.reason.copy() if name == "status" else np.full(len(network.table), np.nan)
            )
            added[name][network.usable] = values
        if "event" in added:
            added["event"] = pd.array(np.where(added["event"] > 0, added["event"], np.nan), "Int64")
        return self._extended(network.table, added)

    def _evaluate(
        self, sites: Sites, noun: str, unreached_share: float = 0
    ) -> dict[str, np.ndarray]:
        """Analyse at the sites. Up to `unreached_share` may be out of reach with no note."""
        prior, transform = self.predictor.setting.data.prior, self.predictor.transform
        if prior.ground is not None:
            prior.ground.note_guesses(sites, noun, self.notes)
            sites = prior.ground.filled(sites)
        background = prior(sites)
        background[:, ~self._reported(sites, noun)] = np.nan
        inside = ~np.isnan(background).any(axis=0)
        if not inside.all() and (count := np.isnan(prior.level_at(sites)).any(axis=0).sum()):
            self.notes.add(
                "outside_background",
                f"{count:,} {noun}(s) are outside the background: no analysis there.",
            )
        found = self.predictor.at(sites.only(inside), background[:, inside], self.wanted)
        if not found.has_sd:
            self.notes.add(
                "no_sd", "There is no sd: at this size only `method='variational'` gives one."
            )
        if found.unreached.sum() > unreached_share * len(found.unreached):
            self.notes.add(
                "unreached",
                f"{found.unreached.sum():,} of {len(found.unreached):,} {noun}(s) are beyond the "
                "reach of the stations, so have only the background. Check the positions, and "
                f"that lengths are in {self.network.frame.lengths}.",
            )
        self._note_cuts(found.uncut, noun)
        values = {name: _spread(column, inside) for name, column in found.columns.items()}
        values["background"] = transform.value_of(background)
        return values if prior.ground is None else values | {"elevation": sites.elevation}

    def _reported(self, sites: Sites, noun: str) -> np.ndarray:
        """Whether the reports say anything of each one's time."""
        timeline, reported = self.network.timeline, np.ones(len(sites.lat), bool)
        if timeline is not None and self.predictor.setting.times_are_apart:
            reported = timeline.has_reports(np.asarray(sites.time))
            if count := (~reported).sum():
                self.notes.add(
                    "unreported_times",
                    f"{count:,} {noun}(s) are at times with no reports: no analysis there. To "
                    "carry the field from one time to another, give `time_scale`.",
                )
        elif timeline is not None and (count := timeline.is_beyond(np.asarray(sites.time)).sum()):
            self.notes.add(
                "outside_times",
                f"{count:,} {noun}(s) are before or after all the reports, so tend to their mean.",
            )
        return reported

    def _note_cuts(self, uncut: np.ndarray, noun: str) -> None:
        """Note where the analysis is clipped, unless reports on a bound are expected."""
        transform, name = self.predictor.transform, self.network.column
        if self.predictor.setting.data.censored:
            return
        low, high = transform.lower, transform.upper
        over = f"over {high:g}" + "%" * (high == 100)
        for beyond, words, bound in ((uncut < low, "negative", low), (uncut > high, over, high)):
            if beyond.any():
                worst = uncut[beyond][np.abs(uncut[beyond]).argmax()]
                self.notes.add(
                    "analysis_clipped",
                    f"The analysis of {name} would be {words} at {beyond.sum():,} {noun}(s), as "
                    f"far as {worst:.4g}, so it is cut off at {bound:g}.",
                )

    def _extended(self, table: pd.DataFrame, added: dict[str, Any]) -> pd.DataFrame:
        unit, frame = self.network.unit, self.network.frame
        own = (n for n in added if n in _IN_THE_VALUES_UNIT or n.startswith("sample_"))
        result = extended(table, added, dict.fromkeys(own, unit) if unit else {}, self.record)
        headings = Metadata(table).headings
        if self.network.timeline is not None:
            if (heading := headings.get("time", "time")) not in result:
                result["time"], heading = table["time"], "time"  # as it was worked out
            Metadata(result).time = heading
        if axes := frame.columns_in(table):
            named = (name if name in result else headings[name] for name in axes)
            Metadata(result).coordinates = dict(
                zip("xy" if frame.flat else ("lon", "lat"), named, strict=True)
            )
        return result


def _spread(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Put the values in the marked places of the last axis, with NaN in the others."""
    columns = np.full((*values.shape[:-1], len(rows)), np.nan)
    columns[..., rows] = values
    return columns
