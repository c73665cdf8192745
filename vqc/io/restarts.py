"""The file from which a cycled run goes on: NumPy's .npz, with a header in JSON."""

import io
import json
import zipfile
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

import vqc
from vqc.errors import InputError
from vqc.io.outputs import drafted, extension
from vqc.io.source import PathLike, check_unpacked_size, damage_reported, opened
from vqc.io.versions import check_version

if TYPE_CHECKING:
    from vqc.cycling.restart import Restart

EXTENSION = ".npz"
_VERSION = 1
_HEADER = "vqc_restart"


def write_restart(restart: "Restart", path: PathLike) -> None:
    """Save a run's `restart`, for `read_restart` or a config's key `restart`.

    Args:
        restart: The `restart` of `vqc.Cycles`, or of what `vqc.workflows.run_twin` returns.
        path: A name that ends in .npz. The file appears whole or not at all.

    >>> import vqc
    >>> cycling = vqc.Cycling(lambda x: x, vqc.Diagonal(1.0), vqc.Diagonal(1.0))
    >>> vqc.io.write_restart(cycling.run([0.0], [[8.0], [8.0]]).restart, "example.npz")
    >>> print(vqc.io.read_restart("example.npz").step)
    2
    """
    save_restart(restart, path)


def save_restart(
    restart: "Restart", path: PathLike, inputs: Iterable[PathLike | None] = ()
) -> None:
    """It will not replace one of the `inputs`."""
    from vqc.cycling.restart_layout import taken_apart  # here, so that tables need no JAX

    extension(path, [EXTENSION])
    header, arrays = taken_apart(restart)
    header = {"format_version": _VERSION, "source": f"vqc {vqc.__version__}", **header}
    arrays[_HEADER] = np.array(json.dumps(header, default=int))
    with drafted(path, inputs) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


def read_restart(path: PathLike, like: Any = None) -> "Restart":
    """Read what `write_restart` saved, to give to a scheme's `run` in place of the first guess.

    The file holds no code. If an open window has observations whose operator is a function, the
    run takes that from its later observations of the same name, and checks that it is the same.
    The arrays keep their precision: a run without JAX's 64 bits rounds them, and warns.

    Args:
        path: The file.
        like: A state of the same form, such as the first guess. It is needed only if the state has
            classes other than arrays, dicts, lists and tuples.

    >>> import vqc
    >>> cycling = vqc.Cycling(lambda x: x, vqc.Diagonal(1.0), vqc.Diagonal(1.0))
    >>> vqc.io.write_restart(cycling.run([0.0], [[8.0], [8.0]]).restart, "example.npz")
    >>> later = cycling.run(vqc.io.read_restart("example.npz"), [[8.0]])  # after 4 and 6
    >>> print(f"{later.analysis[0, 0]:.2f} at step {later.times[0]}")
    7.00 at step 3
    """
    from vqc.cycling.restart_layout import put_together

    with opened(path) as source, damage_reported("restart"):
        content = source.read() if source.kind == "xlsx" else None  # which is any zip archive
        members = zipfile.ZipFile(io.BytesIO(content)).infolist() if content else []
        if not content or f"{_HEADER}.npy" not in (member.filename for member in members):
            raise InputError(
                "this is not a restart. One is written by `vqc run --save-restart` or by "
                "vqc.io.write_restart."
            )
        check_unpacked_size(sum(member.file_size for member in members), len(content))
        arrays = np.load(io.BytesIO(content), allow_pickle=False)
        header = json.loads(str(arrays[_HEADER]))
        check_version(header["format_version"], _VERSION)
        return put_together(header, dict(arrays), like)
