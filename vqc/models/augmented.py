"""Parameters and biases carried in the state, so that an analysis estimates them."""

import dataclasses
import inspect
from typing import Any

from jax.tree_util import Partial

from vqc._pytree import PyTree, as_callable, assign, record, replace
from vqc.costs.trajectory import Step
from vqc.errors import InputError


@record
class Augmented:
    """A model of the dictionary {"state": x, ...}, whose other entries stay constant.

    Each of them is one of the model's parameters, but for "bias", which is left to the operator.

    >>> Augmented(lambda x, rate: rate * x)({"state": 2.0, "rate": 3.0})
    {'state': 6.0, 'rate': 3.0}
    """

    model: Step

    def __init__(self, model: Any) -> None:
        assign(self, model=as_callable(model, "The model"))

    def __call__(self, augmented: dict[str, PyTree]) -> dict[str, PyTree]:
        if not isinstance(augmented, dict) or "state" not in augmented:
            raise InputError('An Augmented model takes a dictionary with the key "state".')
        parameters = {k: v for k, v in augmented.items() if k not in ("state", "bias")}
        return augmented | {"state": with_parameters(self.model, parameters)(augmented["state"])}


def parameters_of(model: Any) -> dict[str, Any]:
    """The values of a record's fields, or of a function's arguments after the state."""
    if dataclasses.is_dataclass(model):
        return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    _, *arguments = inspect.signature(model).parameters.values()
    return {each.name: None if each.default is each.empty else each.default for each in arguments}


def with_parameters(model: Any, parameters: dict[str, Any]) -> Step:
    known = parameters_of(model)
    for name in parameters.keys() - known.keys():
        raise InputError(f"The model has no parameter {name}. It has: {', '.join(known)}.")
    if dataclasses.is_dataclass(model):
        return replace(model, **parameters)  # type: ignore[return-value]
    if isinstance(model, Partial):
        return Partial(model.func, *model.args, **(model.keywords | parameters))
    return Partial(model, **parameters)
