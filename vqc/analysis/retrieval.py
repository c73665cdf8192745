"""1D-Var: many small analyses, one for each profile."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import epsilon, safe_sqrt
from vqc._core.checks import as_float, key_for, require_resolved, require_spread_resolved
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.labels import dims
from vqc._core.misfit import misfit_notes
from vqc._core.records import PyTree, as_callable, record, replace
from vqc._core.summaries import Summary, digest, entry_rows
from vqc.analysis.analyse import solve
from vqc.analysis.laplace.approximation import InControlSpace
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Ramp, ramp_for
from vqc.analysis.truncated import Truncated, near_a_bound
from vqc.costs.observations import Observations
from vqc.costs.penalties import Penalty
from vqc.costs.terms import Background, sd_if_rounded
from vqc.covariance.base import Covariance, require_covariance
from vqc.covariance.profiles import Profiles
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.cg import CG
from vqc.minimisers.many.rows import over_rows
from vqc.minimisers.minimise import require_minimiser
from vqc.minimisers.status import Outcome, Status

_FIRST_PASS_ITERATIONS = 200  # the few profiles that need more are solved again apart
_CHAINS, _SWEEPS = 32, 200  # for the sds of a profile near a bound, to about 3%


@record
class Retrievals(Outcome):
    """The result of `vqc.retrieve`. Each field has a row for each profile.

    Attributes:
        state: The retrieved states, of shape (profiles, variables).
        sd: Their posterior sds, in the same shape. Near a minimiser's bounds, these and the
            covariances are sampled from the Gaussian truncated to them, and are good to about 3%.
        covariance: Their posterior covariances, of shape (profiles, variables, variables).
        averaging_kernel: The change in the retrieved state (rows) with the true one (columns).
        degrees_of_freedom: The degrees of freedom for signal: the trace of the averaging kernel.
        chi_square: Twice the Gaussian cost, background included. It should be near `channels`.
        channels: How many channels were present.
        p_gross: The probability that the whole profile is bad, under a `vqc.GrossError` penalty.
        omb: Observation minus background, of shape (profiles, channels).
        oma: Observation minus analysis, in the same shape.
        status: A `vqc.Status`, which `converged` and `message` explain. A profile with `NO_DATA`
            or `NOT_DEFINITE` was left at its background.
    """

    state: Array = dims("profile", "variable")
    status: Array = dims("profile")
    iterations: Array = dims("profile")
    sd: Array = dims("profile", "variable")
    covariance: Array | None = dims("profile", "variable", "other_variable")
    averaging_kernel: Array | None = dims("profile", "variable", "other_variable")
    degrees_of_freedom: Array = dims("profile")
    chi_square: Array = dims("profile")
    channels: Array = dims("profile")
    p_gross: Array = dims("profile")
    omb: Array = dims("profile", "channel")
    oma: Array = dims("profile", "channel")

    _table_columns = (
        *("state", "sd", "degrees_of_freedom", "chi_square", "channels", "p_gross"),
        *("status", "iterations"),
    )
    _figure = "vqc.plots.analyses:retrievals"

    @classmethod
    def _advice(cls, status: Status) -> str:
        return "Every channel is missing." if status == Status.NO_DATA else status.advice

    def _summary(self) -> Summary:
        names = "channels", "chi_square", "degrees_of_freedom"
        columns = {"estimate": {"state": self.state}, "sd": {"state": self.sd}}
        ending, rejected = self._ending(), np.asarray(self.p_gross) > 0.5
        ending["notes"] += misfit_notes(self.chi_square, np.where(rejected, 0, self.channels))
        return {
            **ending,
            **{name: digest(getattr(self, name)) for name in names},
            "rejected": int(rejected.sum()),
            "state": entry_rows("variable", columns, np.ndim(self.status)),
        }


@entry_point
def retrieve(
    observations: ArrayLike,
    operator: Callable[..., Array],
    background: ArrayLike,
    background_covariance: Covariance,
    observation_covariance: Covariance,
    *,
    inputs: PyTree = None,
    penalty: Penalty | None = None,
    minimiser: Minimiser | None = None,
    matrices: bool = True,
) -> Retrievals:
    """1D-Var, or optimal estimation, for each of many profiles (Rodgers 2000).

        J(x) = ½ (x − x_b)ᵀ B⁻¹ (x − x_b) + ½ (y − H(x))ᵀ R⁻¹ (y − H(x))

    is minimised for each profile's channels y. One that fails gets a status, and leaves the rest
    alone.

    Args:
        observations: Of shape (profiles, channels), with NaN for a channel left out.
        operator: The forward model H: any JAX function from one state to its channels.
        background: x_b: one state, of shape (variables,), or a row for each profile.
        background_covariance: B, for one profile.
        observation_covariance: R, for one profile; or `vqc.Profiles`, to give each its own sds.
        inputs: Arrays with a row for each profile, such as the viewing angle. The operator takes
            that row as a second argument.
        penalty: `vqc.Gaussian` by default. `vqc.GrossError` judges whole profiles.
        minimiser: `vqc.CG` by default, to a tolerance of 1.5e-8 in float64.
        matrices: False leaves out each profile's covariance and averaging kernel, to save memory.

    >>> import jax.numpy as jnp, numpy as np, vqc
    >>> B, R = vqc.Diagonal(1.0), vqc.Diagonal(1.0)
    >>> channels = [[3.0, 3.0], [4.0, np.nan]]
    >>> found = vqc.retrieve(channels, lambda x: jnp.repeat(x, 2), [0.0], B, R)
    >>> print(np.array(found.state[:, 0]).round(2), np.array(found.degrees_of_freedom).round(2))
    [2. 2.] [0.67 0.5 ]
    """
    values, states = as_float(observations, "observations"), as_float(background, "background")
    if values.ndim != 2 or not values.size:
        raise InputError(f"observations must have shape (profiles, channels), not {values.shape}.")
    count, channels = values.shape
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(inputs)}
    if not states.ndim or states.shape[:-1] not in ((), (count,)) or lengths - {(count,)}:
        raise InputError(f"background and inputs need a row for each of the {count} profiles.")
    errors = observation_covariance
    if not isinstance(errors, Profiles):
        errors = Profiles(require_covariance(errors, channels, "a profile"))
    Observations(values, None, errors, penalty)  # checks
    size = states.shape[-1]
    background_covariance = require_covariance(background_covariance, size, "a state")
    if (sds := sd_if_rounded(states, background_covariance)) is not None:
        require_resolved(states, sds.max(), "The background", "its largest sd")
    for leaf in jax.tree.leaves(inputs):
        require_spread_resolved(leaf, "The inputs")
    shared = _Retrieval(
        as_callable(operator, "The operator"),
        background_covariance.prepared(),
        replace(errors, sd=errors.sd[:1], count=None),
        penalty,
        require_minimiser(minimiser or CG(tolerance=epsilon(values) ** 0.5)),
        matrices,
    )
    sd = jnp.broadcast_to(errors.sd, values.shape)
    rows = values, jnp.broadcast_to(states, (count, size)), sd, jax.tree.map(jnp.asarray, inputs)
    patience = _FIRST_PASS_ITERATIONS * (1 if penalty is None or penalty.convex else Ramp().stages)
    first_pass = replace(shared, minimiser=replace(shared.minimiser, pause=np.int32(patience)))
    # Each profile's own channels of a correlated R are factorised apart.
    entries = size * (size + channels) + channels**2 * (not errors.is_diagonal)
    return over_rows(_retrieve_one, shared, rows, entries, first_pass)


@record
class _Retrieval:
    """What all the profiles share."""

    operator: Callable[..., Array]
    background_covariance: Covariance
    errors: Profiles
    penalty: Penalty | None
    minimiser: Minimiser
    matrices: bool


@compiled
def _retrieve_one(shared: _Retrieval, row: tuple[Array, Array, Array, PyTree]) -> Retrievals:
    values, background, sd, inputs = row

    def operator(state: Array) -> Array:
        return shared.operator(state) if inputs is None else shared.operator(state, inputs)

    errors = replace(shared.errors, sd=sd[None])
    term = Observations(values, operator, errors, shared.penalty).prepared()
    problem = Problem.of(Background(background, shared.background_covariance) + term)
    analysis = solve(problem, shared.minimiser, ramp_for(problem.is_convex), "control", False)
    state, channels = analysis.state, jnp.sum(term.present)
    expansion = Expansion(problem.prepared(), state - background, full=False, weighted=True)
    residual, jacobian = expansion.residual, jax.jacfwd(term.residual)(state)
    root = expansion.matrix(expansion.root, expansion.no_control)
    laplace = InControlSpace(expansion, root @ jacobian.T, root)
    covariance = laplace.covariance()
    kernel = covariance @ ((jacobian.T * expansion.curvatures[None]) @ jacobian)
    if analysis._box is not None:
        # Newton's step from a state that a bound holds leads to the Gaussian's own centre.
        mean = background + laplace.newton_point()
        near = near_a_bound(state, safe_sqrt(jnp.diag(covariance)), analysis._box).any()
        truncated = Truncated.of(mean, covariance, analysis._box)
        sampled = truncated.covariance(key_for(None), _CHAINS, _SWEEPS, near)
        covariance = jnp.where(near, sampled, covariance)
    status = jnp.where(channels > 0, analysis.status, Status.NO_DATA.value)
    return Retrievals(
        state,
        jnp.where(analysis.failed_profiles > 0, Status.NOT_DEFINITE.value, status),
        analysis.iterations,
        safe_sqrt(jnp.diag(covariance)),
        covariance if shared.matrices else None,
        kernel if shared.matrices else None,
        jnp.trace(kernel),
        residual @ residual + 2 * analysis.terms["background"],
        channels,
        jnp.nanmax(analysis.p_gross),
        analysis.omb,
        analysis.oma,
    )
