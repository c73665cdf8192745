"""Run a NumPy function for each member of an ensemble: in one call, if that gives the same."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vqc._core.blame import blamed
from vqc._core.records import PyTree, is_data, is_like
from vqc.errors import InputError

Call = tuple[Any, ...]  # the function, the state, and any other arguments

_ROUNDING = 64  # units in the last place


def on_copies(function: Callable[..., Any], state: PyTree, *args: Any) -> PyTree:
    """Call a function on copies. If it returns None, it has changed the state in place."""

    def copy(leaf: Any) -> Any:
        return np.array(leaf, float if leaf.dtype.kind == "f" else None, order="C")

    def setting(leaf: Any) -> Any:
        return leaf if not is_data(leaf) else copy(leaf) if np.ndim(leaf) else np.array(leaf).item()

    state = jax.tree.map(copy, state)
    function, args = jax.tree.map(setting, (function, args))
    result = function(state, *args)
    if result is None:
        return state
    if type(result) in (list, tuple) and type(result) is not type(state):
        return np.array(result)
    return jax.tree.map(np.array, result)


class Members:
    """Makes the calls to one function, which is a pytree with its parameters as leaves.

    Attributes:
        batched: Whether the function takes an ensemble; None while that is still on trial. A
            function may accept one and yet mix its members, and perhaps only in some states. So
            each call is compared with a member alone, and the first with three.
    """

    def __init__(self, batched: bool | None) -> None:
        self.batched, self.has_agreed = batched, False
        # Whether even one state must come as an ensemble. None until a call has succeeded.
        self.needs_axis: bool | None = batched

    def one(self, call: Call) -> PyTree:
        with blamed("The BlackBox's function"):
            if self.needs_axis:
                return self._as_ensemble(call)
            try:
                result, self.needs_axis = on_copies(*call), False
            except (IndexError, ValueError) as error:
                if self.needs_axis is not None:
                    raise
                try:
                    result, self.needs_axis = self._as_ensemble(call), True
                except Exception:
                    raise error from None
            return result

    def each(self, whole: Call, member: Callable[[int], Call], count: int, like: PyTree) -> PyTree:
        """The results of each `member`'s call, stacked. `whole` is the one call for them all."""

        def alone(number: int) -> PyTree:
            if number not in known:
                known[number] = require_like(self.one(member(number)), like)
            return known[number]

        known: dict[int, PyTree] = {}
        stacked = jax.tree.map(lambda x: np.broadcast_to(0, (count, *x.shape)), like)
        if self.batched:
            with blamed("The BlackBox's function"):
                return require_like(on_copies(*whole), stacked)
        # Members that are alike, or not finite, could hide any mixing.
        if self.batched is None and _differ(member(0)[1], member(count - 1)[1]):
            found = self._tried(whole, stacked, alone, count)
            if found is not None:
                return found
        return jax.tree.map(lambda *own: np.stack(own), *map(alone, range(count)))

    def _tried(
        self, whole: Call, like: PyTree, alone: Callable[[int], PyTree], count: int
    ) -> PyTree:
        """The result of one call for all. None if it fails, or differs from members' own."""
        first = [] if self.has_agreed else [0, count - 1]
        own = {number: alone(number) for number in first}
        try:
            found = require_like(on_copies(*whole), like)
        except Exception:  # if it is no matter of shapes, a member alone will raise it too
            self.batched = None if self.has_agreed else False
            return None
        central = _most_central(found)
        own[central] = alone(central)
        if any(_gap(found, *pair) > 1 for pair in own.items()):
            self.batched = False
            return None
        self.has_agreed = True
        return found

    @staticmethod
    def _as_ensemble(call: Call) -> PyTree:
        function, state, *args = call
        result = on_copies(function, jax.tree.map(lambda x: x[None], state), *args)
        return jax.tree.map(lambda x: x.reshape(1, *x.shape[1:])[0, ...], result)


def require_like(result: PyTree, like: PyTree) -> PyTree:
    if not is_like(result, like):
        found, wanted = (jax.tree.map(np.shape, each) for each in (result, like))
        raise InputError(
            f"The BlackBox's function returned shape {found}, not {wanted}. A model must return a "
            "state like the one it is given, and an operator the same shape each time."
        )
    return result


def _differ(one: PyTree, other: PyTree) -> bool:
    pairs = list(zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True))
    return all(np.isfinite(pair).all() for pair in pairs) and any((a != b).any() for a, b in pairs)


def _most_central(members: PyTree) -> int:
    """The member that is least likely to set off a limiter itself, and so shows another's."""
    rows = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(members)]).astype(float)
    with np.errstate(all="ignore"):
        distances = np.nansum(((rows - rows.mean(0)) / np.ptp(rows, 0)) ** 2, axis=1)
    extreme = (rows.max(axis=1) == rows.max()) | (rows.min(axis=1) == rows.min())
    return int(np.lexsort((distances, extreme))[0])


def _gap(together: PyTree, number: int, alone: PyTree) -> float:
    """The greatest difference in one member, over what rounding explains in that entry's units."""
    gaps = [0.0]
    for rows, own in zip(jax.tree.leaves(together), jax.tree.leaves(alone), strict=True):
        eps = np.finfo(np.result_type(rows, np.float32)).eps
        rows, own = (np.nan_to_num(x.astype(float), posinf=0, neginf=0) for x in (rows, own))
        allowed = _ROUNDING * eps * (np.abs(own) + _ROUNDING * np.ptp(rows, axis=0))
        with np.errstate(over="ignore"):
            gap = np.abs(rows[number] - own) / (allowed + np.finfo(float).tiny)
        gaps.append(gap.max(initial=0))
    return max(gaps)
