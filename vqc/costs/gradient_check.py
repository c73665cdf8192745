"""The Taylor test."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon, precise
from vqc._core.checks import key_for
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, as_state, record, static


@record
class GradientCheck:
    """The result of `vqc.check_gradient`. It is true if the test passed, and prints as a table.

        mismatch(h) = |(f(x + h d) − f(x)) / (h ∇f·d) − 1|

    With a right gradient the mismatch falls in proportion to h, until rounding takes over.

    Attributes:
        steps: The step sizes h.
        mismatch: The mismatch at each.
        passed: Whether the gradient agrees with centred differences, at the best step.
        message: The verdict in words.

    >>> import jax, vqc
    >>> print(vqc.check_gradient(lambda x: x * jax.lax.stop_gradient(x), 2.0).passed)
    False
    """

    steps: np.ndarray
    mismatch: np.ndarray
    passed: bool
    message: str = static()

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = (f"{h:9.0e} {m:9.1e}" for h, m in zip(self.steps, self.mismatch, strict=True))
        return "\n".join([f"{'step':>9} {'mismatch':>9}", *rows, self.message])

    __repr__ = __str__


@precise
@np.errstate(all="ignore")  # NaN and infinity are findings
def check_gradient(
    function: Callable[..., PyTree], state: PyTree, *args: Any, key: Array | None = None
) -> GradientCheck:
    """The Taylor test: check the adjoint of a model, operator or cost by finite differences.

    The direction is random, and random weights make one number of the function's output. Both are
    scaled entry by entry, so that one in small units is tested as well as the rest.

    Args:
        function: Called as `function(state, *args)`. It may return any pytree.
        state: The point at which to test it.
        key: A JAX random key, for another direction.

    >>> import jax.numpy as jnp, vqc
    >>> print(bool(vqc.check_gradient(jnp.sin, [1.0, 2.0])))
    True
    """
    state = as_state(state, "The state")
    start, unravel = ravel_pytree(state)
    # A new function at each call, so that it is traced again, and compiled once for all the steps.
    flat = jax.jit(lambda x: ravel_pytree(function(unravel(x), *args))[0].astype(x.dtype))
    x, (value, adjoint) = np.asarray(start), jax.vjp(flat, start)
    value = np.asarray(value)
    noise, weights = jax.device_get(_draws(key_for(key), x, value))

    def change(move: np.ndarray) -> np.ndarray:
        return np.asarray(flat((x + move).astype(x.dtype))) - value

    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(state) if leaf.size]
    scale = np.concatenate([np.full(a.size, np.sqrt(np.mean(a**2)) or 1) for a in leaves])
    sizes = _sizes(lambda h: change(h * noise * np.where(x == 0, scale, x)), value)
    weights = (weights / sizes).astype(value.dtype)
    gradient = np.asarray(adjoint(weights)[0])
    # A small entry may only be passing zero, so it moves far enough to have an effect.
    direction = noise * np.maximum(np.abs(x), np.fmin(1 / np.abs(gradient) / x.size**0.5, scale))
    slope = float(gradient @ direction)

    eps = epsilon(x)
    steps = 10.0 ** -np.arange(1, 2 - 0.7 * np.log10(eps))
    ahead, behind = (
        np.array([weights @ change(h * direction) / h for h in sign * steps]) for sign in (1, -1)
    )
    mismatch = np.where(ahead == slope, 0, np.abs(ahead / slope - 1))
    centred = np.abs((ahead + behind) / 2 / slope - 1)  # which is sharper
    best = float(np.fmin.reduce([np.inf, *centred, *mismatch[-1:]]))
    passed = bool(np.isfinite(value).all()) and best < 10 * eps**0.4
    if not np.isfinite(value).all():
        message = "Failed: the function itself is not finite here."
    elif not np.isfinite(slope):
        message = (
            "Failed: the gradient is not finite. Look for a square root of zero, or a jnp.where "
            "whose other branch is NaN."
        )
    elif passed:
        message = f"Passed: the gradient agrees with centred differences to {best:.0e}."
    else:
        found = ahead[len(steps) // 2]
        message = (
            f"Failed: the gradient is {slope:.4g}, but differences give {found:.4g}. "
            "Look for a jump, a kink, rounding, stop_gradient or a wrong custom derivative."
        )
    return GradientCheck(steps, mismatch, passed, message)


@compiled
def _draws(key: Array, *likes: Array) -> list[Array]:
    keys = jax.random.split(key, len(likes))
    return [jax.random.normal(own, x.shape, x.dtype) for own, x in zip(keys, likes, strict=True)]


def _sizes(change: Callable[[float], np.ndarray], value: np.ndarray) -> np.ndarray:
    """The size of each output. One whose changes are only rounding takes the largest."""
    long, short = change(1e-2) / 1e-2, change(1e-3) / 1e-3
    sizes = np.nan_to_num(np.abs(value) + np.abs(short), posinf=0)
    own = (np.abs(long - short) < np.abs(short) / 4) & (sizes > epsilon(value) ** 4)
    largest = np.max(sizes, initial=0)
    return np.where(own, sizes, np.where(largest > 0, largest, 1))
