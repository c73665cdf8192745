"""How quality control is brought in, so that descent finds the right minimum."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.checks import checked
from vqc._core.records import assign, record, static


class Stage(NamedTuple):
    """The penalties at one stage: Gaussian or their own, and the factor on the variances."""

    gaussian: Any = False
    inflation: Any = 1.0


@record
class Ramp:
    """The stages by which an analysis brings in a gross-error penalty.

    Such a cost has plateaus, on which descent from the background can stop and reject good
    observations. So short minimisations of smoother costs come first (Lorenc 1992, §2).
    `Ramp(False, ())` has none.

    Args:
        gaussian_start: Begin as if there were no gross errors. Departures of more than 20 times the
            typical one are left out of this stage, or they would drag their neighbours along.
        inflation: Then one stage for each of these factors on the observation variances. Steps of
            more than a factor of two can lose the deepest minimum.

    >>> import vqc
    >>> penalty, R = vqc.GrossError(0.04, 0.043), vqc.Diagonal(1.0)
    >>> ships = vqc.Observations([-9.0, -9.0, -6.0], [0, 0, 0], R, penalty)
    >>> cost = vqc.Background([0.0], vqc.Diagonal(2.25)) + ships  # Lorenc's Figure 4
    >>> for ramp in vqc.Ramp(), vqc.Ramp(False, ()):
    ...     print(f"{abs(vqc.analyse(cost, ramp=ramp).state[0]):.2f}")
    6.92
    0.00
    """

    gaussian_start: bool = static()
    inflation: Array

    def __init__(
        self, gaussian_start: bool = True, inflation: ArrayLike | Sequence[float] = (8.0, 4.0, 2.0)
    ) -> None:
        factors = checked(inflation, "inflation", "at least 1", lambda x: x >= 1)
        assign(
            self,
            gaussian_start=gaussian_start,
            inflation=factors if factors.ndim == 1 else factors.ravel(),
        )

    @property
    def stages(self) -> int:
        return self.gaussian_start + self.inflation.size + 1

    def stage(self, number: Array) -> Stage:
        if self.stages == 1:
            return Stage()
        factors = jnp.pad(self.inflation, (int(self.gaussian_start), 1), constant_values=1)
        return Stage((number == 0) & self.gaussian_start, factors[number])


def ramp_for(convex: bool, ramp: Ramp | None = None) -> Ramp:
    """The ramp given or the default one; none for a convex cost, which has one minimum."""
    return Ramp(False, ()) if convex else ramp or Ramp()
