"""Preparing a model for a fit: checking it, and making a ready shape's first guess."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import is_traced, on_host
from vqc._core.blame import blamed, called_with
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, name_of, rows_of
from vqc.errors import InputError
from vqc.histograms.inputs import Histogram, Inputs, merged
from vqc.histograms.integration import Rule, bin_sizes
from vqc.histograms.parameters import Entry, entries_of, is_entry
from vqc.histograms.scaling import around
from vqc.shapes.backgrounds import Polynomial, measured_from, nearest_zero, parts_with_origins
from vqc.shapes.base import (
    centres,
    guess_of,
    labelled_parts,
    shape_of,
    takes_only_its_names,
    value_of,
)


def first_guess(
    model: Callable[..., Any],
    histogram: Histogram,
    takes_counts: bool,
    rule: Rule,
    shared: Sequence[str] = (),
) -> PyTree:
    """Return the entries of the start that was given, over a ready shape's own first guess."""
    given = histogram.given
    if (shape := shape_of(model)) is None:
        return given
    edges, density, weight = _densities(histogram, rule.holds_means)
    start = guess_of(shape, edges, density, weight)
    for part, labels in () if takes_counts else labelled_parts(shape):
        if isinstance(part, Polynomial):  # only a floor of counts must be positive
            start[labels["c0"]] = value_of(start[labels["c0"]])
    for part, labels in parts_with_origins(shape):
        *names, name = labels.values()
        if isinstance(part, Polynomial) and set(names) & {*given, *shared}:
            # With some coefficients from elsewhere, only a level one is sure to be positive.
            guessed = {own: value_of(start[label]) for own, label in labels.items()}
            level = jnp.mean(part(guessed, *centres(edges)), where=weight > 0)
            start |= dict.fromkeys(names, 0.0) | {names[0]: level}
        used = histogram.observed()[2]
        origin = given[name].value if name in given else nearest_zero(edges, used)
        start = measured_from(origin, part, labels, start)
    return entries_of(start, given)


def _densities(histogram: Histogram, holds_means: bool) -> tuple[Any, Array, Array]:
    """Return the edges, densities and weights, as a shape's `guess` takes them."""
    counts, variances, used = histogram.observed()
    sizes = 1 if holds_means else bin_sizes(histogram.edges)
    # A bin's own count is too noisy a guide to its variance, and an empty bin has some.
    least = jnp.min(jnp.where(variances > 0, variances, jnp.inf)) / 2
    smooth = around(variances, 3) / around(used.astype(counts.dtype), 3)
    weight = jnp.where(used, sizes**2 / jnp.maximum(smooth, least), 0)
    edges = histogram.edges[0] if len(histogram.edges) == 1 else histogram.edges
    return edges, jnp.where(used, counts / sizes, 0), weight


def has_given_origin(inputs: Inputs, model: Callable[..., Any]) -> bool:
    """Whether the start sets a ready background's origin, which may be far from the bins."""
    parts = parts_with_origins(shape) if (shape := shape_of(model)) else []
    return any(labels["origin"] in inputs.common.given for _, labels in parts)


def with_common_origins(inputs: Inputs, model: Callable[..., Any], shared: Sequence[str]) -> Inputs:
    """Give a ready background one origin in all histograms, if its height or a term is shared.

    That is the point nearest to zero in the bins fitted, of all the histograms together.
    """
    own, common, shape = inputs.own, inputs.common, shape_of(model)
    if shape is None or not jax.tree.leaves((own.edges, own.limits, own.mask)) or not inputs.size:
        return inputs
    for _, labels in parts_with_origins(shape):
        *dependent, _, name = labels.values()  # a rate, or the last coefficient, needs no origin
        if name in common.given or not set(dependent) & set(shared):
            continue
        span = np.array([np.inf, -np.inf], inputs.dtype)
        for rows in inputs.pieces():
            span = on_host(_widened(span, *inputs.extent(rows)))
        origin = span[:1].clip(min=0).clip(max=span[1]).reshape(())
        lower, upper = np.array([-np.inf, np.inf], inputs.dtype)
        entry = Entry(origin, lower, upper, None, "fixed")
        own = own._replace(given=own.given | {name: Entry(None, None, None, None, "fixed")})
        common = common._replace(given=common.given | {name: entry})
    return inputs._replace(own=own, common=common)


