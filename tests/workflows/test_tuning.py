import numpy as np
import pandas as pd
import pytest

from tests.workflows.test_stations import COUNT, network
from vqc import InputError
from vqc.workflows import StationCovariance, analyse_stations, tune_stations

FILE = """format_version = 1
kernel = "soar"
units = "degC"
obs_sd = 1
[[scale]]
length_scale = 50
sd = 2.5
"""


def test_groups_and_cases_are_tuned_and_the_file_gives_the_same_statistics(rng, tmp_path):
    table = pd.concat([network(rng).assign(day=day, kind=[1, 2] * (COUNT // 2)) for day in (1, 2)])
    table["t"] += 20 * table["day"] + (table["kind"] == 2) * rng.normal(size=len(table))
    result = tune_stations(table, "t", by="kind", cases="day", kernel="gaussian", background_sd=2)
    sds = result.covariance.groups.obs_sd
    assert sds == pytest.approx({"1": 0.3, "2": np.hypot(0.3, 1)}, rel=0.25)
    assert result.covariance.scale[0].sd == 2
    result.covariance.write(tmp_path / "c.toml")
    assert StationCovariance.read(tmp_path / "c.toml") == result.covariance
    assert result.covariance.obs_sds(pd.DataFrame({"kind": [2.0, 9]})).tolist() == [
        sds["2"],
        result.covariance.obs_sd,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:5], "only 5 usable reports"),
        (lambda table: table.assign(t=3.0), "field is constant"),
        (
            lambda table: table.assign(t=table["t"].where(table.index < 0.2 * COUNT, 0)),
            "80% of the values are 0",
        ),
        (lambda table: table.assign(lat=50.0, lon=3.0), "in one place"),
    ],
)
def test_a_network_that_cannot_be_tuned_says_why(change, message, rng):
    with pytest.raises(InputError, match=f"{message}.*Give `length_scale`"):
        analyse_stations(change(network(rng)), "t")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "length_scale",
            "lenght_scale",
            "scale.1.lenght_scale is not a known key. Did you mean len",
        ),
        ("obs_sd = 1", "obs_sd = -1", "obs_sd = -1: .*greater than 0"),
        ("obs_sd = 1", "", "obs_sd is missing"),
        ("2.5", "2,5", "not valid TOML.*line 7"),
        ("2.5", "nan", "scale.1.sd"),
        ("version = 1", "version = 3", "Upgrade vqc"),
        ("degC", "degF", "covariance is in degF"),
    ],
)
def test_a_bad_covariance_file(old, new, message, rng, tmp_path):
    (tmp_path / "c.toml").write_text(FILE.replace(old, new), encoding="utf-16")
    with pytest.raises(InputError, match=message):
        analyse_stations(network(rng), "t", covariance=tmp_path / "c.toml", units="K")


@pytest.mark.parametrize(
    ("name", "best_peer"),
    [("us-train", 1.186), ("us-train-corrupted", 1.254), ("norway-train", 0.838)],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_with_no_settings_it_beats_the_best_hand_tuned_peer(name, best_peer, real_data):
    withheld = real_data / f"skill/{name.split('-')[0]}-withheld.csv"
    points = analyse_stations(real_data / f"skill/{name}.csv", "temperature", at=withheld).points
    assert (points["analysis"] - points["temperature"]).abs().mean() < best_peer


@pytest.mark.slow
def test_repeated_reports_and_level_ground_mislead_nothing(rng):
    table = pd.concat([network(rng)] * 2).assign(elev=np.resize([5.0, np.nan, np.nan], 2 * COUNT))
    found = analyse_stations(table, "t").covariance
    assert found.obs_sd == pytest.approx(0.3, rel=0.25)
    assert found.vertical_gradient == 0
