"""A model or an observation operator that is not written in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import is_traced
from vqc._core.compiling.callbacks import expect_callbacks
from vqc._core.records import PyTree, as_callable, as_state, assign, record, replace, static
from vqc.costs.trajectory import takes_time
from vqc.errors import InputError
from vqc.models.callback import called_back, type_of
from vqc.models.members import Members


class _Shapes:
    """The shapes that a function last returned, for each shape of its arguments."""

    def __init__(self) -> None:
        self.like: dict[Any, PyTree] = {}


@record
class BlackBox:
    """A model or an observation operator that JAX cannot trace, such as NumPy or Fortran code.

    It serves wherever no derivative is needed: in `vqc.EnsembleCycling`'s "etkf" and "ienks",
    `vqc.EnsembleTransform`, `free_run` and `simulate`; and, as a model, in "3dvar" and "fgat". To
    localise an operator, give its observations `coordinates`.

    Args:
        function: `function(state)`, or for a model `function(state, t)`. The state's arrays are
            float64 copies in NumPy, which it may change. If it returns None, they are the result.
            It is called in no fixed order, so it must keep nothing from one call to the next.
        batched: Whether it takes a whole ensemble, with the members along a first axis. By default
            it is offered one, for as long as its result for a member is that of the member alone.
            Give False for compiled code that an array of another shape could crash. In an
            ensemble's call, a parameter that differs between the members has that axis too.

    >>> import numpy as np, vqc
    >>> model = vqc.models.BlackBox(lambda x: np.roll(x, 1))
    >>> print(vqc.models.free_run(model, [1.0, 0.0, 0.0], times=2))
    [[0. 1. 0.]
     [0. 0. 1.]]
    """

    function: Callable[..., Any]
    batched: bool | None = static()
    _is_model: bool = static(repr=False)
    _shapes: _Shapes = static(repr=False)

    def __init__(self, function: Callable[..., Any], *, batched: bool | None = None) -> None:
        if not isinstance(batched, bool | None):
            raise InputError(f"batched must be True, False or None, not {batched!r:.60}.")
        function = as_callable(function, "A BlackBox's function")
        assign(self, function=function, batched=batched, _is_model=False, _shapes=_Shapes())
        expect_callbacks()

    @property
    def _takes_time(self) -> bool:
        return takes_time(self.function)

    @property
    def _as_model(self) -> "BlackBox":
        return replace(self, _is_model=True)

    def __call__(self, state: PyTree, *args: Any) -> PyTree:
        if not is_traced((self, state, args)):
            return jax.tree.map(jnp.asarray, self._rehearsed(state, *args))
        state = jax.tree.map(jnp.asarray, state)
        like = state if self._is_model else self._like(state, *args)
        return called_back((self.function, state, *args), like, self.batched)

    def _rehearsed(self, state: PyTree, *args: Any) -> PyTree:
        """Call it on real arguments, and keep the result's shapes for when they are traced."""
        state = as_state(state, "The state") if isinstance(state, list | float | int) else state
        dtype = jnp.result_type(float, *jax.tree.leaves(state))
        result = Members(self.batched).one((self.function, state, *args))
        for leaf in jax.tree.leaves(result):
            if leaf.dtype.kind not in "fiub":
                raise InputError(f"The BlackBox's function must return real numbers: {leaf!r:.60}.")
        result = jax.tree.map(lambda x: x.astype(dtype), result)
        self._shapes.like[_form(state, args)] = jax.tree.map(type_of, result)
        return result

    def _like(self, state: PyTree, *args: Any) -> PyTree:
        """The result's shapes. If no real state has been seen, a made-up one has to serve."""

        def made_up(leaf: Any) -> Any:
            if not is_traced(leaf):
                return leaf
            return np.linspace(0.5, 0.9, leaf.size).reshape(leaf.shape).astype(leaf.dtype)

        if _form(state, args) not in self._shapes.like:
            box, *given = jax.tree.map(made_up, (self, state, *args))
            try:
                with np.errstate(all="ignore"):
                    box._rehearsed(*given)
            except InputError as error:
                raise InputError(
                    f"{error} That was on a made-up state, to find the result's shape. If the "
                    "state was to blame, first call the BlackBox yourself on a real one."
                ) from error.__cause__
        dtype = jnp.result_type(float, *jax.tree.leaves(state))
        like = self._shapes.like[_form(state, args)]
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), like)


def _form(state: PyTree, args: Any) -> Any:
    leaves, structure = jax.tree.flatten((state, args))
    return structure, *map(np.shape, leaves)
