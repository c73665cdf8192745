"""A localising correlation for a whole state, from one between the sites that its fields share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.records import PyTree, record, replace, size_of
from vqc.covariance.base import Covariance, require_covariance
from vqc.covariance.dense import Dense, semidefinite
from vqc.covariance.localisation import Localisation
from vqc.covariance.taper import through_root
from vqc.errors import InputError
from vqc.spatial.sites import layout_of


@record
class Shared(Covariance):
    """Fields that are made from one control vector, so that two of them have Cᵢ^½ Cⱼ^½ᵀ.

    An entry with no site takes the first field's sum, scaled to a variance of 1. No correlation
    could be 1 with every site, and this one has the greatest mean.

    Attributes:
        parts: The correlations between the sites.
        rows: For each entry of the state, its place among the parts' sites and then that sum.
        scale: Of the sum.
    """

    parts: tuple[Covariance, ...]
    rows: Array
    scale: Array

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def control_size(self) -> int:
        return self.parts[0].control_size

    def multiply_sqrt(self, control: Array) -> Array:
        fields = [part.multiply_sqrt(control) for part in self.parts]
        return jnp.hstack([*fields, self.scale * fields[0].sum()])[self.rows]

    def multiply(self, x: Array) -> Array:
        return through_root(self, x)

    def diagonal(self) -> Array:
        return jnp.hstack([*(part.diagonal() for part in self.parts), 1])[self.rows]

    def prepared(self) -> Covariance:
        return replace(self, parts=tuple(part.prepared() for part in self.parts))


def localising(state: PyTree, localisation: Any) -> Covariance:
    """The correlation between all the entries of a state, from what `vqc.Ensemble` accepts."""
    given, structure = jax.tree.flatten(localisation, _is_part)
    if not all(map(_is_part, given)) or all(part is None for part in given):
        raise InputError(
            "localisation must be a vqc.Localisation, such as vqc.Localisation(7.3, 40), or a "
            f"correlation such as vqc.Dense(matrix), not {localisation!r:.60}."
        )
    try:
        shares = structure.flatten_up_to(state)  # type: ignore[attr-defined]
    except ValueError:
        raise InputError("The localisations must have the state's keys or places.") from None
    fields = [_on_sites(*pair) for pair in zip(given, shares, strict=True)]
    count = max(part.size for part, _ in fields if part is not None)
    # A parameter has no sites, so all that can be given for it is None or a Diagonal.
    owners = [part for part, _ in fields if not _is_for_parameter(part, count)]
    parts = _with_one_control(owners)
    rows, number = [], 0
    for part, sites in fields:
        sited = not _is_for_parameter(part, count)
        rows.append(np.where(sited & (sites < count), number * count + sites, len(parts) * count))
        number += sited
    if len(parts) == 1 and np.array_equal(np.concatenate(rows), np.arange(count)):
        return parts[0]
    total = jnp.sum(parts[0].multiply(jnp.ones(count, parts[0].dtype)))
    return Shared(parts, jnp.asarray(np.concatenate(rows), jnp.int32), total**-0.5)


def _is_part(node: Any) -> bool:
    return node is None or isinstance(node, Localisation | Covariance)


def _is_for_parameter(part: Covariance | None, count: int) -> bool:
    return part is None or (part.is_diagonal and part.size < count)


def _on_sites(part: Any, share: PyTree) -> tuple[Any, np.ndarray]:
    """The correlation between the sites of a share of the state, and the site of each entry."""
    size = size_of(share)
    if isinstance(part, Localisation):
        return part._taper(), part._layout_of(share)[0]
    if part is None:
        return None, np.arange(size)
    if part.size == size or (part.is_diagonal and part.size == 1):
        return require_covariance(part, size, "the localised state"), np.arange(size)
    return part, layout_of(share, (part.size,))[0]


def _with_one_control(parts: list[Covariance]) -> tuple[Covariance, ...]:
    """Give the parts square roots that line up: symmetric ones, if their own differ in kind."""
    if len(sizes := sorted({part.size for part in parts})) > 1:
        raise InputError(
            f"The fields' localisations have {sizes[0]} and {sizes[-1]} sites, so they do not say "
            "how far apart two fields' values are. Give one vqc.Localisation, with `coordinates` "
            "for each value of the flattened state."
        )
    kinds = {(jax.tree.structure(part), part.control_size) for part in parts}
    triangular = any(isinstance(part, Dense) and not part.semidefinite for part in parts)
    if len(parts) == 1 or (len(kinds) == 1 and not triangular):
        return tuple(parts)
    return tuple(semidefinite(part.dense()) for part in parts)
