"""A Gaussian truncated to a box, sampled by Markov chains.

The chains start at the centre that a log barrier gives. They move along directions that whiten the
barrier's curvature there, so they mix in about as many sweeps for a far tail, strong correlations
or a singular covariance as for an easy case. Each move is one of Neal's (2003) slice sampler,
whose slice is known exactly on a line.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from vqc._core.arrays import epsilon, safe_divide, safe_sqrt
from vqc._core.records import detached
from vqc.minimisers.objective import Box
from vqc.minimisers.search.implicit import nan_unless_converged

_CLEAR = 8.0  # sds; a bound farther off than this has no effect
_BURN_IN = 80  # sweeps
_MOST_NEWTON_STEPS = 100


def near_a_bound(state: Array, sd: Array, box: Box) -> Array:
    """For each entry of the most probable state, whether the truncation must allow for it."""
    return jnp.minimum(state - box[0], box[1] - state) < _CLEAR * sd


class Truncated(NamedTuple):
    """A truncated Gaussian, in the coordinates c in which its chains move.

    At x = centre + sd · (c @ directions), the cost is slope · c + ½ cᵀ curvature c. The chains
    have no derivative, so that of their results is NaN.

    Attributes:
        limits: The box, in sds from the centre.
        precision: The pseudo-inverse of the covariance before it was truncated.
    """

    centre: Array
    sd: Array
    directions: Array
    slope: Array
    curvature: Array
    limits: Box
    precision: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array, box: Box) -> "Truncated":
        """Truncate a Gaussian, which may be singular. It is NaN if the box holds none of it."""
        given = mean + jnp.diagonal(covariance) + sum(jnp.where(jnp.isinf(x), 0, x) for x in box)
        unknown = nan_unless_converged(given - detached(given), jnp.array(False))
        mean, covariance, box = detached((mean, covariance, box))
        sd, eps = safe_sqrt(jnp.maximum(jnp.diagonal(covariance), 0)), epsilon(mean)
        per_sd = safe_divide(1, sd)
        values, vectors = jnp.linalg.eigh(per_sd[:, None] * covariance * per_sd[None])
        values = jnp.where(values > 10 * eps * values[-1], values, 0)
        root, inverse = vectors * safe_sqrt(values)[None], per_sd[:, None] * vectors
        precision = (inverse * safe_divide(1, values)[None]) @ inverse.T

        # Equal bounds are parted a little, for the barrier needs an inside.
        parting = jnp.maximum(eps ** (1 / 3) - (box[1] - box[0]) * per_sd, 0) / 2
        gaps = jnp.stack([mean - box[0], box[1] - mean]) * per_sd[None] + parting[None]
        control, slacks, factor = _centre(root, jnp.where(sd[None] > 0, gaps, jnp.inf))

        # Of all whitening directions, these lie nearest to the axes, so each meets few bounds.
        whitening = solve_triangular(factor, jnp.eye(len(sd), dtype=sd.dtype), lower=True)
        moves = whitening @ root.T
        left, _, right = jnp.linalg.svd(safe_divide(moves, jnp.linalg.norm(moves, axis=0)[None]))
        turned = (left @ right).T @ whitening
        centre, limits = mean + sd * (root @ control), (-slacks[0], slacks[1])
        form = turned @ control, turned @ turned.T
        return cls(centre, sd + unknown, turned @ root.T, *form, limits, precision)

    def draws(self, key: Array, count: int) -> Array:
        """Independent draws, each the end of its own chain. Rounding may pass a bound."""
        chains = jax.lax.fori_loop(
            0, _BURN_IN, lambda n, c: self._sweep(jax.random.fold_in(key, n), c), self._start(count)
        )
        return self.centre[None] + self.sd[None] * (chains.T @ self.directions)

    def covariance(self, key: Array, chains: int, sweeps: int, wanted: Any = True) -> Array:
        """The covariance of the chains over so many sweeps. It does no work unless `wanted`."""

        def add(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            now, kept = self._sweep(jax.random.fold_in(key, number), carry[0]), number >= _BURN_IN
            return now, carry[1] + kept * now.sum(axis=1), carry[2] + kept * (now @ now.T)

        start = self._start(chains), jnp.zeros_like(self.slope), jnp.zeros_like(self.curvature)
        _, first, second = jax.lax.fori_loop(0, wanted * (_BURN_IN + sweeps), add, start)
        mean, directions = first / (chains * sweeps), self.directions * self.sd[None]
        return directions.T @ (second / (chains * sweeps) - jnp.outer(mean, mean)) @ directions

    def _start(self, count: int) -> Array:
        return jnp.zeros((len(self.sd), count), self.sd.dtype)

    def _sweep(self, key: Array, chains: Array) -> Array:
        """One move along each direction, for each column of `chains`."""
        uniforms = jax.random.uniform(key, (len(chains), 2, chains.shape[1]), chains.dtype)
        lower, upper = (bound[:, None] for bound in self.limits)

        def move(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (chains, x), direction = carry, self.directions[j][:, None]
            # The slice: the steps t at which slope · t + ½ bend · t² is below the level.
            slope, bend = self.slope[j] + self.curvature[j] @ chains, self.curvature[j, j]
            level = -jnp.log1p(-uniforms[j, 0])
            far = -slope - jnp.copysign(jnp.sqrt(slope**2 + 2 * bend * level), slope)
            ends = far / bend, safe_divide(-2 * level, far)
            inverse = 1 / jnp.where(direction == 0, epsilon(x) ** 2, direction)
            behind = (jnp.where(inverse > 0, lower, upper) - x) * inverse
            ahead = (jnp.where(inverse > 0, upper, lower) - x) * inverse
            least = jnp.clip(behind.max(axis=0), jnp.minimum(*ends), 0)
            most = jnp.clip(ahead.min(axis=0), 0, jnp.maximum(*ends))
            step = least + uniforms[j, 1] * (most - least)
            return chains.at[j].add(step), x + direction * step[None]

        return jax.lax.fori_loop(0, len(chains), move, (chains, self.directions.T @ chains))[0]


def _centre(root: Array, gaps: Array) -> tuple[Array, Array, Array]:
    """The v that minimises ½|v|² − Σ log slack, the slacks, and the Hessian's Cholesky factor.

    The slacks are gaps ± root v, with a row for the lower bounds and one for the upper. Primal-dual
    Newton steps need no feasible start (Nocedal and Wright 2006, §16.6).
    """
    bounded, signs = jnp.isfinite(gaps), jnp.array([[1], [-1]], gaps.dtype)
    first = jnp.where(bounded, jnp.maximum(gaps, 1), 1)
    shortfall, pull = jnp.where(bounded, gaps - first, 0), bounded / first

    def factor_at(slacks: Array, forces: Array) -> Array:
        stiffness = (forces / slacks).sum(axis=0)[:, None]
        return jnp.linalg.cholesky(
            jnp.eye(len(root), dtype=root.dtype) + root.T @ (stiffness * root)
        )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, slacks, forces, left, _ = carry
        return (left > 0) | jnp.any(jnp.abs(bounded - slacks * forces) > 0.1)

    def improved(carry: tuple) -> tuple:
        control, slacks, forces, left, number = carry  # `left` of the linear equations' residuals
        wanted = bounded / slacks - forces
        push = signs * (wanted + left * (pull - forces / slacks * shortfall))
        step = cho_solve((factor_at(slacks, forces), True), push.sum(axis=0) @ root)
        slack_step = bounded * (signs * (root @ step)[None] + left * shortfall)
        force_step = wanted - forces / slacks * slack_step
        fall = jnp.maximum(-slack_step / slacks, safe_divide(-force_step, forces)).max()
        length = jnp.where(fall > 0.9, 0.9 / fall, 1)
        moved = control + length * step, slacks + length * slack_step, forces + length * force_step
        return *moved, left * (1 - length), number + 1

    start = jnp.zeros_like(gaps[0]), first, pull, jnp.ones((), gaps.dtype), jnp.int32(0)
    last = jax.lax.while_loop(
        lambda carry: unfinished(carry) & (carry[-1] < _MOST_NEWTON_STEPS), improved, start
    )
    control, slacks, forces, *_ = last
    control = jnp.where(unfinished(last), jnp.nan, control)
    return control, jnp.where(bounded, slacks, jnp.inf), factor_at(slacks, forces)
