"""Values between the nodes of a grid, or between stations. On the host."""

from __future__ import annotations

import numpy as np
import scipy

from vqc.spatial.neighbours import nearest
from vqc.spatial.sphere import positions

_EDGE = 1e-3  # of a cell: what rounding may put outside the grid
_MOST_FILLED = 200_000  # nodes


def bilinear(
    field: np.ndarray, grid_lat: np.ndarray, grid_lon: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> np.ndarray:
    """A field at points; NaN outside it.

    Missing nodes, such as the land of a sea field, pass their weight to the others of the cell.
    The grid's coordinates are two vectors, for a field of shape (lat, lon), or of its own shape.
    """
    if grid_lat.ndim == 1:
        field, index = _on_axes(field, grid_lat, grid_lon, lat, lon)
    else:
        index = _on_mesh(positions(grid_lat, grid_lon), positions(lat, lon))
    return _at_indices(field, index)


def bilinear_on_plane(
    field: np.ndarray, y: np.ndarray, x: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Interpolate a field of shape (y, x) to rows of x and y, as `bilinear` does."""
    rows, columns = np.argsort(y), np.argsort(x)
    index = np.stack([_index(y[rows], points[:, 1]), _index(x[columns], points[:, 0])])
    return _at_indices(field[np.ix_(rows, columns)], index)


def _at_indices(field: np.ndarray, index: np.ndarray) -> np.ndarray:
    last = np.array(field.shape)[:, None] - 1
    inside = np.all((index >= -_EDGE) & (index <= last + _EDGE), axis=0)
    index = np.clip(np.nan_to_num(index), 0, last)
    weight = scipy.ndimage.map_coordinates(
        np.isfinite(field).astype(float), index, order=1, mode="nearest"
    )
    values = scipy.ndimage.map_coordinates(np.nan_to_num(field), index, order=1, mode="nearest")
    return np.where(inside & (weight > 1e-9), values / np.maximum(weight, 1e-9), np.nan)


def _on_axes(
    field: np.ndarray, grid_lat: np.ndarray, grid_lon: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    grid_lon = np.unwrap(grid_lon, period=360)
    rows, columns = np.argsort(grid_lat), np.argsort(grid_lon)
    field, grid_lat, grid_lon = field[np.ix_(rows, columns)], grid_lat[rows], grid_lon[columns]
    step = np.diff(grid_lon).max()
    seam = grid_lon[0] + 360 - grid_lon[-1]
    if 0 < seam < 1.5 * step:
        field, grid_lon = np.hstack([field, field[:, :1]]), np.append(grid_lon, grid_lon[0] + 360)
    if seam < 1.5 * step:  # a global grid may stop short of the poles
        reach = np.diff(grid_lat).max()
        lat = np.minimum(lat, grid_lat[-1]) if grid_lat[-1] + reach >= 90 else lat
        lat = np.maximum(lat, grid_lat[0]) if grid_lat[0] - reach <= -90 else lat
    west = grid_lon[0] - _EDGE * step
    return field, np.stack([_index(grid_lat, lat), _index(grid_lon, west + (lon - west) % 360)])


def _index(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    extended = np.r_[2 * axis[0] - axis[1], axis, 2 * axis[-1] - axis[-2]]
    return np.interp(values, extended, np.arange(-1, len(axis) + 1))


def _on_mesh(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Fractional indices: from the nearest node, by inverting the mesh's bilinear map."""
    shape = np.array(nodes.shape[:2])
    closest = nearest(nodes.reshape(-1, 3), points)[1][:, 0]
    index = np.stack(np.unravel_index(closest, tuple(shape)), axis=1).astype(float)
    for _ in range(4):
        corner = np.clip(np.floor(index), 0, shape - 2).astype(int)
        (i, j), (u, v) = corner.T, np.clip(index - corner, -2, 3).T[..., None]
        origin = nodes[i, j]
        down, across = nodes[i + 1, j] - origin, nodes[i, j + 1] - origin
        twist = nodes[i + 1, j + 1] - origin - down - across
        miss = points - (origin + u * down + v * across + u * v * twist)
        a, b = down + v * twist, across + u * twist
        aa, ab, bb, am, bm = (
            np.einsum("ij,ij->i", *pair) for pair in ((a, a), (a, b), (b, b), (a, miss), (b, miss))
        )
        area = np.maximum(aa * bb - ab**2, 1e-300)[:, None]
        index = (
            corner + np.hstack([u, v]) + np.stack([bb * am - ab * bm, aa * bm - ab * am], 1) / area
        )
    # The far side of the globe projects into the mesh too.
    reach = np.sqrt(aa) + np.sqrt(bb)
    return np.where(np.linalg.norm(miss, axis=1) <= reach, index.T, np.nan)


def with_holes_filled(field: np.ndarray) -> np.ndarray:
    """Fill each missing node with the mean of those beside it, which is Laplace's equation.

    Nodes far inside a large hole take the nearest known value, to keep the system small.
    """
    missing = np.isnan(field)
    distance, closest = scipy.ndimage.distance_transform_edt(missing, return_indices=True)
    filled = field[tuple(closest)]
    unknown = np.flatnonzero(missing)
    unknown = np.sort(unknown[np.argsort(distance.flat[unknown], kind="stable")[:_MOST_FILLED]])
    place = np.array(np.unravel_index(unknown, field.shape))
    count, last = len(unknown), np.array(field.shape)[:, None] - 1
    system, known = 4 * scipy.sparse.identity(count, format="csr"), np.zeros(count)
    for step in ([[1], [0]], [[-1], [0]], [[0], [1]], [[0], [-1]]):
        beside = np.ravel_multi_index(tuple(np.clip(place + step, 0, last)), field.shape)
        at = np.minimum(np.searchsorted(unknown, beside), count - 1)
        free = unknown[at] == beside
        system = system - scipy.sparse.csr_matrix(
            (1.0 * free, (np.arange(count), at)), (count, count)
        )
        known += np.where(free, 0, filled.flat[beside])
    filled.flat[unknown] = scipy.sparse.linalg.spsolve(system, known)
    return filled


def local_mean(points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A smooth mean of the nearest values, which jumps nowhere as the neighbours change."""
    # A station's many reports would otherwise be all the neighbours.
    points, place = np.unique(points, axis=0, return_inverse=True)
    values = np.bincount(place.ravel(), values) / np.bincount(place.ravel())
    count = min(9, len(points))
    distance, index = nearest(points, targets, count)
    reach = distance[:, -1:] * (1 + 1e-6) + 1e-9
    weights = ((reach - distance) / (distance + 0.1 * reach)) ** 2
    return np.sum(weights * values[index], axis=1) / np.sum(weights, axis=1)
