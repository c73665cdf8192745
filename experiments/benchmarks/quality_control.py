"""The buddy check's speed beside titanlib's; and each method's skill on planted errors."""

import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import titanlib

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes, timed

FALSE_ALARMS = 2, 5, 10, 20, 50


def speed() -> None:
    describe_machine("jax", "titanlib")
    for count in (10_000, 30_000, 100_000):
        rng, side = np.random.default_rng(0), np.sqrt(count / 1000)
        lat, lon = rng.uniform(0, side, (2, count))
        values = np.sin(3 * lat) + rng.normal(0, 0.3, count) + 9 * (rng.random(count) < 0.05)

        def ours(lat: Any = lat, lon: Any = lon, values: Any = values) -> Any:
            hbht = vqc.Scattered(vqc.kernels.SOAR(20.0), vqc.kernels.on_sphere(lat, lon))
            found = vqc.quality.buddy_check(values, hbht, 0.09, vqc.GrossError(0.05, 0.05))
            return np.asarray(found.p_gross)

        def theirs(lat: Any = lat, lon: Any = lon, values: Any = values) -> Any:
            points = titanlib.Points(lat, lon, 0 * lat)  # 6 km holds about our 8 buddies
            return titanlib.buddy_check(points, values, [6000], [3], 3, 200, 0, 0.3, 1)

        own = timed(ours, 3)
        print(f"{count:,} stations: {own}; {peak_gigabytes():.2f} GB so far", end="; ")
        print(f"titanlib takes {once(theirs)[0] / own.warm:.3g}x as long")


def skill(clean: Path, corrupted: Path, value: str) -> None:
    """The peer's settings are searched for on the answer. Ours are tuned without it."""
    table = vqc.io.read_table(corrupted)
    bad = (table[value] != vqc.io.read_table(clean)[value]).to_numpy()
    values, ones = table[value].to_numpy(), np.ones(len(table))
    points = titanlib.Points(table["lat"].to_numpy(), table["lon"].to_numpy(), 0 * ones)

    def best(flags: Any) -> list[int]:
        counts = [(f[bad].sum(), f[~bad].sum()) for f in (np.equal(each, 1) for each in flags)]
        return [max([0, *(h for h, f in counts if f <= most)]) for most in FALSE_ALARMS]

    radii, limits = (1e5, 1.5e5, 2e5, 3e5, 5e5), np.geomspace(1.5, 7, 12)
    buddies = itertools.product(radii, (2, 5), limits, (0.5, 1, 2), (1, 5))
    rows = {
        "titanlib buddy_check": best(
            titanlib.buddy_check(points, values, [r], [n], t, 200, 0, floor, rounds)
            for r, n, t, floor, rounds in buddies
        ),
        "titanlib sct": best(
            titanlib.sct(
                points,
                values,
                5,
                50,
                r,
                2 * r,
                5,
                20,
                200,
                shortest,
                200,
                t * ones,
                t * ones,
                e * ones,
            )[0]
            for r, shortest, e, t in itertools.product(
                radii[::2], (1e4, 1e5), (0.1, 0.5), limits**2
            )
        ),
    }
    covariance = vqc.workflows.tune_stations(corrupted, value).covariance
    for qc, local in itertools.product(("background", "buddy", "simultaneous", "varqc"), (0, 1)):
        name = f"vqc {qc}" + " --local-obs-sd" * local
        report = vqc.workflows.analyse_stations(
            corrupted, value, covariance=covariance, qc=qc, local_obs_sd=bool(local)
        ).report
        # Far out, p_gross rounds to one, and VarQC's weight still tells reports apart.
        doubt = -report["weight"] if qc == "varqc" else report["p_gross"]
        rows[name] = best(doubt >= level for level in doubt)
        rejected = report["p_gross"] > 0.5
        print(f"{name}, at 0.5: {rejected[bad].sum()} hits, {rejected[~bad].sum()} false alarms")
    print(f"Hits, of {bad.sum()}, with at most so many false alarms in {(~bad).sum():,}")
    print(pd.DataFrame(rows, FALSE_ALARMS).T)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--skill", nargs=2, type=Path, metavar=("CLEAN", "CORRUPTED"))
    options.add_argument("--value", default="temperature")
    given = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    skill(*given.skill, given.value) if given.skill else speed()
