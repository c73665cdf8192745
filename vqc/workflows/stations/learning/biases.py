"""What each station reports above the field around it, time after time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from vqc.fields.kriging import Kriging
from vqc.quality.patterns import wrong_stations
from vqc.workflows.stations.covariance import STATION
from vqc.workflows.stations.mean.departures import Departures


class Offsets(NamedTuple):
    """For each report, its station's bias and whether that station is wrong."""

    bias: np.ndarray  # in the values' own units
    wrong: np.ndarray


def lasting_offsets(
    kriging: Kriging, scale: np.ndarray, values: np.ndarray, data: Departures
) -> Offsets:
    """Find each station's bias, from the analysis's departures `values` and their `scale`s."""
    first = _offsets(kriging, scale, values, data)
    if not first.wrong.any():
        return first
    # A wrong station that is let into the field makes its neighbours look wrong too.
    again = _offsets(kriging, scale * ~first.wrong, values, data)
    return Offsets(again.bias, first.wrong & again.wrong)


def _offsets(kriging: Kriging, scale: np.ndarray, values: np.ndarray, data: Departures) -> Offsets:
    transform, stations = data.prior.transform, np.asarray(data.sites.station)
    anonymous = kriging.points.copy()
    anonymous[:, STATION] = -1
    # Each time is left out, or a station with no effect of its own would draw the field to itself.
    own = kriging.at(kriging.points, scale, values).mean - kriging.at(anonymous, scale, values).mean
    field = kriging.left_out(scale, values).mean
    field = transform.joined(data.background + field - own)[0]
    misses = data.misses(field)
    telling = data.sides == 0
    wrong = wrong_stations(stations[telling], misses[telling], np.ones(telling.sum()))
    misses = pd.Series(transform.difference(data.network.values, transform.back(field)))
    return Offsets(
        misses.groupby(stations).transform("median").to_numpy(), np.isin(stations, wrong)
    )
