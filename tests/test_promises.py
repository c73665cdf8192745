"""Programs and files made with an earlier release keep working. Never edit tests/stored."""

import dataclasses
import inspect
from pathlib import Path

import jax
import pytest
import xarray as xr

import vqc
from tests import interface
from vqc import io, workflows
from vqc.workflows.twin.config import load, settings_of

STORED = Path(__file__).with_name("stored") / "1"


def test_every_documented_name_works_and_is_pinned():
    pinned, current = interface.PINNED.read_text().splitlines(), set(interface.promises())
    assert interface.broken(pinned, current) == []
    assert current - set(pinned) == set(), "Pin what is new, with `python -m tests.interface`."


@pytest.mark.parametrize(
    "new, kept",
    [
        ("f(a; b=1; c=2; d:=3)", True),
        ("f(a=0; b=1)", True),
        ("f(a; c=2; b=1)", False),
        ("f(a; b=2)", False),
        ("f(a; b=1; c:)", False),
    ],
)
def test_only_additions_keep_a_signature(new, kept):
    assert interface.keeps("f(a; b=1)", new) == kept


@pytest.mark.parametrize("name", ["table.csv", "table.tsv", "table.csv.gz", "table.nc"])
def test_stored_tables(name):
    table = io.read_table(STORED / name)
    assert table["station"].tolist() == ["007", "=Ås"]
    assert table["time"].astype(str).tolist() == ["2020-01-02 03:04:05", "2020-01-02 04:04:05"]
    assert table["value"].fillna(-1).tolist() == [1.25, -1]
    assert table.attrs["units"]["value"] == "degC"


@pytest.mark.parametrize(
    "name", ["matrix.nc", "jedi.nc", "matrix.csv", "matrix.rcov", "matrix.npy"]
)
def test_stored_matrices(name):
    matrix = io.read_matrix(STORED / name)
    assert matrix.to_numpy().tolist() == [[2, 0.5], [0.5, 1]]
    assert list(matrix.index) == ([1, 2] if name.endswith("npy") else [16, 38])


def test_stored_parquet_and_geotiff():
    table = io.read_table(STORED.with_name("1-parquet") / "table.parquet")
    assert table.equals(io.read_table(STORED / "table.nc")[list(table)].astype(table.dtypes))
    assert table.attrs["units"]["value"] == "degC"
    raster = io.read_grid(STORED.with_name("1-geotiff") / "analysis.tif").sortby("lat")
    xr.testing.assert_allclose(raster, io.read_grid(STORED / "analysis.nc"))


def test_stored_covariances():
    stations = workflows.StationCovariance.read(STORED / "stations.toml")
    assert (stations.scale[1].vertical_scale, stations.groups.obs_sd["a b"]) == (500, 0.25)
    winds = workflows.WindCovariance.read(STORED / "winds.toml")
    assert (winds.scale[0].divergent_share, winds.ambient[1].v, winds.aircraft_sd) == (0.25, -5, 2)


def test_stored_covariances_of_version_2():
    model = workflows.StationCovariance.read(STORED.with_name("2") / "stations.toml")
    (scale,) = model.scale
    assert (scale.time_scale, scale.ratio, scale.bearing, model.station_sd) == (36, 2, 30, 0.25)
    assert (model.transform.name, model.transform.offset, model.transform.lower) == ("log", 0.1, 0)
    assert (model.surface, model.origin.lon, model.shared.time_scale) == ("sphere", 8, 72)
    assert (model.variation.factors, model.variation.nodes[1][2]) == ([0.5, 2], 4660)


def test_a_stored_analysis_serves_as_a_background():
    field = io.read_grid(STORED / "analysis.nc", "analysis")
    assert field.shape == (3, 2) and float(field.mean()) == pytest.approx(3, abs=0.5)


def test_a_stored_config_gives_its_stored_result():
    again, stored = (
        workflows.run_twin(STORED / "twin.toml").dataset,
        xr.load_dataset(STORED / "twin.nc"),
    )
    xr.testing.assert_allclose(again["rmse_analysis"], stored["rmse_analysis"], rtol=1e-3)


@pytest.mark.parametrize(
    "table", ["[ensemble]\ngradient_cycles = 20", '[sweep]\n"ensemble.gradient_cycles" = [5, 9]']
)
def test_a_stored_config_with_a_key_that_has_gone_opens(table, tmp_path):
    (tmp_path / "old.toml").write_text(f"{(STORED / 'twin.toml').read_text()}\n{table}\n")
    config, _ = load(tmp_path / "old.toml", {})
    assert [(setting, own.model.name) for setting, own in settings_of(config)] == [
        ({}, "advection-diffusion")
    ]


@pytest.mark.slow
def test_a_stored_run_on_a_file_gives_its_stored_result():
    folder = STORED.with_name("1-observations")
    again, stored = (
        workflows.run_twin(folder / "own.toml").dataset,
        xr.load_dataset(folder / "own.nc"),
    )
    xr.testing.assert_allclose(again[list(stored)], stored, atol=1e-5)


def test_every_result_is_a_pytree():
    settings = {"Bounded", "FitSettings", "Fixed", "Positive", "Robust"}
    settings |= set(vqc.shapes.__all__) - {"Shape"}
    modules = [vqc, *(m for name in vqc.__all__ if inspect.ismodule(m := getattr(vqc, name)))]
    records = [getattr(module, name) for module in modules for name in module.__all__]
    records = [each for each in records if dataclasses.is_dataclass(each) and inspect.isclass(each)]
    plain = {each.__name__ for each in records if not is_node(each)}
    assert plain == settings and len(records) > 50


def is_node(kind):
    try:
        return not jax.tree_util.all_leaves([object.__new__(kind)])
    except AttributeError:  # JAX went to read its fields
        return True
