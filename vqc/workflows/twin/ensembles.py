"""A plan's settings for the methods in which B is an ensemble, wholly or in part."""

from pathlib import Path
from typing import Any

import numpy as np

from vqc._core.blame import blamed
from vqc.covariance.localisation import Localisation
from vqc.cycling.ensemble.scheme import BASELINES, MEMBERS, METHODS
from vqc.errors import InputError
from vqc.workflows import user_code
from vqc.workflows.twin.build import Plan
from vqc.workflows.twin.schema import Config

_ROOM_TO_TUNE = 3  # times the length scale given
_FIRST_INFLATION = 1.05
_Keys = dict[str, tuple[str, ...]]
_VARIATIONAL: _Keys = {
    "background": ("kind", "scale", "kernel", "length_scale", "file"),
    "ensemble": ("weight",),
    "assimilation": ("minimiser", "max_inner_iterations", "checkpoint"),
    "quality": ("ramp",),
}
_NOT_IN_BASELINES: _Keys = {
    "assimilation": ("window", "shift"),
    "ensemble": ("members", "length_scale"),
}


def resolve_ensemble(plan: Plan, config: Config, shape: tuple[int, ...], folder: Path) -> None:
    method, own = config.assimilation.method, plan["ensemble"]
    if own is None:
        return
    places = {name: own.pop(name) for name in ("coordinates", "period", "follow_flow")}
    if method in METHODS:
        kind = "climate states" if method == "climatology" else "first guess"
        plan["background"] |= {"kind": kind, "file": None, "length_scale": None, "scale": None}
        own["weight"] = None
    if method in BASELINES:
        plan["assimilation"] |= {"window": 1, "shift": None}
        own |= {"length_scale": None, "members": MEMBERS}
    if "ensemble.inflation" in config.tune and own["inflation"] == "adaptive":
        own["inflation"] = _FIRST_INFLATION
    own["localisation"] = None
    if (length := own["length_scale"]) is not None:
        longest = length * (_ROOM_TO_TUNE if "ensemble.length_scale" in config.tune else 1)
        geometry = _geometry(plan, places, shape, folder)
        own["localisation"] = Localisation(length, longest=longest, **geometry)


def _geometry(
    plan: Plan, places: dict[str, Any], shape: tuple[int, ...], folder: Path
) -> dict[str, Any]:
    given, model = places["coordinates"], plan["model"]["name"]
    if given is None:
        if hasattr(model, "_layout"):
            return places | model(**plan["parameters"]["model"])._layout()
        period = None if plan["model"]["periodic"] else np.inf
        return places | {"shape": shape, "period": places["period"] or period}
    if isinstance(given, str):
        function = user_code.load(given, "ensemble.coordinates", folder)
        with blamed("ensemble.coordinates"):
            given = function()
    if (count := np.shape(np.array(given, object))[:1]) not in [
        (np.prod(shape),),
        shape[:1],
        shape[-1:],
    ]:
        raise InputError(
            f"ensemble.coordinates has {(*count, 0)[0]} row(s), but the state has shape {shape}."
        )
    return places | {"coordinates": given}


def unused_keys(config: Config) -> list[str]:
    """A note on what this method has no use for. A sweep over methods may well set such keys."""
    method, keys = config.assimilation.method, []
    if method not in METHODS:
        return []
    for table in (_VARIATIONAL, *[_NOT_IN_BASELINES] * (method in BASELINES)):
        for section, names in table.items():
            given = getattr(config, section).model_fields_set
            keys += [f"{section}.{name}" for name in names if name in given]
    return [f"Ignored what {method} has no use for: {', '.join(keys)}."] * bool(keys)
