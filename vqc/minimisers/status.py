"""How each problem ended."""

import enum
from typing import Any, ClassVar

import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The outcome of one problem. Results hold these as integers, one for each problem."""

    RUNNING = -1
    CONVERGED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    NOT_A_MINIMUM = 4

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.RUNNING: "The minimisation has not ended.",
    Status.CONVERGED: "Converged.",
    Status.ITERATION_LIMIT: (
        "The iteration limit was reached. Raise max_iterations, or loosen the tolerance."
    ),
    Status.STALLED: (
        "No step lowered the cost, though the gradient is not small. Check that the cost is "
        "smooth, or compute in float64."
    ),
    Status.NOT_FINITE: (
        "The cost or its gradient is NaN or infinite. Check the data, the starting point, any "
        "model or operator (with vqc.check_gradient) and that each covariance is positive "
        "definite. In float32, try float64."
    ),
    Status.NOT_A_MINIMUM: (
        "The gradient vanished at a maximum or a saddle point. Start from somewhere else."
    ),
}


class Outcome:
    """What every result says about its `status`."""

    status: Array
    statuses: ClassVar[Any] = Status

    @property
    def converged(self) -> Any:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The advice for each status present, with counts for a batch."""
        codes, counts = np.unique(self.status, return_counts=True)
        total = counts.sum()
        if total == 1:
            return self.statuses(int(codes[0])).advice
        return "\n".join(
            f"{count} of {total}: {self.statuses(int(code)).advice}"
            for code, count in zip(codes, counts, strict=True)
        )
