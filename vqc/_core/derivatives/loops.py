"""A loop that stops when it is done, and yet has a gradient."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from vqc._core.derivatives.closures import hoisted

T = TypeVar("T")


def repeat_while(running: Callable[[T], Array], body: Callable[[T], T], start: T, most: int) -> T:
    """`lax.while_loop`, for a loop that ends within `most` passes.

    Its derivatives are those of the passes made, whether or not they reached a fixed point.
    `running` must take any traced value from its argument.
    """
    if most == 1:
        return body(start)
    flat, given = hoisted(body, start)
    structure = jax.tree.structure(start)

    def once(given: list[Array], carry: T) -> T:
        return jax.tree.unflatten(structure, flat(*given, *jax.tree.leaves(carry)))

    @jax.custom_jvp
    def loop(given: list[Array], start: T) -> T:
        return jax.lax.while_loop(running, lambda carry: once(given, carry), start)

    def of_fixed_length(given: list[Array], start: T) -> T:
        def advance(carry: T, _: None) -> tuple[T, None]:
            return jax.lax.cond(running(carry), once, lambda _, same: same, given, carry), None

        return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), start, length=most)[0]

    @loop.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return jax.jvp(of_fixed_length, primals, tangents)

    return loop(given, start)
