"""GRIB, BUFR, CF and GeoTIFF in the corners that their specifications allow."""

import eccodes
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import vqc
from tests import messages
from tests.samples import check
from vqc import InputError, io

NAN = np.nan
NX, NY, STEP = 7, 5, 50_000
CONE = {"LoVInDegrees": 140.0, "Latin1InDegrees": 60.0, "Latin2InDegrees": 30.0}
POLE = {"orientationOfTheGridInDegrees": 250.0, "LaDInDegrees": 60.0}
# For each: its template, its keys, its projection by PROJ's own names, and a point.
GRIDS = {
    "lambert": (30, CONE | {"LaDInDegrees": 30.0}, "lcc +lat_1=60 +lat_2=30 +lon_0=140", (125, 44)),
    "north pole": (20, POLE, "stere +lat_0=90 +lat_ts=60 +lon_0=250", (200, 55)),
    "south pole": (
        20,
        POLE | {"LaDInDegrees": -60.0, "projectionCentreFlag": 128},
        "stere +lat_0=-90 +lat_ts=-60 +lon_0=250",
        (200, -55),
    ),
    "south pole, true at 60": (
        20,
        POLE | {"projectionCentreFlag": 128},  # as edition 1 always has it
        "stere +lat_0=-90 +lat_ts=-60 +lon_0=250",
        (200, -55),
    ),
    "mercator": (10, {"LaDInDegrees": 20.0}, "merc +lat_ts=20", (179, 15)),
}


def nodes(kind, mode=64):
    """The projection, and the longitudes and latitudes by (j, i), as flag table 3.4 orders them."""
    project = pyproj.Proj(f"+proj={GRIDS[kind][2]} +R=6371229")
    x, y = project(*GRIDS[kind][3])
    x = x + STEP * np.arange(NX) * (-1 if mode & 128 else 1)
    y = y + STEP * np.arange(NY) * (1 if mode & 64 else -1)
    return project, *project(*np.meshgrid(x, y), inverse=True)


def projected(kind, mode, values, **more):
    template, own, _, (lon, lat) = GRIDS[kind]
    steps = ("Di", "Dj") if template == 10 else ("Dx", "Dy")
    keys = {"gridDefinitionTemplateNumber": template, "shapeOfTheEarth": 6, "bitsPerValue": 24}
    keys |= {"numberOfDataPoints": NX * NY, "Ni": NX, "Nj": NY, "scanningMode": mode}
    keys |= {"latitudeOfFirstGridPointInDegrees": lat, "longitudeOfFirstGridPointInDegrees": lon}
    handle = eccodes.codes_grib_new_from_samples("GRIB2")
    for key, value in (keys | own | dict.fromkeys(steps, 1000 * STEP) | more).items():
        eccodes.codes_set(handle, key, value)
    values = np.array(values.T if mode & 32 else values)
    if mode & 16:
        values[1::2] = values[1::2, ::-1]
    eccodes.codes_set_values(handle, values.ravel())
    return eccodes.codes_get_message(handle)


@pytest.mark.parametrize("kind", GRIDS)
def test_a_projected_grid_is_placed_rightly_in_every_scanning_mode(kind, tmp_path):
    for mode in range(0, 256, 16):
        _, lon, lat = nodes(kind, mode)
        (tmp_path / "a").write_bytes(projected(kind, mode, lat + 3 * (lon % 360)))
        field = io.read_grid(tmp_path / "a")
        assert float(abs(field - field["lat"] - 3 * (field["lon"] % 360)).max()) < 1e-4, mode


def along_the_grid(project, lon, lat, east=10.0, north=4.0):
    """A steady wind in the grid's axes, by PROJ's meridian convergence."""
    angle = np.radians(project.get_factors(lon, lat).meridian_convergence)
    wind = (east + 1j * north) * np.exp(1j * angle)
    return wind.real, wind.imag


@pytest.mark.parametrize("mode", [64, 0, 192, 96])
@pytest.mark.parametrize("kind", ["lambert", "north pole", "south pole"])
def test_grib_s_winds_along_the_grid_are_turned(kind, mode, tmp_path):
    parts = dict(zip((165, 166), along_the_grid(*nodes(kind, mode)), strict=True))
    flagged = [
        projected(kind, mode, part, paramId=number, resolutionAndComponentFlags=56)
        for number, part in parts.items()
    ]
    (tmp_path / "a").write_bytes(b"".join(flagged))
    assert_allclose(io.read_grid(tmp_path / "a", "10u"), 10, atol=2e-3)
    assert_allclose(io.read_grid(tmp_path / "a", "10v"), 4, atol=2e-3)
    (tmp_path / "a").write_bytes(flagged[0])
    with pytest.raises(InputError, match="other component must be beside it"):
        io.read_grid(tmp_path / "a")
    (tmp_path / "a").write_bytes(projected(kind, mode, parts[165], paramId=165))
    assert_allclose(io.read_grid(tmp_path / "a"), parts[165], atol=1e-4)


