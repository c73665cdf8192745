"""What cycling returns."""

import enum
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._arrays import concrete, safe_divide
from vqc._pytree import PyTree, record
from vqc.analysis.ensemble.transform import UNPLACED
from vqc.analysis.laplace.evidence import LOST_IN_ROUNDING
from vqc.cycling.innovations import lost_times
from vqc.errors import ComputationError, InputError
from vqc.minimisers.status import Outcome


class Fault(enum.IntEnum):
    NONE = 0
    OPERATOR = 1
    MODEL = 2
    ANALYSIS = 3
    MEMBER = 4
    MEMBERS_ANALYSED = 5
    PLACE = 6

    def explained(self, before: str, now: str) -> str:
        if self is Fault.MEMBER:
            return (
                f"A member of the ensemble blows up between {before} and {now}. Narrow the first "
                "spread or the inflation, or shorten the model's time step."
            )
        if self is Fault.MEMBERS_ANALYSED:
            return (
                f"At {now}, the members' forecasts are finite but their analysis is not. Either an "
                "analysed member blows up, or their spread is so vast beside the observations' "
                "errors that rounding hides the answer. Narrow the first spread or the inflation."
            )
        if self is Fault.PLACE:
            return f"At {now}, an {UNPLACED}"
        if self is Fault.ANALYSIS:
            return (
                f"At {now}, the forecast is finite but the analysis or its covariance is not. "
                "Test the derivatives of the model and the operators with vqc.check_gradient. "
                + LOST_IN_ROUNDING
            )
        if self is Fault.OPERATOR:
            return f"At {now}, an operator gives NaN or infinity for the forecast."
        return (
            f"The model blows up between {before} and {now}: its forecast overflows. Shorten "
            "its time step, or check its parameters."
        )


def divergence(since: str, share: float) -> str:
    return (
        f"The filter diverged, from about {since} and for {share:.0%} of the times: its "
        "innovations are far larger than R and its spread allow. Add members, a localisation or a "
        "model error, or check R."
    )


@record
class Cycles(Outcome):
    """`terms` to `spread`, and `log_evidence`, have a row for each cycle. The rest have one for
    each observation time.

    A time is reported by the first window to reach it. With windows that overlap, the first
    window − shift times have only the first guess's forecast.

    Attributes:
        forecast: From the analysis at the end of the window before.
        omb: Observations minus that forecast, which has not seen them. A row has its time's
            observations flat and in the order given, and then NaN; so do `oma` and `p_gross`.
        terms: The cost of each, above its value for a perfect fit.
        count: The observations in the cost.
        status: With an ensemble, converged only if every member has. `NO_DATA` throughout if
            no cycle had an observation.
        spread: The ensemble's RMS sd at the window's end.
        times: The step of each observation time.
        analysis_sd: The posterior sd of each entry of `analysis`, with `posterior=True`.
        log_evidence: With that too, log p(a cycle's observations | its background).

    `vqc.EnsembleCycling` always gives `analysis_sd`, reports every time, and adds:

    Attributes:
        analysis: With a shift over 1, only each window's newest time is the filter's. The
            others have seen later observations.
        smoothed: The mean from the last window to hold each time, which has seen `window` later
            ones if the shift is 1.
        omb_sd: The sd that R and the forecast's spread foretold for each of `omb`.
        inflation: The factor on the members' perturbations, in each cycle.
        members: With `keep_members`, the analysed ones, along a second axis.
        crps: With a `truth`, the continuous ranked probability score, averaged over the state.
        ranks: With that too, how many of the truth's entries have 0, 1, … N members below them.
    """

    analysis: PyTree
    forecast: PyTree
    omb: Array
    oma: Array
    p_gross: Array
    terms: dict[str, Array]
    count: Array
    status: Array
    iterations: Array
    spread: Array | None = None
    times: Array | None = None
    analysis_sd: PyTree = None
    log_evidence: Array | None = None
    smoothed: PyTree = None
    omb_sd: Array | None = None
    inflation: Array | None = None
    members: PyTree = None
    crps: Array | None = None
    ranks: Array | None = None
    _evidence_error: Array | None = field(default=None, repr=False)
    _faults: Array | None = field(default=None, repr=False)  # a `Fault` for each time

    @property
    def diverged(self) -> np.ndarray:
        """For each time, whether the innovations show that an ensemble had lost track."""
        if self.omb_sd is None:
            raise InputError("Only vqc.EnsembleCycling foretells its innovations' sizes.")
        if concrete(self.omb) is None:
            raise InputError("`diverged` is judged on the host. Ask for it outside jit or vmap.")
        scaled = np.asarray(self.omb) / np.asarray(self.omb_sd)
        runs = scaled.reshape(-1, *scaled.shape[-2:])
        return np.reshape([lost_times(run) for run in runs], scaled.shape[:-1])

    @property
    def message(self) -> str:
        """When and why the run first broke down, if it did; then the advice for each status."""
        return "\n".join(filter(None, [self._breakdown(), self._divergence(), super().message]))

    def _divergence(self) -> str | None:
        if self.omb_sd is None or not (lost := self.diverged).any():
            return None
        first = np.asarray(self.times).reshape(lost.shape).T[lost.T][0]
        return divergence(f"step {first}", lost.mean())

    def _breakdown(self) -> str | None:
        if self._faults is None or self.times is None or not np.any(self._faults):
            return None
        faults = np.reshape(self._faults, (-1, self._faults.shape[-1]))
        row = int(np.argmax(faults.any(axis=0)))
        steps = [0, *np.reshape(self.times, faults.shape)[0]][row : row + 2]
        when = f"step {steps[0]}", f"step {steps[1]}"
        cause = Fault(int(faults[:, row].max())).explained(*when)
        return f"{cause} The cycles before it are kept."

    def _summed_evidence(self) -> tuple[Array, Array]:
        if self.log_evidence is None or self._evidence_error is None:
            raise InputError(
                "These cycles have no evidence. Run them with posterior=True and, if the windows "
                'overlap, use="newest", so that no observation counts twice.'
            )
        total = self.log_evidence.sum(axis=-1)
        if (known := concrete(total)) is not None and known.ndim == 0 and not np.isfinite(known):
            cause = LOST_IN_ROUNDING if np.all(self.converged) else self.message
            raise ComputationError(f"There is no evidence, because a cycle failed. {cause}")
        return total, self._evidence_error.sum(axis=-1)  # the cycles share their samples

    @property
    def consistency(self) -> Array:
        """2J/N, which averages 1 if B and R are right and the errors Gaussian."""
        return safe_divide(2 * sum(self.terms.values()), self.count)

    def forecast_misfit(self, burn_in: int = 0) -> Array:
        """The mean square of `omb` after `burn_in` times: a score that needs no truth."""
        omb = self.omb[..., burn_in:, :]
        present = ~jnp.isnan(omb)
        misfit = jnp.sum(jnp.where(present, omb, 0) ** 2, (-2, -1)) / jnp.sum(present, (-2, -1))
        lost = ~jnp.isfinite(sum(self.terms.values())).all(axis=-1)  # its NaNs are not gaps
        return jnp.where(lost, jnp.nan, misfit)
