"""One pass from 20,000 stations to a 500 × 500 grid, 1,000 km wide, beside MetPy."""

import jax
import numpy as np
from metpy.interpolate import inverse_distance_to_points

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, timed

RADIUS = 30.0


def compare(shape: str) -> None:
    rng = np.random.default_rng(0)
    stations, values = rng.uniform(0, 1000, (20_000, 2)), rng.normal(size=20_000)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1000, 500)] * 2), axis=-1).reshape(-1, 2)
    scheme = vqc.SuccessiveCorrection([RADIUS], shape)
    ours = timed(lambda: np.asarray(scheme(stations, values, grid)))
    settings = {"gamma": 1, "kappa": RADIUS**2 / 4, "min_neighbors": 1, "kind": shape}
    seconds, theirs = once(
        lambda: inverse_distance_to_points(stations, values, grid, RADIUS, **settings)
    )
    print(
        f"{shape}: {ours}; MetPy {seconds:.3g} s, {seconds / ours.warm:.0f}x as long; at most "
        f"{np.abs(theirs - ours.result).max():.1g} apart"
    )


if __name__ == "__main__":
    parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine("jax", "metpy")
    compare("barnes")
    compare("cressman")
