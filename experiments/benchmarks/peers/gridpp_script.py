"""gridpp's optimal interpolation, as its user would write it: STATIONS.csv OUT.nc."""

import os
import sys

import gridpp
import numpy as np

WIDTH, LENGTH_SCALE, BACKGROUND_SD, OBS_SD = 1000.0, 25.0, 1.0, 0.5


def gridded(points: np.ndarray, values: np.ndarray, side: int) -> np.ndarray:
    gridpp.set_omp_threads(os.cpu_count())
    x, y = np.meshgrid(*[np.linspace(0, 1000 * WIDTH, side)] * 2)
    east, north = 1000 * points.T
    flat, zero = 0 * x, 0 * east
    return gridpp.optimal_interpolation(
        gridpp.Grid(y, x, flat, flat, gridpp.Cartesian),
        flat,
        gridpp.Points(north, east, zero, zero, gridpp.Cartesian),
        values,
        zero + (OBS_SD / BACKGROUND_SD) ** 2,
        zero,
        gridpp.BarnesStructure(1000 * LENGTH_SCALE),
        50,
    )


if __name__ == "__main__":
    import netCDF4

    table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)
    field = gridded(table[:, :2], table[:, 2], 500)
    with netCDF4.Dataset(sys.argv[2], "w") as out:
        for name, size in zip("yx", field.shape, strict=True):
            out.createDimension(name, size)
        out.createVariable("analysis", "f4", ("y", "x"))[:] = field
