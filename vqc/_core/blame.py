"""Reporting a fault in a user's function as bad input, with its line."""

import contextlib
import os
import sysconfig
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from vqc._core.parallel.memory import is_out_of_memory
from vqc.errors import ComputationError, InputError

LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_NOT_THE_USERS = (*LIBRARIES, PACKAGE, "<frozen")
_MAY_BE_WRAPPED = "The model", "The operator"
_OR_WRAP = " For the ensemble methods, NumPy code can be wrapped in vqc.models.BlackBox."


@contextlib.contextmanager
def blamed(doing: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ComputationError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        frames[:] = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
        place = f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}."
        untraceable = jax.errors.JAXTypeError | jax.errors.JAXIndexError
        if is_numpy := isinstance(error, untraceable) or isinstance(error.__cause__, untraceable):
            cause = "JAX cannot trace it. Use jax.numpy for numpy, and jnp.where for `if`."
        if doing in _MAY_BE_WRAPPED and (is_numpy or isinstance(error, TypeError)):
            cause += _OR_WRAP
        raise InputError(f"{doing} failed{place}. {cause}") from error


def called_with(function: Any, parameters: Any, *args: Any) -> Any:
    """A user's function of some parameters. If it asks for one that is not there, say so."""
    try:
        return function(parameters, *args)
    except KeyError as error:
        if not isinstance(parameters, Mapping) or error.args[0] in parameters:
            raise
        raise InputError(
            f"The model needs the parameter {error.args[0]!r}, which `start` lacks. It has "
            f"{', '.join(map(str, parameters)) or 'none'}."
        ) from error
