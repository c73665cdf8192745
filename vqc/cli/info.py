"""vqc info."""

from vqc.cli.options import Json
from vqc.cli.runtime import show, start_jax


def info(json: Json = False) -> None:
    """Show versions, devices and precision."""
    from vqc import workflows

    start_jax()
    show(workflows.info(), json)
