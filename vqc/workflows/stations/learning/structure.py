"""The covariance that is tuned to a network: its parts, their starts and bounds, and the extras.

The extras are smoothness, anisotropy and an sd that varies. They are in the model from the start,
pinned by their bounds at values that change nothing, so that trying them compiles nothing more.
The likelihood's gradient takes a quarter of a command's time to compile.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.scattered import Scattered
from vqc.kernels.varying import modulation
from vqc.minimisers.parameters import Bounded, Fixed, LogNormal, Normal, Positive
from vqc.spatial.neighbours import nearest
from vqc.tuning.extent import Extent
from vqc.tuning.tuner import Tuner
from vqc.workflows.stations.covariance import kernel_of
from vqc.workflows.stations.mean.departures import Departures
from vqc.workflows.stations.settings import Given

VERTICAL_SCALE = 1000.0  # m
_BOUNDS = {"stretch": (-2.5, 2.5), "factors": (0.05, 20)}  # once they are tried
EXTRAS = tuple(_BOUNDS)
_MATERN = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52"}
_FEWEST_FOR_EXTRAS, _FEWEST_FOR_TWO_SCALES, _FEWEST_FOR_THREE_SCALES = 50, 100, 500
_FEWEST_FOR_A_STRETCH_EACH = 5000
_WIDEST_REGION = 3500.0  # km from the middle; beyond it one bearing means nothing
_NODES, _FACTOR_PRIOR, _STRETCH_PRIOR = 16, 1.5, 0.7
# The gain in log-likelihood that each must bring. Chance gives anisotropy's one time in twenty.
SUPPORT = {"smoothness": 2.0, "anisotropy": 3.0, "varying_sd": 0.0}


@dataclass(frozen=True)
class NetworkModel:
    """The covariance of the departures, by its parameters. With no `kernel`, it is any Matérn."""

    kernel: str | None

    def __call__(self, parameters: Any, points: Any, groups: Any, setting: Any) -> Covariance:
        parts, sd = as_in_the_file(parameters, setting), parameters["obs_sd"].ravel()[groups]
        if own := parts.get("variation"):
            sd = sd * modulation(own["nodes"], own["factors"], own["width"], points)
        alike = len(parameters.get("stretch", ())) < 2
        kernel = kernel_of(self.kernel or setting["smoothness"], parts, alike)
        return Scattered(kernel, points) + Diagonal(sd**2)


def as_in_the_file(parameters: dict[str, Any], setting: dict[str, Any]) -> dict[str, Any]:
    """Arrange the parameters by the keys of a covariance file.

    A stretch is the log of the ratio, as a vector at twice the bearing, so it is smooth through 0.
    """
    parts = {name: value for name, value in parameters.items() if name not in EXTRAS}
    if "stretch" in parameters:
        stretch = parameters["stretch"]
        numpy = stretch.__array_namespace__()
        north, east = stretch[:, 0] + 1e-4, stretch[:, 1]
        ratios, bearings = (
            numpy.exp(numpy.hypot(north, east)),
            numpy.degrees(numpy.arctan2(east, north)) / 2,
        )
        parts["scale"] = [
            scale | {"ratio": ratios[i % len(ratios)], "bearing": bearings[i % len(ratios)] % 180}
            for i, scale in enumerate(parts["scale"])
        ]
        parts |= {"origin": setting["origin"]} if "origin" in setting else {}
    if "factors" in parameters:
        parts["variation"] = setting["variation"] | {"factors": parameters["factors"]}
    return parts


@dataclass(frozen=True)
class Structure:
    """Choose the covariance model's terms, starts and priors for a station network.

    Attributes:
        places: Its distinct positions.
        varied: Whether the stations' heights differ.
        one_field: False if the reports are of independent cases.
    """

    data: Departures
    given: Given
    places: np.ndarray
    varied: bool
    temporal: bool
    one_field: bool

    @property
    def _is_open(self) -> bool:
        fixed = self.given.length_scale or self.given.background_sd
        return not fixed and len(self.places) >= _FEWEST_FOR_EXTRAS

    @property
    def model(self) -> NetworkModel:
        return NetworkModel(
            self.given.kernel or (None if self._is_open else self.given.kernel_name)
        )

    def setting(self) -> dict[str, Any]:
        """What the model needs beside its parameters."""
        setting: dict[str, Any] = {"smoothness": np.float64(1.5)}
        if not self._is_open:
            return setting
        if not self.data.network.frame.flat:
            x, y, z = self.places.mean(axis=0)
            lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
            setting["origin"] = {"lat": lat, "lon": lon}
        few = self.places[:: max(len(self.places) // 2000, 1)]
        starts = few[np.random.default_rng(0).choice(len(few), _NODES, replace=False)]
        nodes = scipy.cluster.vq.kmeans(few, starts, thresh=1e-5 * np.ptp(few))[0]
        width = np.median(nearest(nodes, nodes, 2)[0][:, 1]) / 2
        return setting | {"variation": {"nodes": nodes, "width": width}}

    def parameters(self, extent: Extent, groups: int, setting: dict[str, Any]) -> dict[str, Any]:
        """Starts, bounds and weak priors, all from the network's own spacing, extent and spread."""
        given, (count, spacing, width, spread, noise) = self.given, extent
        one = given.length_scale or given.background_sd
        one = one or (count < _FEWEST_FOR_TWO_SCALES and not self.temporal)

        def sd(fixed: float | None, share: float) -> Any:
            return _free(fixed, share * spread, spread / 1000, 30 * spread)

        # Each scale's length, share of the spread, vertical scale, and time scale in steps.
        starts = [(width / 4, 0.9, 2 * VERTICAL_SCALE, 2.0)]
        starts += [] if one else [(math.sqrt(spacing * width) / 4, 0.3, VERTICAL_SCALE / 2, 2.0)]
        if not one and count >= _FEWEST_FOR_THREE_SCALES:
            starts += [(2 * spacing, 0.2, VERTICAL_SCALE / 2, 2.0)]
        timeline = self.data.network.timeline if self.temporal else None
        if timeline and timeline.revisited and not (one or given.time_scale):
            # A pattern that lasts. Left to the stations' own offsets, it would not reach the map.
            starts += [(width / 8, 0.3, VERTICAL_SCALE, 5 * np.ptp(timeline.slots) / timeline.step)]
        scales = []
        for length, share, depth, steps in starts:
            scale = {
                "length_scale": _free(
                    given.length_scale, length, min(spacing, length) / 2, 3 * width
                ),
                "sd": sd(given.background_sd, share),
            }
            if self.data.prior.ground is not None:
                fixed = given.vertical_scale or (None if self.varied else VERTICAL_SCALE)
                scale["vertical_scale"] = _free(fixed, depth, 30, 30_000)
            if self.temporal:
                scale["time_scale"] = self._time_scale(given.time_scale, steps)
            scales.append(scale)
        obs_sd = _free(given.obs_sd, noise, spread / 200, 10 * spread, groups)
        parameters: dict[str, Any] = {"scale": scales, "obs_sd": obs_sd}
        if timeline and not given.is_enough:
            parameters["shared"] = {"sd": sd(None, 0.5), "time_scale": self._time_scale(None, 3)}
            parameters |= {"station_sd": sd(None, noise / spread)} if timeline.revisited else {}
        if self._is_open and self._is_regional:
            flat = np.zeros((len(scales) if count >= _FEWEST_FOR_A_STRETCH_EACH else 1, 2))
            parameters["stretch"] = Bounded(flat, 0, 0, Normal(0.0, _STRETCH_PRIOR))
        if self._is_open and self.one_field:
            ones = np.ones(len(setting["variation"]["nodes"]))
            parameters["factors"] = Positive(ones, 1, 1, LogNormal(1, _FACTOR_PRIOR))
        return parameters

    def try_extras(self, tuner: Tuner, count: int) -> dict[str, float]:
        """Adopt each that the likelihood of these `count` reports supports. Returns their gains."""
        gains, (*data, setting) = {}, tuner.surface.args
        for smoothness in (0.5, 2.5) if self.model.kernel is None else ():
            trial = tuner.trial(args=(*data, setting | {"smoothness": np.float64(smoothness)}))
            if trial.gain > SUPPORT["smoothness"]:
                gains["smoothness"] = trial.gain
                tuner.adopt(trial)
                break
        # Occam's factor: each node's reports narrow the prior of its factor.
        narrowing = 1 + 2 * count / _NODES * math.log(_FACTOR_PRIOR) ** 2
        for name, free, occam in (
            ("anisotropy", "stretch", 0),
            ("varying_sd", "factors", _NODES * math.log(narrowing) / 2),
        ):
            if free not in tuner.parameters:
                continue
            lower, upper = _BOUNDS[free]
            trial = tuner.trial(_changed(tuner, free, lower=lower, upper=upper))
            if trial.gain > SUPPORT[name] + occam:
                gains[name] = trial.gain
                tuner.adopt(trial)
                if free == "stretch":
                    _temper_stretch(tuner, trial.gain)
        return gains

    def content(self, tuner: Tuner, parameters: dict[str, Any]) -> dict[str, Any]:
        """The content of a covariance file, without the extras that were not adopted."""
        setting = tuner.surface.args[-1]
        extras = {name: own for name, own in tuner.parameters.items() if name in EXTRAS}
        pinned = [name for name, own in extras.items() if own.lower == own.upper]
        used = {name: value for name, value in parameters.items() if name not in pinned}
        kernel = self.model.kernel or _MATERN[float(setting["smoothness"])]
        return as_in_the_file(used, setting) | {"kernel": kernel}

    @property
    def _is_regional(self) -> bool:
        reach = np.linalg.norm(self.places - self.places.mean(axis=0), axis=1)
        return self.data.network.frame.flat or np.quantile(reach, 0.95) < _WIDEST_REGION

    def _time_scale(self, fixed: float | None, steps: float) -> Any:
        timeline = self.data.network.timeline
        assert timeline is not None
        span = np.ptp(timeline.slots) + timeline.step
        return _free(fixed, steps * timeline.step, timeline.step / 20, 100 * span)


def _temper_stretch(tuner: Tuner, gain: float) -> None:
    """Narrow its prior, so that it shrinks by the share of its gain that chance could have given.

    This is Breiman's garrotte. Without it, the map would jump as the gain passed the threshold.
    """
    stretch = np.asarray(tuner.surface.space.numbers(tuner.x)["stretch"])
    variance = np.sum(stretch**2) / (2 * gain)  # of its estimate
    sd = math.sqrt(variance * (gain / SUPPORT["anisotropy"] - 1))
    if 0 < sd < _STRETCH_PRIOR:
        prior = Normal(0.0, max(sd, _STRETCH_PRIOR / 50))
        tuner.adopt(tuner.trial(_changed(tuner, "stretch", prior=prior)))


def _changed(tuner: Tuner, name: str, **settings: Any) -> dict[str, Any]:
    """The tuner's parameters, with other bounds or another prior for one."""
    return tuner.parameters | {name: replace(tuner.parameters[name], **settings)}


def _free(fixed: float | None, start: float, lower: float, upper: float, count: int = 1) -> Any:
    value = np.full(count if count > 1 else (), fixed or start)
    return Fixed(value) if fixed else Positive(value, lower, upper, LogNormal(start, 5))
