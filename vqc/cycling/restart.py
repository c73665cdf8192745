"""All that a cycled run carries, from which a later run goes on."""

from typing import Any

import jax
import numpy as np
from jax import Array

from vqc._core.arrays import concrete, is_traced, on_host
from vqc._core.records import PyTree, arrays_by_name, assign, name_of, record, replace, static
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest
from vqc.cycling.open_times import OpenTimes, stored
from vqc.errors import InputError

# From the fields of a cycle's carry to the names in a restart's file, which must never change.
_NAMES = {
    "start": "background",
    "held": "background",
    "latest": "analysis",
    "errors": "model_errors",
    "memory": "inflation",
}


@record
class Restart(BaseResult):
    """All that a run carries from cycle to cycle. It is a run's `restart`.

    Give it to `run` in place of the first guess, and the run goes on as if it had never stopped.
    The times then given count from the last time of the run before. The scheme must have the same
    method, window, shift and members; its other settings may change.

    A run may stop at any time. If that is within a window, the next run analyses that window again
    with all its observations, and reports only its new times. `vqc.io.write_restart` saves it.

    Attributes:
        state: The last analysis. It gives the state's form, but the run goes on from `arrays`.
        arrays: What the last complete cycle handed on, by name, with each state flattened: the
            states or members, a propagated covariance, and the adaptive inflation's memory.
        key: The data of the random key.
        method: This, `window`, `shift` and `members` are the scheme's.

    >>> import numpy as np, vqc
    >>> kalman = vqc.Cycling(lambda x: x, vqc.Diagonal(1.0), vqc.Diagonal(1.0), propagate=True)
    >>> first = kalman.run([0.0], [[8.0], [8.0]])
    >>> later = kalman.run(first.restart, [[8.0]])
    >>> print(later.times, np.array(later.analysis[:, 0]).round(2))  # the mean of 0, 8, 8 and 8
    [3] [6.]
    """

    state: PyTree
    arrays: dict[str, Array]
    key: Array
    _open: OpenTimes
    _evidence: Array  # of an unfinished window, as it has been reported
    method: str = static()
    window: int = static()
    shift: int = static()
    members: int | None = static()
    _key_kind: str = static()
    _config: str = static(default="{}")  # in JSON, what a config's next run needs to know

    @property
    def step(self) -> Array:
        """The model step of the last observation time, counted from the first run's start."""
        return self._open.step

    def _require(self, **settings: Any) -> None:
        """Refuse a restart of a batch, of a run that broke down, or of other settings."""
        if batch := np.shape(self.step):
            raise InputError(
                f"This restart is of a batch of runs, of shape {batch}. Go on under jax.vmap, or "
                "take one with jax.tree.map(lambda x: x[0], restart)."
            )
        for name, value in settings.items():
            if value != (own := getattr(self, name)):
                raise InputError(
                    f"The restart is of a run with {name} = {own}, but this scheme has {value}. "
                    "Use the same, or start afresh from restart.state."
                )
        for array in map(concrete, jax.tree.leaves((self.state, self.arrays))):
            if array is not None and not np.isfinite(array).all():
                raise InputError(
                    "The restart is not finite, because its run broke down. That run's `message` "
                    "says when and why. Go on from an earlier restart."
                )

    def _without_code(self) -> "Restart":
        """Return it with its open observations as numbers alone."""

        def reports(own: Any, state: PyTree) -> Any:
            return tuple(stored(report, state) for report in own)

        for _ in np.shape(self.step):
            reports = jax.vmap(reports)
        if not self._open.reports:
            return self
        found = on_host(reports(self._open.reports, self.state))
        return replace(self, _open=replace(self._open, reports=found))

    def __copy__(self) -> "Restart":
        return assign(object.__new__(Restart), **vars(self))

    def __deepcopy__(self, memo: Any) -> "Restart":
        return jax.tree.map(lambda leaf: leaf.copy(), self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self if is_traced(self) else self._without_code())

    def _summary(self) -> Summary:
        arrays = arrays_by_name(self.state, "state") | arrays_by_name(self.arrays)
        rows = [{"array": k, "shape": str(x.shape), "values": digest(x)} for k, x in arrays.items()]
        return {
            "step": digest(self.step),
            **{name: getattr(self, name) for name in ("method", "window", "shift", "members")},
            "open_times": len(self._open.gaps),
            "arrays": rows,
        }


def arrays_of(carry: Any) -> dict[str, Array]:
    """Return the arrays of a cycle's carry, by name. Its key is kept apart."""
    leaves = jax.tree.leaves_with_path(carry._replace(key=None))
    return {_name(path): leaf for path, leaf in leaves}


def with_arrays(carry: Any, arrays: dict[str, Array]) -> Any:
    """Put a restart's arrays in a first carry. What they lack starts afresh."""

    def chosen(path: Any, fresh: Array) -> Array:
        kept = arrays.get(name := _name(path), fresh)
        if kept.shape != fresh.shape:
            raise InputError(
                f"The restart's {name} has shape {kept.shape}, but this scheme needs "
                f"{fresh.shape}. Use the settings of its run, or start afresh from restart.state."
            )
        return kept.astype(fresh.dtype)

    return jax.tree.map_with_path(chosen, carry._replace(key=None))._replace(key=carry.key)


def _name(path: Any) -> str:
    field, dot, rest = name_of(path).partition(".")
    return _NAMES.get(field, field) + dot + rest
