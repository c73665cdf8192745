"""A cost taken apart for solving: one background, the observations, and any other terms."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import namespace
from vqc._core.derivatives.closures import is_affine
from vqc._core.records import PyTree, flattened, record, replace, static
from vqc.analysis.ramp import Stage
from vqc.analysis.windows import opened, with_model_errors
from vqc.costs.mixture import robust_sd
from vqc.costs.observations import Observations
from vqc.costs.operators import Select
from vqc.costs.run import OpenWindow, Run
from vqc.costs.terms import Background, Cost, Term, terms_of
from vqc.costs.window import Window
from vqc.covariance.base import Covariance
from vqc.errors import InputError
from vqc.minimisers.objective import Box, box_of

_FAR_OUTLIER = 20.0  # typical departures


@record
class Problem:
    """Works on increments to the background, and on the residuals of all terms end to end.

    The observations of windows are among `observations`. With a weak constraint, the background
    is that of the state and the model's errors together.
    """

    background: Background
    observations: dict[str, Observations]
    others: dict[str, Term]
    runs: tuple[Run, ...]  # the model's, through each window
    names: tuple[str, ...] = static()  # of all the terms, in the user's order

    @classmethod
    def of(cls, cost: Term) -> "Problem":
        given = terms_of(cost)
        terms = tuple(term.opened() if isinstance(term, Window) else term for term in given)
        runs = tuple(term.run for term in terms if isinstance(term, OpenWindow))
        named = Cost(opened(terms) if runs else terms).named()
        backgrounds = [term for term in named.values() if isinstance(term, Background)]
        observations = OrderedDict(
            (name, term) for name, term in named.items() if isinstance(term, Observations)
        )
        if len(backgrounds) != 1 or not observations:
            raise InputError(
                f"An analysis needs one Background and some Observations, but the cost has "
                f"{len(backgrounds)} and {len(observations)}. vqc.minimise takes any cost."
            )
        windows = (term for term in given if isinstance(term, Window))
        for term in [*terms, *(each for window in windows for each in window.observations)]:
            if isinstance(term, Observations) and isinstance(term.operator, Select):
                term.operator.check(backgrounds[0].covariance.size)
        others = {n: t for n, t in named.items() if not isinstance(t, Background | Observations)}
        background = with_model_errors(backgrounds[0], runs)
        return cls(background, observations, others, runs, tuple(named))

    def prepared(self) -> "Problem":
        """With each R factorised, and the background in the precision of the whole cost."""
        terms = OrderedDict((name, term.prepared()) for name, term in self.observations.items())
        problem = replace(self, observations=terms)
        first = ravel_pytree(self.background.state)[0]
        dtype = jnp.result_type(
            jax.eval_shape(lambda: problem.residual(jnp.zeros_like(first))).dtype,
            jax.eval_shape(self.covariance.multiply, first).dtype,
        )
        state = jax.tree.map(lambda leaf: leaf.astype(dtype), self.background.state)
        return replace(problem, background=replace(self.background, state=state))

    def with_factorised_background(self) -> "Problem":
        return replace(
            self, background=replace(self.background, covariance=self.covariance.prepared())
        )

    @property
    def covariance(self) -> Covariance:
        return self.background.covariance

    @property
    def count(self) -> int:
        return sum(term.values.size for term in self.observations.values())

    @property
    def no_increment(self) -> Array:
        return jnp.zeros_like(ravel_pytree(self.background.state)[0])

    @property
    def is_weak(self) -> bool:
        return any(run.model_error is not None for run in self.runs)

    @property
    def is_gaussian(self) -> bool:
        return all(term.is_gaussian for term in self.observations.values())

    @property
    def is_convex(self) -> bool:
        return all(term.penalty.convex for term in self.observations.values())

    @property
    def is_linear(self) -> bool:
        """Whether the operators are linear (or affine), and there is no other term."""
        return not self.others and self.has_linear_operators

    @property
    def has_linear_operators(self) -> bool:
        def departures(increment: Array) -> list[Array]:
            seen = self.seen(increment)
            return [term.departures(seen) for term in self.observations.values()]

        return is_affine(departures, self.no_increment)

    def parts(self, flat: Array) -> tuple[PyTree, PyTree]:
        """A vector like an increment, as a state and the model's errors."""
        first, unravel = ravel_pytree(self.background.state)
        whole = unravel(flat.astype(first.dtype))
        if not self.is_weak:
            return whole, None
        state, errors = whole
        return state, jax.vmap(ravel_pytree(state)[1])(errors)

    def moved(self, increment: Array) -> tuple[PyTree, PyTree]:
        return self.parts(ravel_pytree(self.background.state)[0] + increment)

    def box(self, bounds: tuple[PyTree, PyTree]) -> Box | None:
        """A minimiser's bounds on the state, as flat vectors. The model's errors have none."""
        if self.is_weak and any(bound is not None for bound in bounds):
            bounds = (bounds[0], None), (bounds[1], None)
        return box_of(bounds, self.background.state)

    def state(self, increment: Array) -> PyTree:
        return self.moved(increment)[0]

    def increment_to(self, state: PyTree, model_error: PyTree) -> Array:
        if model_error is not None:
            state = state, flattened(model_error)
        x, background = ravel_pytree(state)[0], ravel_pytree(self.background.state)[0]
        if x.size != background.size:
            raise InputError(f"The state has {x.size} values; the background, {background.size}.")
        return x - background

    def seen(self, increment: Array) -> PyTree:
        """What the operators take: the state and, once for all, each window's run from it."""
        state, errors = self.moved(increment)
        if not self.runs:
            return state
        return [state, *(run.states(state, errors) for run in self.runs)]

    def residual(self, increment: Array) -> Array:
        return self.residual_of(self.seen(increment))

    def residual_of(self, seen: PyTree) -> Array:
        return jnp.concatenate([term.residual(seen) for term in self.observations.values()])

    def other_cost(self, increment: Array) -> Any:
        return sum(term(self.state(increment)) for term in self.others.values())

    def split(self, flat: Array) -> list[Array]:
        sizes = [term.values.size for term in self.observations.values()]
        return jnp.split(flat, list(itertools.accumulate(sizes))[:-1])

    def inliers(self, residual: Array) -> Array:
        """False for the far outliers among the residuals at the background."""
        return self.each(lambda term, own: is_inlier(own, term.present.ravel()), residual)

    def penalty(self, residual: Array, stage: Stage, inliers: Array) -> Array:
        gaussian = jnp.where(inliers, residual, 0) ** 2 / 2
        return jnp.sum(self._staged(Observations.penalties, residual, stage, gaussian))

    def weights(self, residual: Array, stage: Stage, inliers: Array) -> Array:
        return self._staged(Observations.weights, residual, stage, inliers.astype(residual.dtype))

    def final_weights(self, residual: Array) -> Array:
        return self.weights(residual, Stage(), jnp.ones(residual.shape, bool))

    def slopes(self, residual: Array) -> Array:
        """Of the observations' cost, by each residual."""
        return jax.grad(self.penalty)(residual, Stage(), jnp.ones(residual.shape, bool))

    def curvatures(self, residual: Array) -> Array:
        return self.each(Observations.curvature, residual)

    def each(self, method: Callable[..., Array], *arrays: Array) -> Array:
        """A method of each observation term, of its own part of these flat arrays."""
        parts = zip(self.observations.values(), *map(self.split, arrays), strict=True)
        return jnp.concatenate([method(*own) for own in parts])

    def _staged(
        self, function: Callable[..., Array], residual: Array, stage: Stage, gaussian: Array
    ) -> Array:
        def staged(term: Observations, own: Array, plain: Array) -> Array:
            if term.penalty.convex:
                return function(term, own)
            return jnp.where(stage.gaussian, plain, function(term, own, stage.inflation))

        return self.each(staged, residual, gaussian)


def is_inlier(residual: Any, present: Any) -> Any:
    """Whether each residual is within 20 times the typical one, or 20 sds if that is more."""
    typical = robust_sd(namespace(residual, present).where(present, residual, math.nan))
    return present & (abs(residual) <= _FAR_OUTLIER * typical.clip(1))
