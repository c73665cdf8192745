"""The uncertainty of an analysis (Lorenc 1992, eqs. 21 and 22)."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import concrete, is_traced, is_tracing, safe_divide, safe_sqrt
from vqc._core.checks import key_for, whole
from vqc._core.compiling.jit import compiled
from vqc._core.compiling.layout import images
from vqc._core.records import PyTree, assign, record, replace, size_of, static
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary
from vqc.analysis.laplace.approximation import DRAWS, Laplace, for_increment, is_small
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.origins import bounds_of
from vqc.analysis.packing import QUICK, Packing, packed
from vqc.analysis.problem import Problem
from vqc.analysis.result import Analysis
from vqc.analysis.truncated import Truncated, near_a_bound
from vqc.costs.terms import Term
from vqc.covariance.base import LARGEST_DENSE
from vqc.errors import InputError
from vqc.minimisers.objective import Box, box_of

_MOST_BOUNDED = 1000  # entries near their bounds; the chains' work grows as the square
_SWEEPS = 120


@record
class Posterior(BaseResult):
    """The error of an analysis: a Gaussian about it, with the covariance A (Lorenc 1992, eq. 21).

        A⁻¹ = B⁻¹ + Hᵀ R⁻¹ H

    H is linearised at the analysis. Each observation counts by its weight there, so a rejected one
    does not count at all.

    After a bounded analysis, the Gaussian is centred where the analysis would be without the
    bounds, and is truncated to them. If any are near, its samples, sds and covariance come from
    Markov chains, and the sds are good to about 1%. Up to 1,000 entries may be near their bounds.

    Args:
        cost: The cost that was analysed.
        state: The `vqc.Analysis`, or its `state`.
        model_error: With a `state`, the analysis's `model_error` if the cost has a weak constraint.

    >>> import vqc
    >>> B, R = vqc.Diagonal(9.0), vqc.Diagonal(16.0)
    >>> cost = vqc.Background([0.0], B) + vqc.Observations([5.0], None, R)
    >>> print(f"{vqc.Posterior(cost, vqc.analyse(cost)).sd()[0]:.2f}")  # 3 · 4 / 5
    2.40
    """

    problem: Problem
    increment: Array
    _box: Box | None  # on the flattened state
    _bounded: Array | None  # the entries whose bounds matter, if there are any
    _packing: Packing = static()
    _is_analysed: bool = static()  # the state is known to be an analysis's, and so its bounds

    def __init__(self, cost: Term, state: PyTree, model_error: PyTree = None) -> None:
        if isinstance(state, Analysis):
            model_error = state.model_error if model_error is None else model_error
            state, box, known = state.state, state._box, True
        else:
            bounds = bounds_of(state)
            with jax.ensure_compile_time_eval():  # so that which are finite is known inside jit
                box, known = box_of(bounds or (None, None), state), bounds is not None
        problem, packing = packed(cost)
        if problem.runs and problem.covariance.control_size > QUICK:
            problem, packing = packed(cost, pad=False)
        if problem.others:
            raise InputError(
                f"The posterior cannot allow for the term {min(problem.others)!r}. It takes only "
                "Background, Observations and Window terms. Leave that one out, or write it as "
                "Observations."
            )
        if problem.is_weak and model_error is None:
            raise InputError(
                "With a weak constraint, the posterior needs analysis.model_error too."
            )
        increment = problem.increment_to(state, packing.padded_errors(problem, model_error))
        assign(self, problem=problem, increment=increment, _packing=packing, _is_analysed=known)
        assign(self, _box=None, _bounded=None)
        if box is not None and (entries := self._entries_near(state, box)).size:
            assign(self, _box=box, _bounded=entries)

    def _entries_near(self, state: PyTree, box: Box) -> np.ndarray:
        """The entries that are near their bounds; while tracing, all that may have one."""
        if is_traced(box):
            return np.arange(box[0].size)
        if is_tracing() or is_traced(self):
            return np.flatnonzero(np.isfinite(np.asarray(box)).any(axis=0))
        return np.flatnonzero(near_a_bound(ravel_pytree(state)[0], ravel_pytree(self.sd())[0], box))

    @property
    def is_exact(self) -> bool:
        """Whether `sd` is exact by default, rather than estimated from samples."""
        return is_small(self.problem) and self._bounded is None

    def sd(self, key: Array | None = None, samples: int | None = None) -> PyTree:
        """The sd of each entry of the state.

        It is exact when the problem is small and clear of any bounds, unless `samples` is given.
        For a large one it comes from that many samples (100 by default), with a relative spread of
        1/√(2 samples).
        """
        if samples is None and is_small(self.problem):
            return _exact_sd(self._bare, None if self.is_exact else key_for(key))
        count = DRAWS if samples is None else whole(samples, "samples", 1 + (self._box is not None))
        if self._box is None:
            return _sampled_sd(self._bare, key_for(key), count)
        return jax.tree.map(lambda x: x.std(axis=0, ddof=1), self.sample(key_for(key), count))

    def sample(self, key: Array, count: int | None = None) -> PyTree:
        """Draw one state, or `count` states along a new first axis. They keep to any bounds."""
        if not self._is_analysed and concrete(_is_off_centre(self._bare)):
            raise InputError(
                "This state is not the cost's minimum. If bounds hold it, samples about it would "
                "be impossible. Pass the analysis itself: vqc.Posterior(cost, analysis)."
            )
        states = _sample(self._bare, key, 1 if count is None else count)
        return jax.tree.map(lambda leaf: leaf[0], states) if count is None else states

    def degrees_of_freedom(self, key: Array | None = None, samples: int = 30) -> dict[str, Array]:
        """The degrees of freedom for signal from each term: the trace of its part of H K.

        K is the Kalman gain. For a large problem, the trace is estimated from `samples` random
        vectors. Bounds play no part.
        """
        each = _signal(self._bare, key_for(key), whole(samples, "samples"))
        by_term = self._packing.by_term(each)
        return OrderedDict((name, jnp.asarray(own.sum())) for name, own in by_term.items())

    def covariance(self) -> Array:
        """The matrix A, for the flattened state; or, near bounds, the truncated Gaussian's."""
        if self.problem.covariance.size > LARGEST_DENSE or not is_small(self.problem):
            raise InputError("The posterior covariance is too large to form. Use sd or sample.")
        return _covariance(self._bare)

    @property
    def _bare(self) -> "Posterior":
        """A copy without the names of the terms, on which no compilation need depend."""
        return replace(self, _packing=Packing(), _is_analysed=True)

    def _summary(self) -> Summary:
        sds = "exact" if self.is_exact else "estimated from samples"
        return {"unknowns": self.increment.shape[-1], "sds": sds}


