"""The version of the formats that vqc writes, and what it records in them."""

import json
from collections.abc import Mapping
from typing import Any

import vqc
from vqc.errors import InputError

FORMAT_VERSION = 1
UNIT_OUTSIDE_CF = "vqc_units"  # the attribute for a unit that CF does not allow in `units`


def check_version(version: Any, newest: int = FORMAT_VERSION) -> None:
    if version is not None and version not in range(1, newest + 1):
        raise InputError(
            f"it has format version {version}, and this vqc reads up to {newest}. Upgrade vqc."
        )


def stamp(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "source": f"vqc {vqc.__version__}",
        "vqc_format_version": FORMAT_VERSION,
        "vqc_settings": dict(settings),
    }


def as_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN null."""
    text = json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=indent)
