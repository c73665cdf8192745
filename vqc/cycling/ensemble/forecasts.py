"""Running the members through a window. They are flat, and lie along the first axis."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon, safe_divide
from vqc._core.compiling.programs import is_affine, primitives_in
from vqc._core.records import PyTree, flattened
from vqc.costs.trajectory import Step, model_for, states_at
from vqc.covariance.factors import semidefinite_root
from vqc.cycling.ensemble.sampling import (
    can_be_exact,
    centred_basis,
    drawn_apart,
    few_enough,
    sparing_constants,
)
from vqc.cycling.schedule import Schedule

if TYPE_CHECKING:
    from vqc.cycling.ensemble.scheme import EnsembleCycling

_ROUNDING = 64  # units in the last place


class Forecasts:
    """In the window whose times begin with number `first`, for states `like` this one.

    With a model error, each member has its own, which is added after each step. The IEnKS analyses
    those with the state, and so carries them from one window to the next.
    """

    def __init__(
        self, scheme: "EnsembleCycling", schedule: Schedule, first: Any, like: PyTree
    ) -> None:
        self.scheme, self.schedule, self.first, self.like = scheme, schedule, first, like
        self.unravel = ravel_pytree(like)[1]

    def run(self, members: Array, after: int, times: int, errors: Array | None) -> Array:
        """At so many times, from the members when `after` of the window's times have passed."""
        first = self.first + after
        legs, clock = self.schedule.legs(first, range(times)), self.schedule.steps[first]

        def one(member: Array, errors: Array | None) -> Array:
            start, own = (
                self.unravel(member),
                None if errors is None else jax.vmap(self.unravel)(errors),
            )
            return flattened(states_at(self.scheme.step, start, legs, own, first_step=clock))

        return jax.vmap(one)(members, errors)

    def to_new_times(self, latest: Array, errors: Array | None) -> Array:
        scheme = self.scheme
        if scheme.method == "climatology":
            return latest[:, None]
        if scheme.method != "ekf":
            return self.run(latest, scheme._lead, scheme._shift, errors)
        model = model_for(scheme.step, self.like)
        noise = None if scheme.model_error is None else scheme.model_error.dense()

        def step(members: Array, t: Array) -> Array:
            return _tangent_step(
                lambda x: ravel_pytree(model(self.unravel(x), t))[0], members, noise
            )

        legs, clock = self.schedule.legs(self.first, range(1)), self.schedule.steps[self.first]
        return states_at(step, latest, legs, first_step=clock).swapaxes(0, 1)

    def new_errors(
        self, key: Array, held: Array, carried: Array | None, latest: Array
    ) -> tuple[Array | None, Array | None]:
        """For the steps that no window has reached yet. Those of idle steps are zero.

        Also gives which variables they are correlated with by chance, if they may be with any.
        """
        scheme, schedule, lead = self.scheme, self.schedule, self.scheme._lead
        if scheme.model_error is None or scheme.method in ("ekf", "climatology"):
            return None, None
        legs = schedule.legs(self.first + lead, range(scheme._shift))
        filled = held.shape[1]
        if carried is not None:
            held = jnp.hstack([held, carried[:, : lead * schedule.bounds[0]]])
            filled += self._steps_to(lead)
        beside = (held - held.mean(axis=0, keepdims=True)).reshape(len(held), -1)
        key = jax.random.fold_in(key, schedule.passed + self.first)
        used = filled * held.shape[2], legs.ends[-1]
        errors = drawn_apart(key, scheme.model_error, legs.total, beside, *used)
        exact = can_be_exact(len(held), scheme.model_error, *used)
        if exact is True:
            return errors, None
        second_best, exposed = sparing_constants(errors, latest)
        return jnp.where(
            exact, errors, second_best
        ), None if exposed is None else exposed & ~jnp.asarray(exact)

    def is_exact(self, latest: Array, errors: Array | None, forecast: Array) -> Array | None:
        """Whether the members' covariance comes through this window with no sampling error.

        That takes a linear model, and members to spare. It is None if no window can. A black box
        has no derivative to tell by, so its `forecast` is examined.
        """
        scheme, (members, size) = self.scheme, latest.shape
        if scheme.method == "ekf":
            return jnp.array(True) if is_linear(scheme.step, self.like) else None
        if members <= size + 1:
            return None
        steps = 0 if errors is None else self._steps_to(scheme.window)
        enough = jnp.asarray(members > size * (1 + steps) + 1)
        if is_linear(scheme.step, self.like):
            return enough | few_enough(size, members)
        traced = jax.make_jaxpr(model_for(scheme.step, self.like))(self.like, jnp.int32(0))
        if "pure_callback" not in primitives_in(traced):
            return None
        causes = latest if errors is None else jnp.hstack([latest, errors.reshape(members, -1)])
        return enough & _follows_linearly(forecast[:, -1], causes)

    def whole_errors(self, carried: Array | None, new: Array | None) -> Array | None:
        if carried is None or new is None:
            return None
        steps = jnp.arange(carried.shape[1]) - self._steps_to(self.scheme._lead)
        return jnp.where((steps < 0)[None, :, None], carried, _at(new, steps))

    def errors_left(self, errors: Array | None) -> Array | None:
        """From the next window's start."""
        if errors is None:
            return None
        return _at(errors, self._steps_to(self.scheme._shift) + jnp.arange(errors.shape[1]))

    def _steps_to(self, times: int) -> Any:
        if self.schedule.regular or not times:
            return times * self.schedule.bounds[0]
        steps = jnp.asarray(self.schedule.steps)
        return steps[self.first + times] - steps[self.first]


def is_linear(step: Step, state: PyTree) -> bool:
    model = model_for(step, state)
    return is_affine(lambda x: model(x, jnp.int32(0)), state)


def _follows_linearly(effects: Array, causes: Array) -> Array:
    """Whether a regression over the members leaves only rounding."""
    rounding = _ROUNDING * epsilon(effects) * jnp.abs(effects).max(axis=0, keepdims=True)
    effects, causes = (x - x.mean(axis=0, keepdims=True) for x in (effects, causes))
    causes = safe_divide(causes, jnp.abs(causes).max(axis=0, keepdims=True))
    return jnp.all(jnp.abs(effects - causes @ jnp.linalg.lstsq(causes, effects)[0]) <= rounding)


def _at(errors: Array, steps: Array) -> Array:
    return jnp.take(errors, steps, axis=1, mode="fill", fill_value=0)


def _tangent_step(model: Callable[[Array], Array], members: Array, noise: Array | None) -> Array:
    """The mean by the model, and the covariance by its derivative there."""
    mean, root = members.mean(axis=0), math.sqrt(len(members) - 1)
    after, slope = jax.linearize(model, mean)
    spread = jax.vmap(slope)(members - mean[None])
    if noise is not None:
        basis = jnp.asarray(root * centred_basis(len(members)).T, members.dtype)
        covariance = spread.T @ spread / root**2 + noise.astype(members.dtype)
        spread = basis @ semidefinite_root(covariance).T
    return after[None] + spread
