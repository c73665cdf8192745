"""Station reports set against their background."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.fields.transforms import Transform
from vqc.fields.trend import explained_by_earlier
from vqc.io.grids.choosing import FieldRequest
from vqc.io.libraries import xr
from vqc.workflows.fields import field_in
from vqc.workflows.sites import Sites
from vqc.workflows.stations.mean.agreement import conversion_to, note_age, period_of
from vqc.workflows.stations.mean.background import Gridded, StationBackground
from vqc.workflows.stations.mean.covariates import COLLINEAR, Covariates, find_covariates
from vqc.workflows.stations.mean.ground import Ground, load_terrain
from vqc.workflows.stations.reports.network import Network
from vqc.workflows.stations.reports.timeline import middle_time
from vqc.workflows.stations.settings import MeanOptions
from vqc.workflows.tables import about


@dataclass(frozen=True)
class Departures:
    """Reports and their background, in the space of `prior.transform`: a row a component."""

    network: Network
    prior: StationBackground
    sites: Sites  # of the usable rows, each with an elevation if any has one
    covariates: Covariates | None
    censored: bool = False  # whether a value on a bound stands for anything beyond it

    @property
    def level_is_fitted(self) -> bool:
        return self.prior.level is None

    @property
    def takes_a_gradient(self) -> bool:
        """Whether a vertical gradient applies: not to a direction, nor if covariates hold it."""
        if self.prior.transform.components > 1 or self.sites.covariates is None:
            return self.prior.transform.components == 1
        columns = np.column_stack([self.sites.covariates, self.prior.height(self.sites)])
        return bool(explained_by_earlier(columns)[-1] <= COLLINEAR)

    @functools.cached_property
    def latent(self) -> np.ndarray:
        transform, values = self.prior.transform, self.network.values
        values = np.clip(values, transform.lower, transform.upper) if self.censored else values
        return np.array([transform.forward(values, k) for k in range(transform.components)])

    @functools.cached_property
    def background(self) -> np.ndarray:
        return self.prior(self.sites)

    @functools.cached_property
    def omb(self) -> np.ndarray:
        return self.latent - self.background

    def misses(self, predicted: np.ndarray) -> np.ndarray:
        """Each report less a prediction whose components are joined, in the transformed space."""
        transform = self.prior.transform
        return transform.difference(transform.joined(self.latent)[0], predicted)

    @functools.cached_property
    def sides(self) -> np.ndarray:
        """−1 for a censored value at the lower bound, 1 at the upper, and otherwise 0."""
        return self.prior.transform.sides(self.network.values) * self.censored

    def transformed(
        self, transform: Transform, censored: bool, gradient: float | None
    ) -> Departures:
        """The departures in another space, with a first guess of the gradient if none is given."""
        prior = StationBackground(self.prior.level, self.prior.ground, 0.0, transform)
        data = replace(self, prior=prior, censored=censored)
        if (
            prior.ground is None
            or transform.components > 1
            or not (gradient or data.takes_a_gradient)
        ):
            return data.adjusted(None)
        if gradient is None:
            known = ~np.isnan(self.network.sites.elevation)
            gradient = prior.with_fitted_gradient(
                self.sites.only(known), data.latent[:, known]
            ).gradient
        return data.adjusted(gradient)

    def adjusted(self, gradient: float | None, by_time: bool = False) -> Departures:
        """Set this gradient and, if no level was given, take the median as the level."""
        prior = self.prior
        if gradient is not None and prior.transform.components == 1:
            prior = replace(prior, gradient=gradient)
        if self.level_is_fitted:
            prior, timeline = replace(prior, offsets=((0.0,),), times=(0.0,)), self.network.timeline
            omb = pd.DataFrame(self.latent - prior(self.sites)).T
            if by_time and timeline is not None and self.sites.time is not None:
                medians = omb.groupby(timeline.slots[timeline.slot(self.sites.time)]).median()
                prior = replace(prior, offsets=medians.to_numpy().T, times=medians.index.to_numpy())
            else:
                prior = replace(prior, offsets=omb.median().to_numpy()[:, None])
        return replace(self, prior=prior)

    def without(self, marked: np.ndarray, reason: str) -> Departures:
        self.network.leave_out(marked, reason)
        return replace(self, sites=self.sites.only(~marked))

    def with_trend(self, coefficients: np.ndarray) -> Departures:
        """Add a trend: for each component, a change of level and then the covariates' slopes."""
        offsets = self.prior.offsets + coefficients[:, :1]
        return replace(self, prior=replace(self.prior, offsets=offsets, slopes=coefficients[:, 1:]))


