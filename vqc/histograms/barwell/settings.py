"""The settings of Barwell's fit."""

from dataclasses import dataclass
from typing import Literal

from vqc.errors import InputError


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """Settings for `vqc.fit_histograms`. The equations are Barwell's (1992).

    The defaults are sturdier than the paper's, which are `vqc.histograms.BARWELL`.

    Args:
        criterion: "likelihood" maximises S (eq. 3.4), and "least-squares" minimises eq. 3.2.
        tolerance: The change in the mean and the sd, in bins, at which a fit has converged.
        cost_tolerance: The same for the relative change in S.
        max_iterations: The most Newton steps for each range.
        step_limits: The factors of eq. 3.9, which limit a step in the mean, the sd and rho.
        range_sds: The half-width, in sds, of the range that the search settles on (§4.1).
        edge_sds: How many sds the mean must be from either end of the range.
        min_count: The fewest values worth fitting. With 0 the counts may be frequencies: the peak
            is not tested for significance, and there is no adjustment for small groups.
        safeguards: Start from the densest cluster, halve a step that lowers S, test the distance
            from the edges only at the end, converge only on a full Newton step, and adjust the
            likelihood's range, sd and errors for small groups.

    >>> import numpy as np, vqc
    >>> counts = [9, 8, 9, 12, 69, 251, 393, 251, 69, 12, 9, 8, 9]
    >>> strict = vqc.histograms.FitSettings(min_count=5000)
    >>> print(vqc.fit_histograms(counts, np.arange(14), settings=strict).message)
    There are too few data in the range. Use larger groups.
    """

    criterion: Literal["likelihood", "least-squares"] = "likelihood"
    tolerance: float = 0.005
    cost_tolerance: float = 1e-4
    max_iterations: int = 50
    step_limits: tuple[float, float, float] = (0.5, 0.4, 0.75)
    range_sds: float = 4.0
    edge_sds: float = 3.0
    min_count: float = 15
    safeguards: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "step_limits", tuple(self.step_limits))
        if self.criterion not in ("likelihood", "least-squares"):
            raise InputError(
                f"criterion must be 'likelihood' or 'least-squares', not {self.criterion!r}."
            )
        if len(self.step_limits) != 3 or not all(0 < limit < 1 for limit in self.step_limits):
            raise InputError("step_limits must be three numbers between 0 and 1.")
        if not (self.tolerance > 0 and self.cost_tolerance > 0 and self.max_iterations >= 1):
            raise InputError("The tolerances and max_iterations must be positive.")
        if not 0 <= self.edge_sds < self.range_sds:
            raise InputError("range_sds must exceed edge_sds, which must not be negative.")

    @property
    def _adjusted(self) -> bool:
        """Whether to allow for the size of a group."""
        return self.safeguards and self.min_count > 0 and self.criterion == "likelihood"


BARWELL = FitSettings(max_iterations=10, step_limits=(0.2, 0.3, 0.5), min_count=0, safeguards=False)
