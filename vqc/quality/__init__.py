"""Deciding which observations have gross errors, and which minimum to take (Lorenc 1992).

The four checks take the same arguments, so that one can stand in for another:

- `departures`: O−B, with NaN for a missing one.
- `hbht`: the background's covariance at the observations: a matrix, or `vqc.Scattered`.
- `variances`: of a good observation's error.
- `penalty`: a `vqc.GrossError`.
"""

from vqc.quality.buddies import BuddyDecisions, buddy_check
from vqc.quality.combinations import Combinations, Mixture, exact
from vqc.quality.evidence import Decisions, background_check
from vqc.quality.local_errors import local_obs_sd
from vqc.quality.minima import Minima, find_minima
from vqc.quality.simplex import simultaneous

__all__ = [
    "BuddyDecisions",
    "Combinations",
    "Decisions",
    "Minima",
    "Mixture",
    "background_check",
    "buddy_check",
    "exact",
    "find_minima",
    "local_obs_sd",
    "simultaneous",
]
