"""Whitening profiles that each have their own selection of channels (Weston 2011, Appendix A)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon, masked
from vqc._core.parallel.batches import map_in_batches
from vqc._core.records import record

_WORKING_ENTRIES = 2**20  # of the factors made at one time
_LITTLE_WORK = 3e7
_SPREAD = 3  # selections are padded to the commonest within this factor of their count


@record
class Selections:
    """The profiles, sorted by selection. A group has a row of members for each of its selections.

    Rows are filled up with repeats. The factors of `held` groups are kept; the others are made
    afresh each time. `places` finds each profile among all the rows, end to end.
    """

    held: tuple[Array, ...]
    remade: tuple[Array, ...]
    places: Array

    @classmethod
    def of(cls, present: np.ndarray, capacity: int) -> "Selections":
        """Group profiles by their channels, and hold the factors of the `capacity` commonest."""
        packed = np.ascontiguousarray(np.packbits(present, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, number, counts = np.unique(keys, return_inverse=True, return_counts=True)
        members, starts = np.argsort(number, kind="stable"), np.cumsum(counts) - counts
        commonest = np.argsort(-counts, kind="stable")

        def groups(chosen: np.ndarray) -> list[np.ndarray]:
            level = (np.log(counts.max() / counts[chosen]) / np.log(_SPREAD)).astype(int)
            alike = [chosen[level == each, None] for each in np.unique(level)]
            return [members[starts[s] + np.arange(counts[s].max()) % counts[s]] for s in alike]

        return cls._from(groups(commonest[:capacity]), groups(commonest[capacity:]))

    @classmethod
    def all_different(cls, count: int, capacity: int) -> "Selections":
        rows = np.arange(count)[:, None]
        return cls._from([rows[:capacity]], [rows[capacity:]])

    @classmethod
    def _from(cls, held: list[np.ndarray], remade: list[np.ndarray]) -> "Selections":
        places = np.unique(np.concatenate([*held, *remade], axis=None), return_index=True)[1]
        kept = (tuple(group for group in groups if group.size) for groups in (held, remade))
        return cls(*jax.tree.map(lambda x: x.astype(np.int32), (*kept, places)))

    def by_profile(self, values: list[Array]) -> Array:
        """Put in the profiles' order an array for each group, with its members' two axes first."""
        return jnp.concatenate([each.reshape(-1, *each.shape[2:]) for each in values])[self.places]


@record
class Whiteners:
    """The inverse Cholesky factor of each selection's own sub-matrix."""

    correlation: Array
    selections: Selections
    present: Array  # false throughout a profile that failed
    failed: Array
    log_determinants: Array
    factors: tuple[Array, ...]

    @classmethod
    def of(cls, correlation: Array, selections: Selections, present: Array) -> "Whiteners":
        groups = (*selections.held, *selections.remade)

        def spread(values: list[Array]) -> Array:
            pairs = zip(values, groups, strict=True)
            return selections.by_profile([jnp.broadcast_to(v[:, None], g.shape) for v, g in pairs])

        def failures() -> Array:
            return spread([_each(lambda p: _fails(fixed, p), present[g[:, 0]]) for g in groups])

        # Every sub-matrix of a definite matrix is definite.
        fixed = jax.lax.stop_gradient(correlation)
        doubtful = _fails(fixed, jnp.ones(len(fixed), bool))
        failed = jax.lax.cond(doubtful, failures, lambda: jnp.zeros(len(present), bool))
        # A plan made for other gaps must not give a wrong answer.
        stale = jnp.any(present != present[spread([jnp.asarray(g[:, 0]) for g in groups])])
        correlation = jnp.where(stale, jnp.nan, correlation)
        present = present & ~failed[:, None]
        few = len(present) > 1 and sum(map(len, selections.held)) * len(fixed) ** 3 < _LITTLE_WORK
        factors = tuple(
            _each(lambda p: _whitener(correlation, p, few), present[g[:, 0]])
            for g in selections.held
        )
        logs = [-2 * jnp.log(jnp.diagonal(each, 0, 1, 2)).sum(axis=1) for each in factors] + [
            _each(lambda p: _log_determinant(correlation, p), present[g[:, 0]])
            for g in selections.remade
        ]
        return cls(correlation, selections, present, failed, spread(logs), factors)

    def __call__(self, rows: Array) -> Array:
        def afresh(job: tuple[Array, Array]) -> Array:
            factor = jnp.linalg.cholesky(masked(self.correlation, job[0])).astype(rows.dtype)
            return jax.scipy.linalg.solve_triangular(factor, job[1].T, lower=True).T

        held = zip(self.factors, self.selections.held, strict=True)
        parts = [jnp.einsum("sij,spj->spi", factors, rows[group]) for factors, group in held]
        for group in self.selections.remade:
            jobs = self.present[group[:, 0]], rows[group]
            parts.append(map_in_batches(afresh, jobs, _batch(self.present)))
        return self.selections.by_profile(parts)


def _batch(present: Array) -> int:
    return max(1, _WORKING_ENTRIES // present.shape[1] ** 2)


def _each(function: Callable[[Array], Array], present: Array) -> Array:
    return map_in_batches(function, present, _batch(present))


def _fails(correlation: Array, present: Array) -> Array:
    pivots = jnp.diag(jnp.linalg.cholesky(masked(correlation, present))) ** 2
    return ~jnp.all(pivots > len(present) * epsilon(correlation))


def _whitener(correlation: Array, present: Array, few: bool) -> Array:
    factor = jnp.linalg.cholesky(masked(correlation, present))
    identity = jnp.eye(len(present), dtype=factor.dtype)
    if not few:
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    # BLAS would wake its threads, which then spin on the cores that the iterations need.
    def substitute(i: Array, inverse: Array) -> Array:
        return inverse.at[i].set((identity[i] - factor[i] @ inverse) / factor[i, i])

    return jax.lax.fori_loop(0, len(present), substitute, 0 * factor)


def _log_determinant(correlation: Array, present: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(masked(correlation, present)))))
