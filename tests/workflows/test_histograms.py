import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from vqc import InputError
from vqc.histograms import Bins
from vqc.workflows import fit_groups


def contaminated(rng, sd, count=20_000):
    return sd * np.where(
        rng.random(count) < 0.15, rng.uniform(-30, 10, count), rng.normal(1, 1, count)
    )


@pytest.mark.parametrize("step", [0.1, 0.25, 5 / 9, 1.0])
def test_rounded_values_make_no_comb(step, rng):
    rounded = np.round(rng.normal(280, 1.3, 50_000) / step) * step
    values = rounded.astype("f4") - np.float32(273.15)
    bins = Bins.choose(values)
    expected = 50_000 * np.diff(ndtr((bins.edges[0] - 6.85) / 1.3))
    assert np.all(np.abs(bins.count(values)[0] - expected) < 5 * np.sqrt(expected + 1))
    assert Bins.choose(values, width=1.5 * step).combed.all()
    assert Bins.choose(rng.normal(size=2000)).quantum == 0


def test_groups_of_very_different_spreads_over_several_files(rng, tmp_path):
    sds = {"a": 0.1, "b": 3.0, None: 100.0}
    table = pd.concat(
        pd.DataFrame({"kind": k, "omb": contaminated(rng, sd)}) for k, sd in sds.items()
    )
    table = pd.concat([table, pd.DataFrame({"kind": ["c"], "omb": np.nan})]).assign(use=1)
    parts = table[:30_000], table[30_000:], table[:5].assign(use=0)
    for number, part in enumerate(parts):
        part.to_csv(tmp_path / f"{number}.csv", index=False)
    result = fit_groups(sorted(tmp_path.glob("*.csv")), by="KIND", where="use=1")
    assert result.table["status"].tolist() == ["converged", "converged", "empty", "converged"]
    fits = result.table.drop(index=2)
    assert_allclose(fits[["mean", "sd"]], np.transpose([list(sds.values())] * 2), rtol=0.03)
    plain = table.dropna(subset="omb").groupby("kind", dropna=False)["omb"]
    assert_allclose(fits["plain_sd"], plain.std(ddof=0))
    assert fits["n"].tolist() == [20_000] * 3
    assert "left no row in 1 of the files" in result.summary["notes"][0]


@pytest.mark.parametrize(("heading", "offset"), [("centre", 0.25), ("bin_left", 0)])
def test_ready_made_histograms(heading, offset):
    edges = np.arange(-40, 40.1, 0.5)
    rows = [
        {"group": sd, heading: left + offset, "count": round(count)}
        for sd in (1, 3)
        for left, count in zip(edges, 1e5 * np.diff(ndtr((edges - 2) / sd)) + 50, strict=False)
    ]
    table = pd.DataFrame(rows).sample(frac=1, random_state=0)
    fits = fit_groups(table, by="group", counts=True, fractional_counts=True).table
    assert fits.attrs["settings"]["fractional_counts"]
    assert_allclose(fits[["mean", "sd"]], [[2, 1], [2, 3]], atol=0.003)
    with pytest.raises(InputError, match="uneven"):
        fit_groups(
            table.replace({heading: {edges[80] + offset: 0.1 + offset}}), by="group", counts=True
        )
    weighted = fit_groups(table.assign(sumw2=100 * table["count"]), by="group", counts=True)
    assert any("'sumw2' is not used" in note for note in weighted.summary["notes"])
    with pytest.raises(InputError, match="count is missing or negative"):
        fit_groups(table.assign(count=-1), counts=True)


def test_bins_wider_than_the_peak_are_noted(rng):
    table = pd.DataFrame({"omb": contaminated(rng, 1.0)})
    for width, noted in (0.5, False), (2, True):
        notes = fit_groups(table, bin_width=width, range=(-80 * width, 80 * width)).summary["notes"]
        assert any("sd under 0.75 bins" in note for note in notes) == noted
