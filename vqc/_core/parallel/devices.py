"""Sharing rows among this process's devices. All batch work spreads through `sharded`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_ROWS = PartitionSpec("rows")
# Within `with as_on_an_accelerator(True)`, a CPU's programs have a GPU's shapes, to study them.
as_on_an_accelerator = jax.make_user_context(False)


def devices() -> list[jax.Device]:
    """Return this process's devices, or the one that `jax.default_device` has chosen."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    """Return where JAX computes now: "cpu", "gpu" or "tpu"."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_cpu() -> bool:
    return devices()[0].platform == "cpu" and not as_on_an_accelerator.value


def sharded(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply `function` to each device's share of the rows, and join the results, under jit."""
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
    """Apply `function` to one row on each device."""

    def own(share: Any) -> Any:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], share)))

    return sharded(own, rows)


def placed(rows: np.ndarray) -> jax.Array:
    """Send rows to the devices once, for several calls to use."""
    return jax.device_put(rows, NamedSharding(_mesh(), _ROWS) if len(devices()) > 1 else None)


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), ("rows",))
