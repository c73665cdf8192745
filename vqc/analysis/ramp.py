"""How quality control is brought in, so that descent finds the right minimum."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import checked
from vqc._backend import xp
from vqc._pytree import assign, record, static


class Stage(NamedTuple):
    gaussian: Any = False
    inflation: Any = 1.0


@record
class Ramp:
    """Rough minimisations that come before the true one when a penalty has plateaus.

    These are the two remedies of Lorenc (1992, §2). `Ramp(False, ())` turns both off, and
    descends straight from the background.

    Args:
        gaussian_start: Begin as if there were no gross errors. Departures of more than 20 times
            the typical one sit this stage out, or they would drag their neighbours with them.
        inflation: Then one stage for each of these factors on the observation variances. Steps
            of more than two can lose the deepest minimum, as they do in Lorenc's Figure 4.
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
        factors = xp.pad(self.inflation, (int(self.gaussian_start), 1), constant_values=1)
        return Stage((number == 0) & self.gaussian_start, factors[number])
