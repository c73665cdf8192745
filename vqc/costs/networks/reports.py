"""A term of observations, checked and split by time so that it can be stacked with others."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from vqc._core.arrays import concrete, namespace, on_host
from vqc._core.blame import blamed
from vqc._core.compiling.programs import Program
from vqc._core.records import PyTree, is_data, replace, size_of
from vqc.costs.networks.rows import require_places_by_row
from vqc.costs.observations import Observations
from vqc.costs.operators import AtPlaces, Matrix, Select, rehearse, shapes_agree
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.blocks import Repeated
from vqc.covariance.dense import Dense
from vqc.covariance.profiles import Profiles
from vqc.errors import InputError

LARGEST_PADDED = 1024  # observations at one time, whose correlated R can be padded


@dataclass(frozen=True)
class Part:
    """One of a report's arrays, with the meaning of its axes.

    Attributes:
        by_time: Its first axis is for the report's times. Otherwise they all share it.
        axes: How many of its next axes count observations, and so are padded to a width.
        each: The observations that one entry along those axes stands for.
    """

    array: Any
    by_time: bool = False
    axes: int = 0
    each: int = 1


@dataclass(frozen=True)
class Report:
    """`values` has a flat row for each of the `times`. The arrays of the rest are `Part`s."""

    times: np.ndarray
    values: Any
    operator: Any
    covariance: Any
    penalty: Any
    period: Any
    coordinates: Any
    name: str
    whole: Covariance | None  # the R that all its times share

    @classmethod
    def of(cls, when: Any, term: Observations, state: PyTree, indexed: bool = False) -> "Report":
        """If `indexed`, an operator that observes everything is given as indices."""
        times, several = np.atleast_1d(np.asarray(when, float)), np.ndim(when) > 0
        shape, values = term.values.shape[several:], on_host(term.values)
        errors = term.covariance
        whole = errors if len(times) == 1 else None
        whole = errors.covariance if isinstance(errors, Repeated) else whole
        return cls(
            times,
            values.reshape(len(times), math.prod(shape)),
            operator_of(when, term, state, indexed),
            _covariance(errors, whole, len(times)),
            jax.tree.map(lambda leaf: _setting(leaf, shape, len(times)), term.penalty),
            _setting(term.period, shape, len(times)),
            _setting(term.coordinates, shape, len(times), own_axes=1),
            term.name,
            whole,
        )

    @property
    def width(self) -> int:
        return self.values.shape[1]


def form_of(tree: PyTree) -> Hashable:
    """Equal for pytrees of `Part`s that can be stacked."""

    def form(leaf: Any) -> Hashable:
        if not isinstance(leaf, Part):
            return leaf if isinstance(leaf, Hashable) else id(leaf)
        return leaf.array.shape[leaf.by_time + leaf.axes :], leaf.each, leaf.array.dtype.kind == "f"

    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(form, leaves)


def identity_of(array: Any) -> Hashable:
    """Equal for arrays that are known to be equal."""
    known = concrete(array)
    return id(array) if known is None else (known.shape, known.dtype, known.tobytes())


def _parts(tree: PyTree) -> PyTree:
    def part(leaf: Any) -> Any:
        return Part(leaf if hasattr(leaf, "shape") else np.asarray(leaf)) if is_data(leaf) else leaf

    return jax.tree.map(part, tree)


def operator_of(when: Any, term: Observations, state: PyTree, indexed: bool = False) -> Any:
    """Return the term's operator, with `Part`s for arrays. An error names the time."""
    several = np.ndim(when) > 0
    try:
        return _operator(term, term.values.shape[several:], several, state, indexed)
    except InputError as error:
        span = f"steps {min(when):g} to {max(when):g}" if several else f"step {when:g}"
        raise InputError(f"At {span}: {error}") from error.__cause__


def _operator(
    term: Observations, shape: tuple[int, ...], several: bool, state: PyTree, indexed: bool
) -> Any:
    given, size = term.operator, size_of(state)
    operator: Any
    rehearse(given, state, 1 + several)
    if isinstance(given, Select):
        given.check(size)
        indices = np.arange(size) if given.indices is None and indexed else given.indices
        predicted: tuple[int, ...] = (size if indices is None else len(indices),)
        operator = replace(given, indices=None if indices is None else Part(indices, axes=1))
        operator = replace(operator, distinct=False)
    elif isinstance(given, Matrix):
        given.check(size)
        predicted, operator = (
            (len(given.matrix),),
            replace(given, matrix=Part(given.matrix, axes=1)),
        )
    elif isinstance(given, AtPlaces):
        if several:
            require_places_by_row(term)
        one = jax.ShapeDtypeStruct(given.places.shape[several + 1 :], given.places.dtype)
        program, each = _traced(given.function, state, one)
        predicted = (given.places.shape[several], *each)
        operator = AtPlaces(program, Part(given.places, several, 1, math.prod(each)))
    else:
        operator, predicted = _traced(given, state)
    if not shapes_agree(predicted, shape):
        raise InputError(
            f"The operator gives shape {predicted}, but the {term.name} have shape {shape}."
        )
    return operator


def _traced(function: Any, *args: PyTree) -> tuple[Any, tuple[int, ...]]:
    with blamed("The operator"):
        program = Program.of(function, *args, call=_as_array)
    return _parts(program), program.shapes[0]


def _as_array(function: Any, *args: PyTree) -> Any:
    return jax.numpy.asarray(function(*args))


def _covariance(errors: Covariance, whole: Covariance | None, times: int) -> Any:
    if isinstance(errors, Profiles):
        sd = on_host(errors.sd)
        sd = namespace(sd).broadcast_to(sd, (errors.size // errors.channels, errors.channels))
        own = Part(sd.reshape(times, -1, errors.channels), True, 1, errors.channels)
        return replace(errors, sd=own, selections=None, count=None)
    if errors.is_diagonal:
        source = whole or errors
        variances = getattr(source, "_common", None)
        if variances is None:
            source = on_host(source)
            variances = on_host(source.variances if type(source) is Diagonal else source.diagonal())
            variances = variances.reshape(-1) if whole else variances.reshape(times, -1)
        part = Part(variances, variances.ndim == 2, min(variances.ndim, 1))
        return replace(object.__new__(Diagonal), variances=part)
    assert whole is not None
    if whole.size > LARGEST_PADDED:
        return _parts(whole)
    matrix = Part(whole.matrix if isinstance(whole, Dense) else whole.dense(), axes=2)
    return replace(object.__new__(Dense), matrix=matrix, root=None, semidefinite=False)


def _setting(leaf: Any, shape: tuple[int, ...], times: int, own_axes: int = 0) -> Any:
    """A setting that may have a value for each observation. Each value has so many `own_axes`."""
    if not is_data(leaf) or not np.ndim(leaf):
        return _parts(leaf)
    leaf = on_host(leaf)
    own = leaf.shape[leaf.ndim - own_axes :]
    rows = (times,) if leaf.ndim - own_axes > len(shape) else ()
    each = namespace(leaf).broadcast_to(leaf, (*rows, *shape, *own))
    return Part(each.reshape(*rows, math.prod(shape), *own), bool(rows), 1)
