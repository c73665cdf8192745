"""Which local analysis each variable and each observation belongs to.

Where an observation looks, and where the errors that it sees came from, are found by one trick.
Perturbations are multiplied by a long wave, exp(ikx), before they pass through the operator or the
model. The phase that comes out says where they went in.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon, safe_divide
from vqc._core.records import PyTree, detached, flattened, record, static
from vqc.analysis.problem import Problem
from vqc.costs.observations import Observations
from vqc.costs.run import AtTimes
from vqc.covariance.ensemble import Ensemble
from vqc.covariance.localisation import Localisation
from vqc.errors import InputError
from vqc.spatial.sites import Layout

_TRACERS = 4  # members whose perturbations measure the flow
_WAVELENGTH = 64  # length scales; errors may travel up to half of it in a window
_OFF_CENTRE = 0.382  # or entries that are a round number apart could hide each other
_PROBED_AT = (-8.0, -3.0, -1.0, -0.3, 0.3, 1.0, 3.0, 8.0)  # sds: an operator may be flat in part
_BROAD = 0.7  # the length of the mean wave, below which an operator spans about half the domain


@record
class Domains:
    """The local analyses, for which arrays have a last axis. With no localisation there is one.

    Attributes:
        entries: The site of each entry of the flat state, or the number of sites if it has none.
        observations: The same for each observation. One with no site reaches them all.
        placed: Whether each observation's operator, or its coordinates, showed where it is.
        siteless: Some entries or observations may have no site.
        in_order: The entries run through all the sites in order, field after field.
    """

    localisation: Localisation | None = None
    entries: Array | None = None
    observations: Array | None = None
    placed: Array | None = None
    siteless: bool = static(default=False)
    in_order: bool = static(default=False)

    @classmethod
    def of(
        cls, problem: Problem, localisation: Localisation | None, like: PyTree, direct: bool = False
    ) -> "Domains":
        """Find those of a problem whose B is an `Ensemble` of one or more states `like` this one.

        If it is `direct`, each observation is known to be of a single entry.
        """
        if localisation is None:
            return cls()
        assert isinstance(problem.covariance, Ensemble)
        (sites, fields), count = localisation._layout_of(like), localisation.sites.count
        flat, unravel = ravel_pytree(problem.background.state)
        entries = jnp.tile(sites, flat.size // sites.size)
        in_order = np.array_equal(sites, np.arange(sites.size) % count)
        terms = problem.observations.values()
        unplaced = all(term.coordinates is None for term in terms)
        if direct and unplaced and not problem.runs and np.all(sites < count):
            numbers = unravel(entries.astype(flat.dtype))
            seen = [term.operator(numbers).ravel() for term in terms]
            own = jnp.concatenate(seen).astype(entries.dtype)
            return cls(localisation, entries, own, in_order=in_order)
        spread = problem.covariance.perturbations.astype(flat.dtype)
        problem, spread, fixed = detached((problem, spread, localisation))
        flow = _traced_back(problem, spread, fixed, (sites, fields), entries)
        found = [
            _looked_at(term, flow, fixed)
            if term.coordinates is None
            else _as_given(problem, term, flow, fixed)
            for term in problem.observations.values()
        ]
        places, everywhere, placed = (jnp.concatenate(x, -1) for x in zip(*found, strict=True))
        own = jnp.where(everywhere, count, fixed.sites.nearest(places))
        return cls(localisation, entries, own, placed, siteless=True, in_order=in_order)

    @property
    def count(self) -> int:
        return 1 if self.localisation is None else self.localisation.sites.count

    @property
    def dilution(self) -> Array | float:
        """The share of the noise that each analysis expects which its observations really have.

        A weight ρ treats an observation as if its variance were 1 / ρ times what it is.
        """
        if self.localisation is None or (weights := self.localisation.weights) is None:
            return 1.0
        return jnp.sum(weights**2, axis=1) / jnp.sum(weights, axis=1)

    def at_entries(self, values: Array) -> Array:
        if self.entries is not None and self.in_order:  # far quicker than a gather
            return jnp.tile(values, len(self.entries) // self.count)
        return self._at(values, self.entries)

    def at_observations(self, values: Array) -> Array:
        return self._at(values, self.observations)

    def _at(self, values: Array, sites: Array | None) -> Array:
        if sites is None:
            return values
        if self.siteless:
            values = jnp.concatenate([values, values.mean(axis=-1, keepdims=True)], axis=-1)
        # One by one, or XLA would gather whole matrices and then transpose them.
        places = (
            values.shape[-1] * jnp.arange(values.size // values.shape[-1])[:, None] + sites[None]
        )
        return jnp.take(values.ravel(), places, mode="clip").reshape(*values.shape[:-1], -1)

    def summed(self, values: Array) -> Array:
        """Sum a row for each observation, weighted by its distance from each analysis."""
        if self.localisation is None:
            return values.sum(axis=0)[..., None]
        own = jnp.zeros((self.count + self.siteless, *values.shape[1:]), values.dtype)
        own = own.at[self.observations].add(values)
        sums = self.localisation._summed(own[: self.count])
        return jnp.moveaxis(sums + own[-1:] if self.siteless else sums, 0, -1)

    def products(self, rows: Array, weights: Array) -> Array:
        """Sum weight × row i × row j in that way."""
        if self.localisation is None:
            return ((rows * weights[None]) @ rows.T)[..., None]
        return self.summed((rows * weights[None]).T[:, :, None] * rows.T[:, None])

    def total(self, values: Array) -> Array:
        """Sum over the analyses, allowing for their overlap."""
        if self.localisation is None:
            return values.sum()
        return jnp.sum(values / self.localisation._summed(jnp.ones_like(values)))


class _Flow(NamedTuple):
    """What the operators are given; and, for each entry of that, its sd and its error's origin.

    Attributes:
        travel: How far back errors came from, as (sites, times, fields, axes). Time 0 is the start.
            None if the flow is not followed.
        runs: The tracers' runs, after the unperturbed one.
        responses: Their changes, as (runs, sites, times, fields).
    """

    seen: PyTree
    sd: Array
    origins: Array
    travel: Array | None = None
    runs: PyTree = None
    responses: Array | None = None


def _traced_back(
    problem: Problem,
    perturbations: Array,
    localisation: Localisation,
    layout: Layout,
    entries: Array,
) -> _Flow:
    sites, dtype = localisation.sites, perturbations.dtype
    # An entry with no site is nowhere, and so takes no part in placing anything.
    places = jnp.pad(
        jnp.asarray(sites.coordinates, dtype), ((0, 0), (0, 1)), constant_values=np.nan
    )
    if not problem.runs:
        sd = jnp.sqrt(jnp.sum(perturbations**2, axis=0))
        return _Flow(problem.seen(problem.no_increment), sd, places[:, entries])

    sides, axes = jnp.asarray(sites.sides, dtype), len(places)
    waves = 2 * math.pi * jnp.ceil(sides / (_WAVELENGTH * localisation.length_scale)) / sides
    phases = jnp.nan_to_num(waves[:, None] * places).astype(dtype)
    factors = jnp.concatenate([jnp.ones_like(phases[:1]), jnp.cos(phases), jnp.sin(phases)])
    tracers = perturbations[:_TRACERS] * math.sqrt(len(perturbations) - 1)
    small = epsilon(tracers) ** 0.25
    nudges = (small * factors[:, None, entries] * tracers[None]).reshape(-1, len(entries))
    runs = jax.vmap(problem.seen)(jnp.pad(nudges, ((1, 0), (0, 0))))
    seen = jax.tree.map(lambda x: x[0], runs)
    flat = flattened(runs)
    responses = ((flat[1:] - flat[:1]) / small).reshape(len(factors), len(tracers), -1)
    sd = jnp.sqrt(jnp.mean(responses[0] ** 2, axis=0))

    site, field = _layout_of_runs(seen, layout)
    if not localisation.follow_flow:
        return _Flow(seen, sd, places[:, site])
    cosine, sine = jnp.split(jnp.mean(responses[:1] * responses[1:], axis=1), 2)
    # As a correlation, so that no variable counts for more because of its units.
    size = sd * jnp.sqrt(jnp.mean(responses[1:] ** 2, axis=(0, 1)))
    back = (cosine + 1j * sine) * jnp.exp(-1j * phases[:, site]) * safe_divide(1, size)[None]
    table, each = (sites.count, int(field.max()) + 1), int(layout[1].max()) + 1
    sums = jnp.zeros((*table, axes, 2), dtype)
    sums = sums.at[site, field].add(jnp.stack([back.real, back.imag]).T, mode="drop")
    real, imaginary = jnp.moveaxis(localisation._summed(sums), -1, 0)
    travel = jnp.nan_to_num(jnp.arctan2(imaginary, real)) / waves[None, None]
    changes = jnp.zeros((len(nudges), *table), dtype)
    changes = changes.at[:, site, field].set(flat[1:] - flat[:1], mode="drop")
    return _Flow(
        seen,
        sd,
        places[:, site] + travel[site, field].T,
        travel.reshape(sites.count, -1, each, axes),
        runs,
        changes.reshape(len(nudges), sites.count, -1, each),
    )


def _layout_of_runs(seen: list[PyTree], layout: Layout) -> Layout:
    """Lay out the state and the windows' states. Each field moves its own way, to each time."""
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(seen[0])])[:-1]
    (sites, fields), each, first = ([own] for own in layout), layout[1].max() + 1, 1
    for states in seen[1:]:
        count = len(jax.tree.leaves(states)[0])
        times = first + np.arange(count, dtype=np.int32)
        sites += [np.tile(part, count) for part in np.split(layout[0], ends)]
        fields += [np.add.outer(each * times, part).ravel() for part in np.split(layout[1], ends)]
        first += count
    return np.concatenate(sites), np.concatenate(fields)


