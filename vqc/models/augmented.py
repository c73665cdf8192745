"""A model's parameters: carried in the state to be estimated, or changing with time."""

import dataclasses
import inspect
from typing import Any

from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from vqc._core.checks import finite, require_spread_resolved
from vqc._core.records import PyTree, as_callable, assign, record, replace
from vqc.costs.trajectory import Step, advanced, takes_time
from vqc.errors import InputError
from vqc.models.black_box import BlackBox


@record
class Augmented:
    """A model whose parameters join its state, so that an analysis estimates them too.

    The new state is a dictionary. Its entry "state" is the model's own. Each other entry stays
    constant, and is passed to the model as a parameter of that name; but "bias" is left for the
    observation operator to use.

    Args:
        model: A function with keyword parameters, or one of `vqc.models`.

    >>> import vqc
    >>> growth = vqc.models.Augmented(lambda x, rate: rate * x)
    >>> print(growth({"state": 2.0, "rate": 3.0}))
    {'state': 6.0, 'rate': 3.0}
    """

    model: Step

    def __init__(self, model: Any) -> None:
        assign(self, model=as_callable(model, "The model"))

    @property
    def _takes_time(self) -> bool:
        return takes_time(self.model)

    def __call__(self, augmented: dict[str, PyTree], t: Any = 0) -> dict[str, PyTree]:
        if not isinstance(augmented, dict) or "state" not in augmented:
            raise InputError('An Augmented model takes a dictionary with the key "state".')
        parameters = {k: v for k, v in augmented.items() if k not in ("state", "bias")}
        model = with_parameters(self.model, parameters)
        return augmented | {"state": advanced(model, augmented["state"], t)}


@record
class Forced:
    """A model with parameters that change with time, such as an inflow.

    Args:
        model: A function with keyword parameters, or one of `vqc.models`.
        series: For each such parameter, by name, its value at each step from 0.

    >>> import vqc
    >>> tank = vqc.models.Forced(lambda x, inflow: x + inflow, inflow=[1.0, 5.0])
    >>> print(vqc.models.free_run(tank, 0.0, times=2))
    [1. 6.]
    """

    model: Step
    series: dict[str, Array]

    def __init__(self, model: Any, /, **series: ArrayLike) -> None:
        rows = {name: finite(values, f"The forcing {name}") for name, values in series.items()}
        if not rows or not all(each.ndim and len(each) for each in rows.values()):
            raise InputError(
                "Name a parameter, with a row for each step: Forced(model, rate=rates)."
            )
        for name, values in series.items():
            require_spread_resolved(values, f"The forcing {name}")
        assign(self, model=as_callable(model, "The model"), series=rows)
        takes_time(with_parameters(self.model, rows))  # for their checks

    @property
    def _last_step(self) -> int:
        return min(map(len, self.series.values()))

    def __call__(self, state: PyTree, t: Any) -> PyTree:
        # A last window may run on past the last observation.
        now = {name: rows.at[t].get(mode="clip") for name, rows in self.series.items()}
        return advanced(with_parameters(self.model, now), state, t)


def parameters_of(model: Any) -> dict[str, Any]:
    """The values of a record's fields, or of a function's arguments after the state."""
    if isinstance(model, BlackBox):
        return parameters_of(model.function)
    if dataclasses.is_dataclass(model):
        return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    _, *arguments = inspect.signature(model).parameters.values()
    return {each.name: None if each.default is each.empty else each.default for each in arguments}


def with_parameters(model: Any, parameters: dict[str, Any]) -> Step:
    if isinstance(model, Forced):
        for name in parameters.keys() & model.series.keys():
            raise InputError(f"The model's {name} is forced, so cannot be set too.")
        return replace(model, model=with_parameters(model.model, parameters))
    if isinstance(model, BlackBox):
        return replace(model, function=with_parameters(model.function, parameters))
    known = parameters_of(model)
    for name in parameters.keys() - known.keys():
        raise InputError(f"The model has no parameter {name}. It has: {', '.join(known)}.")
    if dataclasses.is_dataclass(model):
        return replace(model, **parameters)  # type: ignore[return-value]
    if isinstance(model, Partial):
        return Partial(model.func, *model.args, **(model.keywords | parameters))
    return Partial(model, **parameters)
