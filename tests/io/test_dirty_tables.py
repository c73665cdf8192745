"""Codes, markers, columns, times, units and positions, as real tables have them."""

import numpy as np
import pandas as pd
import pytest

from tests.samples import check, notes
from vqc import InputError, io
from vqc.io import units
from vqc.io.cells import numbers
from vqc.workflows.tables import as_table

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return io.read_table(tmp_path / "table.txt", **options)

    return read


CODED = """"STATION","LATITUDE","NAME","VIS","DEW","SLP"
"7001","51.5","ASH, YY","008000,1,9,9","-0014,1","09987,1"
"7002","52.5","OAK, YY","024000,1,9,9","+9999,9","10021,5"
"""


@pytest.mark.parametrize(("separator", "decimal"), [(",", None), (",", "."), (";", ",")])
def test_a_value_and_its_codes_are_no_number(separator, decimal, read):
    table = read(CODED.replace(".5", "").replace('","', f'"{separator}"'), decimal=decimal)
    check(table, lat=[51, 52], VIS=["008000,1,9,9", "024000,1,9,9"], SLP=["09987,1", "10021,5"])
    with pytest.raises(InputError, match=r"'-0014,1' in column 'DEW' is not .* its codes"):
        numbers(table, "DEW")


@pytest.mark.parametrize("marker", ["M", "MM", "////", "*****"])
def test_a_marker_among_numbers_is_missing_and_counted(marker, read):
    text = f"name,sex,lat,t (K)\nM,M,{marker},{marker}\nb,F,2,7\nc,M,3,{marker}\n"
    frame = pd.DataFrame({"sex": list("MFM"), "lat": [marker, 2, 3], "t": [marker, "7", marker]})
    for table in (read(text), as_table(frame)):
        check(table, sex=["M", "F", "M"], lat=[NAN, 2, 3])
        np.testing.assert_array_equal(numbers(table, "t"), [NAN, 7, NAN])
        assert f"2 value(s) of {marker} in t as missing" in notes(table)


def test_a_trace_of_rain_is_not_taken_for_missing(read):
    with pytest.raises(InputError, match="'T' in column 'rain'"):
        numbers(read("lat,rain\n1,0.5\n2,T\n3,M\n4,2\n"), "rain")


COLUMNS = """\
STATION NAME         LAT      LON  HEIGHT    TEMP
Upper Ash Farm     51.25    -1.50      12     3.5
Oak                52.00     0.75            -4.0
Yew Tree           53.50     2.00     310
Site 4             54.00     3.25      45     6.0
"""


@pytest.mark.parametrize(
    "text",
    [
        COLUMNS,
        COLUMNS.replace("\n", "\r\n"),
        "Daily values for the 4 stations of the northern network in 2031\n\n" + COLUMNS,
        COLUMNS.replace("TEMP\n", "TEMP\n" + "-" * 49 + "\n") + "\nSource: a weather service\n",
        COLUMNS.replace("TEMP\n", "TEMP\n" + "-------------- --------- -------- ------- -------\n"),
        "\n".join("  " + line.ljust(55) for line in COLUMNS.splitlines()),
    ],
    ids=["plain", "windows", "title", "rule and footer", "rules", "padded"],
)
def test_fixed_width(text, read):
    table = read(text)
    assert table.shape == (4, 5)
    check(table, station=["Upper Ash Farm", "Oak", "Yew Tree", "Site 4"], lon=[-1.5, 0.75, 2, 3.25])
    check(table, HEIGHT=[12, NAN, 310, 45], TEMP=[3.5, -4, NAN, 6])


@pytest.mark.parametrize("name", ["Site 2", "Buoy M"])
def test_a_number_or_a_marker_in_a_name_shifts_nothing(name, read):
    table = read(f"name       a    b\nOak      1.5    2\n{name}   3.5\nAsh      5.5    6\n")
    check(table, name=["Oak", name, "Ash"], a=[1.5, 3.5, 5.5], b=[2, NAN, 6])


