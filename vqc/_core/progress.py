"""The one form in which long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, int, int], object]  # the stage, the work done and the work in all


def reporter(progress: Progress | None) -> Progress:
    """Return the user's function, or else one that does nothing."""
    return progress or (lambda stage, done, total: None)
