import gzip
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.samples import CLEAN
from vqc import InputError, io

HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return io.read_table(path, **options)

    return read


def lines(*parts):
    return "\n".join(parts) + "\n"


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": lines(
        *(f'"{row}"'.replace(";", '","') for row in EUROPEAN.splitlines())
    ),
    "bars": CLEAN.replace(",", " | "),
    "padded": CLEAN.replace(",", " , "),
    "spaces": re.sub(r"(\w+ \w+)", r'"\1"', CLEAN).replace(",,", ",NA,").replace(",", "   "),
    "titles": "Stations, Norway\nExported 2017-07-21, 12:00\n\n" + CLEAN,
    "padded title": "Stations;;;;;\n;;;;;\n" + EUROPEAN + ";;;;;\n",
    "comments": lines("# made by, a, program", HEADER, ROWS[0], "# 2, more", *ROWS[1:], "# end"),
    "commented header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing in rows only": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing in header only": lines(HEADER + ",,", *ROWS),
    "joined files": lines(HEADER, *ROWS[:2], HEADER, *ROWS[2:]),
    "footer": CLEAN + "\nSource: a weather service\n",
    "totals": CLEAN + "Total,257.4,34.7,1398,9.25,\n",
    "synonyms": lines("STATION_ID,Latitude,LONG,Elev (m),temperature,name", *ROWS),
    "units": CLEAN.replace("lat,", 'latitude[unit="degrees_north"],').replace("ure,", "ure (°C),"),
    "units row": lines(HEADER, ",deg,deg,m,degC,", *ROWS),
    "units row with dashes": lines(HEADER, "-,-,-,m,-,", *ROWS),
    "unicode minus": CLEAN.replace("-", "−"),
    "grouped thousands": CLEAN.replace("1179", '"1,179"'),
    **{
        word: CLEAN.replace(",,", f",{word},")
        for word in ("NA", "None", "#N/A", "-999", "-9999.0", "9.96921e36")
    },
}


def test_the_clean_file(read):
    table = read(CLEAN)
    assert table["station"].tolist() == ["01001", "01384", "01415", "02836"]
    np.testing.assert_array_equal(table["temperature"], [-3.5, np.nan, 12.25, 0.5])
    assert table["name"].tolist()[2:] == ["Sola ø", "Sodankylä"]


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_reads_as_the_clean_file(way, read):
    assert_frame_equal(read(SAVED[way]), read(CLEAN))


@pytest.mark.parametrize(
    ("late_row", "value"),
    [("7,1,2,NULL", np.nan), ("# a remark\n7,1,2,3", 3), ("7,1,2,3,", 3), ('7,1,2,"3,5"', 3.5)],
)
def test_trouble_far_down_a_file_is_handled_like_trouble_at_the_top(late_row, value, read):
    table = read(
        lines(
            "id,lat,lon,t",
            *["5,1.5,2.5,3.25"] * 2000,
            "0" + late_row if "#" not in late_row else late_row,
        )
    )
    assert len(table) == 2001
    np.testing.assert_equal(table["t"].iloc[-1], value)
    assert table["station"].iloc[-1].endswith("7")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER + "\n", "no rows"),
        ("Dear reader,\nthis is a letter.\n", "no rows of numbers"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:1\nsize 5\n", "git lfs pull"),
        ("<!DOCTYPE html><html>1,2</html>", "web page"),
        (bytes(range(256)) * 4, "no format that vqc reads"),
        (CLEAN + "03000,60.1", "line 6 has 2 cell"),
        (lines(HEADER, *ROWS * 300, "03000,60.1", *ROWS), "line 1202 has 2 cell"),
        (lines(HEADER, *ROWS, "1,60,5,10,20,3,Oslo", *ROWS), "line 6 has 7 cell"),
        (lines(HEADER, "", *ROWS, "1,north,5,10,3,Oslo"), "line 7: 'north' in column 'lat'"),
        (lines(HEADER, *ROWS, '1,60,5,10,3,"Oslo'), "line 6 opens a quotation"),
        ("lat,lon,t\n59,5,10,5,3,5\n60,5,11,5,4,5\n", "3 headings, but line 2 has 6"),
        ("lat\tlon\tt\n59\t10\t1,234\n", "decimals or thousands"),
        ("lat;lon;t\n59,5;10,5;1.234\n", "thousands or decimals"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_bad_text_names_the_file_and_the_cause(content, message, read):
    with pytest.raises(InputError, match=f"table.txt: .*{message}"):
        read(content)


def test_an_option_settles_an_ambiguous_mark(read):
    content = "lat\tlon\tt\n59\t10\t1,234\n"
    assert read(content, decimal=",")["t"][0] == 1.234
    assert read(content, decimal=".")["t"][0] == 1234


def test_fill_values_are_counted_and_real_values_kept(read):
    table = read("lon,p,depth,t\n-99.9,999.9,-999,-999\n-98,1013,-1003,-999\n-97,998,-990,4\n")
    assert table.attrs["fill_values"] == {"t": {"-999": 2}}
    assert table.iloc[0, :3].tolist() == [-99.9, 999.9, -999]
    assert read("t\n-999\n4\n", fill_values=False)["t"][0] == -999
    assert read("t,u\nM,77\n4,5\n5,6\n", missing=["M", 77]).isna().sum().tolist() == [1, 1]


def test_a_station_may_be_called_na(read):
    assert read("id,t\nNAN,1\nNA,2\n")["station"].tolist() == ["NAN", "NA"]


def test_units_in_headings_are_kept_or_converted(read):
    table = read("Lat,Lon (°W),elev_ft,Temp (°C)\n50,3,1000,7\n")
    assert table.iloc[0].tolist() == pytest.approx([50, -3, 304.8, 7])
    assert table.attrs["units"]["Temp"] == "°C"


def test_columns_can_be_named(read):
    table = read("code,y,x,lat\n007,50,3,1\n", columns={"lat": "Y", "lon": "x", "station": "code"})
    assert table.iloc[0].to_dict() == {"station": "007", "lat": 50, "lon": 3, "lat_original": 1}
    with pytest.raises(InputError, match=r"no column 'z'.*code, y"):
        read("code,y\n1,2\n", columns={"lat": "z"})


@pytest.mark.parametrize(
    "dates", ["13/01/2020 02/01/2020", "1/2/2020 1/13/2020", "2.1.2020 13.1.2020"]
)
def test_dates_are_read_if_only_one_order_fits(dates, read):
    table = read(lines("time,t", *(f"{date},1" for date in dates.split())))
    assert sorted(table["time"]) == [pd.Timestamp("2020-01-02"), pd.Timestamp("2020-01-13")]


@pytest.mark.parametrize(
    "cells",
    [
        ["3/18/2024 1:00 PM", "3/19/2024 12:00 AM"],
        ["18/03/2024 13:00:00", "19/03/2024"],
        ["2024-03-18 13:00 UTC", "2024-03-19 00:00 UTC"],
    ],
)
def test_clocks_as_spreadsheets_write_them(cells, read):
    table = read(lines("time,t", *(f"{cell},1" for cell in cells)))
    assert table["time"].tolist() == [pd.Timestamp("2024-03-18 13:00"), pd.Timestamp("2024-03-19")]


def test_ambiguous_dates_are_not_guessed(read):
    table = read("time,t\n01/02/2020,1\n")
    assert table["time"][0] == "01/02/2020"
    assert "either way round" in table.attrs["notes"][0]


def test_times_become_utc(read):
    table = read("time,t\n2020-01-01T01:00+01:00,1\n2020-01-01 02:00Z,2\n")
    assert table["time"].tolist() == [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-01 02:00")]


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("station=01001,02836", [0, 3]),
        ("Station=1415", [2]),
        ("temperature<0.5", [0]),
        ("temperature != 0.5", [0, 2]),
        (["LATITUDE>=60.2065", "elevation<1000"], [0, 1]),
        ("name=jan mayen", [0]),
    ],
)
def test_where(where, rows, read):
    assert read(CLEAN, where=where).index.tolist() == rows


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("temp=1", "no column 'temp'.*station, lat"),
        ("lat", "cannot read `where="),
        ("lat>__import__('os')", "needs a number"),
        ("station=9", "no row is left.*01001"),
    ],
)
def test_a_bad_condition_is_explained(where, message, read):
    with pytest.raises(InputError, match=message):
        read(CLEAN, where=where)


