"""Asked for 32 bits, the workflows give the answers of 64, however large their inputs are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vqc import workflows

COUNT = 128
GIVEN = {"length_scale": 5.0, "background_sd": 2.0, "obs_sd": 0.2}


def plot(rng):
    """Stations in a square 20 wide, and as many points."""
    x, y = rng.uniform(100, 120, (2, 2 * COUNT))
    v = 2 * np.sin(x / 4) * np.cos(y / 5) + 0.2 * rng.normal(size=2 * COUNT)
    return pd.DataFrame({"x": x, "y": y, "v": v})


def in_degrees(table):
    return pd.DataFrame({"lat": 52 + 1e-5 * table.y, "lon": 1.5e-5 * table.x, "v": table.v})


def as_series(table):
    rows = np.arange(len(table))
    return table.iloc[rows % 16].assign(v=table["v"].to_numpy(), time=1e8 + rows // 16 % 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "options", "bits"),
    [
        (lambda t: t, {}, 32),
        (lambda t: t.assign(v=t.v + 1e7), {}, 32),
        (lambda t: t.assign(v=t.v + 1e7), {"background": 1e7 + 0.3}, 32),
        (lambda t: t.assign(x=t.x + 5e5, y=t.y + 6e6), {}, 64),
        (in_degrees, {"length_scale": 0.005}, 64),
        (as_series, {"time_scale": 3.0}, 64),
    ],
    ids=["plain", "offset", "offset background", "UTM", "metres on the sphere", "large times"],
)
def test_station_analyses(change, options, bits, rng):
    table = change(plot(rng)).reset_index(drop=True)

    def analyse():
        stations, points = table[:COUNT], table[COUNT:]
        return workflows.analyse_stations(stations, "v", at=points, **GIVEN | options)

    expected = analyse().points
    with workflows.precision(32):
        found = analyse()
    for name in ("analysis", "analysis_sd"):
        assert_allclose(found.points[name], expected[name], rtol=0, atol=2e-3)
    kinds = [note.kind for note in found.summary["notes"]]
    assert ("double_precision" in kinds) == (bits == 64)


def test_a_tuning_does_not_depend_on_the_origin(rng):
    table = plot(rng)[:COUNT]
    expected = workflows.tune_stations(table, "v", length_scale=5.0)
    with workflows.precision(32):
        found = workflows.tune_stations(table.assign(y=table.y + 6e6), "v", length_scale=5.0)
    assert found.covariance.obs_sd == pytest.approx(expected.covariance.obs_sd, rel=1e-3)
    assert_allclose(found.binned.covariance, expected.binned.covariance, rtol=1e-3)


def test_reconditioning_reaches_a_condition_number_beyond_32_bits():
    matrix = pd.DataFrame(np.exp(-(np.subtract.outer(range(12), range(12)) ** 2) / 18))
    with workflows.precision(32):
        found = workflows.recondition_matrix(matrix, 1e7).matrix
    assert np.linalg.cond(found) == pytest.approx(1e7, rel=1e-6)
