"""DAPPER's twin experiment of Lorenz-96 4D-Var, as its user would write it."""

from typing import Any

import dapper
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import Var4D
from dapper.mods import Chronology
from dapper.mods.Lorenz96.sakov2008 import HMM


class CallableTwice:
    """DAPPER 1.8.1's Var4D calls HMM.Obs(ko)(ko), and fails unless that gives the operator."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator

    def __getattr__(self, name: str) -> Any:
        return getattr(self.operator, name)

    def __call__(self, argument: Any) -> Any:
        return self.operator if np.ndim(argument) == 0 else self.operator(argument)


def experiment() -> tuple[Any, Any, Any, Any]:
    """The method, and what its `assimilate` takes: the model, the truth and the observations."""
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(3000)
    HMM.tseq = Chronology(0.05, dko=4, Ko=1000, BurnIn=20)
    states, observations = HMM.simulate()
    operator = CallableTwice(HMM.Obs(0))
    HMM.Obs = lambda _: operator
    return Var4D(B="clim", xB=0.2, Lag=1), HMM, states, observations


if __name__ == "__main__":
    method, *given = experiment()
    method.assimilate(*given)
    method.stats.average_in_time()
    print(method.avrgs.err.rms.a.val)
