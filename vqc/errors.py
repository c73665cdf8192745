"""The two ways in which a job fails, and the warnings."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """The input cannot be used. The message names the cause. A command exits with status 2.

    >>> import vqc
    >>> vqc.Diagonal([1.0, -1.0])
    Traceback (most recent call last):
    vqc.errors.InputError: A variance must be finite and not negative, but is -1 at index 1.
    """


class ComputationError(RuntimeError):
    """The input was valid, but no trustworthy answer was reached. A command exits with status 1."""


class PrecisionWarning(UserWarning):
    """float64 input is about to be computed in float32, which is JAX's default.

    To keep the precision, call `jax.config.update("jax_enable_x64", True)` at the start.
    """


class ConditioningWarning(UserWarning):
    """The problem is ill-conditioned: a small change in its inputs moves the answer far."""


@contextlib.contextmanager
def prefixed(words: str) -> Iterator[None]:
    """Put these words, such as a file's name, before any `InputError` raised meanwhile."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{words}{error}") from error.__cause__