@pytest.mark.parametrize(
    ("names", "attributes", "turns"),
    [
        (("U10", "V10"), [{"stagger": ""}] * 2, True),
        (("x_wind_10m", "y_wind_10m"), [{"standard_name": f"{a}_wind"} for a in "xy"], True),
        (("uo", "vo"), [{"standard_name": f"sea_water_{a}_velocity"} for a in "xy"], True),
        (("u10", "v10"), [{"GRIB_uvRelativeToGrid": 1}] * 2, True),
        (("ugust", "vgust"), [{"GRIB_uvRelativeToGrid": 1}] * 2, True),
        (("UGRD_10m", "VGRD_10m"), [{}, {}], None),
        (("wind_u", "wind_v"), [{}, {}], None),
        (("u_star", "w_star"), [{}, {}], False),
        (("u10", "v10"), [{"GRIB_uvRelativeToGrid": 0}] * 2, False),
        (("u10", "v10"), [{"standard_name": f"{a}ward_wind"} for a in ("east", "north")], False),
        (("u10", "v10"), [{}, {}], None),
    ],
)
def test_netcdf_s_vectors_are_turned_if_the_file_says_so(names, attributes, turns, tmp_path):
    project, lon, lat = nodes("lambert", 128)
    parts = along_the_grid(project, lon, lat)
    fields = {n: (("y", "x"), *own) for n, *own in zip(names, parts, attributes, strict=True)}
    places = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon), "x": -np.arange(NX)}
    xr.Dataset(fields, places).transpose("x", "y").to_netcdf(tmp_path / "a.nc")
    for name, part, true in zip(names, parts, (10, 4), strict=True):
        if turns is None:
            with pytest.raises(InputError, match="could be along the grid's own axes"):
                io.read_grid(tmp_path / "a.nc", name)
        else:
            field = io.read_grid(tmp_path / "a.nc", name).transpose("y", "x")
            assert_allclose(field, true if turns else part, atol=2e-3)


@pytest.mark.parametrize("axes", [("nx", "ny"), ("i", "j"), ("xi_rho", "eta_rho"), ("a", "b")])
def test_the_grid_s_x_is_told_by_its_name_or_by_cf_s_order(axes, tmp_path):
    project, lon, lat = nodes("lambert")
    parts = dict(zip(("x_wind", "y_wind"), along_the_grid(project, lon, lat), strict=True))
    arrays = {name: (axes, x.T) for name, x in (parts | {"lat": lat, "lon": lon}).items()}
    xr.Dataset(arrays).to_netcdf(path := tmp_path / "a.nc")
    if axes == ("a", "b"):
        with pytest.raises(InputError, match="either a or b could be x"):
            io.read_grid(path, "x_wind")
    else:
        assert_allclose(io.read_grid(path, "x_wind"), 10, atol=2e-3)
    xr.Dataset(arrays).transpose().to_netcdf(path)  # into CF's order
    assert_allclose(io.read_grid(path, "x_wind"), 10, atol=2e-3)


def constant(value, template, **keys):
    own = {"productDefinitionTemplateNumber": template, "paramId": 167} | keys
    return messages.grib_message(values=np.full(40, float(value)), **own)


def test_statistics_of_an_ensemble_are_no_members(tmp_path):
    members = b"".join(constant(279 + n, 1, number=n) for n in (0, 1, 2))
    mean, spread = constant(280.5, 2, derivedForecast=0), constant(1.5, 2, derivedForecast=4)
    (path := tmp_path / "a").write_bytes(
        spread + members + mean + constant(9, 6, percentileValue=5)
    )
    assert_allclose(io.read_grid(path, select={"member": "mean"}), 280)
    assert_allclose(io.read_grid(path, select={"member": 0}), 279)
    assert_allclose(io.read_grid(path, select={"product": "ensemble_spread"}), 1.5)
    path.write_bytes(spread + mean)
    assert_allclose(io.read_grid(path), 280.5)
    for alone in (spread, *(messages.grib_message(1, dataType=x) for x in ("es", "taes", "cs"))):
        path.write_bytes(alone)
        with pytest.raises(InputError, match="only its ensemble_spread"):
            io.read_grid(path)
    path.write_bytes(constant(9, 86, quantileValue=9, totalNumberOfQuantiles=10))
    with pytest.raises(InputError, match="only its quantile_9"):
        io.read_grid(path)


