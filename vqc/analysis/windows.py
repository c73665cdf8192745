"""Rewrite 4D-Var's windows as `Observations` of the states that the model runs through."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.records import PyTree, record, replace, static
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator, observed
from vqc.costs.run import OpenWindow, Run
from vqc.costs.terms import Background, Term, covariance_of
from vqc.covariance.base import Covariance
from vqc.covariance.blocks import BlockDiagonal, Repeated
from vqc.errors import InputError


@record
class _OfEntry:
    operator: Operator
    entry: int = static()

    def __call__(self, seen: Sequence[PyTree]) -> Array:
        return observed(self.operator, seen[self.entry])


def opened(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Replace each window by its own terms. Every operator then takes `Problem.seen`."""

    def of_entry(term: Observations, entry: int) -> Observations:
        return replace(term, operator=_OfEntry(term.operator, entry))

    flat: list[Term] = []
    windows = 0
    for term in terms:
        if isinstance(term, OpenWindow):
            windows += 1
            flat.extend(of_entry(each, windows) for each in term.terms)
        else:
            flat.append(of_entry(term, 0) if isinstance(term, Observations) else term)
    return tuple(flat)


def with_model_errors(background: Background, windows: Sequence[Run]) -> Background:
    """Extend the background by the model's errors, which have a mean of zero and Q for B."""
    if all(window.model_error is None for window in windows):
        return background
    if len(windows) > 1:
        raise InputError("With a weak constraint, put all the observations in one Window.")
    (window,) = windows
    one = covariance_of(background.state, window.model_error, "the model's error")
    flat = jnp.zeros(
        (window.error_count, one.size), jnp.result_type(*jax.tree.leaves(background.state))
    )
    return replace(
        background,
        state=(background.state, flat),
        covariance=BlockDiagonal((background.covariance, Repeated(one, window.error_count))),
    )


def split_control(covariance: Covariance, control: Array) -> list[Array]:
    """The state's share of a weak constraint's control vector, and that of the model's errors."""
    assert isinstance(covariance, BlockDiagonal)
    return jnp.split(control, [covariance.parts[0].control_size])
