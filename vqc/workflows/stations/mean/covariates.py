"""What the mean depends on: numbers or classes, from the tables' columns or from rasters."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.fields.trend import explained_by_earlier
from vqc.io import cells, columns, roles
from vqc.io.grids.choosing import FieldRequest, NoSingleField
from vqc.io.libraries import xr
from vqc.workflows.fields import FieldLike, field_at, field_in
from vqc.workflows.frames import Frame
from vqc.workflows.sites import Sites
from vqc.workflows.stations.covariance import group_labels

Named: TypeAlias = str | Sequence[str] | Mapping[str, FieldLike | None]

_MOST_CLASSES = 50
_REDUNDANT, COLLINEAR = 1 - 1e-8, 0.99  # shares of a column's variance that others explain


@dataclass(frozen=True)
class Covariate:
    name: str
    raster: xr.DataArray | None
    is_class: bool

    def read(self, table: pd.DataFrame | None, sites: Sites, chosen: np.ndarray) -> pd.Series:
        """Its values in the `chosen` rows: from the table's column, or else from the raster."""
        found = pd.Series(np.nan, range(chosen.sum()), object if self.is_class else float)
        if table is not None and _has(table, self.name):
            name, table = roles.find(table, self.name), table[chosen]
            if self.is_class:
                found[:] = group_labels(table, name).where(table[name].notna()).to_numpy(object)
            else:
                found[:] = np.asarray(cells.numbers(table, name), float)
                found = found.where(np.isfinite(found))
        elif self.raster is None and table is None:
            raise InputError(
                f"A grid needs the covariate {self.name!r} everywhere. Give a raster of it, with "
                f"`covariates='{self.name}=FILE'`, or use `at`."
            )
        elif self.raster is None:
            assert table is not None
            raise InputError(
                f"the covariate {self.name!r} is missing. Add the column, or give a raster with "
                f"`covariates='{self.name}=FILE'`. The columns are {columns.listed(table)}."
            )
        if self.raster is not None and (gaps := found.isna().to_numpy()).any():
            found[gaps] = self._sampled(self.raster, sites.only(chosen).only(gaps))
        return found

    def _sampled(self, raster: xr.DataArray, sites: Sites) -> np.ndarray:
        if not self.is_class:
            return field_at(raster, sites)
        codes = np.unique(raster.values[np.isfinite(raster.values)])
        _check_classes(self.name, len(codes))
        found, most = np.full(len(sites.lat), np.nan, object), np.zeros(len(sites.lat))
        for code in codes:  # a class is not interpolated: that with the largest share wins
            share = field_at((raster == code).where(raster.notnull()), sites)
            found[share > most], most = f"{code:.15g}", np.fmax(share, most)
        return found


@dataclass(frozen=True)
class Covariates:
    """The trend's columns, each less its mean at the stations and over its sd there.

    Attributes:
        terms: For each column, the covariate's number, and its class if it is one of several.
        classes: Those that the stations have, the commonest first. The others are measured from it.
    """

    sources: list[Covariate]
    terms: list[tuple[int, str | None]]
    classes: dict[int, list[str]]
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, sources: list[Covariate], read: list[pd.Series], notes: Notes) -> Covariates:
        classes, terms = {}, list[tuple[int, str | None]]()
        for number, (source, values) in enumerate(zip(sources, read, strict=True)):
            if source.is_class:
                spellings = list(values.value_counts().index)
                classes[number] = list(_respelt(values, spellings).value_counts().index)
                if others := [each for each in spellings if each not in classes[number]]:
                    notes.add(
                        "class_spellings",
                        f"In {source.name}, took {columns.listed(others, 5)} for other spellings "
                        "of a class.",
                        name=source.name,
                    )
                _check_classes(source.name, len(classes[number]))
            terms += [(number, label) for label in sorted(classes.get(number, [])[1:]) or [None]]
        every = cls(sources, terms, classes, np.zeros(len(terms)), np.ones(len(terms)))
        matrix = every.matrix(read)
        explained = explained_by_earlier(matrix)
        for name, share, column in zip(every.names, explained, matrix.T, strict=True):
            if not np.ptp(column):
                notes.add(
                    "constant_covariate",
                    f"The covariate {name} is the same at every station, so is left out.",
                    name=name,
                )
            elif share > _REDUNDANT:
                notes.add(
                    "collinear_covariate",
                    f"The covariate {name} is collinear with those before it, so is left out.",
                    name=name,
                )
            elif share > COLLINEAR:
                notes.add(
                    "nearly_collinear_covariate",
                    f"The covariate {name} is nearly collinear with those before it, which explain "
                    f"{share:.2%} of its variance. Their coefficients cannot be told apart.",
                    name=name,
                )
        kept = explained <= _REDUNDANT
        terms, matrix = (
            [term for term, keep in zip(terms, kept, strict=True) if keep],
            matrix[:, kept],
        )
        return replace(every, terms=terms, centre=matrix.mean(axis=0), spread=matrix.std(axis=0))

    @property
    def names(self) -> list[str]:
        return [self.sources[i].name + (f"={label}" if label else "") for i, label in self.terms]

    def matrix(self, read: list[pd.Series]) -> np.ndarray:
        """The trend's columns, with NaN for gaps. An unknown class counts as the average."""
        matrix = np.empty((len(read[0]), len(self.terms)))
        for column, (number, label) in enumerate(self.terms):
            values = read[number]
            if number in self.classes:
                values = _respelt(values, self.classes[number])
                known = values.isin(self.classes[number])
                own = np.where(known, values == label, self.centre[column])
                values = pd.Series(own).where(values.notna())
            matrix[:, column] = values
        return (matrix - self.centre) / self.spread

    def at(self, table: pd.DataFrame | None, sites: Sites, notes: Notes) -> np.ndarray:
        """The trend's columns at the points of a table, or at a grid's nodes."""
        noun = "grid point" if table is None else "point"
        read = [source.read(table, sites, sites.placed) for source in self.sources]
        for number in dict.fromkeys(number for number, _ in self.terms):
            name, values = self.sources[number].name, read[number]
            if values.isna().all():
                raise InputError(f"the covariate {name!r} is missing at every {noun}.")
            if count := values.isna().sum():
                notes.add(
                    "missing_covariate",
                    f"{count:,} {noun}(s) lack the covariate {name}: no analysis there.",
                    name=name,
                    count=int(count),
                )
            if number not in self.classes:
                continue
            values = _respelt(values, self.classes[number]).dropna()
            if len(new := values[~values.isin(self.classes[number])]):
                notes.add(
                    "unknown_class",
                    f"{len(new):,} {noun}(s) have a {name} that no station has "
                    f"({columns.listed(new.unique(), 5)}), so get the average of the classes.",
                    name=name,
                    count=len(new),
                )
        matrix = np.full((len(sites.lat), len(self.terms)), np.nan)
        matrix[sites.placed] = self.matrix(read)
        return matrix

    def unknown_effects(self, wanted: Any, stations: Any, slopes: np.ndarray) -> np.ndarray:
        """The sd that an unknown class adds at each site, with a row for each covariate of classes.

        `wanted` and `stations` are matrices of the trend's columns.
        """
        rows = []
        for number in self.classes:
            own = np.array([source == number for source, _ in self.terms])
            spread = np.std(stations[:, own] @ slopes[:, own].T)
            rows.append(spread * (wanted[:, own] == 0).all(axis=1))
        return np.reshape(rows, (len(rows), len(wanted)))

    def described(self, coefficients: np.ndarray, errors: np.ndarray) -> list[dict[str, Any]]:
        """Each coefficient and its standard error, per unit of the covariate itself."""
        rows = zip(self.terms, self.names, coefficients, errors, self.spread, strict=True)
        return [
            {
                "name": name,
                "coefficient": float(slope / size),
                "standard_error": float(error / size),
            }
            | ({"against": self.classes[number][0]} if number in self.classes else {})
            for (number, _), name, slope, error, size in rows
        ]