def _as_given(
    problem: Problem, term: Observations, flow: _Flow, localisation: Localisation
) -> tuple[Array, Array, Array]:
    """Return what `_looked_at` does, from the term's coordinates. It takes no derivative."""
    assert term.coordinates is not None
    sites, axes = localisation.sites, term.coordinates.shape[-1]
    if axes != len(sites.sides):
        raise InputError(
            f"An observation has {axes} coordinates, but the localisation's sites have "
            f"{len(sites.sides)}. Give `coordinates` the values' shape, and then a last axis of "
            f"{len(sites.sides)}."
        )
    points = jnp.broadcast_to(term.coordinates, (*term.values.shape, axes)).reshape(-1, axes)
    everywhere = jnp.isnan(points).any(axis=1)
    places, outside = sites.placed(jnp.nan_to_num(points))
    if flow.travel is not None and flow.responses is not None:
        site, time = sites.nearest(places), _times_of(problem, term)
        field = jnp.zeros_like(site)
        if flow.travel.shape[2] > 1:  # it moves with the field that it is most correlated with
            departures = jax.vmap(term.departures)(flow.runs)
            changes = term.wrapped(departures[1:] - departures[:1]).reshape(-1, len(points), 1)
            near = flow.responses[:, site, time]
            likeness = safe_divide(jnp.sum(changes * near, 0), jnp.linalg.norm(near, axis=0))
            field = jnp.argmax(jnp.abs(likeness), axis=1)
        places = places + flow.travel[site, time, field].T
    return places, everywhere, everywhere | (outside <= 2 * localisation.length_scale)


