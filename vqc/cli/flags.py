"""Messages name Python's arguments, in backticks. On the command line, those are flags."""

import functools
import re

import typer

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]+))?`")
_RENAMED = {"columns": "column"}


def with_flags(message: str) -> str:
    """`obs_sd` becomes --obs-sd, and `columns={'lat': NAME}` becomes --column lat=NAME."""

    def flag(found: re.Match[str]) -> str:
        name = "--" + _RENAMED.get(found[1], found[1]).replace("_", "-")
        if name not in _known_flags():
            return found[0]
        value = re.sub(r"^\{(['\"])(.*)\1: (.*)\}$", r"\2=\3", found[2] or "")
        value = re.sub(r"^(['\"])([\w.,:=-]+)\1$", r"\2", value).removeprefix("[").removesuffix("]")
        return name if value in ("", "True") else f"{name} {value}"

    return _ARGUMENT.sub(flag, message)


@functools.cache
def _known_flags() -> set[str]:
    from vqc.cli import app

    commands = typer.main.get_command(app).commands.values()  # type: ignore[attr-defined]
    return {name for command in commands for option in command.params for name in option.opts}