def test_an_accumulation_keeps_its_period_and_meets_only_its_like(tmp_path):
    steps = {"0-6": 5, "0-12": 8, "6-12": 3}
    rain = [constant(x, 8, paramId=228228, stepRange=step) for step, x in steps.items()]
    (path := tmp_path / "a").write_bytes(b"".join(rain))
    field = io.read_grid(path, select={"step": "6-12"})
    assert (field["period"], field.attrs["cell_methods"]) == (pd.Timedelta(hours=6), "time: sum")
    assert_allclose(io.read_grid(path, select={"period": 6, "time": "mean"}), 4)
    with pytest.raises(InputError, match="cannot be averaged, for period has 6, 12"):
        io.read_grid(path, select={"step": "mean"})

    def departure(name):
        gauge = pd.DataFrame({"lat": [52], "lon": [0], "time": ["2028-06-01T12:00"], name: [9.0]})
        given = {"length_scale": 30, "background_sd": 9, "obs_sd": 1, "qc": "none", "units": "mm"}
        return vqc.workflows.analyse_stations(gauge, name, background=path, **given).report["omb"][
            0
        ]

    assert [departure("rain_6h"), departure("rain12Hour")] == pytest.approx([6, 1])
    for name, theirs in (("rain_24h", "24"), ("rain", "a time that they do not state")):
        with pytest.raises(
            InputError, match=f"over 6, 12 hours, and the observations over {theirs}"
        ):
            departure(name)


@pytest.mark.parametrize("name", ["tp", "sro", "ttr"])
def test_ecmwf_s_totals_in_edition_1_run_from_the_start(name, tmp_path):
    (tmp_path / "a").write_bytes(messages.grib_message(1, shortName=name, step=12))
    assert io.read_grid(tmp_path / "a")["period"] == pd.Timedelta(hours=12)


@pytest.fixture(params=[False, True], ids=["plain", "compressed"])
def bufr(request, tmp_path):
    """Reads one report twice over, from the values of each of its elements."""

    def read(descriptors, category=0, **values):
        handle = eccodes.codes_bufr_new_from_samples("BUFR4")
        header = {"compressedData": int(request.param), "dataCategory": category}
        for key, value in header.items():
            eccodes.codes_set(handle, key, value)
        eccodes.codes_set_array(handle, "unexpandedDescriptors", [301011, 301021, *descriptors])
        place = {"year": [2028], "month": [6], "day": [1], "latitude": [50], "longitude": [7]}
        for name, cells in (place | values).items():
            for rank, cell in enumerate(cells, 1):
                eccodes.codes_set(handle, f"#{rank}#{name}", cell)
        eccodes.codes_set(handle, "pack", 1)
        (tmp_path / "a").write_bytes(eccodes.codes_get_message(handle))
        return io.read_table(tmp_path / "a")

    return read


def test_a_cloud_s_angle_is_no_station_s_height(bufr):
    table = bufr([7030, 7021], heightOfStationGroundAboveMeanSeaLevel=[38.0], elevation=[20.0])
    check(table, elevation=[38], elevationAngle=[20])
    assert "elevation" not in bufr([7021], elevation=[20.0])


def test_a_sounding_s_flags_are_those_of_the_level_that_follows(bufr):
    flags = {"extendedVerticalSoundingSignificance": [131072, 65536, 32768]}
    levels = {"pressure": [1e5, 85000.0, 23000.0], "airTemperature": [290.0, 280.0, 220.0]}
    table = bufr([303054] * 3, 2, timePeriod=[0, 300, 2400], **flags, **levels)
    check(table, pressure=[1000, 850, 230], airTemperature=[290, 280, 220], **flags)


def test_a_pilot_by_height_has_a_row_for_each_level(bufr):
    table = bufr([303052] * 2, 2, geopotentialHeight=[500, 900], windSpeed=[5.0, 9.0])
    check(table, altitude=[500, 900], windSpeed=[5, 9])


def test_a_pair_of_coordinates_is_a_range(bufr):
    extremes = {
        f"{x}imumTemperatureAtHeightAndOverPeriodSpecified": [285.0] for x in ("max", "min")
    }
    table = bufr([302041], timePeriod=[-24, -12, -12, 0], **extremes)
    check(table, period=[-720, -720], period_end=[-720, NAN])
    assert "period" not in bufr(
        [302041], timePeriod=[eccodes.CODES_MISSING_LONG, 0] * 2, **extremes
    )
    layer = bufr([7004, 7004, 13016], 3, pressure=[1e5, 7e4], precipitableWater=[12.0])
    check(layer, pressure=[1000], pressure_end=[70000])