@compiled
def _widened(span: Array, own: Histogram, common: Histogram) -> Array:
    """Widen a span of x, to hold the bins that are fitted in some histograms."""

    def ends(own: Histogram) -> tuple[Array, Array]:
        histogram = merged(own, common)
        (edges,), used = histogram.edges, histogram.used()
        left, right = edges[:-1], edges[1:]
        used = ~jnp.isnan(left + right) & (True if used is None else used)
        return left.min(where=used, initial=jnp.inf), right.max(where=used, initial=-jnp.inf)

    low, high = jax.vmap(ends)(own)
    return jnp.stack([jnp.minimum(low.min(), span[0]), jnp.maximum(high.max(), span[1])])


class CheckedModel(NamedTuple):
    entries: PyTree  # the structure of its parameters
    is_traced: bool  # whether it closes over a value being traced
    unused: tuple[str, ...]  # the fixed parameters that it does not use


def check_model(
    model: Callable[..., Any], inputs: Inputs, takes_counts: bool, rule: Rule
) -> CheckedModel:
    """Trace the model once, to report its faults before anything is compiled."""
    shape, given = shape_of(model), inputs.common.given
    if shape and not isinstance(given, dict):
        raise InputError("The start of a ready shape is None, or a dict of some parameters.")
    kept, unused, dtype = [], list[str](), jnp.result_type(float)
    own_names = getattr(shape, "names", ())

    def run(own: Histogram, common: Histogram) -> None:
        histogram = merged(rows_of(own, 0), common)
        with blamed("The shape's first guess"):
            kept.append(entries := first_guess(model, histogram, takes_counts, rule))
        parameters = jax.tree.map(lambda e: jnp.zeros((), dtype), entries, is_leaf=is_entry)
        grid = jnp.meshgrid(*(x[1 - rule.cumulative :] for x in histogram.edges), indexing="ij")
        _check_value(_evaluate(model, parameters, grid), grid[0].shape)
        named = jax.tree.leaves_with_path(entries, is_entry)
        doubtful = [x.kind == "fixed" and name_of(at) not in own_names for at, x in named]
        if any(doubtful):
            used = _are_used(lambda p: model(p, *grid), parameters)
            found = zip(named, doubtful, used, strict=True)
            unused.extend(name_of(at) for (at, _), doubt, use in found if doubt and not use)

    def typed(shape: tuple[int, ...], kind: np.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, bool if kind.kind == "b" else dtype)

    own = jax.tree.map(lambda x: typed((1, *x.shape[1:]), x.dtype), inputs.own)
    common = jax.tree.map(lambda x: typed(x.shape, x.dtype), inputs.common)
    closed_over = jax.make_jaxpr(run)(own, common).consts
    if shape and takes_only_its_names(shape) and (unknown := set(given) - set(shape.names)):
        raise InputError(
            f"The shape has no parameter {min(unknown)!r}. It has {', '.join(shape.names)}."
        )
    for name, entry in given.items() if shape else ():
        if is_entry(entry) and entry.kind == "plain" and kept[0][name].kind == "positive":
            _check_override(name, entry.value)
    return CheckedModel(kept[0], is_traced((closed_over, model)), tuple(unused))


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


def _evaluate(model: Callable[..., Any], parameters: PyTree, grid: Sequence[Array]) -> Any:
    try:
        with blamed("The model"):
            return called_with(model, parameters, *grid)
    except InputError as error:
        if type(error.__cause__) is not TypeError:
            raise
        places = ", ".join("xy"[: len(grid)])
        hint = f"It is called as model(p, {places}), with all the parameters in p."
        raise InputError(f"{error} {hint}") from error.__cause__


def _check_value(value: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(value, jax.Array | np.ndarray | float | int) or jnp.iscomplexobj(value):
        raise InputError(f"The model must return an array of real numbers, not {value!r:.60}.")
    if jnp.shape(value) not in ((), shape):
        raise InputError(
            f"The model is given places of shape {shape}, so must return that shape. It returns "
            f"{jnp.shape(value)}."
        )