def _times_of(problem: Problem, term: Observations) -> Array:
    """For each observation, which of the states in `Problem.seen` it is of."""
    run, operator = term.operator.entry, term.operator.operator  # type: ignore[attr-defined]
    if not run:
        return jnp.zeros(term.values.size, int)
    first = 1 + sum(len(each.kept) for each in problem.runs[: run - 1])
    rows = operator.rows if isinstance(operator, AtTimes) else None
    rows = jnp.arange(len(term.values)) if rows is None else jnp.ravel(rows)
    return jnp.repeat(first + rows, term.values.size // len(rows))


def _looked_at(
    term: Observations, flow: _Flow, localisation: Localisation
) -> tuple[Array, Array, Array]:
    """The middle of what each observation depends on; if that is all over; and if it is found."""
    flat, unravel = ravel_pytree(flow.seen)
    waves = 2 * math.pi / jnp.asarray(localisation.sites.sides, flat.dtype)[:, None]
    phases = waves * flow.origins
    factors = jnp.concatenate([1 + 0 * phases[:1], jnp.cos(phases), jnp.sin(phases)])
    factors = jnp.concatenate([jnp.nan_to_num(factors), jnp.isnan(phases[:1])])

    def probe(offset: Array, direction: Array) -> Array:
        def response(factor: Array) -> Array:
            point, change = unravel(flat + offset * flow.sd), unravel(direction * factor)
            return jax.jvp(term.residual, (point,), (change,))[1]

        responses = jax.vmap(response)(factors)
        responses = jnp.where(jnp.isfinite(responses), responses, 0)
        return jnp.concatenate([responses[:1] * responses[:-1], responses[-1:] ** 2])

    # Over these waves the products of different entries cancel, which leaves the slopes' squares.
    # A broad average would smooth them away, so the last probe is level.
    pairs = len(_PROBED_AT) // 2
    frequencies = math.pi * (jnp.arange(pairs, dtype=flat.dtype) + _OFF_CENTRE) / pairs
    angles = jnp.outer(frequencies, jnp.arange(1, flat.size + 1, dtype=flat.dtype))
    directions = jnp.concatenate([jnp.cos(angles), jnp.sin(angles), jnp.ones_like(angles[:1])])
    sums = jax.vmap(probe)(jnp.asarray((*_PROBED_AT, 0), flat.dtype), directions).sum(axis=0)
    cosine, sine = jnp.split(sums[1:-1], 2)
    everywhere = jnp.all(jnp.hypot(cosine, sine) <= _BROAD * sums[:1], axis=0)
    return jnp.arctan2(sine, cosine) / waves, everywhere, sums[0] + sums[-1] > 0
