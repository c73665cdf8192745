"""The uncertainty of an analysis (Lorenc 1992, eqs. 21 and 22)."""

from collections import OrderedDict
from collections.abc import Callable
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
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.origins import bounds_of
from vqc.analysis.packing import QUICK, Packing, packed
from vqc.analysis.problem import Problem
from vqc.analysis.result import Analysis
from vqc.analysis.truncated import Truncated, near_a_bound
from vqc.costs.terms import Term
from vqc.covariance.base import LARGEST_DENSE
from vqc.errors import InputError
from vqc.minimisers.linear import Product, solve_definite
from vqc.minimisers.objective import Box, box_of

_LARGEST_EXACT = 4e7  # entries in the largest matrix formed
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
    _is_vouched_for: bool = static()  # the state is known to be an analysis's, and so its bounds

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
            problem, packing = packed(cost, roomy=False)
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
        assign(self, problem=problem, increment=increment, _packing=packing, _is_vouched_for=known)
        assign(self, _box=None, _bounded=None)
        if box is not None and (entries := self._entries_near(state, box)).size:
            assign(self, _box=box, _bounded=entries)

    def _entries_near(self, state: PyTree, box: Box) -> np.ndarray:
        """While tracing, all that may have a bound."""
        if is_traced(box):
            return np.arange(box[0].size)
        if is_tracing() or is_traced(self):
            return np.flatnonzero(np.isfinite(np.asarray(box)).any(axis=0))
        return np.flatnonzero(near_a_bound(ravel_pytree(state)[0], ravel_pytree(self.sd())[0], box))

    @property
    def is_exact(self) -> bool:
        """Whether `sd` is exact by default, rather than estimated from samples."""
        return self._is_small and self._bounded is None

    @property
    def _is_small(self) -> bool:
        covariance = self.problem.covariance
        rank = min(self.problem.count, covariance.control_size)
        longest = max(covariance.size, covariance.control_size, self.problem.count)
        return rank <= 4096 and rank * longest <= _LARGEST_EXACT

    def sd(self, key: Array | None = None, samples: int | None = None) -> PyTree:
        """The sd of each entry of the state.

        It is exact when the problem is small and clear of any bounds, unless `samples` is given.
        For a large one it comes from that many samples (100 by default), with a relative spread of
        1/√(2 samples).
        """
        if samples is None and self._is_small:
            return _exact_sd(self._bare, None if self.is_exact else key_for(key))
        count = 100 if samples is None else whole(samples, "samples", 1 + (self._box is not None))
        if self._box is None:
            return _sampled_sd(self._bare, key_for(key), count)
        return jax.tree.map(lambda x: x.std(axis=0, ddof=1), self.sample(key_for(key), count))

    def sample(self, key: Array, count: int | None = None) -> PyTree:
        """Draw one state, or `count` states along a new first axis. They keep to any bounds."""
        if not self._is_vouched_for and concrete(_is_off_centre(self._bare)):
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
        if self.problem.covariance.size > LARGEST_DENSE or not self._is_small:
            raise InputError("The posterior covariance is too large to form. Use sd or sample.")
        return _covariance(self._bare)

    @property
    def _bare(self) -> "Posterior":
        """Without the names of the terms, on which no compilation need depend."""
        return replace(self, _packing=Packing(), _is_vouched_for=True)

    def _summary(self) -> Summary:
        sds = "exact" if self.is_exact else "estimated from samples"
        return {"unknowns": self.increment.shape[-1], "sds": sds}


