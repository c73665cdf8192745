"""The public interface, a line for each promise. `python -m tests.interface` records additions."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import pydantic
import typer

import vqc
import vqc.cli
from vqc.workflows.twin.schema import Config

PINNED = Path(__file__).with_name("interface.txt")
# Members by which the layers talk to each other.
INTERNAL = {
    *("default_tolerance", "patience", "solve_tangent"),
    *("fitted_to", "prepared", "restricted", "planned", "repeated", "with_unit_noise", "checked"),
    *("label", "named", "error_count", "observed_states", "perturbations", "recentred", "stage"),
    *("stages", "bound", "curvature", "of_squared_distance", "box_around", "coordinates"),
    *("flattened", "obs_sds", "is_vertical", "is_gaussian", "is_structured", "log_densities"),
    *("label_at", "is_separable", "opened", "kept_steps", "run_to", "numbered"),
    *("field_sds", "report_sds", "is_temporal", "shortest_lengths"),
}


def promises():
    yield from _module(vqc)
    yield from _keys("config ", Config)
    for name, command in typer.main.get_command(vqc.cli.app).commands.items():
        for option in command.params:
            words = option.opts if option.opts[0].startswith("-") else [option.name.upper()]
            default = "" if option.default in (None, False) else f"={option.default}"
            yield from (f"command {name} {word}{default}" for word in words)


def _module(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from _module(value)
        elif inspect.isclass(value):
            yield from _class(path, value)
        else:
            yield _call(path, value) if callable(value) else path


def is_result(cls):
    """Users read a result's documented fields, and never construct one."""
    shown = hasattr(cls, "_repr_html_") and cls is not vqc.Posterior
    return shown or issubclass(cls, tuple) or cls is vqc.GradientCheck


def _class(path, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{path}.{member.name}={member.value}" for member in cls)
        return
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    if issubclass(cls, pydantic.BaseModel):
        yield from _keys(f"{path}.", cls)
    elif is_result(cls):
        yield path
        documented = re.findall(r"\w+", inspect.getdoc(cls))
        yield from (f"{path}.{name}" for name in fields & set(documented))
    else:
        yield path if issubclass(cls, Exception) else _call(path, cls)
    own = {n for base in cls.__mro__ if base.__module__.startswith("vqc") for n in vars(base)}
    if "solve_tangent" in own or cls is vqc.Hybrid:  # settings, whose methods are all internal
        return
    for name in sorted(own - fields - INTERNAL):
        if not name.startswith(("_", "model_")):
            member = getattr(cls, name)
            yield _call(f"{path}.{name}", member) if inspect.isroutine(member) else f"{path}.{name}"


def _keys(prefix, schema):
    for name, field in schema.model_fields.items():
        kinds = (field.annotation, *getattr(field.annotation, "__args__", ()))
        inner = next((k for k in kinds if hasattr(k, "model_fields")), None)
        yield from _keys(f"{prefix}{name}.", inner) if inner else [prefix + name]


def _call(path, function):
    def shown(p):
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        plain = isinstance(p.default, str | int | float | tuple | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=..."
        return stars + p.name + ":" * (p.kind == p.KEYWORD_ONLY) + default

    parameters = inspect.signature(function).parameters.values()
    own = (p for p in parameters if p.name != "self" and not p.name.startswith("_"))
    return f"{path}({'; '.join(map(shown, own))})"


def keeps(old, new):
    """A call may gain arguments that have defaults: by position at the end, or by keyword alone.

    An argument may gain a default.
    """
    (name, _, before), (other, _, after) = old[:-1].partition("("), new[:-1].partition("(")
    if name != other or "(" not in old:
        return old == new
    before, after = (text.split("; ") if text else [] for text in (before, after))
    after = [bare if (bare := p.partition("=")[0]) in before else p for p in after]
    order = [[p for p in each if ":" not in p and "**" not in p] for each in (before, after)]
    added = set(after) - set(before)
    return (
        set(before) <= set(after)
        and order[1][: len(order[0])] == order[0]
        and all("=" in p or "*" in p for p in added)
    )


def broken(pinned, current):
    return [old for old in pinned if not any(keeps(old, new) for new in current)]


if __name__ == "__main__":
    current = sorted(set(promises()))
    if lost := broken(PINNED.read_text().splitlines(), current):
        raise SystemExit("These must keep working:\n" + "\n".join(lost))
    PINNED.write_text("\n".join(current) + "\n")