def test_a_gzip_bomb_is_refused(read):
    with pytest.raises(InputError, match="unpacks to over"):
        read(gzip.compress(b"1" * 2**24) * 20)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_short_tables_keep_their_letters_in_every_encoding(encoding, read, rng):
    names = ["Tromsø", "São Paulo", "Zürich", "Île d'Yeu", "Ålesund", "Köln–Bonn", "Oslo"]
    for count, separator in zip(rng.integers(1, 5, 24), itertools.cycle(",;\t|")):
        own = rng.choice(names, count).tolist()
        rows = [f"{rng.normal():.2f}{separator}{name}" for name in own]
        table = read(lines(f"pm (µg/m³){separator}name", *rows).encode(encoding))
        assert (table["name"].tolist(), table.attrs["units"]) == (own, {"pm": "µg/m³"})


def test_other_separators_within_a_cell_do_not_split_it(read):
    table = read("t,weather\n1.5,RA;BR\n2.5,SN;FG\n3.5,A|B;C\n")
    assert table["weather"].tolist() == ["RA;BR", "SN;FG", "A|B;C"]


def test_na_and_none_are_labels_among_words_and_missing_among_numbers(read):
    table = read("region,cloud,t,time\nNA,None,NA,NA\nEU,low,2,2020-01-01\n,N/A,None,2020-01-02\n")
    assert table["region"].fillna("").tolist() == ["NA", "EU", ""]
    assert table["cloud"].fillna("").tolist() == ["None", "low", ""]
    assert (table["t"].count(), table["time"].dt.day.count()) == (1, 2)


@pytest.mark.parametrize(
    ("last", "rows"), [("Total,4,30", 2), ("Sum,4,30\nMean,2,15", 2), ("mean,7,9", 3)]
)
def test_a_last_row_is_dropped_if_it_is_the_total_that_it_says(last, rows, read):
    assert len(read(lines("name,a,b", "x,1,10", "y,3,20", last))) == rows


def test_the_parts_of_a_time_can_be_named(read):
    parts = {"year": "J", "month": "M", "day": "T", "hour": "Std"}
    table = read("J,M,T,Std,t\n2029,11,5,6,1.5\n", columns=parts)
    assert table["time"][0] == pd.Timestamp("2029-11-05 06:00")
    table = read("Tag,Uhr,t\n20291105,06:30,1.5\n", columns={"date": "Tag", "clock": "Uhr"})
    assert table["time"][0] == pd.Timestamp("2029-11-05 06:30")
    with pytest.raises(InputError, match="'J' is named as the year, but makes no time"):
        read("J,t\n2029,1.5\n", columns={"year": "J"})
    with pytest.raises(InputError, match=r"'count' is no role.*lat, lon"):
        read("J,t\n2029,1.5\n", columns={"count": "J"})
