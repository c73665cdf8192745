"""`vqc fit --shape` on each kind of input. One decay of 40 bins serves most, to compile once."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import vqc
from vqc._core.notes import Notes
from vqc.histograms.binning import spanning_bins
from vqc.workflows import compare_penalties, fit_groups, fit_shapes
from vqc.workflows.histograms.sources import Binning, read_histograms

EDGES = np.linspace(0, 10, 41)
X = (EDGES[1:] + EDGES[:-1]) / 2
RATES = np.array([0.2, 0.3, 0.4])
COUNTS = np.round(-4e5 * np.diff(np.exp(-np.outer(RATES, EDGES))) / RATES[:, None]).astype(int)
MODEL = """import jax.numpy as jnp
from vqc.tuning import Positive
def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t)
def start(counts, edges):
    return {"height": Positive(counts.max(-1)), "rate": 1.0}
"""


def read(source, notes=None, **options):
    given = {"value": None, "by": (), "bin_width": None, "range": None, "counts": False}
    binning = Binning(**given | {"wide": False, "edges": None, "any_shape": True} | options)
    return read_histograms(
        [source], binning, Notes() if notes is None else notes, lambda *_: None, {}
    )


@pytest.mark.parametrize(
    ("headings", "options", "edges"),
    [
        (X, {}, None),
        (X, {"sep": ";", "decimal": ","}, None),
        (X, {"index": False}, None),
        (X, {"header": False, "index": False}, "0:10"),
        (range(40), {}, (0, 10)),
        (pd.IntervalIndex.from_breaks(EDGES), {}, None),
        ([f"{a:g}-{b:g}" for a, b in itertools.pairwise(EDGES)], {}, None),
        ([f"bin_{k}" for k in range(40)], {}, EDGES),
    ],
)
@pytest.mark.parametrize("keys", [["a", "b", "c"], [7, 8, 9]])
def test_wide_tables_however_they_are_headed(headings, options, edges, keys, tmp_path):
    table = pd.DataFrame(COUNTS, pd.Index(keys, name="run"), headings)
    table.to_csv(tmp_path / "wide.csv", **options)
    found = read(tmp_path / "wide.csv", wide=True, edges=edges)
    assert_allclose(found.counts, COUNTS)
    assert_allclose(found.edges[0], EDGES, atol=1e-12)
    assert found.keys.to_dict("list") == ({"run": keys} if options.get("index", True) else {})


@pytest.mark.parametrize("kind", ["centres", "bounds", "edges first"])
def test_netcdf_counts(kind, tmp_path):
    data = xr.Dataset({"counts": (("run", "t"), COUNTS), "variance": (("t", "run"), 2 * COUNTS.T)})
    data = data.assign_coords(run=["a", "b", "c"])
    if kind == "edges first":
        data = data.assign(t_edges=("edge", EDGES)).transpose("t", "run", "edge")
    elif kind == "bounds":
        data = data.assign_coords(t=("t", EDGES[:-1], {"bounds": "ends"}))
        data["ends"] = ("t", "end"), np.stack([EDGES[:-1], EDGES[1:]], 1)
    else:
        data = data.assign_coords(t=X)
    data.to_netcdf(tmp_path / "counts.nc")
    found = read(tmp_path / "counts.nc")
    assert_allclose([found.counts, found.variances], [COUNTS, 2 * COUNTS])
    assert_allclose(found.edges[0], EDGES, atol=1e-12)
    assert found.keys["run"].tolist() == ["a", "b", "c"]


def test_rows_of_uneven_weighted_bins():
    rows = [("b", 1, 4, -2, 5), ("a", 0, 1, 3, 9), ("b", 0, 1, 7, 8), ("a", 2, 5, 1, 1)]
    table = pd.DataFrame(rows, columns=["k", "left", "right", "count", "sumw2"])
    found = read(table, by="k", counts=True)
    assert_allclose(found.edges[0], [[0, 1, 2, 5], [0, 1, 4, np.nan]])
    assert_allclose(found.counts, [[3, 0, 1], [7, -2, np.nan]])
    assert_allclose(found.variances, [[9, 0, 1], [8, 5, np.nan]])
    with pytest.raises(vqc.InputError, match="overlaps"):
        read(table, counts=True)


def test_bins_for_any_shape_stay_within_the_data(rng):
    values = 0.37 + rng.exponential(2, 5000)
    bins = spanning_bins(values, None, None, None)
    assert values.min() < bins.edges[0, 0] < bins.edges[0, -1] < values.max()
    assert bins.count(values).sum() > 4980
    whole = rng.poisson(30, 5000)
    assert_allclose(
        spanning_bins(whole, None, None, None).edges[0],
        np.arange(whole.min(), whole.max()) + 0.5,
    )


def test_a_users_shape_on_an_array_and_a_wide_table(vqc_command):
    Path("model.py").write_text(MODEL)
    np.save("counts.npy", np.vstack([COUNTS, COUNTS, COUNTS, 0 * COUNTS[:1]]))
    run = vqc_command(
        "fit counts.npy --edges 0:10 --shape model.py:decay -o a.csv --plot a.png --json"
    )
    assert json.loads(run.out)["statuses"] == {"converged": 9, "empty": 1}
    assert_allclose(pd.read_csv("a.csv")[["height", "rate"]][:3].T, [[4e5] * 3, RATES], rtol=1e-4)
    assert Path("a.png").stat().st_size > 10_000
    pd.DataFrame(COUNTS, pd.Index(["=a", "b", "c"], name="run"), X).to_csv("wide.csv")
    vqc_command("fit wide.csv --wide --where run!=b --shape model.py:decay -o b.csv")
    assert_allclose(pd.read_csv("b.csv")["rate"], RATES[::2], rtol=1e-4)
    assert "\n'=a," in Path("b.csv").read_text()


@pytest.mark.slow
def test_weights_widen_the_errors(rng):
    table = pd.DataFrame({"t": rng.exponential(2, 4000), "w": 100.0})
    found = fit_shapes(table, "exponential", "t", weight="w").table.iloc[0]
    assert found["rate_se"] == pytest.approx(0.5 / np.sqrt(4000), rel=0.08)
    assert found["rate"] == pytest.approx(0.5, abs=4 * found["rate_se"])


@pytest.mark.slow
def test_barwells_fit_takes_arrays_too(tmp_path):
    np.save(tmp_path / "c.npy", 1e4 * np.diff(stats.norm.cdf(np.arange(161) / 16, 5, 0.7)) + 2.5)
    found = fit_groups(tmp_path / "c.npy", edges=(0, 10), fractional_counts=True).table
    assert_allclose(found[["mean", "sd", "n"]], [[5, 0.7, 10_400]], rtol=1e-3)


@pytest.mark.slow
def test_each_kind_of_departure_gets_its_own_penalty(rng):
    size, z = 40_000, np.linspace(-40, 40, 8001)
    huber = np.exp(-np.asarray(vqc.Huber(1.0, 1.5)(z, 1)))
    values = {
        "gross": np.where(
            rng.random(size) < 0.1, rng.uniform(-20, 20, size), rng.normal(size=size)
        ),
        "huber": np.interp(rng.random(size), np.cumsum(huber) / huber.sum(), z),
        "student": rng.standard_t(3, size),
    }
    table = pd.concat(pd.DataFrame({"kind": k, "omb": 2 * x}) for k, x in values.items())
    result = compare_penalties(table, by="kind")
    gross, huber, student = (eval(text) for text in result.table["penalty"])
    assert_allclose(result.table["sd"], 2, rtol=0.05)
    assert_allclose([gross.probability, gross.density], [0.1, 1 / 80], rtol=0.05)
    assert_allclose([huber.left, huber.right, student.dof], [1, 1.5, 3], rtol=0.07)
    assert len(vqc.plots.shape_fits(result).axes) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shape gausian", "no shape 'gausian'"),
        ("--shape absent.py:f", "no file absent.py"),
        ("--shape bare.py:f", "Give --start"),
        ("--shape bare.py:f --start a=1", "bare.py, line 2"),
        ("--shape gaussian --start sd=1:2", "VALUE:LO:HI"),
        ("--shape gaussian --fix width=1", "no parameter 'width'"),
        ("--shape gaussian --edges 0,1,2", "needs 41 numbers"),
        ("--shape gaussian --by run", "is an array"),
        ("--shape gaussian --least-squares", "needs a `variance`"),
        ("--shape gaussian --compare", "its own shapes"),
        ("--intervals 0.9", "goes with --shape"),
    ],
)
def test_bad_options(options, message, vqc_command):
    np.save("counts.npy", COUNTS)
    Path("bare.py").write_text("import numpy\ndef f(p, x): return numpy.exp(p['a'] * x)\n")
    run = vqc_command(f"fit counts.npy -o out.csv {options}")
    assert run.status == 2 and message in run.err
    assert not Path("out.csv").exists()


def test_falling_axes_are_turned_round(tmp_path):
    pd.DataFrame(COUNTS[:, ::-1], columns=X[::-1]).to_csv(tmp_path / "wide.csv")
    xr.Dataset({"counts": (("run", "t"), COUNTS[:, ::-1])}, {"t": X[::-1]}).to_netcdf(
        tmp_path / "c.nc"
    )
    for found in (read(tmp_path / "wide.csv", wide=True), read(tmp_path / "c.nc")):
        assert_allclose(found.counts, COUNTS)
        assert_allclose(found.edges[0], EDGES, atol=1e-12)


@pytest.mark.slow
def test_a_missing_column_is_refused_and_a_blank_cell_can_be_skipped():
    table = pd.DataFrame(COUNTS, columns=X.astype(str)).astype(float)
    with pytest.raises(vqc.InputError, match=r"missing between 1.125 and 1.625"):
        read(table.drop(columns="1.375"), wide=True)
    table.iloc[0, 5] = np.nan
    found = fit_shapes(table, "exponential", wide=True, skip_missing=True).table
    assert_allclose(found[["rate", "degrees_of_freedom"]].T, [RATES, [37, 38, 38]], rtol=1e-4)


def test_a_column_of_errors_gives_the_variances():
    table = pd.DataFrame({"centre": [1, 2], "count": [5, 6], "error": [3, 4]})
    assert_allclose(read(table, counts=True).variances, [[9, 16]])


@pytest.mark.parametrize("job", ["", "--compare", "--shape exponential"])
def test_counts_that_are_not_whole_are_refused(job, vqc_command):
    np.save("rates.npy", COUNTS / 7)
    refused = vqc_command(f"fit rates.npy --edges 0:10 {job} -o fits.csv")
    assert refused.status == 2 and "--fractional-counts" in refused.err


@pytest.mark.slow
def test_the_command_takes_fractional_counts_and_centres_when_told(vqc_command):
    np.save("rates.npy", 1e5 * np.exp(-np.outer(RATES, X)))
    line = "fit rates.npy --edges 0:10 --shape exponential --fractional-counts --no-integrate"
    assert vqc_command(f"{line} -o fits.csv").status == 0
    assert_allclose(pd.read_csv("fits.csv")["height"], 4e5, rtol=1e-5)


@pytest.mark.parametrize("old, new", [(",", ", "), ("\n", ",\n"), ("0.25", "０．２５")])
def test_wide_tables_however_they_are_saved(old, new, tmp_path):
    text = "run,0.25,0.75,1.25,1.75\na,1200,640,330,9\nb,2300,1100,520,8\nc,950,430,210,7\n"
    (tmp_path / "wide.csv").write_text(text.replace(old, new), encoding="utf-8")
    found = read(tmp_path / "wide.csv", wide=True)
    assert found.keys.to_dict("list") == {"run": ["a", "b", "c"]}
    assert found.counts[0].tolist() == [1200, 640, 330, 9]
    assert_allclose(found.edges[0], [0, 0.5, 1, 1.5, 2])


@pytest.mark.parametrize("heading", ["", "NaN", "about 0.125"])
def test_a_bin_that_has_lost_its_heading_is_noted(heading, tmp_path):
    table = pd.DataFrame(COUNTS, pd.Index(list("abc"), name="run"), [heading, *X[1:]])
    table.to_csv(tmp_path / "wide.csv")
    read(tmp_path / "wide.csv", notes := Notes(), wide=True)
    assert "column_as_label" in [note.kind for note in notes]


def test_a_file_of_edges_is_not_overwritten(vqc_command):
    np.save("counts.npy", np.ones((2, 3), int))
    np.savetxt("edges.csv", np.arange(4))
    run = vqc_command("fit counts.npy --shape flat --edges edges.csv -o edges.csv")
    assert run.status == 2 and np.loadtxt("edges.csv").tolist() == [0, 1, 2, 3]


@pytest.mark.slow
def test_a_stretch_is_left_out_but_a_missing_count_is_not(vqc_command):
    np.save("counts.npy", [[10, 10, 900, 10, 10], [10, np.nan, 900, 10, 10]])
    run = vqc_command("fit counts.npy --shape flat --edges 0:5 --exclude 2:3 -o fits.csv")
    assert "name median median_se c0 10 1.581" in " ".join(run.out.split())  # √40 / 4
    table = pd.read_csv("fits.csv")
    assert table["c0"][0] == pytest.approx(10, rel=1e-3)
    assert table["status"].tolist() == ["converged", "bad_counts"]
    fits = fit_shapes("counts.npy", "flat", edges=np.arange(6), exclude=[(2, 3)], skip_missing=True)
    assert fits.table["c0"].tolist() == pytest.approx([10, 10], rel=1e-3)
    assert fits.counts[0, 2] == 900
    assert max(axes.get_ylim()[1] for axes in vqc.plots.shape_fits(fits).axes) < 20
    for wrong in ([(3, 2)], (2, 3), [(1, 2), (3,)]):
        with pytest.raises(vqc.InputError, match="stretches that each rise"):
            fit_shapes("counts.npy", "flat", edges=np.arange(6), exclude=wrong)
