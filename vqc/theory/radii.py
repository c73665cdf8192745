"""Successive correction, tuned by the gradient of its theoretical error."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.checks import whole
from vqc._core.compiling.jit import compiled
from vqc._core.records import record, replace, rows_of
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest
from vqc.fields.successive import SuccessiveCorrection
from vqc.spatial.neighbours import nearest
from vqc.spatial.points import centred
from vqc.theory.errors import Statistics, error_variance, weights_of

_WHOLE = 300  # the most stations, and targets, taken at once
_PATCHES, _PATCH_STATIONS, _PATCH_TARGETS = 12, 96, 16


@record
class TunedCorrection(BaseResult):
    """The result of `tune_correction`.

    Attributes:
        scheme: The best `vqc.SuccessiveCorrection` found.
        sd: Its RMS error over the targets, or over a sample of 300 of them.
        history: That error at each step of the search.
    """

    scheme: SuccessiveCorrection
    sd: Array
    history: Array

    @property
    def evaluations(self) -> int:
        """How often the search worked out the error or its gradient: twice in each step."""
        return 2 * len(self.history)

    def _summary(self) -> Summary:
        return {"radii": self.scheme.radii.tolist(), "sd": digest(self.sd)}


def tune_correction(
    start: SuccessiveCorrection,
    truth: Statistics,
    stations: ArrayLike,
    targets: ArrayLike,
    *,
    steps: int = 40,
) -> TunedCorrection:
    """Tune a successive correction's radii, and its smoothing if it has any, for the least error.

    No radius exceeds the one before it. The error jumps when a station comes within a radius,
    so the gradient is that of a scheme whose edge is blurred, less at each step. With over 300
    stations, the error is that of a sample of patches, and no radius outgrows a typical patch.

    Args:
        start: The scheme to start from.
        truth: The error statistics.
        stations: Of shape (stations, coordinates). The scheme sees the first three coordinates, and
            the kernel all.
        targets: Where the error counts, of shape (targets, coordinates).
        steps: How many steps the search takes.

    >>> import jax, vqc
    >>> stations, targets = jax.random.uniform(jax.random.key(0), (2, 20, 2), maxval=1000)
    >>> truth = vqc.theory.Statistics.gaussian(length_scale=300.0, obs_sd=0.3)
    >>> start = vqc.SuccessiveCorrection([150.0])
    >>> tuned = vqc.theory.tune_correction(start, truth, stations, targets)
    >>> print(tuned.sd < tuned.history[0], tuned.scheme.radii[0] > 150)
    True True
    """

    def lengths(dimensions: int) -> np.ndarray | None:
        return (
            None
            if start.shortest_lengths(dimensions) is None
            else truth.shortest_lengths(dimensions)
        )

    stations, targets = map(np.asarray, centred(lengths, stations, targets)[1:])
    sds = np.broadcast_to(truth.obs_sd, len(stations))
    chosen = np.random.default_rng(0).permutation(len(targets))
    if len(stations) <= _WHOLE:
        near, around, limit = np.arange(len(stations))[None], chosen[None, :_WHOLE], np.inf
    else:
        seeds = np.resize(chosen, _PATCHES)
        reach, near = nearest(stations[:, :3], targets[seeds, :3], _PATCH_STATIONS)
        pool = np.union1d(chosen[: 8 * _WHOLE], seeds)
        apart, around = nearest(targets[pool, :3], targets[seeds, :3], _PATCH_TARGETS)
        around = np.where(apart < reach[:, -1:] / 2, pool[around % len(pool)], seeds[:, None])
        limit = np.median(reach[:, -1])
    patches = stations[near], sds[near], targets[around]
    return _tune(start, truth, patches, float(limit), whole(steps, "steps"))


@compiled
def _tune(
    start: SuccessiveCorrection,
    truth: Statistics,
    patches: tuple[ArrayLike, ...],
    limit: float,
    steps: int,
) -> TunedCorrection:
    def scheme_of(free: Array) -> SuccessiveCorrection:
        smoothing = None if start.smoothing is None else free[-1]
        return replace(start, radii=jnp.exp(free[:-1]), smoothing=smoothing)

    def allowed(free: Array) -> Array:
        radii = jnp.minimum(-jnp.sort(-free[:-1]), jnp.log(limit))
        return jnp.append(radii, jnp.clip(free[-1], 0, 1))

    def error(scheme: SuccessiveCorrection) -> Array:
        def patch(job: tuple[Array, ...]) -> Array:
            stations, sd, targets = job
            weights = weights_of(lambda y: scheme(stations[:, :3], y, targets[:, :3]), len(sd))
            return error_variance(weights, replace(truth, obs_sd=sd), stations, targets)

        return jnp.sqrt(jax.lax.map(patch, patches).mean())

    import optax  # it is slow to load

    adam = optax.adam(optax.cosine_decay_schedule(0.2, steps, 0.05), b1=0.6)

    def step(carry: tuple[Array, optax.OptState], softness: Array) -> tuple[tuple, tuple]:
        free, memory = carry
        slope = jax.grad(lambda x: error(replace(scheme_of(x), softness=softness)))(free)
        move, memory = adam.update(slope, memory)
        return (allowed(free + move), memory), (free, error(scheme_of(free)))

    first = allowed(
        jnp.append(jnp.log(start.radii), 0.0 if start.smoothing is None else start.smoothing)
    )
    softness = jnp.geomspace(0.1, 0.02, steps, dtype=first.dtype)
    _, (path, history) = jax.lax.scan(step, (first, adam.init(first)), softness)
    best, sd = rows_of((path, history), jnp.nanargmin(history))
    return TunedCorrection(scheme_of(best), sd, history)
