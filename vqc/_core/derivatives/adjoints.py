"""Every derivative of a function that has only an adjoint, such as diffrax's solver by default.

Gradients are the adjoint's own. Tangents and higher derivatives are centred differences, of the
function or of its adjoint, and are good to about 1e-8 in float64.

They are all one JAX primitive, Dᵏf(x)[v₁, …, vₖ] or its adjoint. That is linear in each v, and
symmetric, so differentiating or transposing it only adds or swaps a direction.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir

from vqc._core.arrays import precise
from vqc._core.blame import blamed
from vqc._core.compiling.jaxprs import primitives_in
from vqc._core.derivatives.closures import hoisted
from vqc._core.derivatives.differences import centred_difference
from vqc._core.records import PyTree
from vqc.errors import InputError

Slot = tuple[int, ...]  # the inputs that one direction moves
Function = Callable[..., list[Array]]

_NO_GRADIENT = {
    "does not work for lax.while_loop": (
        "It has a loop of unknown length: use jax.lax.scan or, with diffrax, leave `adjoint` at "
        "its default."
    ),
    "callbacks do not support JVP": (
        "It calls out of JAX: write it in jax.numpy, or give it an adjoint with jax.custom_vjp."
    ),
}

DERIVATIVE = "derivative_by_adjoint"
_derivative = Primitive(DERIVATIVE)
_derivative.multiple_results = True


def differentiable(function: Callable[..., PyTree], name: str, *args: PyTree) -> Any:
    """A user's function, for arguments like these, with derivatives of every kind.

    If JAX cannot trace it, the error calls it by its `name`.
    """
    with blamed(name):
        closed, shapes = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*args)
    used, structure = primitives_in(closed), jax.tree.structure(shapes)

    def traced(*args: PyTree) -> PyTree:
        return jax.tree.unflatten(structure, jaxpr_as_fun(closed)(*jax.tree.leaves(args)))

    if any(each.startswith("custom_vjp") for each in used):
        return by_adjoint(traced, *args)
    return traced


@contextlib.contextmanager
def needing_gradient(name: str) -> Iterator[None]:
    """Around work that takes the gradient of a user's function, to say why it may have none."""
    try:
        yield
    except ValueError as error:
        for sign, remedy in _NO_GRADIENT.items():
            if sign in str(error):
                raise InputError(f"{name} has no reverse-mode derivative. {remedy}") from error
        raise


def by_adjoint(function: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """The same function of arguments like these. It may close over traced values."""
    unravels = []

    def flat(*args: PyTree) -> Array:
        result, unravel = ravel_pytree(function(*args))
        unravels.append(unravel)
        return result

    pure, traced = hoisted(flat, *args)
    pure = jax.jit(pure)

    def wrapped(*args: PyTree) -> PyTree:
        points = [*traced, *map(jnp.asarray, jax.tree.leaves(args))]
        settings = {"function": pure, "count": len(points), "batches": 0}
        return unravels[0](*_derivative.bind(*points, slots=(), adjoint=None, **settings))

    return wrapped


def _parts(operands: Sequence[Any], count: int, slots: tuple[Slot, ...]) -> tuple[list, list, list]:
    """The point, the vectors of each direction, and the weight on the output of an adjoint."""
    rest = iter(operands[count:])
    return list(operands[:count]), [[next(rest) for _ in slot] for slot in slots], list(rest)


def _placed(points: Sequence[Array], slot: Slot, values: Sequence[Array]) -> list[Array]:
    moved = dict(zip(slot, values, strict=True))
    return [moved.get(i, point) for i, point in enumerate(points)]


@precise  # the user's adjoint is traced here, as the program is lowered
def _evaluate(
    *operands: Array,
    function: Function,
    count: int,
    slots: tuple[Slot, ...],
    adjoint: Slot | None,
    batches: int,
) -> list[Array]:
    def one(*operands: Array) -> list[Array]:
        points, directions, weight = _parts(operands, count, slots)

        def pulled(*points: Array) -> list[Array]:
            assert adjoint is not None
            own = [points[i] for i in adjoint]
            return list(jax.vjp(lambda *x: function(*_placed(points, adjoint, x)), *own)[1](weight))

        result = function if adjoint is None else pulled
        for slot, vectors in zip(slots, directions, strict=True):
            result = functools.partial(_difference, result, slot, vectors, len(slots))
        return result(*points)

    for _ in range(batches):
        one = jax.vmap(one)
    return one(*operands)


def _difference(
    function: Function, slot: Slot, vectors: list[Array], order: int, *points: Array
) -> list[Array]:
    def along(*moved: Array) -> list[Array]:
        return function(*_placed(points, slot, moved))

    return centred_difference(along, [points[i] for i in slot], vectors, order)


def _shapes(*operands: Any, function: Function, count: int, **settings: Any) -> list[Any]:
    if settings["adjoint"] is not None:
        results = [operands[i] for i in settings["adjoint"]]
    else:
        for _ in range(settings["batches"]):
            function = jax.vmap(function)
        points = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands[:count])
        results = jax.eval_shape(function, *points)
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in results]


