"""Comparing traced functions, derivative rules included."""

import dataclasses
import hashlib
import types
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from vqc._core.blame import PACKAGE
from vqc._core.compiling.jaxprs import alone, bodies_of, is_variable, opened, value_of
from vqc._core.records import Same

_ORDERS = 3  # of derivatives: the gradient of an evidence takes the third
_INNER_FORMS: weakref.WeakKeyDictionary[Any, "Form"] = weakref.WeakKeyDictionary()


class Form:
    """Equal for jaxprs that do the same operations, and have the same derivative rules.

    The jaxpr's constants are not compared. Its `literals_in` are compared only if `exact`.
    """

    def __init__(self, jaxpr: Any, exact: bool, rules_of: tuple["Form", ...] = ()) -> None:
        jaxpr, numbers = opened(jaxpr), dict[Any, int]()

        def name(operand: Any, step: Any = None) -> object:
            if not isinstance(operand, Literal):
                return numbers.setdefault(operand, len(numbers))
            is_data = not exact and is_variable(operand, step)
            return operand.aval if is_data else _described(value_of(operand))

        def described(step: Any) -> object:
            if step.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                settings = _with_rule(step, rules_of)
            else:
                loose = [] if exact else bodies_of(step)
                settings = _described(sorted(step.params.items()), rules_of, loose)
            names = (name(each, step) for each in (*step.invars, *step.outvars))
            return step.primitive, settings, *names

        inputs = tuple((name(each), each.aval) for each in (*jaxpr.constvars, *jaxpr.invars))
        self._key = inputs, tuple(map(described, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (isinstance(other, Form) and self._key == other._key)


def _with_rule(step: Any, rules_of: tuple[Form, ...]) -> object:
    """A function with a derivative rule of its own. The rule is traced, since it too may change.

    It may call more such functions, which give higher derivatives. `rules_of` are the functions
    whose rules are being traced already.
    """
    function, is_forward = step.params["call_jaxpr"], "jvp" in step.primitive.name
    form, source = Form(function, True, rules_of), opened(function).debug_info
    primal = form, _described(function.consts)
    is_private = source.func_name.startswith(("_", "<"))
    if is_forward and is_private and (source.func_filename or "").startswith(PACKAGE):
        return primal, source.func_src_info
    if form in rules_of or len(rules_of) == _ORDERS:
        return primal

    def derivative(*operands: Any) -> Any:
        free = enumerate(operands[step.params["num_consts"] :], step.params["num_consts"])
        point = {i: x for i, x in free if jnp.issubdtype(x.dtype, jnp.inexact)}

        def moved(own: dict[int, Any]) -> list[Any]:
            results = alone(step)(*(own.get(i, x) for i, x in enumerate(operands)))
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        if is_forward:
            return jax.jvp(moved, (point,), (point,))
        results, pull = jax.vjp(moved, point)
        return results, pull(results)

    try:
        rule = jax.make_jaxpr(derivative)(*(type_of(each.aval) for each in step.invars))
    except Exception as error:  # it will be reported if the derivative is ever needed
        return primal, type(error)
    return primal, Form(rule, True, (*rules_of, form)), _described(rule.consts)


def type_of(array: Any) -> jax.ShapeDtypeStruct:
    """Return the shape and type of an array, a float, or a description of an array."""
    known = array if hasattr(array, "weak_type") else jax.typeof(array)
    return jax.ShapeDtypeStruct(known.shape, known.dtype, weak_type=known.weak_type)


def _described(item: Any, rules_of: tuple[Form, ...] = (), loose: Sequence[Any] = ()) -> object:
    """A key that is equal for equal settings. The jaxprs that are `loose` have literals as data."""
    if isinstance(item, tuple | list):
        return tuple(_described(each, rules_of, loose) for each in item)
    if isinstance(item, Jaxpr | ClosedJaxpr):
        constants = _described(getattr(item, "consts", ()))
        if any(item is each for each in loose):
            return Form(item, False, rules_of), constants
        if rules_of:
            return Form(item, True, rules_of), constants
        if item not in _INNER_FORMS:  # JAX gives the same one again for whatever it has cached
            _INNER_FORMS[item] = Form(item, True)
        return _INNER_FORMS[item], constants
    if isinstance(item, jax.Array) and not isinstance(item, jax.core.Tracer):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        return item.dtype, _described(np.asarray(jax.random.key_data(item) if is_key else item))
    if hasattr(item, "__array__") and not isinstance(item, jax.core.Tracer | type):
        array = np.asarray(item)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    if isinstance(item, types.FunctionType):  # a callback, which may be made anew at each trace
        held = *(cell.cell_contents for cell in item.__closure__ or ()), *(item.__defaults__ or ())
        return item.__code__, *map(Same, (item.__globals__, item.__kwdefaults__, *held))
    if callable(item) and dataclasses.is_dataclass(item) and _is_jax_s(type(item)):
        return type(item), _described([getattr(item, x.name) for x in dataclasses.fields(item)])
    return item if is_hashable(item) else Same(item)


def _is_jax_s(kind: type) -> bool:
    return kind.__module__.startswith("jax.")


def is_hashable(item: Any) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True