def _expansion(posterior: Posterior) -> Expansion:
    problem = posterior.problem.prepared().with_factorised_background()
    return Expansion(problem, posterior.increment, full=False, weighted=True)


def _laplace(expansion: Expansion, key: Array | None = None, samples: int = 0) -> Laplace:
    """The approximation, factorised if the problem is small."""
    if is_small(expansion.problem):
        return for_increment(expansion)
    return Laplace(expansion, key=key, samples=samples)


class _Bounded(NamedTuple):
    """The entries near bounds have a truncated Gaussian. Given them, the rest are still Gaussian.

    Attributes:
        mean: Of the flattened state, before the truncation.
        rows: Those entries' rows of A.
        gain: The regression of the state on them.
    """

    entries: Array
    truncated: Truncated
    mean: Array
    rows: Array
    gain: Array

    @classmethod
    def of(cls, posterior: Posterior, laplace: Laplace) -> "_Bounded":
        box, entries, expansion = posterior._box, posterior._bounded, laplace.expansion
        assert box is not None and entries is not None
        if len(entries) > _MOST_BOUNDED:
            raise InputError(
                f"The posterior allows for up to {_MOST_BOUNDED:,} entries near their bounds, but "
                f"has {len(entries):,}; under jit, all that may have one count. Analyse a "
                "transformed variable that needs no bounds, such as a logarithm."
            )
        root, dtype = expansion.root, expansion.increment.dtype
        adjoint = jax.vjp(root, expansion.no_control)[1]
        units = jax.nn.one_hot(entries, expansion.increment.size, dtype=dtype)
        rows = images(lambda unit: root(laplace.solve(*adjoint(unit))), units)[:, : box[0].size]
        mean = ravel_pytree(expansion.problem.state(laplace.newton_point()))[0]
        lower, upper = (bound[entries].astype(dtype) for bound in box)
        truncated = Truncated.of(mean[entries], rows[:, entries], (lower, upper))
        identity = jnp.eye(len(entries), dtype=dtype)
        gain = (truncated.precision @ rows).at[:, entries].set(identity)
        return cls(entries, truncated, mean, rows, gain)

    def covariance(self, key: Array) -> Array:
        """The covariance of the entries near bounds. The fewer they are, the more chains."""
        chains = min(max(2**20 // len(self.entries) ** 2, 128), 2048)
        return self.truncated.covariance(key, chains, _SWEEPS)

    @property
    def others(self) -> Array:
        return jnp.ones(self.mean.shape, bool).at[self.entries].set(False)


@compiled
def _is_off_centre(posterior: Posterior) -> Array:
    """Whether Newton's step is more than a search leaves, in sds of the observations or of B."""
    expansion = _expansion(posterior)
    problem, increment = expansion.problem, expansion.increment
    step = _laplace(expansion).newton_point() - increment
    observed = jax.jvp(problem.residual, (increment,), (step,))[1]
    sd = problem.covariance.sample(key_for(None), 16).std(axis=0)
    squares = expansion.curvatures @ observed**2 + jnp.max(safe_divide(step, sd) ** 2)
    return squares > 1e-2 + 1e-5 * problem.count


@compiled
def _exact_sd(posterior: Posterior, key: Array | None) -> PyTree:
    laplace = for_increment(_expansion(posterior))
    variance = laplace.variances()
    if key is not None:
        near = _Bounded.of(posterior, laplace)
        size, gain = near.mean.size, near.gain
        left = near.others * jnp.maximum(variance[:size] - jnp.sum(gain * near.rows, axis=0), 0)
        variance = variance.at[:size].set(left + jnp.sum(near.covariance(key) @ gain * gain, 0))
    return laplace.expansion.problem.parts(safe_sqrt(variance))[0]


@compiled
def _sampled_sd(posterior: Posterior, key: Array, samples: int) -> PyTree:
    expansion = _expansion(posterior)
    variance = Laplace(expansion, key=key, samples=samples).variances()
    return expansion.problem.parts(safe_sqrt(variance))[0]


@compiled
def _covariance(posterior: Posterior) -> Array:
    laplace = for_increment(_expansion(posterior))
    size = size_of(posterior.problem.state(posterior.increment))
    whole = laplace.covariance()[:size, :size]
    if posterior._box is None:
        return whole
    near = _Bounded.of(posterior, laplace)
    left = jnp.outer(near.others, near.others) * (whole - near.rows.T @ near.gain)
    whole = left + near.gain.T @ near.covariance(key_for(None)) @ near.gain
    return (whole + whole.T) / 2


@compiled
def _signal(posterior: Posterior, key: Array, samples: int) -> dict[str, Array]:
    problem = posterior.problem
    each = problem.split(_laplace(_expansion(posterior), key, samples).influence())
    shares = zip(problem.observations.items(), each, strict=True)
    return OrderedDict((name, own.reshape(term.values.shape)) for (name, term), own in shares)


@compiled
def _sample(posterior: Posterior, key: Array, count: int) -> PyTree:
    expansion = _expansion(posterior)
    problem, draw = expansion.problem, Laplace(expansion).sample
    if posterior._box is None:
        errors = draw(jax.random.split(key, count))
        return jax.vmap(lambda error: problem.state(expansion.increment + error))(errors)
    near, keys = _Bounded.of(posterior, _laplace(expansion)), jax.random.split(key, count + 1)
    free = near.mean[None] + draw(keys[1:])[:, : near.mean.size]
    held = near.truncated.draws(keys[0], count)
    flat = (free + (held - free[:, near.entries]) @ near.gain).at[:, near.entries].set(held)
    flat = jnp.clip(flat, *(bound[None].astype(flat.dtype) for bound in posterior._box))
    return jax.vmap(ravel_pytree(problem.state(expansion.increment))[1])(flat)
