"""Sharing rows among this process's devices. All batch work spreads through `sharded`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_ROWS = PartitionSpec("rows")
as_on_an_accelerator = False  # gives a CPU the shapes of a GPU's programs, to study them


def devices() -> list[jax.Device]:
    """Under `jax.default_device`, that one alone."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    """Where JAX computes now: "cpu", "gpu" or "tpu"."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_cpu() -> bool:
    return devices()[0].platform == "cpu" and not as_on_an_accelerator


def sharded(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each device's share of the rows, with the results joined. Call it under jit."""
    count, shares = len(jax.tree.leaves(rows)[0]), len(devices())
    if shares == 1:
        return function(rows)
    if count % shares:
        index = np.minimum(np.arange(count + -count % shares), count - 1)
        whole = sharded(function, jax.tree.map(lambda x: x[index], rows))
        return jax.tree.map(lambda x: x[:count], whole)
    each = jax.shard_map(function, mesh=_mesh(), in_specs=_ROWS, out_specs=_ROWS, check_vma=False)
    return each(rows)


def one_each(function: Callable[..., Any], *rows: Any) -> Any:
    """`sharded`, for one row on each device."""

    def own(share: Any) -> Any:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], share)))

    return sharded(own, rows)


def placed(rows: np.ndarray) -> jax.Array:
    """Sent ahead, for rows that several calls use."""
    return jax.device_put(rows, NamedSharding(_mesh(), _ROWS) if len(devices()) > 1 else None)


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), ("rows",))