class _Linearised:
    """The whitened, weighted operator M from the control variable: A = S (I + Mᵀ M)⁻¹ Sᵀ."""

    def __init__(self, posterior: Posterior) -> None:
        self.problem = problem = posterior.problem.prepared().with_factorised_background()
        self.root = problem.covariance.multiply_sqrt
        self.dtype = problem.no_increment.dtype
        self.control = jnp.zeros(problem.covariance.control_size, self.dtype)
        residual, tangent = jax.linearize(problem.residual, posterior.increment.astype(self.dtype))
        scale = safe_sqrt(problem.final_weights(residual))
        self.observe: Product = lambda increment: scale * tangent(increment.astype(self.dtype))
        self.forward: Product = lambda v: self.observe(self.root(v))
        self.back: Product = lambda e: jax.linear_transpose(self.forward, self.control)(e)[0]
        self.posterior, self.residual = posterior, scale * residual

    def solver(self) -> Callable[[Array, Array], Array]:
        """From b and e to the increment S (I + Mᵀ M)⁻¹ (b + Mᵀ e)."""
        mapped, factor, fewer = self.factors() if self.posterior._is_small else (None, None, False)

        def solve(b: Array, e: Array) -> Array:
            if mapped is None or factor is None:
                return solve_definite(lambda v: v + self.back(self.forward(v)), b + self.back(e))
            if fewer:
                return b + jax.scipy.linalg.cho_solve((factor, True), e - mapped @ b) @ mapped
            return jax.scipy.linalg.cho_solve((factor, True), b + mapped @ e)

        return lambda b, e: self.root(solve(b, e)).astype(self.dtype)

    def centre(self, solve: Callable[[Array, Array], Array]) -> Array:
        """The increment at which the linearised cost is least, with no bounds."""
        return solve(self.control, self.observe(self.posterior.increment) - self.residual)

    def factors(self) -> tuple[Array, Array, bool]:
        """Q = M or Mᵀ, whichever has fewer rows; the factor of I + Q Qᵀ; and whether it is M."""
        fewer = self.problem.count < self.control.size
        identity = jnp.eye(min(self.problem.count, self.control.size), dtype=self.dtype)
        mapped = images(self.back if fewer else self.forward, identity)
        return mapped, jnp.linalg.cholesky(identity + mapped @ mapped.T), fewer

    def rows(self) -> tuple[Array, bool]:
        """Rows Q with A = Qᵀ Q or, if the flag is set, A = B − Qᵀ Q."""
        mapped, factor, subtract = self.factors()
        identity = jnp.eye(len(factor), dtype=self.dtype)
        spread = images(self.root, mapped if subtract else identity).astype(self.dtype)
        return jax.scipy.linalg.solve_triangular(factor, spread, lower=True), subtract

    def sampler(self, increment: Array) -> Callable[[Array], Array]:
        """From a key to a draw of the analysis's error."""
        draw = Expansion(self.problem, increment, full=False, weighted=True).sampler()
        return lambda key: self.root(draw(key))

    def unravel(self, flat: Array) -> PyTree:
        return self.problem.parts(flat)[0]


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
    def of(cls, linear: _Linearised) -> "_Bounded":
        box, entries, zero = linear.posterior._box, linear.posterior._bounded, linear.residual * 0
        assert box is not None and entries is not None
        if len(entries) > _MOST_BOUNDED:
            raise InputError(
                f"The posterior allows for up to {_MOST_BOUNDED:,} entries near their bounds, but "
                f"has {len(entries):,}; under jit, all that may have one count. Analyse a "
                "transformed variable that needs no bounds, such as a logarithm."
            )
        solve, size = linear.solver(), box[0].size
        adjoint = jax.vjp(lambda v: linear.root(v).astype(linear.dtype), linear.control)[1]
        units = jax.nn.one_hot(entries, linear.problem.covariance.size, dtype=linear.dtype)
        rows = images(lambda unit: solve(adjoint(unit)[0], zero), units)[:, :size]
        mean = ravel_pytree(linear.problem.state(linear.centre(solve)))[0]
        lower, upper = (bound[entries].astype(linear.dtype) for bound in box)
        truncated = Truncated.of(mean[entries], rows[:, entries], (lower, upper))
        identity = jnp.eye(len(entries), dtype=linear.dtype)
        gain = (truncated.precision @ rows).at[:, entries].set(identity)
        return cls(entries, truncated, mean, rows, gain)

    def covariance(self, key: Array) -> Array:
        """Of the entries near bounds. Few of them can afford many chains."""
        chains = min(max(2**20 // len(self.entries) ** 2, 128), 2048)
        return self.truncated.covariance(key, chains, _SWEEPS)

    @property
    def others(self) -> Array:
        return jnp.ones(self.mean.shape, bool).at[self.entries].set(False)


@compiled
def _is_off_centre(posterior: Posterior) -> Array:
    """Whether Newton's step is more than a search leaves, in sds of the observations or of B."""
    linear = _Linearised(posterior)
    step = linear.centre(linear.solver()) - posterior.increment
    sd = linear.problem.covariance.sample(key_for(None), 16).std(axis=0)
    squares = jnp.sum(linear.observe(step) ** 2) + jnp.max(safe_divide(step, sd) ** 2)
    return squares > 1e-2 + 1e-5 * linear.problem.count


@compiled
def _exact_sd(posterior: Posterior, key: Array | None) -> PyTree:
    linear = _Linearised(posterior)
    rows, subtract = linear.rows()
    variance = jnp.sum(rows**2, axis=0)
    if subtract:
        variance = jnp.maximum(linear.problem.covariance.diagonal() - variance, 0)
    if key is not None:
        near = _Bounded.of(linear)
        size, gain = near.mean.size, near.gain
        left = near.others * jnp.maximum(variance[:size] - jnp.sum(gain * near.rows, axis=0), 0)
        variance = variance.at[:size].set(left + jnp.sum(near.covariance(key) @ gain * gain, 0))
    return linear.unravel(safe_sqrt(variance))


@compiled
def _covariance(posterior: Posterior) -> Array:
    linear = _Linearised(posterior)
    rows, subtract = linear.rows()
    whole = linear.problem.covariance.dense() - rows.T @ rows if subtract else rows.T @ rows
    size = size_of(linear.problem.state(posterior.increment))
    if posterior._box is None:
        return whole[:size, :size]
    near = _Bounded.of(linear)
    left = jnp.outer(near.others, near.others) * (whole[:size, :size] - near.rows.T @ near.gain)
    whole = left + near.gain.T @ near.covariance(key_for(None)) @ near.gain
    return (whole + whole.T) / 2


@compiled
def _signal(posterior: Posterior, key: Array, samples: int) -> dict[str, Array]:
    linear = _Linearised(posterior)
    problem = linear.problem

    def probe(key: Array) -> Array:
        signs = jax.random.rademacher(key, (problem.count,), linear.dtype)
        gain = solve_definite(lambda v: v + linear.back(linear.forward(v)), linear.back(signs))
        return signs * linear.forward(gain)

    if posterior._is_small:
        mapped, factor, by_observation = linear.factors()
        if by_observation:  # H K = I − (I + M Mᵀ)⁻¹
            mapped = jnp.eye(len(factor), dtype=linear.dtype)
        squares = jnp.sum(
            jax.scipy.linalg.solve_triangular(factor, mapped, lower=True) ** 2, axis=0
        )
        each = 1 - squares if by_observation else squares
    else:
        each = jax.lax.map(probe, jax.random.split(key, samples)).mean(axis=0)
    shares = zip(problem.observations.items(), problem.split(each), strict=True)
    return OrderedDict((name, own.reshape(term.values.shape)) for (name, term), own in shares)


@compiled
def _sampled_sd(posterior: Posterior, key: Array, samples: int) -> PyTree:
    linear = _Linearised(posterior)
    draw = linear.sampler(posterior.increment)
    total, _ = jax.lax.scan(
        lambda total, key: (total + draw(key) ** 2, None),
        linear.problem.no_increment,
        jax.random.split(key, samples),
    )
    return linear.unravel(safe_sqrt(total / samples))


@compiled
def _sample(posterior: Posterior, key: Array, count: int) -> PyTree:
    linear = _Linearised(posterior)
    draw = linear.sampler(posterior.increment)
    batch = min(count, max(1, 2**16 // linear.control.size))
    if posterior._box is None:
        keys = jax.random.split(key, count)
        return jax.lax.map(
            lambda key: linear.problem.state(posterior.increment + draw(key)),
            keys,
            batch_size=batch,
        )
    near, keys = _Bounded.of(linear), jax.random.split(key, count + 1)
    free = jax.lax.map(
        lambda key: near.mean + draw(key)[: near.mean.size], keys[1:], batch_size=batch
    )
    held = near.truncated.draws(keys[0], count)
    flat = (free + (held - free[:, near.entries]) @ near.gain).at[:, near.entries].set(held)
    flat = jnp.clip(flat, *(bound[None].astype(flat.dtype) for bound in posterior._box))
    return jax.vmap(ravel_pytree(linear.problem.state(posterior.increment))[1])(flat)
