"""Reading traced functions, and running them with other literals.

A literal is a number that a jaxpr spells out, such as a Python float that the function closed over.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun


def steps_in(jaxpr: Any) -> Iterator[Any]:
    """Yield its operations, within loops and calls too."""
    for step in opened(jaxpr).eqns:
        yield step
        for inner in _jaxprs(tuple(step.params.values())):
            yield from steps_in(inner)


def primitives_in(jaxpr: Any) -> set[str]:
    """Return the names of its operations."""
    return {step.primitive.name for step in steps_in(jaxpr)}


def _jaxprs(setting: Any) -> Iterator[Any]:
    if isinstance(setting, Jaxpr | ClosedJaxpr):
        yield setting
    elif isinstance(setting, tuple | list):
        for each in setting:
            yield from _jaxprs(each)


def opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def literals_in(jaxpr: Any) -> list[np.ndarray]:
    """List the literals that can be data, in the order in which `evaluate` takes them."""
    found = []
    for step in opened(jaxpr).eqns:
        found += [value_of(x) for x in step.invars if is_variable(x, step)]
        found += [x for body in bodies_of(step) for x in literals_in(body)]
    return found + [value_of(x) for x in opened(jaxpr).outvars if is_variable(x)]


def evaluate(jaxpr: Any, literals: Sequence[Any], *inputs: Any) -> list[Any]:
    """Run a jaxpr on its constants and arguments, with these numbers in place of its literals."""
    jaxpr, numbers = opened(jaxpr), iter(literals)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(name: Any, step: Any = None) -> Any:
        if isinstance(name, Literal):
            return as_type(next(numbers), name.aval) if is_variable(name, step) else name.val
        return values[name]

    def runnable(body: Any) -> Callable[..., list[Any]]:
        own = [next(numbers) for _ in literals_in(body)]
        return lambda *x: evaluate(body, own, *getattr(body, "consts", ()), *x)

    for step in jaxpr.eqns:
        operands = [read(name, step) for name in step.invars]
        if bodies := list(map(runnable, bodies_of(step))):
            results = _CONTROL_FLOW[step.primitive.name](step, operands, *bodies)
        else:
            results = alone(step)(*operands)
        values.update(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def as_type(x: Any, aval: Any) -> Any:
    """Cast to the type that was traced. A Python float's is weak, and never widens a result."""
    given = jax.typeof(x)
    if aval.weak_type and not given.weak_type and aval.dtype == jnp.result_type(float):
        return jax.lax.convert_element_type(x, float)
    return x if given.dtype == aval.dtype else jax.lax.convert_element_type(x, aval.dtype)


def value_of(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def is_variable(operand: Any, step: Any = None) -> bool:
    aval: Any = operand.aval
    if not (isinstance(operand, Literal) and jnp.issubdtype(aval.dtype, np.number)):
        return False
    # XLA computes squares, cubes and roots many times faster than a general power.
    is_exponent = step is not None and step.primitive.name == "pow" and operand is step.invars[1]
    return not (is_exponent and value_of(operand) in (-1, -0.5, 0.5, 2, 3))


def alone(step: Any) -> Callable[..., list[Any]]:
    """One operation, as a function of all its operands."""
    names = [Var(each.aval) for each in step.invars]
    results = [Var(each.aval) for each in step.outvars]
    only = step.replace(invars=names, outvars=results)
    return jaxpr_as_fun(ClosedJaxpr(Jaxpr([], names, results, [only], step.effects, _SOURCE), []))


def bodies_of(step: Any) -> list[Any]:
    """The bodies of a loop, a branch or a checkpoint that can be built again around new numbers."""
    special = step.params.get("differentiated") or step.params.get("branches_platforms")
    if step.primitive.name not in _CONTROL_FLOW or special:
        return []
    return list(_jaxprs([step.params[name] for name in sorted(step.params)]))


def _scan(step: Any, operands: list[Any], body: Callable[..., list[Any]]) -> list[Any]:
    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # The operands are constants, carried values and rows. Only the rows lose an axis in the body.
    inner = opened(step.params["jaxpr"])
    carried, rows = unstacked(step.outvars, inner.outvars), unstacked(step.invars, inner.invars)
    constants, start = operands[: rows - carried], operands[rows - carried : rows]

    def advance(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*constants, *carry, *row)
        return results[:carried], results[carried:]

    settings = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    end, stacked = jax.lax.scan(advance, start, operands[rows:], **settings)
    return [*end, *stacked]


def _while(step: Any, operands: list[Any], body: Callable, test: Callable) -> list[Any]:
    first = step.params["cond_nconsts"]
    second = first + step.params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: test(*operands[:first], *carry)[0],
        lambda carry: body(*operands[first:second], *carry),
        operands[second:],
    )


def _cond(step: Any, operands: list[Any], *branches: Callable) -> list[Any]:
    return jax.lax.switch(operands[0], branches, *operands[1:])


def _checkpoint(step: Any, operands: list[Any], body: Callable) -> list[Any]:
    settings = {"policy": step.params["policy"], "prevent_cse": bool(step.params["prevent_cse"])}
    return jax.checkpoint(body, **settings)(*operands)


_CONTROL_FLOW: dict[str, Callable[..., list[Any]]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "remat2": _checkpoint,
}
_SOURCE = jax.make_jaxpr(lambda: None)().jaxpr.debug_info.with_unknown_names()
