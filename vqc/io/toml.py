"""TOML files that people edit: checked on reading, and written with their comments."""

import difflib
import json
import tomllib
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import pydantic

from vqc.errors import InputError
from vqc.io.columns import listed
from vqc.io.source import PathLike, opened
from vqc.io.text.decoding import as_utf8


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


S = TypeVar("S", bound=Section)


def read_toml(path: PathLike, schema: type[S], newest: int) -> S:
    """`newest` is the latest `format_version` that the schema describes."""
    with opened(path) as source:
        try:
            if source.kind != "text":
                raise InputError("this is not a TOML file.")
            content = tomllib.loads(as_utf8(source.read(), None, []).decode())
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is not valid TOML: {error}.") from None
        version = content.get("format_version", newest)
        if isinstance(version, int) and version > newest:
            raise InputError(
                f"it has format version {version}, and this vqc reads up to {newest}. Upgrade vqc."
            )
        return validated(schema, content)


def validated(schema: type[S], content: Mapping[str, Any]) -> S:
    try:
        return schema.model_validate(content)
    except pydantic.ValidationError as error:
        # A misspelt key also leaves one missing, and is the better clue.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    *parents, last = fault["loc"] or ("",)
    place = ".".join(str(part + 1) if isinstance(part, int) else part for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        known = _keys(schema, parents)
        near = difflib.get_close_matches(str(last).lower(), known, 1)
        hint = f"Did you mean {near[0]}?" if near else f"The keys are {listed(known)}."
        raise InputError(f"{place} is not a known key. {hint}")
    if fault["type"] == "missing":
        raise InputError(f"{place} is missing.")
    raise InputError(
        f"{place} = {fault['input']!r:.60}: {fault['msg'].removeprefix('Value error, ')}."
    )


def _keys(schema: Any, parents: list[int | str]) -> list[str]:
    for name in (part for part in parents if isinstance(part, str)):
        kind = schema.model_fields[name].annotation
        options = (kind, *typing.get_args(kind))
        schema = next(k for k in options if isinstance(k, type) and issubclass(k, Section))
    return list(schema.model_fields)


def entry(name: str, value: Any, comment: str = "") -> str:
    """One line. Its key is quoted if it must be."""
    plain = name.isascii() and name.replace("_", "a").isalnum()
    line = f"{name if plain else _literal(name)} = {_literal(value)}"
    return f"{line}  # {comment}" if comment else line


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(entry(str(k), v) for k, v in value.items() if v is not None) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_literal, value)) + "]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value if isinstance(value, int) else str(value), ensure_ascii=False)
