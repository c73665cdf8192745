"""The bounds under which each analysed state was found, for as long as that state lives.

`Posterior(cost, analysis.state)` needs them, and neither a cost nor an array can hold them.
"""

import weakref
from typing import Any

import jax
import numpy as np

from vqc._core.arrays import is_traced
from vqc._core.records import PyTree
from vqc.minimisers.objective import box_of

Bounds = tuple[PyTree, PyTree]

_known: dict[tuple[int, ...], tuple[list[weakref.ref], Bounds]] = {}


def remember(state: PyTree, bounds: Bounds) -> None:
    leaves = jax.tree.leaves(state)
    key = tuple(map(id, leaves))
    _known[key] = [weakref.ref(leaf, lambda _: _known.pop(key, None)) for leaf in leaves], bounds


def bounds_of(state: PyTree) -> Bounds | None:
    """The bounds of this very state, or of an equal one that a bound holds; None if unknown."""
    leaves = jax.tree.leaves(state)
    if (key := tuple(map(id, leaves))) in _known:
        return _known[key][1]
    for references, bounds in _known.copy().values():
        others: list[Any] = [reference() for reference in references]
        if len(others) != len(leaves) or is_traced((leaves, others, bounds)):
            continue
        if jax.tree.leaves(bounds) and all(map(np.array_equal, leaves, others)):
            flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
            if (flat == np.asarray(box_of(bounds, state))).any():
                return bounds
    return None
