"""Call a NumPy function from a traced program."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.callbacks import guarded
from vqc._core.records import PyTree, is_data
from vqc.errors import InputError
from vqc.models.members import Call, Members

Shape = tuple[int, ...]

_NO_DERIVATIVE = (
    "A BlackBox has no derivative, which 4dvar, ekf, propagate, tuning and jax.grad need. Use "
    'vqc.EnsembleCycling with the method "etkf" or "ienks", or vqc.EnsembleTransform. A model also '
    'works in "3dvar" and "fgat". To localise an operator, give its observations `coordinates`.'
)


def called_back(call: Call, like: PyTree, batched: bool | None) -> PyTree:
    """Make a call on the host. Its result has the shapes and the types of `like`."""
    (leaves, structure), (results, returned) = jax.tree.flatten(call), jax.tree.flatten(like)
    arrays = [jnp.asarray(leaf) for leaf in leaves if is_data(leaf)]
    host = _Host(
        structure,
        tuple(None if is_data(leaf) else leaf for leaf in leaves),
        tuple(map(type_of, arrays)),
        returned,
        tuple(map(type_of, results)),
        batched,
        Members(batched),
    )
    return jax.tree.unflatten(returned, _underived(host, *arrays))


def type_of(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


@dataclass(frozen=True)
class _Host:
    """The host's side of a callback. Equal ones let programs be shared.

    Each array comes with a leading axis for each `vmap`, of length 1 if it does not vary there.
    It travels as bytes, since JAX would round float64 if its thread has not enabled that.
    """

    structure: Any  # of the function, the state and the other arguments
    others: tuple[Any, ...]  # their leaves that are not arrays, and None for those that are
    given: tuple[jax.ShapeDtypeStruct, ...]
    returned: Any
    results: tuple[jax.ShapeDtypeStruct, ...]
    batched: bool | None
    members: Members = field(compare=False)

    def __call__(self, *packed: Any) -> list[np.ndarray]:
        pairs = zip(packed, self.given, strict=True)
        arrays = [np.ascontiguousarray(x).view(own.dtype)[..., 0] for x, own in pairs]
        depth = arrays[0].ndim - self.given[0].ndim
        lead = np.broadcast_shapes(*(x.shape[:depth] for x in arrays))
        results = [np.full(lead + own.shape, np.nan, own.dtype) for own in self.results]
        if math.prod(lead):
            guarded(lambda: self._fill(results, arrays, lead))
        return [x[..., None].view(np.uint8) for x in results]

    def _fill(self, results: list[np.ndarray], arrays: list[np.ndarray], lead: Shape) -> None:
        """Call it on members along the axes on which the state varies, and loop over the rest."""
        state = jax.tree.leaves(self._rebuilt(arrays)[1])
        inner = np.broadcast_shapes(*(x.shape[: len(lead)] for x in state))
        for index in np.ndindex(*np.floor_divide(lead, inner).astype(int)):

            def part(array: np.ndarray, index: Shape = index) -> np.ndarray:
                sizes = zip(index, inner, array.shape, strict=False)
                return array[*(slice(i, i + n) if m > 1 else slice(1) for i, n, m in sizes), ...]

            found = self._for_members(list(map(part, arrays)), inner)
            for result, x in zip(results, jax.tree.leaves(found), strict=True):
                part(result)[...] = x.reshape(inner + x.shape[1:])

    def _for_members(self, arrays: list[np.ndarray], lead: Shape) -> PyTree:
        count, rows, settings = math.prod(lead), [], []
        for array, own in zip(arrays, self.given, strict=True):
            rows.append(np.broadcast_to(array, lead + own.shape).reshape(count, *own.shape))
            settings.append(rows[-1] if array.size > own.size else rows[-1][0, ...])
        function, _, *args = self._rebuilt(settings)
        return self.members.each(
            (function, self._rebuilt(rows)[1], *args),
            lambda number: self._rebuilt([x[number, ...] for x in rows]),
            count,
            jax.tree.unflatten(self.returned, self.results),
        )

    def _rebuilt(self, arrays: list[np.ndarray]) -> Call:
        rest = iter(arrays)
        return jax.tree.unflatten(
            self.structure, [next(rest) if x is None else x for x in self.others]
        )


def _called(host: _Host, *arrays: Array) -> list[Array]:
    def as_bytes(x: Array) -> Array:
        x = x.astype(np.uint8) if x.dtype == bool else x
        return jax.lax.bitcast_convert_type(x, np.uint8).reshape(*x.shape, x.dtype.itemsize)

    shapes = [jax.ShapeDtypeStruct((*x.shape, x.dtype.itemsize), np.uint8) for x in host.results]
    packed = jax.pure_callback(host, shapes, *map(as_bytes, arrays), vmap_method="expand_dims")
    pairs = zip(packed, host.results, strict=True)
    return [jax.lax.bitcast_convert_type(x, own.dtype) for x, own in pairs]


def _refuse(*_: Any) -> Any:
    raise InputError(_NO_DERIVATIVE)


_underived = jax.custom_jvp(_called, nondiff_argnums=(0,))
_underived.defjvp(_refuse)