def test_a_blank_cell_beside_a_name_of_two_words_shifts_nothing(read):
    table = read("name        a    b\nOak         1    2\nYew Tree         4\nAsh         5    6\n")
    check(table, name=["Oak", "Yew Tree", "Ash"], a=[1, NAN, 5], b=[2, 4, 6])


@pytest.mark.parametrize(
    "text", ["a b c\n1 2 3\n4 5 6\n7 8\n", "a  b  c\n1.25  2  3\n4  5.5  6\n70  8\n", COLUMNS[:-12]]
)
def test_a_short_row_is_not_guessed_at_without_columns_to_go_by(text, read):
    with pytest.raises(InputError, match=r"line \d"):
        read(text)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("year,month,day,hour,minute", "2029,11,5,6,30"),
        ("#YY,MM,DD,hh,mm", "2029,11,05,06,30"),
        ("Year,Mon,Day,HHMM", "2029,11,5,0630"),
        ("Date,Time", "2029-11-05,06:30"),
        ("year,month,day,time_utc", "2029,11,5,6:30:00"),
        ("valid", "2029-11-05 06:30"),
        ("valid", "47427.2708333"),
        ("time,hour,minute", "2029-11-05,6,30"),
        ("dd,year,month,day,sunrise_time,hhmm", "270,2029,11,5,07:10,0630"),
        ("DateString", "2029_11_05_06_30"),
        ("MESS_DATUM", "202911050630"),
        ("unix_time", "1888554600"),
        ("start_date,obs_date,hour,min", "1950-01-01,20291105,6,30"),
        ("Date,Time", "2029-11-05,6:30:00 AM"),
        ("Date Local,Time Local,Date GMT,Time GMT", "2029-11-04,23:30,2029-11-05,06:30"),
        ("date,time_local,time_utc", "2029-11-05,01:30,06:30"),
        ("date,hour_utc,minute,time_local", "2029-11-05,6,30,01:30"),
        ("obs_datetime,download_time_utc", "2029-11-05 06:30,2030-01-01 09:13"),
        ("Date Local,Time GMT,Time Local", "2029-11-05,11:30,06:30"),
        ("Date,Time,UTC", "2029-11-05,06:30,yes"),
        ("time (CET)", "2029-11-05 07:30"),
        ("Date,Time (EST)", "2029-11-05,01:30"),
        ("local_time,utc_time", "2029-11-05 07:30,2029-11-05 06:30"),
        ("Date Time (GMT-05:00)", "2029-11-05 01:30"),
        ("Date Time (GMT-05:00)", "2029-11-05T01:30-05:00"),
        ("Date,Time (UTC+5:30)", "2029-11-05,12:00 PM"),
    ],
)
def test_other_columns_make_a_time(headings, cells, read):
    check(read(f"{headings},t\n{cells},1.5\n"), time=[pd.Timestamp("2029-11-05 06:30")])


def test_an_hour_out_of_range_spoils_only_its_own_time(read):
    def hours(*cells):
        table = read("date,hour,t\n" + "".join(f"2029-11-05,{cell},1\n" for cell in cells))
        return (table["time"] - pd.Timestamp("2029-11-05")) / pd.Timedelta(hours=1)

    np.testing.assert_array_equal(hours(6, 12, 99), [6, 12, NAN])
    np.testing.assert_array_equal(hours(*range(24), 130), [*range(24), NAN])
    np.testing.assert_array_equal(hours(0, 30, 1230), [0, 0.5, 12.5])
    np.testing.assert_array_equal(hours(0, 24, 48), [0, 0, 0])  # which are lead times


