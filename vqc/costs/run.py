"""A window as an analysis takes it: one run of the model, and observations of the states kept."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import on_host
from vqc._core.padding import coarse_bucket
from vqc._core.records import PyTree, record, replace, size_of, static
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator, observed
from vqc.costs.terms import Term
from vqc.costs.trajectory import Legs, Step, states_at

_ALL_KEPT = 2**18  # values, up to which a padded run keeps the state at every step


@record
class Run:
    """The model's run through a window. `vqc.Window` says what its settings mean.

    Attributes:
        legs: The steps after 0 whose states are kept; None if there are none.
        from_start: The state at step 0 is kept too.
        separable: Each observation depends on one of those states, and its error on no other's.
    """

    step: Step | None
    legs: Legs | None
    first_step: Any
    first_guess: PyTree
    model_error: Any
    from_start: bool = static()
    error_interval: int = static()
    checkpoint: bool | None = static()
    separable: bool = static(default=True)

    @property
    def error_count(self) -> int:
        return -(-self.legs.total // self.error_interval) if self.legs else 0

    @property
    def clock(self) -> Any:
        return 0 if self.first_step is None else self.first_step

    @property
    def kept(self) -> Any:
        """The step of each state kept."""
        ends = np.zeros(0, np.int32) if self.legs is None else self.legs.ends
        return (np if isinstance(ends, np.ndarray) else jnp).pad(ends, (int(self.from_start), 0))

    def states(self, state: PyTree, model_error: PyTree = None) -> PyTree:
        if self.step is None or self.legs is None:
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(self.kept), *x.shape)), state)
        start = state if self.first_guess is None else self.first_guess
        settings = self.error_interval, self.checkpoint, self.clock
        states = states_at(self.step, start, self.legs, model_error, *settings)
        if self.from_start:
            states = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), start, states)
        if self.first_guess is None:
            return states
        return jax.tree.map(lambda xs, x, x0: xs + (x - x0)[None], states, state, start)

    def padded(self, state: PyTree) -> "Run":
        """Add idle steps, so that windows of other lengths share its compilation."""
        size, kept = size_of(state), self.kept[self.kept > 0]
        length = int(kept.max(initial=0))
        total = coarse_bucket(length, size if self.model_error is None else size**2)
        if total * size <= _ALL_KEPT:
            ends = np.minimum(np.arange(1, total + 1, dtype=np.int32), length)
            return replace(self, legs=Legs(ends, 1, total, False), from_start=True)
        if self.legs is None:
            return self
        longest, count = (coarse_bucket(n, size * length) for n in (self.legs.longest, len(kept)))
        regular = self.legs.regular and (longest, count) == (self.legs.longest, len(kept))
        ends = np.pad(kept, (0, count - len(kept)), "edge")
        return replace(self, legs=Legs(ends, longest, total, regular))

    def padded_errors(self, model_error: PyTree) -> PyTree:
        """Add rows of zeros for the idle steps."""

        def padded(rows: Any) -> Any:
            extra = [(0, max(self.error_count - len(rows), 0))] + [(0, 0)] * (rows.ndim - 1)
            return (np if isinstance(rows, np.ndarray) else jnp).pad(rows, extra)

        return jax.tree.map(padded, on_host(model_error))


@record
class OpenWindow(Term):
    """The operators of `terms` take the states that `run` keeps, along a first axis."""

    run: Run
    terms: tuple[Observations, ...]


@record
class AtTimes:
    """An operator of some of a run's states: those in `rows`, or all of them if that is None.

    Where there is a `share`, each is moved that far towards the next state.
    """

    operator: Operator
    rows: Any = None
    share: Any = None

    @classmethod
    def of(
        cls, operator: Operator, times: Any, kept: Any, rows: bool = False, share: bool = False
    ) -> "AtTimes":
        """Observe at these times. `rows` and `share` force those fields to be arrays."""
        if not rows and np.array_equal(times, kept):
            return cls(operator)
        before, part = np.searchsorted(kept, np.floor(times)), np.asarray(np.mod(times, 1))
        return cls(operator, np.asarray(before, np.int32), part if share or part.any() else None)

    def __call__(self, states: PyTree) -> Array:
        def chosen(stacked: Array) -> Array:
            if self.share is None:
                return stacked[self.rows]
            share = jnp.reshape(self.share, self.share.shape + (1,) * (stacked.ndim - 1))
            share, after = share.astype(stacked.dtype), self.rows + (self.share > 0)
            return (1 - share) * stacked[self.rows] + share * stacked[after]

        return observed(
            self.operator, states if self.rows is None else jax.tree.map(chosen, states)
        )
