"""Which site each entry of a state is at."""

import math

import jax
import numpy as np

from vqc._core.records import PyTree
from vqc.errors import InputError

Layout = tuple[np.ndarray, np.ndarray]


def layout_of(state: PyTree, shape: tuple[int, ...]) -> Layout:
    """For each flat entry, its site or else the number of sites; and the field that it is in."""
    count, sites, fields, first = math.prod(shape), [], [], 0

    def are_sites(axes: tuple[int, ...]) -> bool:
        return axes == shape or (1 in (len(axes), len(shape)) and math.prod(axes) == count)

    for leaf in (leaves := jax.tree.leaves(state)):
        numbers, layers = np.arange(leaf.size, dtype=np.int32), max(leaf.size // count, 1)
        if any(are_sites(leaf.shape[cut:]) for cut in range(leaf.ndim + 1)):
            field, site = np.divmod(numbers, count)
        elif any(are_sites(leaf.shape[:cut]) for cut in range(leaf.ndim)):
            site, field = np.divmod(numbers, layers)
        elif leaf.size <= count and leaf.size < max(each.size for each in leaves):
            site, field = 0 * numbers + count, 0 * numbers
        else:
            raise InputError(
                f"The localisation's sites have shape {shape}, but an array of the state has "
                f"shape {leaf.shape}. The sites must be its first or last axes: correct `shape`, "
                "or give `coordinates`."
            )
        sites.append(site)
        fields.append(first + field)
        first += layers
    return np.concatenate(sites), np.concatenate(fields)
