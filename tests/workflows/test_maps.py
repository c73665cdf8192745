"""The figure of an analysis as a map."""

import numpy as np
import pandas as pd
import pyproj
import pytest

from vqc import plots
from vqc.workflows import analyse_stations

GIVEN = {"length_scale": 100.0, "background_sd": 2.0, "obs_sd": 0.3, "units": "degC"}


def panels(table, **options):
    figure = plots.station_analysis(analyse_stations(table, "t", **GIVEN | options))
    figure.draw_without_rendering()
    return figure.axes


def coast(axes):
    (line,) = (line for line in axes.lines if line.get_gid() == "coastlines")
    return line.get_xydata()


@pytest.mark.parametrize("on_grid", [True, False])
def test_fiji_is_drawn_whole_across_the_date_line(on_grid, rng):
    lat, east = rng.uniform(-19, -16, 128), rng.uniform(177, 182, 128)
    table = pd.DataFrame({"lat": lat, "lon": (east + 180) % 360 - 180, "t": lat + east / 9})
    analysis, _, stations, *_ = panels(table, **{"grid": 20} if on_grid else {"at": table})
    for axes in (analysis, stations):
        assert axes.get_xlim() == pytest.approx((177, 182), abs=0.5)
        assert axes.get_aspect() == pytest.approx(1 / np.cos(np.radians(17.5)), rel=0.01)
    assert np.ptp(stations.collections[0].get_offsets()[:, 0]) < 5
    for shore in ((178.43, -18.14), (181.2, -18.2)):  # Suva, and Lakeba
        assert np.nanmin(np.hypot(*(coast(analysis) - shore).T)) < 0.15
    assert analysis.collections[0].colorbar.ax.get_ylabel() in ("degC", "°C")


def test_a_plane_has_coasts_only_if_it_is_tied_to_the_earth(rng):
    table = pd.DataFrame({"x": rng.uniform(4e5, 6e5, 128), "y": rng.uniform(59e5, 61e5, 128)})
    table["t"] = table["x"] / 1e5
    axes = panels(table, grid=20, crs="EPSG:32632")[0]
    cuxhaven = pyproj.Transformer.from_crs(4326, 32632).transform(53.88, 8.7)
    assert np.nanmin(np.hypot(*(coast(axes) - cuxhaven).T)) < 5000
    assert axes.get_aspect() == 1 and axes.get_xlabel() == "x (m)"
    assert not len(coast(panels(table / 1000, grid=20)[0]))
