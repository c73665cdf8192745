"""How each problem ended."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import is_traced, on_device
from vqc._core.labels import Variables
from vqc._core.notes import Note
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest


class Status(enum.IntEnum):
    """How one problem ended. Every result's `status` holds these as integers.

    `CONVERGED` means that the point was tested, and is a local minimum; for an ensemble, only that
    its steps settled. Any other value has `advice`. A histogram with a status from `EMPTY` on has
    no estimates from `vqc.fit_histograms`.

    >>> import jax.numpy as jnp, vqc
    >>> result = vqc.minimise(lambda x: jnp.log(x), -1.0)
    >>> print(vqc.Status(int(result.status)).name)
    NOT_FINITE
    >>> print(vqc.Status.NEAR_EDGE.advice)
    The peak is too near an end of the range. Widen the range.
    """

    # Files hold these numbers, so a new status takes a new one.
    RUNNING = -1
    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    NOT_A_MINIMUM = 4
    MEAN_UNSETTLED = 5
    SD_UNSETTLED = 6
    COST_UNSETTLED = 7
    NEAR_EDGE = 8
    COST_WORSENED = 9
    NO_DATA = 10
    NOT_DEFINITE = 11
    SINGULAR = 12
    EMPTY = 13
    TOO_FEW = 14
    TOO_NARROW = 15
    UNDETERMINED = 16
    NEGATIVE_SHAPE = 17
    BAD_COUNTS = 18
    BAD_START = 19
    COLLAPSED = 20
    INEXACT_INTEGRAL = 21
    NO_PEAK = 22

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_MORE = "at the iteration limit. Raise max_iterations."
_ADVICE = {
    Status.RUNNING: "The minimisation has not ended.",
    Status.CONVERGED: "Converged.",
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. Raise max_iterations, or loosen the tolerance."
    ),
    Status.STALLED: (
        "No step lowered the cost, but the point could not be shown to be a minimum. Check that "
        "the cost is smooth and determines every parameter, or compute in float64."
    ),
    Status.NOT_FINITE: (
        "The cost or its gradient is NaN or infinite. Check the data, the starting point, any "
        "model or operator (with vqc.check_gradient) and that each covariance is positive "
        "definite. In float32, try float64."
    ),
    Status.NOT_A_MINIMUM: (
        "The gradient vanished at a maximum, a saddle point or a plateau. Start somewhere else."
    ),
    Status.MEAN_UNSETTLED: f"The mean was still changing {_MORE}",
    Status.SD_UNSETTLED: f"The sd was still changing {_MORE}",
    Status.COST_UNSETTLED: f"The log-likelihood (Barwell's S) was still changing {_MORE}",
    Status.NEAR_EDGE: "The peak is too near an end of the range. Widen the range.",
    Status.COST_WORSENED: "A step made the fit worse. Look at the histogram's shape.",
    Status.NO_DATA: "Every observation is missing, so nothing was assimilated.",
    Status.EMPTY: "There are no data in the range.",
    Status.NOT_DEFINITE: "R is not positive definite for these channels. Recondition it.",
    Status.SINGULAR: "Newton's equations had no solution. Look at the histogram's shape.",
    Status.TOO_FEW: "There are too few data in the range. Use larger groups.",
    Status.TOO_NARROW: "The peak is narrower than a bin. Use finer bins, if the data have them.",
    Status.NO_PEAK: "No peak stands out from a flat distribution. Widen the range, or add data.",
    Status.UNDETERMINED: (
        "The data do not determine some parameters. Try a better start, and check that the bins "
        "fitted cover the shape. Otherwise fix those parameters, or simplify the shape. To fit "
        "the place of a jump, give the shape's integral, with `integrate='cumulative'`."
    ),
    Status.NEGATIVE_SHAPE: (
        "The shape is negative or zero in a bin that has counts. Bound its parameters, add a "
        "background, or narrow the range."
    ),
    Status.BAD_COUNTS: (
        "A count is NaN or infinite, or is negative with no variance; or a variance is missing "
        "or negative, or is zero in a bin that needs one. Mask such bins, or give variances."
    ),
    Status.INEXACT_INTEGRAL: (
        "The shape could not be integrated over the bins accurately enough: it has a jump, a pole "
        "or a spike within one. Mask that bin, or give its integral with `integrate='cumulative'`."
    ),
    Status.BAD_START: "A starting value is NaN, or is outside its bounds.",
    Status.COLLAPSED: (
        "The ensemble has collapsed: its members are the same, so observations cannot move it. "
        "Give it a model error, or more inflation."
    ),
}


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status


def status_words(codes: Any) -> np.ndarray:
    """Name each status, as tables and datasets do: "converged", "iteration_limit"."""
    found, places = np.unique(codes, return_inverse=True)
    words = np.array([Status(int(code)).name.lower() for code in found], object)
    return words[places.ravel()].reshape(np.shape(codes))


class Outcome(BaseResult):
    """A result that has a `status`, which it explains in words."""

    status: Array

    @property
    def converged(self) -> Any:
        """Whether each problem reached a minimum."""
        if isinstance(self.status, jax.Array) and not is_traced(self.status):  # compiles nothing
            return on_device(np.asarray(self.status) == Status.CONVERGED.value)
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """How it ended, and what to try if it failed. For a batch, each status has its count."""
        return "\n".join(self._remarks())

    def _remarks(self) -> list[Note]:
        """The lines of `message`: by default, a note on each status, whose name is its kind."""
        total, notes = np.size(self.status), []
        for status, count in self._status_counts().items():
            sentence = f"{count:,} of {total:,}: " * (total > 1) + self._advice(status)
            notes.append(Note(status.name.lower(), sentence, count=count))
        return notes

    @classmethod
    def _advice(cls, status: Status) -> str:
        """The advice for a status. A result overrides it where it knows of a better remedy."""
        return status.advice

    def _status_counts(self) -> dict[Status, int]:
        codes, counts = np.unique(self.status, return_counts=True)
        return dict(zip(map(Status, codes.tolist()), counts.tolist(), strict=True))

    def _variables(self) -> Variables:
        variables = super()._variables()
        if "status" in variables:
            variables["status"] = variables["status"][0], status_words(self.status)
        return variables

    def _summary(self) -> Summary:
        return {**super()._summary(), **self._ending()}

    def _ending(self) -> dict[str, Any]:
        """A summary's first part: the status in words, and the notes on whatever went wrong."""
        words = [
            f"{count:,} " * (np.ndim(self.status) > 0) + status.name.lower().replace("_", " ")
            for status, count in self._status_counts().items()
        ]
        return {
            "status": ", ".join(words),
            "iterations": digest(getattr(self, "iterations", [])),
            "notes": [note for note in self._remarks() if note.kind != "converged"],
        }
