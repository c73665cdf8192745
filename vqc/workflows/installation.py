"""What vqc is running on."""

import platform
from importlib import metadata
from typing import Any

import jax

import vqc
from vqc._core.parallel.threads import cores
from vqc.workflows.arithmetic import BITS

_PACKAGES = (
    *("jax", "jaxlib", "optax", "numpy", "scipy", "pandas", "xarray"),
    *("pyodc", "openpyxl", "eccodes", "rasterio", "pyarrow"),
)


def info() -> dict[str, Any]:
    """The versions, devices and precision in use. This is `vqc info`.

    >>> import vqc
    >>> print(vqc.workflows.info()["vqc"] == vqc.__version__)
    True
    """
    return {
        "vqc": vqc.__version__,
        "python": platform.python_version(),
        "packages": {name: _version(name) for name in _PACKAGES},
        "devices": [f"{device.platform}:{device.id}" for device in jax.devices()],
        "cores": cores(),
        "precision": f"float{BITS.get()}",
        "compilation_cache": jax.config.values["jax_compilation_cache_dir"],
    }


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"
