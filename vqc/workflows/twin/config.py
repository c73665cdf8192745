"""Finding and reading a config, and making one for each setting of its sweep."""

import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from vqc._core.notes import Note
from vqc.cycling.ensemble.scheme import BASELINES
from vqc.errors import InputError, prefixed
from vqc.io.formats.toml import check_depth, parsed, read_toml_table, validated
from vqc.io.source import PathLike
from vqc.workflows.twin.schema import FORMAT_VERSION, Config

Setting = dict[str, Any]  # the value of each key that is swept, and any name under "compare"

_NOT_SWEPT = ("seed", "seeds", "batch", "tune", "tune_by", "restart", "format_version")
_COMPARED = "assimilation", "ensemble", "background", "quality", "estimate"
_SIMULATED = {
    "observations": ("times", "interval", "every", "indices", "missing", "bias", "distribution"),
    "": ("truth", "seeds", "batch"),
}
_VARIATIONAL = {
    "background": ("kind", "scale", "kernel", "length_scale", "file"),
    "ensemble": ("weight",),
    "assimilation": ("minimiser", "max_inner_iterations", "checkpoint"),
    "quality": ("ramp",),
}
_NOT_IN_BASELINES = {"assimilation": ("window", "shift"), "ensemble": ("members", "length_scale")}


def bundled() -> dict[str, Path]:
    folder = Path(str(resources.files("vqc"))) / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(config: PathLike) -> Path:
    """Find the file of that name, or else the bundled config."""
    path, known = Path(config), bundled()
    if path.exists():
        return path
    if path.stem in known and str(path.parent) in (".", "configs"):
        return known[path.stem]
    raise InputError(f"{path} does not exist. The bundled configs are {', '.join(known)}.")


def load(
    source: PathLike | Mapping[str, Any], overrides: Mapping[str, Any]
) -> tuple[Config, Path | None]:
    """Read and check a config, with other values for some dotted keys. Also return its file."""
    if isinstance(source, Mapping):
        return validated(Config, _overridden(source, overrides)), None
    content = _migrated(read_toml_table(path := locate(source), FORMAT_VERSION))
    with prefixed(f"{source}: "):
        return validated(Config, _overridden(content, overrides)), path


def _migrated(content: Mapping[str, Any], section: str = "") -> dict[str, Any]:
    """Drop a key that stored configs may have, and that no tuner needs, wherever it is set."""
    return {
        key: _migrated(value, f"{section}.{key}") if isinstance(value, Mapping) else value
        for key, value in content.items()
        if not f"{section}.{key}".endswith(".ensemble.gradient_cycles")
    }


def literal(text: str) -> Any:
    """Read a value as typed in a shell: TOML, or a bare word."""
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


def _changed(content: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy with other values for some dotted keys. None removes a key."""
    content = dict(content)
    for key, value in changes.items():
        check_depth(key.count("."))
        head, _, rest = key.partition(".")
        if rest:
            section = content.get(head) or {}
            if not isinstance(section, Mapping):
                raise InputError(f"{key} cannot be set: {head} is a value, not a section.")
            value = _changed(section, {rest: value})
        if value is None:
            content.pop(head, None)
        else:
            content[head] = value
    return content


def _overridden(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Change some keys, and take them out of the sweep."""
    sweep = content.get("sweep", {})
    if isinstance(sweep, Mapping):
        kept = {key: values for key, values in _dotted(sweep).items() if key not in overrides}
        content = _changed({**content, "sweep": {}}, {f"sweep.{k}": v for k, v in kept.items()})
    return _changed(content, overrides)


def _dotted(content: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in content.items():
        inner = _dotted(value) if isinstance(value, Mapping) else {"": value}
        flat |= {f"{key}.{name}".rstrip("."): each for name, each in inner.items()}
    return flat


def _combinations(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    axes = _dotted(sweep)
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


def count_settings(config: Config) -> int:
    """Count what `settings_of` would give."""
    axes = [x for x in _dotted(config.sweep).values() if isinstance(x, list)]
    return math.prod(map(len, axes)) * max(len(config.compare), 1)


def settings_of(config: Config) -> Iterator[tuple[Setting, Config]]:
    """Yield each setting of the sweep, for each method that is compared, with its own config."""
    cases = {name: _dotted(changes) for name, changes in config.compare.items()}
    for name, key in ((name, key) for name, changes in cases.items() for key in changes):
        if key.partition(".")[0] not in _COMPARED:
            raise InputError(
                f"compare.{name} sets {key}. Methods are compared on one truth and one set of "
                f"observations, so it can set only keys under {', '.join(_COMPARED)}."
            )
    methods = [({"compare": name}, changes) for name, changes in cases.items()] or [({}, {})]
    for (label, changes), swept in itertools.product(methods, _combinations(config.sweep)):
        with prefixed(prefix_of(setting := label | swept)):
            own = validated(Config, _changed(config._given, changes | swept))
        yield setting, own


def prefix_of(setting: Setting) -> str:
    """Name a setting at the start of a message."""
    return "".join(f"{key} = {value}: " for key, value in setting.items())


def unused_keys(config: Config, setting: Setting) -> list[Note]:
    """Say which keys have no use in this run. A sweep over methods may well set some."""

    def given(keys: Mapping[str, tuple[str, ...]]) -> list[str]:
        return [
            f"{section}.{name}".lstrip(".")
            for section, names in keys.items()
            for name in names
            if name in getattr(config, section, config).model_fields_set
        ]

    method, notes = config.assimilation.method, []
    if config.observations.file is not None and (keys := given(_SIMULATED)):
        reason = "Ignored, because they apply only to simulated observations"
        notes.append(Note("unused_keys", f"{reason}: {', '.join(keys)}.", keys=keys))
    if config.is_ensemble:
        if keys := given(_VARIATIONAL) + given(_NOT_IN_BASELINES) * (method in BASELINES):
            reason = f"Ignored what {method} has no use for"
            notes.append(Note("unused_keys", f"{reason}: {', '.join(keys)}.", keys=keys))
    elif "assimilation.method" in setting and config.ensemble is not None:
        notes.append(Note("hybrid", f"With the ensemble section, {method} has a hybrid B."))
    return notes
