"""The observation times that a later window will still span when a run ends."""

import dataclasses
from typing import Any

import jax
import numpy as np

from vqc._core.records import PyTree, is_data, record, static
from vqc.costs.networks.reports import Part, Report

SETTINGS = "operator", "covariance", "penalty", "period", "coordinates"


@record
class OpenReport:
    """One `Report` at one time, as a pytree whose leaves are all arrays.

    Attributes:
        settings: Those of `SETTINGS`. From a file or a pickle they are `stored_reports.Stored`.
        time: Its number among the open times.
    """

    values: Any
    settings: dict[str, PyTree]
    time: int = static()
    name: str = static()

    @classmethod
    def of(cls, report: Report, row: int, time: int) -> "OpenReport":
        def kept(leaf: Any) -> Any:
            if not isinstance(leaf, Part):
                return leaf if is_data(leaf) else _Constant(leaf)
            array = leaf.array[row].copy() if leaf.by_time else leaf.array
            return _KeptPart(array, leaf.axes, leaf.each)

        settings = {name: jax.tree.map(kept, getattr(report, name)) for name in SETTINGS}
        return cls(report.values[row].copy(), settings, time, report.name)

    def at(self, step: int) -> Report:
        def part(leaf: Any) -> Any:
            if isinstance(leaf, _KeptPart):
                return Part(leaf.array, False, leaf.axes, leaf.each)
            return leaf.value if isinstance(leaf, _Constant) else leaf

        own = jax.tree.map(part, self.settings, is_leaf=lambda x: isinstance(x, _WRAPPERS))
        return Report(np.array([step], float), self.values[None], name=self.name, whole=None, **own)


@record
class OpenTimes:
    """Where a run stands: the times from its next window's start to its last observation.

    They are the window − shift times that windows share, and those of an unfinished window.

    Attributes:
        step: The model step of the last of them.
        passed: How many times came before them. It numbers the random draws.
        reports: Their observations, if a later window will use them.
        gaps: The steps to each of them from the time before.
        interval: The steps between any two times so far: 0 if they vary, None if there are none.
    """

    step: Any
    passed: Any
    reports: tuple[OpenReport, ...]
    gaps: tuple[int, ...] = static()
    interval: int | None = static()

    @classmethod
    def blank(cls, count: int) -> "OpenTimes":
        """Before a first run: so many times at step 0, from which windows grow to full length."""
        return cls(np.int32(0), np.int32(0), (), (0,) * count, None)

    @property
    def resumes(self) -> bool:
        return self.interval is not None


@record
class _KeptPart:
    array: Any
    axes: int = static()
    each: int = static()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Constant:
    """A leaf that is no array, and so could not leave a compiled program."""

    value: Any


_WRAPPERS = _KeptPart, _Constant
