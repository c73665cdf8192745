"""The counts published with the real files."""

import sys

import numpy as np
import pytest

from tests import samples
from vqc import io


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("departures/amsua_n19.20211211T210000Z.nc4", {"rows": 9238 * 15, "omb": 9238 * 15 - 25}),
        ("departures/amsua_n19.hofx.2020-12-14T210000Z.nc4", {"rows": 1500, "used": 932}),
        ("departures/sondes_q_hofx_2020121500_m.nc4", {"rows": 102}),
        ("departures/sfc_tv_obs_2018041500.nc4", {"rows": 39, "used": 0}),
        ("departures/diag_conv_uv_ges.2022121619.nc4", {"rows": 2 * 77159}),
        ("departures/obs_seq.final.1000", {"used": 729, "omb": 755, "oma": 755}),
        ("departures/obs_seq.final.ascii.small", {"rows": 10}),
        ("departures/obs_seq.final.binary.small", {"rows": 10}),
        ("departures/metview_small_odb.odb", {"rows": 273, "omb": 273, "oma": 273}),
        ("departures/odc_example.odb", {"rows": 4096, "omb": 1947}),
        ("departures/pyodc_data1.odb", {"rows": 13}),
        ("stations/metpy_station_data.txt", {"rows": 1532}),
        ("stations/TA_2017072112.txt", {"value": 19555}),
        ("stations/privateObs_20180326T07Z.txt", {"TA": 25687}),
        ("stations/kdvh_Norway_wmo_2018032607.txt", {"rows": 247}),
        ("aircraft/modes_wind.csv", {"rows": 39845}),
    ],
)
def test_counts(name, counts, real_data):
    table = io.read_table(real_data / name)
    found = {**table.count(), "rows": len(table), "used": np.sum(table.get("used", 0))}
    assert {key: found[key] for key in counts} == counts


def test_the_gsi_pair_gives_the_published_desroziers_sds(real_data):
    pair = (real_data / f"departures/diag_conv_t_{step}.2024031812.nc4" for step in ("ges", "anl"))
    table = io.read_table(*pair, used_only=True, where="type=120,133,187,188")
    products = (table["omb"] * table["oma"]).groupby(table["type"])
    assert products.count().tolist() == [6832, 11578, 2454, 22484]
    means = table.groupby("type")[["omb", "oma"]].mean().prod(axis=1)
    sds = np.sqrt(products.mean() - means)
    np.testing.assert_allclose(sds, [0.9866, 0.7210, 0.6478, 0.7984], atol=2e-4)


@pytest.mark.parametrize(("name", "condition"), [("Rcov_iasibsea", 98.6), ("Rcov_crisn20", 72.2)])
def test_an_operational_rcov_is_rewritten_byte_for_byte(name, condition, real_data, tmp_path):
    matrix = io.read_matrix(real_data / "matrices" / name)
    assert np.linalg.cond(matrix) == pytest.approx(condition, abs=0.05)
    io.write_matrix(matrix, tmp_path / name)
    assert (tmp_path / name).read_bytes() == (real_data / "matrices" / name).read_bytes()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="Only Python 3.11 installs pydartdiags.")
@pytest.mark.parametrize("name", [None, "1000", "ascii.small", "binary.small"])
def test_dart_values_equal_pydartdiags(name, request, tmp_path):
    from pydartdiags.obs_sequence import obs_sequence as peer

    if name is None:
        path = samples.dart_text(tmp_path / "obs_seq.final")
    else:
        path = request.getfixturevalue("real_data") / f"departures/obs_seq.final.{name}"
    ours, theirs = io.read_table(path), peer.ObsSequence(str(path)).df
    prior = theirs["prior_ensemble_mean"].replace(-888888.0, np.nan)
    expected = {
        "value": theirs["observation"],
        "omb": theirs["observation"] - prior,
        "lat": theirs["latitude"],
        "lon": theirs["longitude"],
        "vertical": theirs["vertical"],
        "obs_sd": np.sqrt(theirs["obs_err_var"]),
    }
    for column, values in expected.items():
        np.testing.assert_allclose(ours[column], values, rtol=1e-14, err_msg=column)
    assert ours["type"].tolist() == theirs["type"].tolist()
    assert ours["time"].tolist() == theirs["time"].tolist()
    assert ours["used"].tolist() == theirs["DART_quality_control"].isin([0, 2]).tolist()
