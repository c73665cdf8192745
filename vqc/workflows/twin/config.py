"""Finding a config, changing its keys, and expanding its sweep."""

import itertools
import math
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from vqc.errors import InputError
from vqc.io.formats.toml import check_depth, parsed, read_toml_table
from vqc.io.source import PathLike
from vqc.workflows.twin.schema import FORMAT_VERSION

_NOT_SWEPT = ("seed", "seeds", "batch", "tune", "tune_by", "restart", "format_version")
_COMPARED = "assimilation", "ensemble", "background", "quality", "estimate"


def bundled() -> dict[str, Path]:
    folder = Path(str(resources.files("vqc"))) / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(config: PathLike) -> Path:
    """The file of that name, or else the bundled config."""
    path, known = Path(config), bundled()
    if path.exists():
        return path
    if path.stem in known and str(path.parent) in (".", "configs"):
        return known[path.stem]
    raise InputError(f"{path} does not exist. The bundled configs are {', '.join(known)}.")


def read(path: Path) -> dict[str, Any]:
    return read_toml_table(path, FORMAT_VERSION)


def literal(text: str) -> Any:
    """A value as typed in a shell: TOML, or a bare word."""
    try:
        return parsed(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        words = {"true": True, "false": False}
        if text.startswith("[") and text.endswith("]"):
            check_depth(text.count("[") - text.count(","))
            return [literal(part.strip()) for part in text[1:-1].split(",")]
        try:
            return float(text)  # such as .5
        except ValueError:
            return words.get(text.lower(), text)


def changed(content: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with other values for some dotted keys. None removes a key."""
    content = dict(content)
    for key, value in changes.items():
        check_depth(key.count("."))
        head, _, rest = key.partition(".")
        if rest:
            section = content.get(head) or {}
            if not isinstance(section, Mapping):
                raise InputError(f"{key} cannot be set: {head} is a value, not a section.")
            value = changed(section, {rest: value})
        if value is None:
            content.pop(head, None)
        else:
            content[head] = value
    return content


def overridden(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """As `changed`, but a key that is set leaves the sweep."""
    sweep = content.get("sweep", {})
    if isinstance(sweep, Mapping):
        kept = {key: values for key, values in dotted(sweep).items() if key not in overrides}
        content = changed({**content, "sweep": {}}, {f"sweep.{k}": v for k, v in kept.items()})
    return changed(content, overrides)


def dotted(content: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in content.items():
        inner = dotted(value) if isinstance(value, Mapping) else {"": value}
        flat |= {f"{key}.{name}".rstrip("."): each for name, each in inner.items()}
    return flat


def combinations(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    axes = dotted(sweep)
    for key, values in axes.items():
        if key in _NOT_SWEPT:
            raise InputError(f"{key} cannot be swept. For many seeds, set seeds = N.")
        kinds = (
            {float if type(v) is int else type(v) for v in values}
            if values and isinstance(values, list)
            else {list}
        )
        if key == "ensemble.inflation" and kinds == {float, str}:
            kinds = {float}
        if len(kinds) > 1 or not kinds <= {float, str, bool} or len(set(values)) < len(values):
            raise InputError(f"sweep.{key} must be a list of different numbers, or of words.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def settings_in(content: Mapping[str, Any]) -> int:
    """How many `expanded` would give."""
    axes = [x for x in dotted(content.get("sweep", {})).values() if isinstance(x, list)]
    return math.prod(map(len, axes)) * max(len(content.get("compare", {})), 1)


def expanded(content: Mapping[str, Any]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each setting of the sweep, for each method that is compared; and its own config."""
    cases = {name: dotted(changes) for name, changes in content.get("compare", {}).items()}
    for name, key in ((name, key) for name, changes in cases.items() for key in changes):
        if key.partition(".")[0] not in _COMPARED:
            raise InputError(
                f"compare.{name} sets {key}. Methods are compared on one truth and one set of "
                f"observations, so it can set only keys under {', '.join(_COMPARED)}."
            )
    swept = combinations(content.get("sweep", {}))
    if not cases:
        return [(setting, changed(content, setting)) for setting in swept]
    return [
        ({"compare": name} | setting, changed(content, changes | setting))
        for (name, changes), setting in itertools.product(cases.items(), swept)
    ]