def test_a_heading_s_offset_is_applied_once(read):
    table = read("date,hour (UTC-5),t\n2029-11-05,19,1\n")
    check(as_table(table), time=[pd.Timestamp("2029-11-06")])
    aware = pd.DataFrame({"Time (UTC+2)": [pd.Timestamp("2029-11-05T12:00+02:00")], "t": 1})
    check(as_table(aware), time=[pd.Timestamp("2029-11-05T10:00")])
    check(read("Date (GMT+1),t\n2029-11-05,1\n"), time=[pd.Timestamp("2029-11-05")])


@pytest.mark.parametrize("unit", ["ft MSL", "feet asl", "NAVD88; ft"])
def test_an_elevation_s_unit_may_stand_beside_its_datum(unit, read):
    check(read(f"lat,Elevation ({unit})\n50,1000\n"), elevation=[304.8])


def test_a_minimum_is_no_minute_and_the_user_s_columns_stay(read):
    table = read("year,month,day,min,max\n2029,11,5,7,12\n")
    check(table, time=[pd.Timestamp("2029-11-05")], min=[7], year=[2029])
    assert "time" not in read("opened_date,t\n1950-01-01,3\n")


@pytest.mark.parametrize(
    ("cells", "where"),
    [
        (["2029-02-01 06:00", "2029-08-01 06:00"], "valid=2029-08-01T06:00"),
        (["2029-02-01 06:00", "2029-08-01 06:00"], "valid>2029-03-01"),
        (["13/02/2029", "01/08/2029"], "valid=01/08/2029"),
        (["13/02/2029", "01/08/2029"], "valid=2029-08-01"),
        (["2029-02-01 06:00", "2029-02-01 18:00"], "time=18:00"),
        (["2029-02-01 06:00", "2029-02-01 18:00"], "time>12:00"),
        (["2029020106", "2029020118"], "valid=2029020118"),
        (["2029020106", "2029020118"], "valid=2029-02-01T18:00"),
    ],
)
def test_any_column_of_times_is_selected_as_times(cells, where, read):
    check(read("valid,t\n{},1.5\n{},2.5\n".format(*cells), where=where), t=[2.5])


@pytest.mark.parametrize(
    ("old", "value", "new", "expected"),
    [
        ("meter/sec", 1852, "kts", 3600),
        ("mph", 1, "ms-1", 0.44704),
        ("°F", 212, "degrees C", 100),
        ("0.1 degC", 25, "K", 275.65),
        ("degC*10", 25, "K", 275.65),
        ("degC / 10", 25, "degC", 2.5),
        ("degF*0.1", 500, "degC", 10),
        ("Nm-2", 100, "hPa", 1),
        ("mS/cm", 10, "S m-1", 1),
        ("mb", 1000, "Pa", 1e5),
        (".01 inches", 100, "MM", 25.4),
        ("kg m**-2", 3, "mm", 3),
        ("kg/m2/s", 1, "mm/hr", 3600),
        ("m**2 s**-2", 980.665, "gpm", 100),
        ("(0 - 1)", 0.5, "%", 50),
        ("g/kg", 5, "kg kg-1", 0.005),
        ("µg/m³", 1000, "mg m-3", 1),
    ],
)
def test_conversions(old, value, new, expected):
    assert units.convert(value, units.parse(old), units.parse(new)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *[("gust_kt", "knot"), ("wind_mph", "mile h-1"), ("tmax_degF", "degF"), ("t_c", "degC")],
        *[("wind_km_h", "km h-1"), ("wind_ms", "m s-1"), ("windSpeedKts", "knot")],
        *[("rain_24h_mm", "mm"), ("precip_in", "inch"), ("rain_mm_per_hr", "mm h-1")],
        *[("rh_pct", "%"), ("temp deg C", "degC"), ("slp_mb", "hPa")],
        *[(name, None) for name in ("sw_in", "solar_rad", "delay_ms", "vitamin_c", "sensor_1")],
        *[(name, None) for name in ("soil_10_cm", "rain_tenths_mm", "wind (10 m)", "t (max)")],
    ],
)
def test_a_heading_s_ending_is_a_unit_only_where_it_must_be(heading, unit, read):
    (stated,) = read(f"{heading},n\n1.5,2\n").attrs["units"].values() or [None]
    assert units.parse(stated) == units.parse(unit)