def test_a_second_station_in_a_report_has_its_own_number_and_height(bufr):
    stations = {"blockNumber": [10, 10], "stationNumber": [1, 2], "heightOfStation": [10, 900]}
    table = bufr([301001, 7001, 12101] * 2, airTemperature=[280.0, 270.0], **stations)
    check(table, station=["10001", "10002"], elevation=[10, 900], airTemperature=[280, 270])


def test_a_missing_hour_is_no_midnight(bufr):
    assert bufr([301012, 12101], airTemperature=[280.0])["time"].isna().all()
    check(
        bufr([301012, 12101], hour=[6], airTemperature=[280.0]),
        time=[pd.Timestamp("2028-06-01T06")],
    )
    check(bufr([12101], airTemperature=[280.0]), time=[pd.Timestamp("2028-06-01")])


@pytest.mark.parametrize(
    ("unit", "metres", "as_cf_says"),
    [("m", 1, True), ("km", 1000, True), ("ft", 0.3048, True), ("km", 1000, False)],
)
def test_a_false_origin_is_in_the_unit_of_the_axes(as_cf_says, unit, metres, tmp_path):
    mapping = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": -2.0}
    mapping |= {"latitude_of_projection_origin": 49.0, "scale_factor_at_central_meridian": 0.9996}
    origin = {"x": 4e5 / metres, "y": -1e5 / metres}
    mapping |= {"false_easting": origin["x"], "false_northing": origin["y"]}
    if not as_cf_says:  # too far to be km
        mapping |= {"false_easting": 4e5, "false_northing": -1e5}
    axes = {a: (a, [x, x + 1], {"units": unit, "axis": a.upper()}) for a, x in origin.items()}
    field = (("y", "x"), np.zeros((2, 2)), {"grid_mapping": "crs"})
    xr.Dataset({"t": field, "crs": ((), 0, mapping)}, axes).to_netcdf(tmp_path / "a.nc")
    corner = io.read_grid(tmp_path / "a.nc")[0, 0]
    assert_allclose([corner["lat"], corner["lon"]], [49, -2], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "cone"), [("lambert_conformal_conic", "lcc"), ("albers_conical_equal_area", "aea")]
)
def test_a_cone_with_one_parallel_on_axes_in_hundreds_of_km(name, cone, tmp_path):
    mapping = {"grid_mapping_name": name, "standard_parallel": 25.0, "earth_radius": 6371229.0}
    mapping |= {"latitude_of_projection_origin": 40.0, "longitude_of_central_meridian": -97.0}

    def corner(unit):
        axes = {a: (a, [0.0, 2], {"units": unit, "axis": a.upper()}) for a in "xy"}
        field = (("y", "x"), np.zeros((2, 2)), {"grid_mapping": "crs"})
        xr.Dataset({"t": field, "crs": ((), 0, mapping)}, axes).to_netcdf(tmp_path / "a.nc")
        return [io.read_grid(tmp_path / "a.nc")[1, 1][axis] for axis in ("lon", "lat")]

    project = pyproj.Proj(f"+proj={cone} +lat_1=25 +lat_2=25 +lat_0=40 +lon_0=-97 +R=6371229")
    assert_allclose(corner("100 km"), project(2e5, 2e5, inverse=True), atol=1e-7)
    with pytest.raises(InputError, match="axis x is in 'cells'"):
        corner("cells")
    assert_allclose(corner("km (UTM)"), project(2e3, 2e3, inverse=True), atol=1e-7)
    if cone == "lcc":  # whose origin is by default on the parallel
        del mapping["latitude_of_projection_origin"]
        assert_allclose(corner("m"), [-97, 25], atol=1e-4)


def test_a_map_in_km_states_its_false_origin_in_km():
    stations = pd.DataFrame({"x_km": [500.0, 510], "y_km": [5500.0, 5510], "t": [1.0, 2]})
    given = {"length_scale": 30, "background_sd": 1, "obs_sd": 1, "qc": "none"}
    field = vqc.workflows.analyse_stations(stations, "t", crs=32632, grid=10, **given).field
    assert (field["x"].attrs["units"], field["crs"].attrs["false_easting"]) == ("km", 500)


def test_a_geotiff_in_grads_from_paris(tmp_path):
    path = messages.geotiff(tmp_path / "a", np.eye(2), "EPSG:4807", (-0.5, 50.5))
    field = io.read_grid(path)
    # Paris is 2.3372° east of Greenwich, and the datums differ by some metres.
    assert_allclose(field["lon"][0], [2.3372, 3.2372], atol=2e-3)
    assert_allclose(field["lat"][:, 0], [45, 44.1], atol=2e-3)
