"""The observation times that a later window will still span when a run ends.

For a file or a pickle, their observations are stored as numbers alone. Built-in operators,
covariances and penalties are made again from those. A function or a user's own class cannot be
stored, so it is taken from the later observations of the same name.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import concrete, epsilon
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, is_data, name_of, record, static
from vqc.costs.networks.reports import Part, Report, form_of
from vqc.costs.observations import Observations
from vqc.costs.operators import Matrix, Select, observed
from vqc.costs.penalties import Gaussian, GrossError, Huber, Laplace, StudentT
from vqc.covariance.base import Diagonal
from vqc.covariance.dense import Dense
from vqc.errors import InputError

SETTINGS = "operator", "covariance", "penalty", "period", "coordinates"
# The kinds, and the names of their arrays, are part of the restart file's format.
_KINDS: dict[type, str] = {
    type(None): "none",
    Part: "array",
    Select: "indices",
    Matrix: "matrix",
    Diagonal: "diagonal",
    Dense: "dense",
    Gaussian: "gaussian",
    GrossError: "gross_error",
    Huber: "huber",
    StudentT: "student_t",
    Laplace: "laplace",
}
_MAKERS: dict[str, Callable[..., Any]] = {
    **{kind: cls for cls, kind in _KINDS.items()},
    "array": lambda value: value,
    "indices": lambda indices=None: indices,
    "matrix": lambda matrix: matrix,
}
_FUNCTION = "function"
_PREDICTED = "predicted"  # what a function gave for the restart's state


@record
class OpenReport:
    """One `Report` at one time, as a pytree whose leaves are all arrays.

    Attributes:
        settings: Those of `SETTINGS`. From a file or a pickle they are `Stored`.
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


@record
class Stored:
    """The numbers of an operator, an R, a penalty, a period or coordinates."""

    arrays: dict[str, Any]
    kind: str = static()


def is_stored(report: OpenReport) -> bool:
    return isinstance(report.settings["operator"], Stored)


def stored(report: OpenReport, state: PyTree) -> OpenReport:
    if is_stored(report):
        return report
    whole = report.at(0)
    settings = {}
    for name in SETTINGS:
        setting = getattr(whole, name)
        settings[name] = Stored(_arrays(setting), _kind(name, setting))
    if settings["operator"].kind == _FUNCTION:
        settings["operator"].arrays[_PREDICTED] = _predicted(whole.operator, state)
    return dataclasses.replace(report, settings=settings)


def revived(report: OpenReport, step: int, later: Sequence[Report], state: PyTree) -> Report:
    """Rebuild a report at this step. What a file could not hold comes from the `later` ones."""
    if not is_stored(report):
        return report.at(step)
    built = {
        name: _MAKERS[own.kind](**own.arrays)
        for name, own in report.settings.items()
        if own.kind in _MAKERS
    }
    given: Any = {"operator": np.zeros(len(report.values), int), "covariance": Diagonal(1.0)}
    term = Observations(report.values, name=report.name, **(given | built))
    found = Report.of(step, term, state)
    namesakes = [each for each in later if each.name == report.name]
    for name in (name for name in SETTINGS if name not in built):
        found = _with_borrowed(found, name, report.settings[name], namesakes, state)
    return dataclasses.replace(found, whole=None)


def _with_borrowed(
    report: Report, name: str, own: Stored, later: Sequence[Report], state: PyTree
) -> Report:
    given = [getattr(each, name) for each in reversed(later)]
    forms = {form_of(_as_parts(each)): each for each in given if _kind(name, each) == own.kind}
    for setting in (each for form in forms.values() for each in _with_numbers(form, own)):
        if own.kind != _FUNCTION:
            return dataclasses.replace(report, **{name: setting})
        agrees = _agrees(_predicted(setting, state), own.arrays[_PREDICTED])
        if (known := concrete(agrees)) is None and len(forms) > 1:
            raise InputError(
                f"Under jit, vmap or grad, a stored restart cannot tell which of the later "
                f"{report.name} has its function. Give each instrument's Observations a `name`."
            )
        if known is None:  # it cannot be refused, so a wrong function must fail the cycle
            values = jnp.where(agrees, report.values, jnp.inf)
            return dataclasses.replace(report, operator=setting, values=values)
        if known:
            return dataclasses.replace(report, operator=setting)
    raise InputError(
        f"The restart's open window has {report.width} {report.name} at one time whose {name} is a "
        f"{own.kind}, which a file or a pickle cannot hold, and none of the later {report.name} "
        f"has the same one. At any later time, give Observations of that name with the same "
        f"{name}. Their values may be NaN."
    )


def _with_numbers(setting: PyTree, own: Stored) -> Iterator[PyTree]:
    """Yield the setting with the stored numbers, if they fit; and a function with its own too."""
    parts = _named(_as_parts(setting))
    fitting = {
        key: array
        for key, array in own.arrays.items()
        if (part := parts.get(key)) is not None
        and array.ndim == part.array.ndim - part.by_time
        and array.shape[part.axes :] == part.array.shape[part.by_time + part.axes :]
    }
    if fitting.keys() == own.arrays.keys() - {_PREDICTED} == parts.keys():
        yield _filled(setting, fitting)
    if own.kind == _FUNCTION:  # another release of JAX may find other numbers in it
        yield _filled(setting, {key: x for key, x in fitting.items() if key == "places"})


def _filled(setting: PyTree, arrays: dict[str, Any]) -> PyTree:
    """Return the setting for one time, with these arrays in place of its own."""

    def filled(path: Any, leaf: Any) -> Any:
        if not isinstance(leaf, Part):
            return arrays.get(name_of(path), leaf)
        array = arrays.get(name_of(path), leaf.array[0] if leaf.by_time else leaf.array)
        return Part(array, False, leaf.axes, leaf.each)

    return jax.tree.map_with_path(filled, setting)


def _kind(name: str, setting: PyTree) -> str:
    return _KINDS.get(type(setting), _FUNCTION if name == "operator" else type(setting).__name__)


def _as_parts(setting: PyTree) -> PyTree:
    return jax.tree.map(lambda x: Part(np.empty(np.shape(x))) if is_data(x) else x, setting)


def _named(setting: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(setting)
    return {name_of(path): x for path, x in leaves if isinstance(x, Part) or is_data(x)}


def _bare(leaf: Any) -> Any:
    return leaf.array if isinstance(leaf, Part) else leaf


def _arrays(setting: PyTree) -> dict[str, Any]:
    return {name: _bare(leaf) for name, leaf in _named(setting).items()}


def _predicted(operator: PyTree, state: PyTree) -> Any:
    return _observed(jax.tree.map(_bare, operator), state)


@compiled
def _observed(operator: Any, state: PyTree) -> Any:
    return observed(operator, state).ravel()


@compiled
def _agrees(found: Any, expected: Any) -> Any:
    """Whether they agree to half the digits of the coarser of them."""
    if found.shape != expected.shape:
        return jnp.array(False)
    tolerance = max(epsilon(found), epsilon(expected)) ** 0.5
    floor = tolerance**2 * 100 * jnp.nanmax(jnp.abs(expected))
    return jnp.isclose(found, expected, tolerance, floor, equal_nan=True).all()