@pytest.mark.parametrize("unit", ["S m-1", "mS cm-1", "nT", "mV", "kN", "K m", "pA", "mm*10"])
def test_a_unit_is_written_as_the_same_unit(unit, tmp_path):
    table = pd.DataFrame({"x": [1.0]})
    table.attrs["units"] = {"x": unit}
    io.write_table(table, tmp_path / "a.nc")
    assert io.read_table(tmp_path / "a.nc").attrs["units"] == {"x": unit}


def test_a_whole_number_multiplies_a_netcdf_unit_and_an_exponent_stays():
    assert units.parse(units.from_cf("100 km")).factor == 1e5
    assert units.from_cf("1E-3") == "1E-3"


def test_departures_are_compared_in_one_unit(read):
    check(read("omb (hPa),oma (Pa),obs_sd (kPa)\n2,50,0.1\n"), omb=[2], oma=[0.5], obs_sd=[1])
    with pytest.raises(InputError, match="omb is in K, and oma in m/s"):
        read("omb (K),oma (m/s)\n2,50\n")


@pytest.mark.parametrize(
    ("heading", "first", "columns"),
    [("Station ID", "0072", {}), ("id", "72", {}), ("code", "0072", {"lat": "y", "lon": "x"})],
)
def test_positions_are_joined_by_station(heading, first, columns, read, tmp_path):
    place = "y,x" if columns else "Latitude,Longitude"
    sites = tmp_path / "sites.csv"
    sites.write_text(f"{heading},{place},elev_ft\n{first},50,3,100\n15,51,4,0\n15,51,4,0\n")
    table = read(f"{heading},t\n15,1\n999,2\n0072,3\n15,4\n", positions=sites, columns=columns)
    check(table, lat=[51, NAN, 50, 51], elevation=[0, NAN, 30.48, 0], t=[1, 2, 3, 4])
    assert "1 row(s) have no position" in notes(table)
    with pytest.raises(InputError, match="is an input"):
        io.write_table(table, sites)


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ("station,lat,lon\na,1,2\na,1,3\n", "station a several positions"),
        ("station,lat,lon\nb,1,2\n", "no station is in"),
        ("name,lat,lon\na,1,2\n", "no single column joins"),
        ("station,height\na,1\n", "needs a latitude"),
    ],
)
def test_a_doubtful_join_is_refused(sites, message, read, tmp_path):
    (tmp_path / "sites.csv").write_text(sites)
    with pytest.raises(InputError, match=message):
        read("station,t\na,1\n", positions=tmp_path / "sites.csv")


PLAIN = """station,lat,lon,valid,wind_kt,t (°C)
0072,50.25,3.5,2029-11-05 06:30,12.5,M
0101,51.5,4.25,2029-11-05 06:30,8,3.5
"""


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["CSV UTF-8", "European CSV", "Unicode text"],
)
def test_a_spreadsheet_s_copy_has_the_same_times_markers_and_units(content, read, tmp_path):
    (tmp_path / "copy").write_bytes(content)
    copy, plain = io.read_table(tmp_path / "copy"), read(PLAIN)
    pd.testing.assert_frame_equal(copy, plain)
    assert copy.attrs["units"] == plain.attrs["units"] == {"wind_kt": "kt", "t": "°C"}


def test_a_row_number_is_not_taken_for_the_station(read, tmp_path):
    (tmp_path / "sites.csv").write_text("id,icao,lat,lon\n1,BBBB,5,6\n2,AAAA,7,8\n")
    text, sites = "id,icao,t\n1,AAAA,3\n2,BBBB,4\n", tmp_path / "sites.csv"
    with pytest.raises(InputError, match="in different ways"):
        read(text, positions=sites)
    check(read(text, positions=sites, columns={"station": "icao"}), lat=[7, 5])
