"""Flagged values, copied rows and named columns, in each job."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vqc
from tests import samples
from vqc import io, workflows
from vqc._core.notes import Notes
from vqc.workflows.histograms.sources import Binning, read_histograms
from vqc.workflows.winds.tables import WindReader

GIVEN = {"length_scale": 10, "background_sd": 2, "obs_sd": 2, "background": 0, "qc": "none"}
AT = pd.DataFrame({"lat": [50.0], "lon": [7.0]})
PAIR = pd.DataFrame({"lat": 50.0, "lon": [7.0, 7.0], "TEMP": [4.0, 40.0]})


@pytest.mark.parametrize(
    "flags",
    [
        {"PLATFORM_NUMBER": 1, "TEMP_QC": [1, 4]},
        {"PLATFORM_NUMBER": 1, "TEMP_QC": [2, 3]},
        {"PLATFORM_NUMBER": 1, "TEMP_QC": 1, "POSITION_QC": [1, 4]},
        *({"TEMPDD": ["V", code]} for code in "XQB"),
        {"TEMPDD": ["G", "X"], "TEMPQCR": 65},
        {"TEMPQCR": [0, 3]},
    ],
)
def test_values_flagged_as_bad_are_left_out_and_counted(flags, tmp_path):
    PAIR.assign(**flags).to_csv(path := tmp_path / "a.csv", index=False)
    result = workflows.analyse_stations(path, "TEMP", at=AT, **GIVEN)
    assert_allclose(result.points["analysis"], 2)  # halfway to the good one
    assert result.report["status"].tolist() == ["accepted", "flagged as bad"]
    assert any("1 row(s) that the file flags" in note for note in result.summary["notes"])


@pytest.mark.parametrize(
    "meanings",
    [
        {"flag_values": np.int8([1, 3, 4]), "flag_meanings": "no_failure suspect fail"},
        {"flag_masks": np.int8([1, 2, 4]), "flag_meanings": "checked odd failed_range"},
        {"flag_values": "[1UB 3UB 4UB]", "flag_meanings": "good odd,_but_usable no_data_or_bad"},
        {"flag_values": "1b, 3b, 4b", "flag_meanings": "no_checks_failed noneFailed qcFailed"},
        {"flag_values": np.int8([1, 3, 4]), "flag_meanings": "good, probably good, bad data"},
    ],
)
def test_flags_that_cf_declares_count_and_unknown_ones_do_not(meanings, tmp_path):
    variables = {
        "lat": (("n",), [50.0] * 3),
        "lon": (("n",), [7.0] * 3),
        "t": (("n",), [3.0, 6, 90], {"ancillary_variables": "check"}),
        "check": (("n",), np.int8([1, 3, 4]), meanings),
    }
    path = samples.netcdf(tmp_path / "a.nc", {"n": 3}, variables)
    options = {"at": AT, "pool": "check", **GIVEN}
    assert workflows.analyse_stations(path, "t", **options).summary["accepted"] == 2
    assert (
        workflows.analyse_stations(path, "t", keep_flagged=True, **options).summary["accepted"] == 3
    )
    unknown = PAIR.assign(TEMP_QC=[1, 4])
    assert workflows.analyse_stations(unknown, "TEMP", **GIVEN).summary["accepted"] == 2


def test_one_tuning_for_all_leaves_out_the_rows_that_each_map_does(tmp_path, monkeypatch):
    check = {"flag_values": np.int8([1, 4]), "flag_meanings": "good bad"}
    hours = {"units": "hours since 2028-06-01", "ancillary_variables": "check"}
    variables = {name: (("n",), [1.0, 2, 3]) for name in ("lat", "lon", "t")}
    variables |= {"time": (("n",), [0.0] * 3, hours), "check": (("n",), np.int8([1, 4, 1]), check)}
    path = samples.netcdf(tmp_path / "a.nc", {"n": 3}, variables)

    def tuned(table, *_, **__):
        raise LookupError(table["t"].tolist())

    monkeypatch.setattr("vqc.workflows.stations.several.tune_stations", tuned)
    with pytest.raises(LookupError, match=r"\[1.0, 3.0\]"):
        list(workflows.analyse_each(path, "t", tune_once=True))


def test_a_file_pasted_twice_gives_the_same_analysis(tmp_path):
    once = "lat,lon,t\n50,7,4\n51,7,3\n"
    (tmp_path / "a.csv").write_text(once + once)
    result = workflows.analyse_stations(tmp_path / "a.csv", "t", at=AT, **GIVEN)
    assert_allclose(result.points[["analysis", "analysis_sd"]], [[2, 2**0.5]], atol=1e-6)
    assert result.report["status"].tolist() == ["accepted"] * 2 + ["exact copy"] * 2


def test_the_rows_numbers_hide_no_copy(tmp_path):
    pd.concat([PAIR[:1]] * 2, ignore_index=True).to_csv(tmp_path / "a.csv")
    assert workflows.analyse_stations(tmp_path / "a.csv", "TEMP", **GIVEN).summary["accepted"] == 1


def histograms(source, value=None, by=(), counts=False, wide=False, **reading):
    binning = Binning(value, by, None, None, counts, wide, None, any_shape=True)
    return read_histograms([source], binning, Notes(), lambda *_: None, reading)


def test_other_jobs_count_a_pasted_table_once_but_keep_values_that_repeat(rng):
    table = pd.DataFrame({"omb": rng.normal(size=300).round(1)}).eval("oma = omb / 2")
    for source in (table, pd.concat([table] * 3, ignore_index=True)):
        assert histograms(source).moments[0] == [300]
        assert workflows.diagnose_errors(source).summary["values"] == 300
    winds = pd.DataFrame(
        {"lat": 50, "lon": [7, 8, 7], "altitude_m": 9e3, "time": 0, "u": 1, "v": 2}
    )
    reports = WindReader({}, None, None, "from").reports(winds)
    assert reports.left_out.tolist() == ["", "", "exact copy"]


def test_rounded_readings_from_one_place_and_time_are_no_copies(rng):
    readings = {"station": rng.integers(5, size=900), "omb": rng.normal(size=900).round(1)}
    table = pd.DataFrame(readings).assign(time="2024-03-18")
    for source in (table, pd.concat([table] * 2).sample(frac=1, random_state=0)):
        assert histograms(source).moments[0] == [900]
    gauge = pd.DataFrame({"lat": 50, "lon": 7, "t": [0.0, 0, 0, 5]})
    assert_allclose(workflows.analyse_stations(gauge, "t", at=AT, **GIVEN).points["analysis"], 1)
    sites = pd.DataFrame({"lat": range(40), "lon": 7, "omb": table["omb"][:40]})
    assert histograms(pd.concat([sites, sites[:9]])).moments[0] == [40]


def test_a_short_table_of_counts_pasted_twice_counts_once_but_two_runs_add():
    bins = pd.DataFrame({"centre": range(4), "count": [1, 5, 7, 2]})
    assert histograms(pd.concat([bins] * 2), counts=True).counts.sum() == 15
    other = bins.assign(count=[1, 6, 4, 2])
    assert histograms(pd.concat([bins, other]), counts=True).counts.sum() == 28
    tally = pd.DataFrame({"centre": [1, 2, 2, 3, 2, 1], "count": 1})
    assert histograms(tally, counts=True).counts.sum() == 6


BINS = pd.DataFrame({"a": [0.0, 1, 3], "b": [1.0, 3, 4], "c": [5, 9999, 7], "d": [2.0, 3, 4]})


def test_each_role_of_a_table_of_counts_can_be_named():
    named = {"left": "a", "right": "b", "count": "c"}
    found = histograms(BINS, counts=True, columns=named | {"error": "d"})
    assert_allclose(found.edges[0], [[0, 1, 3, 4]])
    assert_allclose([found.counts[0], found.variances[0]], [[5, 9999, 7], [4, 9, 16]])
    found = histograms(BINS, counts=True, columns={"centre": "d", "count": "c", "variance": "b"})
    assert_allclose([found.edges[0][0, 1:], found.variances[0]], [[2.5, 3.5, 4.5], [1, 3, 4]])
    with pytest.raises(vqc.InputError, match=r"columns={'count': NAME}"):
        histograms(BINS, "a", counts=True)


def test_a_run_takes_its_columns_from_the_command_line(vqc_command):
    Path("o.csv").write_text("n,level,doubt\n" + "1,8,1\n2,6,1\n" * 2)
    config = 'format_version = 1\n[model]\nname = "m.py:step"\nstart = [0.0]\n'
    config += '[observations]\nfile = "o.csv"\n[background]\nkind = "identity"\nscale = 1\n'
    Path("c.toml").write_text(config)
    Path("m.py").write_text("def step(x):\n    return x\n")
    run = vqc_command("run c.toml --column step=n --column value=level --column sd=doubt -o a.csv")
    assert run.status == 0 and "2 row(s) that repeat" in run.err
    assert_allclose(io.read_table("a.csv")["analysis"], [4, 5], atol=1e-5)


COUNTS = np.array([[3, 9999, 40, 2], [5, 60, 70, 1], [0, 20, 9, 4]])


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("105 115 125 135", " "),
        ("1.05e2,1.15e2,1.25e2,1.35e2", ","),
        ("Run 7\nbin centres: 105 115 125 135", ","),
        ("[105. 115.\n 125. 135.]\nunits: keV", " "),
        ("100 110 120 130 140", "\t"),
        ("run 7: 105 115 125 135 (2024)", " "),
        ("[105. 115. 125. 135.]", " "),
        ("Fe K-edge\n105 115 125 135", " "),
    ],
)
def test_savetxt_s_header_gives_the_bins(header, delimiter, tmp_path):
    np.savetxt(tmp_path / "a.txt", COUNTS, header=header, delimiter=delimiter)
    found = histograms(tmp_path / "a.txt", wide=True)
    assert_allclose(found.edges[0], [100, 110, 120, 130, 140])
    assert_allclose(found.counts, COUNTS)


def test_edges_in_a_header_are_not_taken_for_centres(tmp_path):
    np.savetxt(tmp_path / "a.txt", COUNTS, header="left edges: 100 110 120 130")
    with pytest.raises(vqc.InputError, match="4 edges for as many columns"):
        histograms(tmp_path / "a.txt", wide=True)


@pytest.mark.parametrize(
    ("headings", "first"),
    [
        ("bin-1 bin-2 bin-3 bin-4", 1),
        ("n.1 n.2 n.3 n.4", 1),
        ("X.2 X.1 X0 X1", -2),
        ("d.5 d1.5 d2.5 d3.5", 0.5),
        ("X.4 X.3 X.2 X.1", -4),
        ("bin_-4 bin_-3 bin_-2 bin_-1", -4),
    ],
)
def test_a_dash_or_a_point_after_a_word_is_a_minus_only_if_the_bins_then_rise(headings, first):
    found = histograms(pd.DataFrame(COUNTS, columns=headings.split()), wide=True)
    assert_allclose(found.edges[0], first - 0.5 + np.arange(5))
    assert_allclose(found.counts, COUNTS)


def test_a_pivot_table_s_subtotals_are_no_histograms():
    rows = [*COUNTS[:2], COUNTS[:2].sum(0), COUNTS[2], COUNTS[2], COUNTS.sum(0), COUNTS.mean(0)]
    names = ["a", "b", "North", "c", "South Total", "Gesamt", "Mittel"]
    found = histograms(pd.DataFrame(rows, columns=[1, 2, 3, 4]).assign(name=names), wide=True)
    assert found.keys["name"].tolist() == ["a", "b", "c"]


@pytest.mark.parametrize("label", ["Total", "All", "Summe"])
def test_a_row_of_totals_is_no_histogram_and_na_is_a_label(label, tmp_path):
    table = pd.DataFrame(COUNTS, ["EU", "NA", "SA"], [1, 2, 3, 4]).rename_axis("region")
    table.loc[label] = table.sum()
    table.to_csv(tmp_path / "a.csv")
    found = histograms(tmp_path / "a.csv", wide=True)
    assert found.keys["region"].tolist() == ["EU", "NA", "SA"]
    assert_allclose(found.counts, COUNTS)
    assert_allclose(
        histograms(tmp_path / "a.csv", wide=True, where="region!=EU").counts, COUNTS[1:]
    )


def test_a_wide_table_pasted_twice_or_with_its_mean(tmp_path):
    text = pd.DataFrame(COUNTS, list("abc"), [1, 2, 3, 4]).rename_axis("name").to_csv()
    last = pd.DataFrame([COUNTS.sum(0), COUNTS.mean(0)], ["Total", "Mean"]).to_csv(header=False)
    for content in (text + text, text + last):
        (tmp_path / "a.csv").write_text(content)
        assert_allclose(histograms(tmp_path / "a.csv", wide=True).counts, COUNTS)
