"""Running the members through a window. They are flat, and lie along the first axis."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon, safe_divide
from vqc._core.compiling.jaxprs import primitives_in
from vqc._core.derivatives.closures import is_affine
from vqc._core.records import PyTree, flattened, record, static
from vqc.costs.trajectory import model_for, states_at
from vqc.covariance.factors import semidefinite_root
from vqc.cycling.ensemble.sampling import (
    can_span,
    can_spare,
    centred_basis,
    drawn_apart,
    sparing_constants,
)
from vqc.cycling.loop import Cycle

_ROUNDING = 64  # units in the last place


@record
class EnsembleForecast(Cycle):
    """The part of an ensemble's cycle that runs the model.

    With a model error, each member has its own, which is added after each step. The IEnKS analyses
    those with the state, and so carries them from one window to the next.
    """

    method: str = static()

    @property
    def unravel(self) -> Callable[[Array], PyTree]:
        return ravel_pytree(self.like)[1]

    @functools.cached_property
    def is_linear(self) -> bool:
        model = model_for(self.step, self.like)
        return is_affine(lambda x: model(x, jnp.int32(0)), self.like)

    def run(self, members: Array, after: int, times: int, errors: Array | None) -> Array:
        """Run the members on to so many times, from when `after` of the window's have passed."""
        first = self.first + after
        legs, clock = self.schedule.legs(first, range(times)), self.schedule.steps[first]

        def one(member: Array, errors: Array | None) -> Array:
            start = self.unravel(member)
            own = None if errors is None else jax.vmap(self.unravel)(errors)
            return flattened(states_at(self.step, start, legs, own, first_step=clock))

        return jax.vmap(one)(members, errors)

    def to_new_times(self, latest: Array, errors: Array | None) -> Array:
        """Forecast the filter's members to the times that no earlier window reached."""
        if self.method == "climatology":
            return latest[:, None]
        if self.method != "ekf":
            return self.run(latest, self.windows.lead, self.windows.shift, errors)
        model = model_for(self.step, self.like)
        noise = None if self.model_error is None else self.model_error.dense()

        def step(members: Array, t: Array) -> Array:
            return _tangent_step(
                lambda x: ravel_pytree(model(self.unravel(x), t))[0], members, noise
            )

        legs, clock = self.schedule.legs(self.first, range(1)), self.schedule.steps[self.first]
        return states_at(step, latest, legs, first_step=clock).swapaxes(0, 1)

    def new_errors(
        self, key: Array, held: Array, carried: Array | None, latest: Array
    ) -> tuple[Array | None, Array | None]:
        """Draw the model's errors for the steps that no window has reached yet.

        Also return which variables they are correlated with by chance, if they may be with any.
        """
        schedule, lead = self.schedule, self.windows.lead
        if self.model_error is None or self.method in ("ekf", "climatology"):
            return None, None
        legs = schedule.legs(self.first + lead, range(self.windows.shift))
        filled = held.shape[1]
        if carried is not None:
            held = jnp.hstack([held, carried[:, : lead * schedule.bounds[0]]])
            filled += self._steps_to(lead)
        beside = (held - held.mean(axis=0, keepdims=True)).reshape(len(held), -1)
        key = jax.random.fold_in(key, schedule.passed + self.first)
        directions = filled * held.shape[2] + legs.ends[-1] * self.model_error.control_size
        exact = can_span(len(held), directions)
        errors = drawn_apart(key, self.model_error, legs.total, beside, exact)
        errors = jnp.where(jnp.arange(legs.total)[None, :, None] < legs.ends[-1], errors, 0)
        if not isinstance(exact, jax.Array) and exact:
            return errors, None
        spared, exposed = sparing_constants(errors, latest)
        exposed = None if exposed is None else exposed & ~jnp.asarray(exact)
        return jnp.where(exact, errors, spared), exposed

    def is_exact(self, latest: Array, errors: Array | None, forecast: Array) -> Array | None:
        """Whether the members' covariance comes through this window with no sampling error.

        That takes a linear model, and members to spare. It is None if no window can. A black box
        has no derivative to tell by, so its `forecast` is examined.
        """
        members, size = latest.shape
        if self.method == "ekf":
            return jnp.array(True) if self.is_linear else None
        if not can_span(members, size + 1):
            return None
        steps = 0 if errors is None else self._steps_to(self.windows.length)
        spanned = jnp.asarray(can_span(members, size * (1 + steps) + 1))
        if self.is_linear:
            return spanned | can_spare(members, size)
        traced = jax.make_jaxpr(model_for(self.step, self.like))(self.like, jnp.int32(0))
        if "pure_callback" not in primitives_in(traced):
            return None
        causes = latest if errors is None else jnp.hstack([latest, errors.reshape(members, -1)])
        return spanned & _follows_linearly(forecast[:, -1], causes)

    def whole_errors(self, carried: Array | None, new: Array | None) -> Array | None:
        """Join the errors that were carried to the new ones."""
        if carried is None or new is None:
            return None
        steps = jnp.arange(carried.shape[1]) - self._steps_to(self.windows.lead)
        return jnp.where((steps < 0)[None, :, None], carried, _at(new, steps))

    def errors_left(self, errors: Array | None) -> Array | None:
        """Return the errors from the next window's start on."""
        if errors is None:
            return None
        return _at(errors, self._steps_to(self.windows.shift) + jnp.arange(errors.shape[1]))

    def _steps_to(self, times: int) -> Any:
        if self.schedule.regular or not times:
            return times * self.schedule.bounds[0]
        steps = jnp.asarray(self.schedule.steps)
        return steps[self.first + times] - steps[self.first]


def _follows_linearly(effects: Array, causes: Array) -> Array:
    """Whether a regression over the members leaves only rounding."""
    rounding = _ROUNDING * epsilon(effects) * jnp.abs(effects).max(axis=0, keepdims=True)
    effects, causes = (x - x.mean(axis=0, keepdims=True) for x in (effects, causes))
    causes = safe_divide(causes, jnp.abs(causes).max(axis=0, keepdims=True))
    return jnp.all(jnp.abs(effects - causes @ jnp.linalg.lstsq(causes, effects)[0]) <= rounding)


def _at(errors: Array, steps: Array) -> Array:
    return jnp.take(errors, steps, axis=1, mode="fill", fill_value=0)


def _tangent_step(model: Callable[[Array], Array], members: Array, noise: Array | None) -> Array:
    """Advance the mean by the model, and the covariance by its derivative there."""
    mean, root = members.mean(axis=0), math.sqrt(len(members) - 1)
    after, slope = jax.linearize(model, mean)
    spread = jax.vmap(slope)(members - mean[None])
    if noise is not None:
        basis = jnp.asarray(root * centred_basis(len(members)).T, members.dtype)
        covariance = spread.T @ spread / root**2 + noise.astype(members.dtype)
        spread = basis @ semidefinite_root(covariance).T
    return after[None] + spread
