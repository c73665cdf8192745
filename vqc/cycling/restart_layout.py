"""A restart as a plain header and named arrays, and back. docs/reference/formats.md has the names.

Every later release must read what this writes.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from vqc._core.arrays import is_traced
from vqc._core.records import PyTree, as_state, name_of
from vqc.cycling.open_times import SETTINGS, OpenReport, OpenTimes, Stored
from vqc.cycling.restart import Restart
from vqc.errors import InputError

Header = dict[str, Any]

_OF_THE_SCHEME = "method", "window", "shift", "members"
_SEQUENCES = {"list": list, "tuple": tuple}


def taken_apart(restart: Any) -> tuple[Header, dict[str, Any]]:
    if not isinstance(restart, Restart):
        raise InputError(f"Give a run's `restart` to be written, not a {type(restart).__name__}.")
    if is_traced(restart):
        raise InputError("This restart is being traced. Return it from jit, vmap or grad first.")
    restart = restart._without_code()
    times, leaves = restart._open, jax.tree.leaves_with_path(restart.state)
    header = {
        **{name: getattr(restart, name) for name in _OF_THE_SCHEME},
        "generator": restart._key_kind,
        "state": _outline(restart.state),
        "state_names": [name_of(path, "state") for path, _ in leaves],
        "interval": times.interval,
        "open_gaps": times.gaps,
        "observations": [
            {"name": own.name, "time": own.time} | {k: x.kind for k, x in own.settings.items()}
            for own in times.reports
        ],
        "config": json.loads(restart._config),
    }
    arrays = {
        "step": times.step,
        "times_passed": times.passed,
        "key": restart.key,
        "reported_log_evidence": restart._evidence,
        **{f"state/{number}": leaf for number, (_, leaf) in enumerate(leaves)},
        **{f"carried/{name}": array for name, array in restart.arrays.items()},
    }
    for number, own in enumerate(times.reports):
        arrays[f"observations/{number}/values"] = own.values
        for name, setting in own.settings.items():
            arrays |= {f"observations/{number}/{name}/{k}": x for k, x in setting.arrays.items()}
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def put_together(header: Header, arrays: Mapping[str, Any], like: PyTree) -> Restart:
    def under(folder: str) -> dict[str, Any]:
        return {k.removeprefix(folder): x for k, x in arrays.items() if k.startswith(folder)}

    reports = tuple(
        OpenReport(
            arrays[f"observations/{number}/values"],
            {name: Stored(under(f"observations/{number}/{name}/"), own[name]) for name in SETTINGS},
            own["time"],
            own["name"],
        )
        for number, own in enumerate(header["observations"])
    )
    gaps, step = tuple(header["open_gaps"]), arrays["step"]
    leaves = [arrays[f"state/{number}"] for number in range(len(header["state_names"]))]
    if like is None:
        state = _filled(header["state"], iter(leaves))
    else:
        state = _like(like, header["state_names"], leaves, step.ndim)
    return Restart(
        state,
        under("carried/"),
        arrays["key"],
        OpenTimes(step, arrays["times_passed"], reports, gaps, header["interval"]),
        arrays["reported_log_evidence"],
        **{name: header[name] for name in _OF_THE_SCHEME},
        _key_kind=header["generator"],
        _config=json.dumps(header["config"]),
    )


def _outline(state: PyTree) -> Any:
    if state is None or jax.tree_util.all_leaves([state]):
        return None if state is None else "array"
    if type(state) in _SEQUENCES.values():
        return {type(state).__name__: [_outline(part) for part in state]}
    if type(state) is dict and all(type(key) in (str, int) for key in state):
        return {"dict": [[key, _outline(state[key])] for key in sorted(state)]}
    return {"class": type(state).__name__}


def _filled(outline: Any, leaves: Iterator[np.ndarray]) -> PyTree:
    if not isinstance(outline, dict):
        return outline and next(leaves)
    ((kind, parts),) = outline.items()
    if kind == "class":
        raise InputError(
            f"its state has the class {parts}, which a file cannot hold. Give a state of the same "
            "form, such as the first guess: read_restart(path, like=state)."
        )
    if kind == "dict":
        return {key: _filled(part, leaves) for key, part in parts}
    return _SEQUENCES[kind](_filled(part, leaves) for part in parts)


def _like(like: PyTree, names: list[str], leaves: list[np.ndarray], batch: int) -> PyTree:
    given, structure = jax.tree.flatten_with_path(as_state(like, "`like`"))
    wanted = [(name_of(path, "state"), leaf.shape) for path, leaf in given]
    found = [(name, leaf.shape[batch:]) for name, leaf in zip(names, leaves, strict=True)]
    if wanted != found:
        raise InputError(f"its state has the arrays {dict(found)}, but `like` has {dict(wanted)}.")
    return jax.tree.unflatten(structure, leaves)
