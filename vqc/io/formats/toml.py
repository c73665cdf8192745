"""TOML files that people edit: checked on reading, and written with their comments."""

import difflib
import itertools
import json
import re
import tomllib
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, TypeVar

import pydantic

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.columns import listed
from vqc.io.outputs import drafted, extension
from vqc.io.source import PathLike, opened
from vqc.io.text.decoding import as_utf8
from vqc.io.versions import check_version

_MOST_BYTES, _MOST_DEPTH = 2**26, 32
_TOO_DEEP = f"tables or lists are nested too deep. The limit is {_MOST_DEPTH} levels."
_LONG_KEY = re.compile(rf"(?m)^[ \t\[]*+(?:[\w\"' -]++\.){{{_MOST_DEPTH + 1}}}")


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


Number = Annotated[float, pydantic.Field(strict=True)]
Size = Annotated[float, pydantic.Field(gt=0, strict=True)]
NotNegative = Annotated[float, pydantic.Field(ge=0, strict=True)]
Chance = Annotated[float, pydantic.Field(ge=0, lt=1, strict=True)]
S = TypeVar("S", bound=Section)
T = TypeVar("T")


def read_toml(path: PathLike, schema: type[S], newest: int) -> S:
    """Read and check a file. `newest` is the latest `format_version` that the schema has."""
    return _read(path, newest, lambda content: validated(schema, content))


def read_toml_table(path: PathLike, newest: int) -> dict[str, Any]:
    """Read a file as a dict, checking only its version."""
    return _read(path, newest, dict)


def _read(path: PathLike, newest: int, check: Callable[[dict[str, Any]], T]) -> T:
    with opened(path) as source:
        try:
            if source.kind != "text":
                raise InputError("this is not a TOML file.")
            content = parsed(as_utf8(source.read(_MOST_BYTES), None, Notes()).decode())
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is not valid TOML: {error}.") from None
        if isinstance(version := content.get("format_version"), int):
            check_version(version, newest)
        return check(content)


def parsed(text: str) -> dict[str, Any]:
    """`tomllib.loads`, within limits."""
    if _LONG_KEY.search(text):  # the parser's time grows with the square of its length
        raise InputError(_TOO_DEEP)
    try:
        level: list[Any] = [content := tomllib.loads(text)]
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        if isinstance(error, tomllib.TOMLDecodeError):
            raise
        raise InputError("a number has too many digits.") from None
    for depth in itertools.count():
        check_depth(depth)
        inner = (x.values() if isinstance(x, dict) else x for x in level)
        if not (level := [x for own in inner for x in own if isinstance(x, dict | list)]):
            break
    return content


def check_depth(depth: int) -> None:
    if depth > _MOST_DEPTH:
        raise InputError(_TOO_DEEP)


def validated(schema: type[S], content: Mapping[str, Any]) -> S:
    try:
        return schema.model_validate(content)
    except pydantic.ValidationError as error:
        # A misspelt key also leaves one missing, and is the better clue.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    *parents, _ = fault["loc"] or ("",)
    place = ".".join(str(part + 1) if isinstance(part, int) else part for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        raise unknown_key(place, _keys(schema, parents), _full_keys(schema))
    if fault["type"] == "missing":
        raise InputError(f"{place} is missing.")
    reason = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "value_error" and isinstance(fault["input"], dict):
        raise InputError(f"{reason}.")  # about several keys together
    raise InputError(f"{place} = {fault['input']!r:.60}: {reason}.")


def unknown_key(place: str, known: Collection[str], elsewhere: Collection[str] = ()) -> InputError:
    last = place.rpartition(".")[2].lower()
    misplaced = [key for key in elsewhere if key.rpartition(".")[2] == last and key != place]
    near = difflib.get_close_matches(last, known, 1, 0.8) or misplaced
    near = near or difflib.get_close_matches(last, known, 1)
    hint = f"Did you mean {' or '.join(near)}?" if near else f"The keys are {listed(list(known))}."
    return InputError(f"{place} is not a known key. {hint}")


def _section_of(kind: Any) -> type[Section] | None:
    options = (kind, *typing.get_args(kind))
    return next((k for k in options if isinstance(k, type) and issubclass(k, Section)), None)


def _full_keys(schema: type[Section]) -> list[str]:
    keys = []
    for name, field in schema.model_fields.items():
        inner = _section_of(field.annotation)
        keys += [f"{name}.{key}" for key in _full_keys(inner)] if inner else [name]
    return keys


def _keys(schema: Any, parents: list[int | str]) -> list[str]:
    for name in (part for part in parents if isinstance(part, str)):
        schema = _section_of(schema.model_fields[name].annotation)
    return list(schema.model_fields)


def write_toml(
    path: PathLike, content: Section, title: str, comments: Mapping[str, str], inputs: Sequence[Any]
) -> None:
    """Write a section with its comments. `inputs` are files that must not be overwritten."""
    import tomlkit

    def commented(table: Any) -> None:
        for name in table.keys() - {"record"}:
            item = table.item(name)
            if isinstance(item, tomlkit.items.AoT | tomlkit.items.Table):
                for inner in item if isinstance(item, tomlkit.items.AoT) else [item]:
                    commented(inner)
            elif name in comments:
                item.comment(comments[name]).trivia.comment_ws = "  "

    extension(path, [".toml"])
    plain = json.loads(json.dumps(content.model_dump(exclude_none=True), default=str))
    document = tomlkit.document().add(tomlkit.comment(title))
    document.update(_without_nulls({name: value for name, value in plain.items() if value != {}}))
    commented(document)
    with drafted(path, inputs) as draft:
        draft.write_text(document.as_string(), encoding="utf-8")


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value
