"""Which leaves of an equinox or flax module are its weights. Neither library is imported."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.records import PyTree, record, static


def _kinds(node: Any) -> set[str]:
    """The names of its classes that come from those libraries."""
    return {c.__name__ for c in type(node).__mro__ if c.__module__.startswith(("equinox", "flax"))}


def _is_module(node: Any) -> bool:
    return "Module" in _kinds(node)


def _is_statistic(node: Any) -> bool:
    """Such as flax's running means, which are not trained."""
    return "Variable" in _kinds(node) and "Param" not in _kinds(node)


def roles(tree: PyTree) -> list[str]:
    """For each leaf: "plain" outside any module; within one, "weight" or "held".

    Weights are arrays of floats. So are Python's own floats, in a module that has only numbers.
    """
    found: list[str] = []
    for node in jax.tree.leaves(tree, _is_module):
        if not _is_module(node):
            found.append("plain")
            continue
        numbers = jax.Array | np.ndarray | np.number | int | float
        bare = all(isinstance(leaf, numbers) for leaf in jax.tree.leaves(node))
        for part in jax.tree.leaves(node, _is_statistic):
            if _is_statistic(part):
                found += ["held"] * len(jax.tree.leaves(part))
            elif hasattr(part, "dtype"):
                found.append("weight" if jnp.issubdtype(part.dtype, jnp.floating) else "held")
            else:
                found.append("weight" if bare and isinstance(part, float) else "held")
    return found


@record
class Held:
    """The leaves of a pytree that are not to be changed, with None in place of the others."""

    leaves: list[Any]
    structure: Any = static()

    @classmethod
    def apart(cls, tree: PyTree) -> tuple[PyTree, "Held"]:
        """The tree with None in place of what is held, and what is held."""
        leaves, structure = jax.tree.flatten(tree)
        pairs = [(leaf, role == "held") for leaf, role in zip(leaves, roles(tree), strict=True)]
        free = jax.tree.unflatten(structure, [None if held else leaf for leaf, held in pairs])
        return free, cls([leaf if held else None for leaf, held in pairs], structure)

    def joined(self, free: PyTree) -> PyTree:
        others = iter(jax.tree.leaves(free))
        leaves = [next(others) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)
