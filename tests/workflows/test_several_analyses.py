"""`vqc analyse` of many files, or of a file's groups."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vqc

GIVEN = "--value t --length-scale 80 --background-sd 2 --obs-sd 0.3"


def hour(number, count=32, noise=0.3):
    rng = np.random.default_rng(number)
    table = pd.DataFrame({"lat": rng.uniform(50, 55, count), "lon": rng.uniform(0, 8, count)})
    field = 10 * number + 2 * np.sin(table["lon"] + number)
    table["t"] = field + noise * rng.normal(size=count)
    return table.assign(time=pd.Timestamp("2024-01-01") + pd.Timedelta(hours=6 * number))


def test_each_file_is_analysed_as_it_would_be_alone_and_a_bad_one_spoils_no_other(vqc_command):
    for number in (0, 1):
        hour(number).to_csv(f"h{number}.csv", index=False)
    Path("bad.csv").write_text("lat,lon\n50,1\n")
    hour(2)[["lat", "lon"]].to_csv("p.csv", index=False)
    options = f"{GIVEN} --at p.csv --where lat>50.5"
    run = vqc_command(f"analyse h0.csv bad.csv h1.csv {options} -o a.csv --report r.csv --json")
    assert run.status == 2 and "1 of 3 analyses failed" in run.err and "bad.csv" in run.err
    summary = json.loads(run.out)
    assert summary["written"] == ["a-h0.csv", "r-h0.csv", "a-h1.csv", "r-h1.csv"]
    assert [row["name"] for row in summary["analyses"] + summary["failed"]] == ["h0", "h1", "bad"]
    vqc_command(f"analyse h1.csv {options} -o a.csv --report r.csv")
    for name in "ar":
        assert Path(f"{name}-h1.csv").read_text() == Path(f"{name}.csv").read_text()

    run = vqc_command(f"analyse h0.csv h1.csv {options} -o b.csv --qc wrong")
    assert run.status == 2 and "--qc" in run.err and not list(Path().glob("b-*"))
    run = vqc_command(f"analyse h0.csv a-h0.csv {options} -o a.csv")
    assert run.status == 2 and "a-h0.csv is an input" in run.err


def test_each_group_is_analysed_at_its_own_points(vqc_command):
    table = pd.concat(map(hour, range(3))).rename(columns={"lat": "north"})
    table.to_csv("all.csv", index=False)
    table.iloc[::16].to_csv("p.csv", index=False)
    run = vqc_command(f"analyse all.csv {GIVEN} --by time --at p.csv -o a.csv --column lat=north")
    assert run.status == 0 and "20240101T0600" in run.out
    for number, name in enumerate(["0000", "0600", "1200"]):
        own = pd.read_csv(f"a-20240101T{name}.csv")
        assert len(own) == 2 and own["analysis"].tolist() == pytest.approx(own["t"], abs=0.8)
        assert own["analysis"].mean() == pytest.approx(10 * number, abs=2.5)


def test_groups_whose_names_would_be_one_file_s_are_kept_apart(vqc_command):
    kinds = ["a/b", "a b", "A_B", None]
    pd.concat(hour(0).assign(kind=kind) for kind in kinds).to_csv("all.csv", index=False)
    assert vqc_command(f"analyse all.csv {GIVEN} --by kind --grid 100 -o a.nc").status == 0
    names = {path.name for path in Path().glob("*.nc")}
    assert names == {"a-a_b.nc", "a-a_b-2.nc", "a-A_B-3.nc", "a-missing.nc"}


def test_one_tuning_serves_all_and_learns_from_all():
    tables = [hour(number, noise=noise) for number, noise in enumerate([0.1, 0.1, 1.0, 1.0])]
    options = {"at": tables[0][["lat", "lon"]], "length_scale": 80, "gross_probability": 1e-6}
    names, results = zip(
        *vqc.workflows.analyse_each(tables, "t", tune_once=True, **options), strict=True
    )
    (sd,) = {result.covariance.obs_sd for result in results}
    assert names == ("1", "2", "3", "4") and sd == pytest.approx((1.01 / 2) ** 0.5, rel=0.25)
    assert not any("one time" in note for note in results[0].summary["notes"])
    for table, unit in zip(tables, ["K", "degC"], strict=False):
        table.attrs["units"] = {"t": unit}
    with pytest.raises(vqc.InputError, match="degC, and an earlier file in K"):
        next(vqc.workflows.analyse_each(tables, "t", tune_once=True, **options))


@pytest.mark.slow
def test_a_shared_tuning_notes_only_what_is_mixed_within_a_file_and_repeats_no_note():
    tables = [hour(n).assign(pressure=p, altitude=0.0) for n, p in enumerate([1000, 850, 500, 200])]
    options = {"at": tables[0][["lat", "lon"]], "length_scale": 80, "gross_probability": 1e-6}
    tables[3].loc[:9, "time"] += pd.Timedelta(hours=20)
    _, first = next(vqc.workflows.analyse_each(tables, "t", tune_once=True, **options))
    notes = " ".join(first.summary["notes"])
    assert notes.count("Took column 'altitude'") == 1 and "pressure" not in notes
    assert "In the tuning: Reports from 2024-01-01 18:00:00 to 2024-01-02 14:00:00 are" in notes
