"""Finding fault with a user's shape before it is fitted."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import is_traced
from vqc._core.blame import blamed, called_with
from vqc._core.records import PyTree, name_of, rows_of
from vqc.errors import InputError
from vqc.histograms.inputs import Inputs
from vqc.histograms.integration import Rule
from vqc.histograms.problem import Histogram, merged
from vqc.histograms.starts import is_entry
from vqc.shapes.base import shape_of, takes_only_its_names


def tried(
    model: Any, inputs: Inputs, rule: Rule, criterion: str
) -> tuple[PyTree, bool, tuple[str, ...]]:
    """Trace the model once, to find fault with it.

    Returns the structure of its parameters, whether it closes over a value being traced, and the
    names of the fixed parameters that it does not use.
    """
    shape, given = shape_of(model), inputs.common.given
    if shape and not isinstance(given, dict):
        raise InputError("The start of a ready shape is None, or a dict of some parameters.")
    kept, unused = [], list[str]()
    own_names = getattr(shape, "names", ())  # a constant has an `origin` that it needs not

    def run(own: Histogram, common: Histogram) -> None:
        histogram = merged(rows_of(own, 0), common)
        with blamed("The shape's first guess"):
            kept.append(entries := histogram.entries(model, criterion))
        parameters = jax.tree.map(lambda e: jnp.zeros((), inputs.dtype), entries, is_leaf=is_entry)
        grid = jnp.meshgrid(*(x[1 - rule.cumulative :] for x in histogram.edges), indexing="ij")
        with blamed("The model"):
            _check_value(_called(model, parameters, grid), grid[0].shape)
        named = jax.tree.leaves_with_path(entries, is_entry)
        doubtful = [x.kind == "fixed" and name_of(at) not in own_names for at, x in named]
        if any(doubtful):
            used = _are_used(lambda p: model(p, *grid), parameters)
            found = zip(named, doubtful, used, strict=True)
            unused.extend(name_of(at) for (at, _), doubt, use in found if doubt and not use)

    own = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(
            (1, *x.shape[1:]), bool if x.dtype == bool else inputs.dtype
        ),
        inputs.own,
    )
    closed_over = jax.make_jaxpr(run)(own, inputs.common).consts
    if shape and takes_only_its_names(shape) and (unknown := set(given) - set(shape.names)):
        raise InputError(
            f"The shape has no parameter {min(unknown)!r}. It has {', '.join(shape.names)}."
        )
    for name, entry in given.items() if shape else ():
        if is_entry(entry) and entry.kind == "plain" and kept[0][name].kind == "positive":
            _check_override(name, entry.value)
    return kept[0], is_traced((closed_over, model)), tuple(unused)


def _are_used(function: Any, parameters: PyTree) -> list[bool]:
    program = jax.make_jaxpr(function)(parameters).jaxpr
    read = {id(x) for each in program.eqns for x in each.invars} | set(map(id, program.outvars))
    return [id(x) in read for x in program.invars]


def _check_override(name: str, value: Any) -> None:
    if value is not None and not is_traced(value) and value <= 0:
        raise InputError(
            f"This shape's {name} is positive, but starts at {value:g}. To allow that, as for a "
            "dip, give it bounds of its own, and give the mean."
        )


def _called(model: Any, parameters: PyTree, grid: Any) -> Any:
    try:
        return called_with(model, parameters, *grid)
    except TypeError as error:
        if not re.search("positional argument|string indexing", str(error)):
            raise
        raise InputError(
            f"The model failed: {str(error).splitlines()[0].rstrip('.')}. It is called as "
            f"model(p, {', '.join('xy'[: len(grid)])}), with all the parameters in p."
        ) from error


def _check_value(value: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(value, jax.Array | np.ndarray | float | int) or jnp.iscomplexobj(value):
        raise InputError(f"The model must return an array of real numbers, not {value!r:.60}.")
    if jnp.shape(value) not in ((), shape):
        raise InputError(
            f"The model is given places of shape {shape}, so must return that shape. It returns "
            f"{jnp.shape(value)}."
        )
