"""Messages name Python's arguments, in backticks. On the command line, those are flags."""

import re

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]+))?`")
_RENAMED = {"columns": "column"}
known_flags: set[str] = set()  # each command adds its own as it is built


def with_flags(message: str) -> str:
    """`obs_sd` becomes --obs-sd, and `columns={'lat': NAME}` becomes --column lat=NAME."""

    def flag(found: re.Match[str]) -> str:
        name = "--" + _RENAMED.get(found[1], found[1]).replace("_", "-")
        if name not in known_flags:
            return found[0]
        value = re.sub(r"^\{(['\"])(.*)\1: (.*)\}$", r"\2=\3", found[2] or "")
        value = re.sub(r"^(['\"])([\w.,:=-]+)\1$", r"\2", value).removeprefix("[").removesuffix("]")
        return name if value in ("", "True") else f"{name} {value}"

    return _ARGUMENT.sub(flag, message)