def _tangents(operands: Sequence[Array], changes: Sequence[Any], **settings: Any) -> tuple:
    count, slots = settings["count"], settings["slots"]
    points, directions, weight = _parts(operands, count, slots)
    moves, turns, reweight = _parts(changes, count, slots)

    def moving(changes: Sequence[Any]) -> Slot:
        return tuple(i for i, each in enumerate(changes) if not isinstance(each, ad.Zero))

    def term(slots: Sequence[Slot], directions: Sequence[list], weight: list) -> list[Array]:
        vectors = (vector for direction in directions for vector in direction)
        return _derivative.bind(*points, *vectors, *weight, **settings | {"slots": tuple(slots)})

    terms = []
    if moved := moving(moves):
        terms.append(term([*slots, moved], [*directions, [moves[i] for i in moved]], weight))
    for k, turn in enumerate(turns):
        if moved := moving(turn):
            own = [*slots[:k], tuple(slots[k][i] for i in moved), *slots[k + 1 :]]
            vectors = [*directions[:k], [turn[i] for i in moved], *directions[k + 1 :]]
            terms.append(term(own, vectors, weight))
    if moving(reweight):
        terms.append(term(slots, directions, reweight))
    results = _derivative.bind(*operands, **settings)
    if not terms:
        return results, list(map(jnp.zeros_like, results))
    return results, [functools.reduce(jnp.add, each) for each in zip(*terms, strict=True)]


def _transposed(weights: Sequence[Any], *operands: Any, **settings: Any) -> list[Any]:
    slots, adjoint = list(settings["slots"]), settings["adjoint"]
    points, directions, weight = _parts(operands, settings["count"], settings["slots"])
    weights = list(map(ad.instantiate_zeros, weights))
    unknown = [any(map(ad.is_undefined_primal, direction)) for direction in directions]
    opened = None  # unless it is a direction that is wanted, it is an adjoint's weight
    if any(unknown):
        opened = slots.pop(unknown.index(True))
        wanted = directions.pop(unknown.index(True))
    else:
        wanted, weight = weight, []
    if adjoint is None:
        weight = weights
    else:
        slots, directions = [*slots, adjoint], [*directions, weights]
    vectors = (vector for direction in directions for vector in direction)
    settings |= {"slots": tuple(slots), "adjoint": opened}
    found = _derivative.bind(*points, *vectors, *weight, **settings)
    own = iter(x for x, each in zip(found, wanted, strict=True) if ad.is_undefined_primal(each))
    return [next(own) if ad.is_undefined_primal(each) else None for each in operands]


def _batched(operands: Sequence[Array], axes: Sequence[Any], **settings: Any) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    stacked = (
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    )
    results = _derivative.bind(*stacked, **settings | {"batches": settings["batches"] + 1})
    return results, [0] * len(results)


_derivative.def_impl(_evaluate)
_derivative.def_abstract_eval(_shapes)
ad.primitive_jvps[_derivative] = _tangents
ad.primitive_transposes[_derivative] = _transposed
batching.primitive_batchers[_derivative] = _batched
mlir.register_lowering(_derivative, mlir.lower_fun(_evaluate, multiple_results=True))
