"""What cycling returns."""

import enum
from dataclasses import field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import concrete, safe_divide
from vqc._core.labels import Variables, dims
from vqc._core.misfit import verdict_counts, verdict_notes
from vqc._core.notes import Note
from vqc._core.records import PyTree, arrays_by_name, as_state, name_of, record
from vqc._core.summaries import Summary, digest, entry_rows
from vqc.analysis.ensemble.transform import UNPLACED
from vqc.analysis.laplace.evidence import LOST_IN_ROUNDING
from vqc.cycling.innovations import lost_times
from vqc.cycling.restart import Restart
from vqc.errors import ComputationError, InputError
from vqc.minimisers.status import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fault(enum.IntEnum):
    """What first went wrong at a time. It explains a cycle's `Status.NOT_FINITE`."""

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
                f"A member of the ensemble blows up between {before} and {now}. Reduce the first "
                "ensemble's spread or the inflation, or shorten the model's time step."
            )
        if self is Fault.MEMBERS_ANALYSED:
            return (
                f"At {now}, the members' forecasts are finite but their analysis is not. Either "
                "an analysed member blows up, or their spread is so vast beside the "
                "observations' errors that rounding hides the answer. Reduce the first "
                "ensemble's spread or the inflation."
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


def divergence(since: str, share: float) -> Note:
    return Note(
        "diverged_by_innovations",
        f"The filter diverged, from about {since} and for {share:.0%} of the times: its "
        "innovations are far larger than R and its spread allow. Add members, a localisation or a "
        "model error, or check R.",
    )


@record
class Cycles(Outcome):
    """The result of `Cycling.run` or `EnsembleCycling.run`: the analyses through time.

    A cycle is the analysis of one window. Each observation time is reported by the first window to
    reach it. If the windows of a `vqc.Cycling` overlap, the first window − shift times have only
    the forecast from the first guess.

    Attributes:
        analysis: The analysed state at each observation time, along a first axis. For an ensemble
            it is the mean. With a shift over 1, all but a window's newest time have seen later
            observations.
        forecast: The forecast for each time, from the analysis of the window before.
        analysis_sd: The posterior sd of `analysis`. `vqc.Cycling` needs `posterior=True` for it.
        times: The model step of each observation time, counted from the first run's start.
        omb: Observation minus forecast, of shape (times, observations). A row has that time's
            observations, flattened in the order given, and is filled out with NaN.
        oma: Observation minus analysis, in the same shape.
        p_gross: The probability of a gross error, in the same shape.
        terms: For each term, by name, its cost in each cycle above that of a perfect fit.
        count: The number of observations in each cycle's cost.
        status: A `vqc.Status` for each cycle. A hybrid cycle has converged only if every member
            has. It is `NO_DATA` throughout if no cycle had an observation.
        iterations: How many each cycle took.
        log_evidence: With `posterior=True`, log p(observations | background) for each cycle.
        spread: With an ensemble, its RMS sd at the end of each cycle's window.
        smoothed: From `vqc.EnsembleCycling` alone, as the rest are. The mean at each time from the
            last window that held it, which has also seen later observations.
        omb_sd: The sd of each entry of `omb` that R and the forecast's spread predict.
        inflation: The factor on the members' perturbations in each cycle.
        members: With `keep_members`, the analysed members, of shape (times, members, ...).
        crps: With a `truth`, the continuous ranked probability score at each time.
        ranks: With a `truth`, the rank histogram at each time: how many of the truth's entries have
            0, 1, … N members below them.
        restart: A `vqc.Restart`, from which a later run goes on.

    >>> import numpy as np, vqc
    >>> cycling = vqc.Cycling(lambda x: x, vqc.Diagonal(1.0), vqc.Diagonal(1.0))
    >>> cycles = cycling.run([0.0], [[8.0], [8.0], [8.0]])  # each goes half of the way
    >>> print(np.array(cycles.analysis[:, 0]).round(2), cycles.converged.all())
    [4. 6. 7.] True
    """

    analysis: PyTree = dims("time", ...)
    forecast: PyTree = dims("time", ...)
    omb: Array = dims("time", "observation")
    oma: Array = dims("time", "observation")
    p_gross: Array = dims("time", "observation")
    terms: dict[str, Array] = dims("cycle", called="term_cost", keys="cost_term")
    count: Array = dims("cycle")
    status: Array = dims("cycle")
    iterations: Array = dims("cycle")
    spread: Array | None = dims("cycle", default=None)
    times: Array | None = dims("time", called="step", default=None)
    analysis_sd: PyTree = dims("time", ..., default=None)
    log_evidence: Array | None = dims("cycle", default=None)
    smoothed: PyTree = dims("time", ..., default=None)
    omb_sd: Array | None = dims("time", "observation", default=None)
    inflation: Array | None = dims("cycle", default=None)
    members: PyTree = dims("time", "member", ..., default=None)
    crps: Array | None = dims("time", default=None)
    ranks: Array | None = dims("time", "rank", default=None)
    restart: Restart | None = None
    _first_step: Array | None = field(default=None, repr=False)
    _evidence_error: Array | None = field(default=None, repr=False)
    _faults: Array | None = field(default=None, repr=False)  # a `Fault` for each time

    _coordinates = ("step",)
    _table_columns = "analysis", "forecast", "analysis_sd", "smoothed", "step"
    _figure = "vqc.plots.analyses:cycles"

    @property
    def diverged(self) -> np.ndarray:
        """For each time, whether the innovations show that an ensemble had lost track."""
        if self.omb_sd is None:
            raise InputError(
                "`diverged` needs an ensemble's spread, so only vqc.EnsembleCycling gives it. "
                "For vqc.Cycling, look at `consistency`."
            )
        if concrete(self.omb) is None:
            raise InputError(
                "`diverged` is not available under jit, vmap or grad. Return the result, and ask "
                "for it outside."
            )
        scaled = np.asarray(self.omb) / np.asarray(self.omb_sd)
        runs = scaled.reshape(-1, *scaled.shape[-2:])
        return np.reshape([lost_times(run) for run in runs], scaled.shape[:-1])

    def _remarks(self) -> list[Note]:
        """When and why the run first broke down, if it did; then the advice for each status."""
        return [*filter(None, [self._breakdown(), self._divergence()]), *super()._remarks()]

    def _divergence(self) -> Note | None:
        if self.omb_sd is None or not (lost := self.diverged).any():
            return None
        first = np.asarray(self.times).reshape(lost.shape).T[lost.T][0]
        return divergence(f"step {first}", lost.mean())

    def _breakdown(self) -> Note | None:
        if self._faults is None or self.times is None or not np.any(self._faults):
            return None
        faults = np.reshape(self._faults, (-1, self._faults.shape[-1]))
        row = int(np.argmax(faults.any(axis=0)))
        steps = [np.asarray(self._first_step).flat[0], *np.reshape(self.times, faults.shape)[0]]
        when = f"step {steps[row]}", f"step {steps[row + 1]}"
        cause = Fault(int(faults[:, row].max())).explained(*when)
        return Note("breakdown", f"{cause} The cycles before it are kept.")

    def _summed_evidence(self) -> tuple[Array, Array]:
        if self.log_evidence is None or self._evidence_error is None:
            raise InputError(
                "These cycles have no evidence. Run them with posterior=True and, if the windows "
                'overlap, use="newest", so that no observation counts twice.'
            )
        total = self.log_evidence.sum(axis=-1)
        if (known := concrete(total)) is not None and known.ndim == 0 and not np.isfinite(known):
            cause = LOST_IN_ROUNDING if np.all(self.converged) else self.message
            raise ComputationError(
                f"The log-evidence could not be computed, because a cycle failed. {cause}"
            )
        return total, self._evidence_error.sum(axis=-1)  # the cycles share their samples

    @property
    def consistency(self) -> Array:
        """2J/N for each cycle, with N observations.

        It averages 1 if B and R are right and the errors are Gaussian. Gross errors raise it, even
        if they are rejected.
        """
        return safe_divide(2 * sum(self.terms.values()), self.count)

    def rmse(self, truth: PyTree, burn_in: int = 0) -> Array:
        """The analysis's RMS error at each time, averaged over the times after `burn_in`.

        It is the `rmse_analysis` of `vqc run`, and the score that DAPPER reports.

        Args:
            truth: A state for each time, such as a twin's. Of a state that is a dict, it may have
                only the parts to score.

        >>> import vqc
        >>> cycling = vqc.Cycling(lambda x: x, vqc.Diagonal(1.0), vqc.Diagonal(1.0))
        >>> cycles = cycling.run([0.0], [[8.0], [8.0], [8.0]])  # it analyses 4, 6 and 7
        >>> print(f"{cycles.rmse([[8.0], [8.0], [8.0]], burn_in=1):.2f}")
        1.50
        """
        if not 0 <= burn_in < (times := self.omb.shape[-2]):
            raise InputError(f"`burn_in` must be from 0 to {times - 1}, not {burn_in}.")
        squares = jnp.concatenate(self._errors(truth), axis=-1)[..., burn_in:, :] ** 2
        return jnp.sqrt(squares.mean(axis=-1)).mean(axis=-1)

    def _errors(self, truth: PyTree) -> list[Array]:
        """Analysis minus truth, with a row for each time. A batch may share its truth."""

        def by_name(tree: PyTree) -> dict[str, Array]:
            return {name_of(path): x for path, x in jax.tree.leaves_with_path(tree)}

        states, true = by_name(self.analysis), by_name(as_state(truth, "The truth"))
        *batch, times, _ = self.omb.shape
        if not true or any(
            name not in states or x.shape not in (own := states[name].shape, own[len(batch) :])
            for name, x in true.items()
        ):
            shapes = jax.tree.map(np.shape, self.analysis)
            raise InputError(f"`truth` must have a state for each time, of the shape {shapes}.")
        pairs = (jnp.broadcast_arrays(states[name], x) for name, x in true.items())
        return [(state - x).reshape(*batch, times, -1) for state, x in pairs]

    def forecast_misfit(self, burn_in: int = 0) -> Array:
        """The mean square of `omb` after `burn_in` times: a score that needs no truth."""
        omb = self.omb[..., burn_in:, :]
        present = ~jnp.isnan(omb)
        misfit = jnp.sum(jnp.where(present, omb, 0) ** 2, (-2, -1)) / jnp.sum(present, (-2, -1))
        lost = ~jnp.isfinite(sum(self.terms.values())).all(axis=-1)  # its NaNs are not gaps
        return jnp.where(lost, jnp.nan, misfit)

    def plot(self, truth: PyTree = None) -> "Figure":
        """Draw the analyses through time, the departures' sizes, and each cycle's 2J/N.

        Args:
            truth: A state for each time, such as a twin's. It adds the errors against that.
        """
        return self._drawn(truth=truth)

    @property
    def _mean_consistency(self) -> np.ndarray:
        cost = np.sum([np.sum(each, -1) for each in self.terms.values()], axis=0)
        return 2 * cost / np.maximum(np.sum(self.count, -1), 1)

    def _variables(self) -> Variables:
        return super()._variables() | self._along(["cycle"], "consistency")

    def _summary(self) -> Summary:
        batch = np.ndim(self.status) - 1

        def last(states: PyTree) -> dict[str, np.ndarray]:
            return {k: x.take(-1, batch) for k, x in arrays_by_name(states, "state").items()}

        columns = {"last analysis": last(self.analysis), "sd": last(self.analysis_sd)}
        evidence = None if self.log_evidence is None else digest(np.sum(self.log_evidence, -1))
        ending, counts = self._ending(), verdict_counts(self.omb, self.oma, self.p_gross)
        ending["notes"] += verdict_notes(counts, self._mean_consistency)
        return {
            **ending,
            "times": np.shape(self.omb)[batch],
            **counts,
            "2J/N": digest(self._mean_consistency),
            "spread": None if self.spread is None else digest(self.spread),
            "log_evidence": evidence,
            "state": entry_rows("variable", columns, batch),
        }