def read_departures(
    network: Network,
    around: MeanOptions,
    gradient: float | None,
    notes: Notes,
    apart: Sequence[str] = (),
    cases: str | None = None,
) -> Departures:
    """Set a network's reports against their background, with no transform yet."""
    network.unit = around.units
    network.check_one_field([*apart, *around.pooled], notes, cases)
    level, first = _level(network, around, notes)
    covariates, matrix = _covariates(network, around, notes)
    sites, terrain, ground = network.sites._replace(covariates=matrix), None, None
    if around.elevation:
        terrain = load_terrain(
            around.terrain, around.background, first, sites, network.frame, notes
        )
    if (known := ~np.isnan(sites.elevation)).any():
        ground = Ground(terrain, sites.only(known))
        if count := (~known).sum():
            source = "its neighbours" if terrain is None else "the terrain"
            notes.add(
                "elevations_filled",
                f"{count:,} station(s) have no elevation. Each got that of {source}.",
                count=int(count),
            )
        sites = ground.filled(sites)
    elif gradient or terrain is not None:
        notes.add("no_elevations", "The stations have no elevations, so height is not allowed for.")
    return Departures(network, StationBackground(level, ground), sites, covariates)


def _level(
    network: Network, around: MeanOptions, notes: Notes
) -> tuple[float | Gridded | None, xr.DataArray | None]:
    """Read the background: a number or a `Gridded`, and then its first field if it has any."""
    source, variable, select = around.background, around.background_variable, around.select
    if source is None or isinstance(source, numbers.Real):
        if variable or select:
            raise InputError("`select` and `background_variable` need a `background` file.")
        if source is not None and not math.isfinite(source):
            raise InputError(f"`background` must be finite, not {source}.")
        return None if source is None else float(source), None
    timeline, middle, remarks = network.timeline, middle_time(network.rows), Notes()
    period = period_of(network.rows, network.column)

    def read(hours: float | None) -> xr.DataArray:
        time = middle if timeline is None or hours is None else timeline.stamp(hours)
        request = FieldRequest(variable, select or {}, time, period)
        field = field_in(network.frame, source, request, remarks)  # type: ignore[arg-type]
        assert field is not None
        note_age(field, time, remarks)
        return field

    level = Gridded(read)
    there, fields = level.at(network.sites), [field for _, field in level.fields(network.sites)]
    if timeline is None:
        notes += dict.fromkeys(remarks)
    else:  # a field was read for each time, with the same remarks on each
        timed = "background_age", "nearest_background"
        notes += dict.fromkeys(remark for remark in remarks if remark.kind not in timed)
        notes += [remark for remark in remarks if remark.kind == "background_age"][:1]
        notes.add(
            "nearest_background",
            "Each report and point takes the background nearest to it in time.",
        )
    network.leave_out(np.isnan(there), "outside the background")
    if any(field.isnull().any() for field in fields):
        masked = level.at(network.sites, lambda nodes: 1.0 * np.isnan(nodes)) > 1e-9
        if masked.any():
            notes.add(
                "beside_missing_background",
                f"{masked.sum():,} station(s) are beside missing nodes of the background, so they "
                "take it from the other nodes beside them.",
                count=int(masked.sum()),
            )
    stated, there = fields[0].attrs.get("units"), there[~np.isnan(there)]
    level.convert, network.unit = conversion_to(
        network.column, network.values, network.unit, stated, there, notes
    )
    return level, fields[0]


def _covariates(
    network: Network, around: MeanOptions, notes: Notes
) -> tuple[Covariates | None, np.ndarray | None]:
    table = network.table
    with about(table, "observations"):
        named = around.covariates, around.classes
        sources = find_covariates(*named, table, network.column, network.frame, notes)
        read = [source.read(table, network.all_sites, network.usable) for source in sources]
    if not sources:
        return None, None
    for number, source in enumerate(sources):
        gaps = read[number].isna().to_numpy()
        network.leave_out(gaps, f"missing {source.name}")
        read = [values[~gaps].reset_index(drop=True) for values in read]
    with about(table, "observations"):
        covariates = Covariates.of(sources, read, notes)
        if len(covariates.terms) + 2 >= len(read[0]):
            raise InputError(f"{len(read[0])} reports are too few to fit these covariates.")
    return (covariates, covariates.matrix(read)) if covariates.terms else (None, None)
