"""A truth, and observations of it."""

from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from vqc._core.arrays import concrete
from vqc._core.checks import checked, finite, key_for, one_of, require_resolved, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.labels import dims
from vqc._core.records import PyTree, arrays_by_name, as_callable, record
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest
from vqc.costs.operators import Operator, as_operator, observed
from vqc.costs.penalties import GrossError
from vqc.costs.terms import covariance_of, sd_if_rounded
from vqc.costs.trajectory import Step, require_forcing, states_at, takes_time
from vqc.covariance.base import Covariance, require_covariance
from vqc.errors import ComputationError, InputError
from vqc.models.stepping import checked_start, require_finite

Distribution = Literal["gaussian", "laplace", "student"]


@record
class Twin(BaseResult):
    """The result of `simulate`: the truth and the observations of a twin experiment.

    Attributes:
        truth: The true state at each observation time, along a first axis.
        observations: Of shape (times, observations). NaN is missing.
        gross: Whether each observation was given a gross error.
    """

    truth: PyTree = dims("time", ...)
    observations: Array = dims("time", "observation")
    gross: Array = dims("time", "observation")

    _table_columns = "observations", "gross"

    def _summary(self) -> Summary:
        arrays = arrays_by_name(self.truth, "truth") | {"observations": self.observations}
        rows = [{"array": k, "shape": str(x.shape), "values": digest(x)} for k, x in arrays.items()]
        return {"gross_errors": digest(self.gross), "arrays": rows}


@entry_point
def simulate(
    key: Array,
    step: Step,
    start: PyTree,
    covariance: Covariance,
    *,
    times: int,
    interval: int = 1,
    operator: Any = None,
    gross: GrossError | None = None,
    bias: ArrayLike = 0.0,
    missing: ArrayLike = 0.0,
    model_error: Covariance | None = None,
    distribution: Distribution = "gaussian",
    dof: ArrayLike = 4.0,
) -> Twin:
    """Make the truth and the noisy observations of a twin experiment.

        yₜ = H(xₜ) + bias + error

    The first observation is `interval` steps after `start`. A model or an operator that gives NaN
    raises `vqc.ComputationError`, except while traced. With the same key, more `times` begin with
    the same truth and observations.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        step: The model: a JAX function from a state to the next, or `step(state, t)`; or a
            `vqc.models.BlackBox`.
        start: The true state at step 0.
        covariance: R, the covariance of the errors of one time's observations.
        times: How many observation times there are.
        interval: The number of model steps between them.
        operator: H, as for `vqc.Observations`. By default the whole state is observed.
        gross: A `vqc.GrossError`. With its probability, an error is drawn instead from a flat
            distribution of its density, centred on the truth.
        bias: Added to each time's observations.
        missing: The chance that an observation is NaN.
        model_error: Q, the covariance of noise added to the truth after each step.
        distribution: "gaussian", "laplace" or "student", for the errors that are not gross. Their
            covariance is R in each case.
        dof: The degrees of freedom for "student", which must be over 2.

    >>> import jax, jax.numpy as jnp, vqc
    >>> model, start, R = vqc.models.Lorenz63(), jnp.ones(3), vqc.Diagonal(4.0)
    >>> twin = vqc.models.simulate(jax.random.key(0), model, start, R, times=500, operator=[0])
    >>> errors = twin.observations[:, 0] - twin.truth[:, 0]
    >>> print(twin.truth.shape, twin.observations.shape, f"{errors.std():.0f}")
    (500, 3) (500, 1) 2
    """
    one_of(distribution, "distribution", get_args(Distribution))
    tails = distribution, checked(dof, "dof", "over 2, or there is no sd", lambda x: x > 2)
    step, start = as_callable(step, "The model"), checked_start(start)
    takes_time(step)  # for its checks
    observe = as_operator(operator)
    count = jax.eval_shape(lambda: observed(observe, start)).size
    covariance = require_covariance(covariance, count, "one time's observations")
    if model_error is not None:
        model_error = covariance_of(start, model_error, "the model's state")
    if not isinstance(gross, GrossError | None):
        raise InputError(
            f"`gross` must be a vqc.GrossError(probability, density), not {gross!r:.60}."
        )
    key, truth_key = jax.random.split(key_for(key))
    times, interval = whole(times, "times"), whole(interval, "interval")
    require_forcing(step, times * interval)
    truth = require_finite(_truth(truth_key, step, start, model_error, times, interval), interval)
    missing = checked(missing, "missing", "in [0, 1]", lambda p: (p >= 0) & (p <= 1))
    twin, sound = _observe(
        key, truth, observe, covariance, gross, finite(bias, "bias"), missing, tails
    )
    if (known := concrete(sound)) is not None and not known:
        raise ComputationError(
            "Some observations are not finite, and would pass for gaps. Check the operator, and "
            "that the covariance is positive definite."
        )
    if (sd := sd_if_rounded(twin.observations, covariance)) is not None:
        good = np.where(twin.gross, np.nan, twin.observations).astype(twin.observations.dtype)
        require_resolved(good, sd, "An observation", "its error's sd")
    return twin


@compiled
def _truth(
    key: Array, step: Step, start: PyTree, noise: Covariance | None, times: int, interval: int
) -> PyTree:
    errors = None
    if noise is not None:
        errors = jax.vmap(ravel_pytree(start)[1])(noise.sample(key, times * interval))
    return states_at(step, start, range(interval, (times + 1) * interval, interval), errors)


@compiled
def _observe(
    key: Array,
    truth: PyTree,
    operator: Operator,
    covariance: Covariance,
    gross: GrossError | None,
    bias: Array,
    missing: Array,
    tails: tuple[Distribution, Array],
) -> tuple[Twin, Array]:
    exact = jax.vmap(lambda state: observed(operator, state).ravel())(truth)
    noise_key, lot_key = jax.random.split(key)
    errors = covariance.sample(noise_key, len(exact)).astype(exact.dtype)
    if tails[0] != "gaussian":
        # Correlated errors share one scale, or their correlation would fall.
        shape = exact.shape if covariance.is_diagonal else (len(exact), 1)
        errors *= _scales(jax.random.fold_in(noise_key, 1), shape, *tails).astype(exact.dtype)
    # A key for each, so that a longer twin begins with the shorter one.
    keys = lot_key, jax.random.fold_in(lot_key, 1), jax.random.fold_in(lot_key, 2)
    for_gross, flat, for_gaps = (jax.random.uniform(k, exact.shape, exact.dtype) for k in keys)
    with jax.numpy_rank_promotion("allow"):  # each setting may be by observation
        present = for_gaps >= missing
        is_gross = present & (for_gross < (0 if gross is None else gross.probability))
        if gross is not None:
            errors = jnp.where(is_gross, (flat - 1 / 2) / gross.density, errors)
        values = exact + bias + errors
    return Twin(truth, jnp.where(present, values, jnp.nan), is_gross), jnp.isfinite(values).all()


def _scales(key: Array, shape: tuple[int, ...], distribution: Distribution, dof: Array) -> Array:
    """Draw sds whose squares have a mean of 1, which make a Gaussian into the distribution."""
    if distribution == "laplace":
        return jnp.sqrt(jax.random.exponential(key, shape))
    return jnp.sqrt((dof - 2) / jax.random.chisquare(key, dof, shape))
