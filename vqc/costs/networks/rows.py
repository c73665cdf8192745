"""Observations with a row for each time, in which the operator may differ from row to row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import namespace
from vqc._core.records import PyTree, record, replace, static
from vqc.costs.observations import Observations
from vqc.costs.operators import AtPlaces, Operator, observed
from vqc.covariance.blocks import Repeated
from vqc.covariance.profiles import Profiles
from vqc.errors import InputError


@record
class Varying:
    """In place of an array that differs by row: row i has `table[index[i]]`, or `table[i]`."""

    table: Any
    index: Any = None


def is_varying(node: Any) -> bool:
    return isinstance(node, Varying)


def varies(tree: PyTree) -> bool:
    return any(map(is_varying, jax.tree.leaves(tree, is_varying)))


def take_rows(table: Any, rows: Any) -> Any:
    """`table[rows]`, even if the table is NumPy's and the rows are traced."""
    return namespace(table, rows).asarray(table)[rows]


def of_rows(tree: PyTree, rows: Any) -> PyTree:
    """The tree with only these rows of each `Varying` array."""

    def chosen(leaf: Any) -> Any:
        return (
            Varying(take_rows(leaf.table, take_rows(leaf.index, rows)))
            if is_varying(leaf)
            else leaf
        )

    return jax.tree.map(chosen, tree, is_leaf=is_varying)


def for_each_row(
    function: Callable[..., Any], tree: PyTree, *rows: PyTree, serial: bool = False
) -> Any:
    """`function(tree as it is in a row, *that row of the others)`, stacked."""
    leaves, structure = jax.tree.flatten(tree, is_varying)
    tables = [leaf.table if is_varying(leaf) else None for leaf in leaves]

    def one(row: tuple[list[Any], Any]) -> Any:
        own = [leaf if each is None else each for leaf, each in zip(leaves, row[0], strict=True)]
        return function(jax.tree.unflatten(structure, own), *row[1])

    return jax.lax.map(one, (tables, rows)) if serial else jax.vmap(one)((tables, rows))


@record
class ByRow:
    """For states along a first axis, a row of what is observed of each.

    Attributes:
        operators: Their arrays may be `Varying`.
        choice: Which of them each row has, or the next number for none. None if there is only one.
        width: Each row is flattened, and cut or filled to this length.
    """

    operators: tuple[Operator, ...]
    choice: Any = None
    width: int | None = static(default=None)

    def __call__(self, states: PyTree) -> Array:
        if self.choice is None:
            return for_each_row(self._row, self.operators[0], states)

        def chosen(operators: tuple[Operator, ...], state: PyTree, choice: Array) -> Array:
            dtype = jnp.result_type(*jax.tree.leaves(state))
            branches = [lambda h=h: self._row(h, state).astype(dtype) for h in operators]
            return jax.lax.switch(choice, [*branches, lambda: jnp.zeros(self.width, dtype)])

        return for_each_row(chosen, self.operators, states, self.choice, serial=True)

    def _row(self, operator: Operator, state: PyTree) -> Array:
        row = observed(operator, state)
        if self.width is None:
            return row
        return jnp.pad(row.ravel(), (0, max(self.width - row.size, 0)))[: self.width]


def by_row(term: Observations) -> ByRow:
    """The operator of observations that have a row for each of several times."""
    if not isinstance(term.operator, AtPlaces):
        return ByRow((term.operator,))
    require_places_by_row(term)
    return ByRow((replace(term.operator, places=Varying(term.operator.places)),))


def require_places_by_row(term: Observations) -> None:
    places = term.operator.places  # type: ignore[attr-defined]
    if term.values.ndim < 2 or places.shape[:2] != term.values.shape[:2]:
        raise InputError(
            f"With a row for each time, the values and `at` must both begin with axes (times, "
            f"places). They have shapes {term.values.shape} and {places.shape}."
        )


def rows_are_independent(term: Observations) -> bool:
    errors, count = term.covariance, len(term.values)
    if isinstance(errors, Profiles):
        return term.values.size // count % errors.channels == 0
    repeated = isinstance(errors, Repeated) and errors.count == count
    return errors.is_diagonal or repeated or count == 1
