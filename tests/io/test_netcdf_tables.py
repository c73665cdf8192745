"""CF's sampling geometries, Argo, MADIS and model calendars."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vqc
from tests import samples
from tests.samples import check, notes
from vqc import InputError, io

NAN = np.nan
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
HOURS = {"units": "hours since 2028-06-01"}


def letters(words, width=6):
    return np.array([list(word.ljust(width)) for word in words], "S1")


@pytest.fixture
def read(tmp_path):
    def read(variables, **attributes):
        sizes = {
            d: n for v in variables.values() for d, n in zip(v[0], np.shape(v[1]), strict=True)
        }
        return io.read_table(samples.netcdf(tmp_path / "obs.nc", sizes, variables, **attributes))

    return read


STATIONS = {
    "code": (("site", "length"), letters(["Ash", "Oak"]), {"cf_role": "timeseries_id"}),
    "phi": (("site",), [50.0, 51], NORTH),
    "lam": (("site",), [1.0, 2], EAST),
}
SERIES = {
    "contiguous": {
        "count": (("site",), [1, 2], {"sample_dimension": "n"}),
        "when": (("n",), [5.0, 3, 4], HOURS),
        "rh": (("n",), [10.0, 20, 30]),
    },
    "indexed": {
        "owner": (("n",), [1, 0, 1], {"instance_dimension": "site"}),
        "when": (("n",), [3.0, 5, 4], HOURS),
        "rh": (("n",), [20.0, 10, 30]),
    },
    "padded": {
        "when": (("site", "n"), [[5.0, NAN], [3, 4]], HOURS),
        "rh": (("site", "n"), [[10.0, NAN], [20, 30]]),
    },
    "orthogonal": {
        "when": (("when",), [3.0, 4, 5], HOURS),
        "rh": (("when", "site"), [[NAN, 20], [NAN, 30], [10, NAN]]),
    },
}


@pytest.mark.parametrize("layout", SERIES)
def test_every_layout_of_time_series_gives_the_same_rows(layout, read):
    table = read(STATIONS | SERIES[layout], featureType="timeSeries")
    assert len(table) == (6 if layout == "orthogonal" else 3)
    table = table.dropna(subset="rh").sort_values("rh")
    check(table, station=["Ash", "Oak", "Oak"], lat=[50, 51, 51], lon=[1, 2, 2], rh=[10, 20, 30])
    assert table["time"].dt.hour.tolist() == [5, 3, 4]


def test_ragged_profiles_at_stations(read):
    profiles = {
        "owner": (("cast",), [1, 0, 1], {"instance_dimension": "site"}),
        "levels": (("cast",), [2, 1, 1], {"sample_dimension": "n"}),
        "number": (("cast",), [7, 8, 9], {"cf_role": "profile_id"}),
        "z": (("n",), [5.0, 50, 5, 5], {"positive": "down"}),
        "salt": (("n",), [31.0, 32, 33, 34]),
    }
    table = read(STATIONS | profiles, featureType="timeSeriesProfile")
    check(table, station=["Oak", "Oak", "Ash", "Oak"], profile=[7, 7, 8, 9], z=[5, 50, 5, 5])


def test_ragged_trajectories_move(read):
    tracks = {
        "ship": (("track",), ["A1", "B2"], {"cf_role": "trajectory_id"}),
        "count": (("track",), [2, 1], {"sample_dimension": "n"}),
        "lat": (("n",), [1.0, 2, 9], NORTH),
        "lon": (("n",), [3.0, 4, 9], EAST),
        "sst": (("n",), [20.0, 21, 22]),
    }
    check(read(tracks, featureType="trajectory"), station=["A1", "A1", "B2"], lat=[1, 2, 9])


def test_counts_that_do_not_fit_the_samples_are_refused(read):
    wrong = {"count": (("site",), [2, 2], {"sample_dimension": "n"})}
    with pytest.raises(InputError, match="counts 4 samples, and there are 3"):
        read(STATIONS | SERIES["contiguous"] | wrong, featureType="timeSeries")


def test_the_nodes_of_polygons_are_not_stations(read):
    outline = {
        "shape": ((), 0, {"geometry_type": "polygon", "node_coordinates": "xs ys"}),
        "xs": (("node",), np.arange(9.0), EAST),
        "ys": (("node",), np.arange(9.0), NORTH),
    }
    table = read(outline | STATIONS | SERIES["padded"], featureType="timeSeries")
    check(table, lat=[50, 51, 51])


def test_argo(read):
    both, blank = ("N_PROF", "N_LEVELS"), {"_FillValue": b" "}
    floats = {
        "PLATFORM_NUMBER": (("N_PROF", "STRING"), letters(["123", "456"]), blank),
        "PI_NAME": (("N_PROF", "STRING"), letters(["A B", "C D"]), blank),
        "DATA_MODE": (("N_PROF",), np.array(["R", "D"], "S1")),
        "JULD": (("N_PROF",), [1 / 3, 2], {"units": "days since 1950-01-01 00:00:00 UTC"}),
        "LATITUDE": (("N_PROF",), [-5.0, -6], NORTH),
        "LONGITUDE": (("N_PROF",), [70.0, 71], EAST),
        "PRES": (both, [[4.0, 90, 300], [6, 80, NAN]], {"units": "decibar"}),
        "PSAL": (both, [[35.0, 3, 34], [36, 35, NAN]], {"units": "psu"}),
        "PSAL_QC": (both, letters(["141", "21"], 3), blank),
    }
    table = read(floats, featureType="trajectoryProfile")
    check(table, PSAL=[35, 3, 34, 36, 35], PSAL_QC=list("14121"), DATA_MODE=list("RRRDD"))
    check(table[2:4], station=["123", "456"], profile=[0, 1], PI_NAME=["A B", "C D"])
    assert table["time"][0] == pd.Timestamp("1950-01-01 08:00")
    assert vqc.workflows.describe_table(table)["flagged"] == {"PSAL": 1}


def test_madis_has_a_row_for_each_report(read):
    seconds = {"units": "seconds since 1970-1-1 00:00:00.0"}
    reports = {
        "latitude": (("recNum",), [40.0, 41], {"units": "degree_N"}),
        "longitude": (("recNum",), [-100.0, -101], {"units": "degree_E"}),
        "timeNominal": (("recNum",), [3600.0, 3600], seconds),
        "timeObs": (("recNum",), [3300.0, 3360], seconds),
        "dewpoint": (("recNum",), [270.0, 271]),
        "dewpointDD": (("recNum",), np.array(["V", "X"], "S1")),
        "dewpointQCD": (("recNum", "QCcheckNum"), np.zeros((2, 7))),
        "dewpointICD": (("recNum", "QCcheckNum"), np.zeros((2, 7))),
        "skyLayerBase": (("recNum", "maxSkyCover"), np.ones((2, 4))),
    }
    table = read(reports)
    check(table, dewpoint=[270, 271], dewpointDD=["V", "X"])
    assert table["time"].dt.minute.tolist() == [55, 56]
    assert "Skipped dewpointQCD" in notes(table)


def test_a_job_s_values_are_not_repeated_along_another_variable_s_levels(tmp_path):
    places = {"lat": ("site", [50.0, 51], NORTH), "lon": ("site", [7.0, 8], EAST)}
    measured = {"air": ("site", [7.0, 8]), "soil": (("site", "depth"), np.ones((2, 3)))}
    xr.Dataset(places | measured, {"depth": [0.1, 0.5, 1]}).to_netcdf(path := tmp_path / "a.nc")
    check(io.read_table(path), air=[7, 7, 7, 8, 8, 8])
    check(io.read_table(path, columns={"value": "air"}), value=[7, 8])


def test_a_minor_variable_is_read_if_it_is_asked_for(tmp_path):
    soil = np.array([[1.0, 2, 3], [4, 5, 6]])
    surface = {name: ("site", [7.0, 8]) for name in ("air", "wind", "humidity", "rain")}
    places = {"lat": ("site", [50.0, 51], NORTH), "lon": ("site", [7.0, 8], EAST)}
    layers = {"soil": (("site", "depth"), soil), "depth": ("depth", [0.1, 0.5, 1], {"units": "m"})}
    xr.Dataset(places | surface | layers).to_netcdf(path := tmp_path / "sites.nc")
    check(io.read_table(path), air=[7, 8])
    check(io.read_table(path, where="depth=0.5"), soil=[2, 5])
    check(io.read_table(path, columns={"value": "SOIL"}), value=[1, 2, 3, 4, 5, 6])
    given = {"length_scale": 1, "background_sd": 1, "obs_sd": 1, "background": 0, "qc": "none"}
    given["at"] = pd.DataFrame({"lat": [50], "lon": [7]})
    alone = vqc.workflows.analyse_stations(path, "soil", where="depth=0.5", **given)
    each = dict(vqc.workflows.analyse_each(path, "soil", "depth", **given))
    # Equal variances halve a lone report.
    assert alone.points["analysis"][0] == pytest.approx(1)
    assert [own.points["analysis"][0] for own in each.values()] == pytest.approx([0.5, 1, 1.5])


@pytest.mark.parametrize(
    ("calendar", "days", "expected"),
    [
        ("noleap", 8 * 365 + 59.25, pd.Timestamp("2008-03-01 06:00")),
        ("360_day", 8 * 360 + 60.25, pd.Timestamp("2008-03-01 06:00")),
        ("360_day", 59.25, "2000-02-30T06:00:00"),
    ],
)
def test_a_model_s_calendar_keeps_its_dates(calendar, days, expected, read):
    since = {"units": "days since 2000-01-01", "calendar": calendar}
    table = read({"time": (("n",), [days, NAN], since), "t": (("n",), [1.0, 2])})
    assert table["time"][0] == expected
    assert pd.isna(table["time"][1])


PLACES = {"lat": (("report",), [40.0, 41], NORTH), "lon": (("report",), [1.0, 2], EAST)}
WIDER = ("report", "entry")


@pytest.mark.parametrize("feature", [{}, {"featureType": "trajectory"}])
@pytest.mark.parametrize(
    "minor",
    [
        {name: (WIDER, np.ones((2, 3), "i2")) for name in ("provider", "sensor")},
        {name: (WIDER, np.ones((2, 3)), {"units": "m"}) for name in ("base", "top", "thickness")},
        {
            "entry": (("entry",), [1, 2, 3]),
            "a": (WIDER, np.ones((2, 3))),
            "b": (WIDER, np.eye(2, 3)),
        },
        {"height": (WIDER, np.ones((2, 3))), "period": (WIDER, np.ones((2, 3)), HOURS)},
        {
            "entry": (("entry",), [0.1, 0.2, 0.5], {"positive": "down"}),
            "soil": (WIDER, np.ones((2, 3))),
            **{name: (("report",), [1.0, 2]) for name in ("wind", "rain")},
        },
    ],
    ids=["codes", "cloud layers", "numbered", "only coordinates", "soil"],
)
def test_minor_variables_with_a_second_dimension_make_no_rows(minor, feature, read):
    table = read(PLACES | {"t": (("report",), [280.0, 281], {"units": "K"})} | minor, **feature)
    check(table, t=[280, 281])


@pytest.mark.parametrize("level", [{"pres": (WIDER, [[1.0, 2, 3]] * 2)}, {}])
def test_levels_make_rows(level, read):
    others = {"bottom": (("report",), [900.0, 800])} if level else {"cycle": (("report",), [1, 2])}
    check(read(PLACES | level | others | {"t": (WIDER, np.eye(2, 3))}), t=[1, 0, 0, 0, 1, 0])