def listed(named: Named) -> dict[str, FieldLike | None]:
    """Each covariate's name, and its raster if it has one."""
    if isinstance(named, Mapping):
        return dict(named)
    words = named.split(",") if isinstance(named, str) else named
    parts = (str(word).partition("=") for word in words if str(word).strip())
    return {name.strip(): Path(file.strip()) if file else None for name, _, file in parts}


def find_covariates(
    named: Named, classes: Named, table: pd.DataFrame, value: str, frame: Frame, notes: Notes
) -> list[Covariate]:
    """Find each covariate's column or raster. Text holds classes, as does any in `classes`."""
    sources, coded = [], listed(classes)
    for name, file in (
        coded | listed(named) | {n: f for n, f in coded.items() if f is not None}
    ).items():
        column = roles.find(table, name) if file is None or _has(table, name) else None
        if column == value:
            raise InputError(f"{name!r} is what is analysed, so it cannot be a covariate too.")
        if column is not None and table[column].dtype.kind == "M":
            raise InputError(f"{name!r} holds times, which are an axis and no covariate.")
        words = column is not None and table[column].dtype.kind not in "fiub"
        if words and name not in coded:  # a stray word among numbers is a fault, and no class
            words = cells.parse_numbers(table[column].dropna().astype(str)).notna().mean() < 0.5
        raster = None if file is None else _raster(name, file, frame, notes)
        sources.append(Covariate(name, raster, bool(words) or name in coded))
    return sources


def _raster(name: str, source: FieldLike, frame: Frame, notes: Notes) -> xr.DataArray | None:
    """Read the field of this name, or else the file's only field, whatever its name."""
    request = FieldRequest(
        remedy="Give the covariate the name of its field",
        select_remedy="A covariate's raster must hold one of each",
    )
    try:
        return field_in(frame, source, replace(request, variable=name), notes)
    except NoSingleField as absent:
        try:
            return field_in(frame, source, request, notes)
        except NoSingleField:
            raise absent from None


def _respelt(labels: pd.Series, known: list[str]) -> pd.Series:
    """Spell each label as the first of the `known`, but for case, Unicode form or a full stop."""

    def key(label: str) -> str:
        return unicodedata.normalize("NFKC", label).casefold().strip().rstrip(".")

    first = {key(label): label for label in reversed(known)}
    return labels.map({each: first.get(key(each), each) for each in labels.dropna().unique()})


def _has(table: pd.DataFrame, name: str) -> bool:
    return roles.has(table, name) or (roles.tidy_name(name) or "") in set(table) - {"value"}


def _check_classes(name: str, count: int) -> None:
    if count > _MOST_CLASSES:
        raise InputError(
            f"the covariate {name!r} has {count:,} classes, and the limit is {_MOST_CLASSES}. If "
            "it is a quantity, make its column numeric and leave it out of `classes`. Otherwise "
            "merge the rare classes."
        )
