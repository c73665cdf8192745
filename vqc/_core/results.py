"""The base of all results: how they print, and become tables, datasets and figures."""

import dataclasses
import functools
import pkgutil
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from vqc._core.arrays import is_traced
from vqc._core.labels import (
    Dimensions,
    Variables,
    as_dataset,
    as_table,
    by_entry,
    by_part,
    numbered,
)
from vqc._core.records import arrays_by_name
from vqc._core.summaries import Summary, as_html, as_page, digest
from vqc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class BaseResult:
    """A record that prints as a short table, and converts to pandas and xarray.

    A subclass declares its fields with `dims`, and the rest follows. Any axes before those that
    are declared run over a batch of problems. Override `_variables` to add arrays that are
    computed, and `_summary` to print more than a digest of each array.
    """

    _batch_name: ClassVar[str] = "batch"
    _coordinates: ClassVar[tuple[str, ...]] = ()  # the variables that label a dimension
    _table_columns: ClassVar[tuple[str, ...]] = ()  # by default, all but the matrices
    _figure: ClassVar[str | None] = None  # "module:function", which is loaded only by `plot`

    def plot(self) -> "Figure":
        """Draw the result. A notebook shows the figure; a script calls `savefig` or `plt.show`."""
        return self._drawn()

    def to_pandas(self) -> "pd.DataFrame":
        """The result as a table, with a row for each estimate, observation or fit."""
        self._require_concrete()
        variables = self._variables()
        for name, declared in self._declared().items():
            if declared.is_state and name in self._table_columns:
                parts = arrays_by_name(getattr(self, name), "state")
                variables |= by_entry(name, parts, [*self._batch(), *declared.names], "variable")
        columns = [name for name in self._table_columns if name in variables]
        if not self._table_columns:
            columns = [name for name, (own, _) in variables.items() if _is_column(name, own)]
        if not columns:
            raise InputError(f"This {type(self).__name__} has no rows to list. Use to_xarray.")
        return as_table(variables, columns)

    def to_xarray(self) -> "xr.Dataset":
        """The result's arrays, with named dimensions."""
        self._require_concrete()
        if not (variables := self._variables()):
            raise InputError(f"A {type(self).__name__} has no dataset. Use its attributes.")
        return as_dataset(variables, self._coordinates)

    def __repr__(self) -> str:
        return as_page(type(self).__name__, self._printed())

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._printed())

    def _summary(self) -> Summary:
        """What is printed. By default, a digest of each public field that holds an array."""
        return {name: digest(x) for name, x in self._public().items() if hasattr(x, "dtype")}

    def _variables(self) -> Variables:
        """What the dataset holds. By default, each field that is declared and is not None."""
        variables: Variables = {}
        batch = self._batch()
        for name, declared in self._declared().items():
            value, own = getattr(self, name), [*batch, *declared.names]
            name = declared.called or name
            if declared.is_state:
                variables |= by_part(name, arrays_by_name(value, ""), own)
            elif declared.keys:
                variables[declared.keys] = [declared.keys], list(value)
                variables[name] = [*own, declared.keys], np.stack(list(value.values()), axis=-1)
            elif value is not None:
                variables[name] = own, value
        return variables

    def _along(self, own: Sequence[str], *names: str) -> Variables:
        """Label some attributes that are computed, and so cannot be declared."""
        return {name: ([*self._batch(), *own], getattr(self, name)) for name in names}

    def _batch(self) -> list[str]:
        """The batch's dimensions, from the first plain array that is declared."""
        for name, declared in self._declared().items():
            value = getattr(self, name)
            if not (declared.is_state or declared.keys or value is None):
                return numbered(self._batch_name, np.ndim(value) - len(declared.names))
        return []

    def _declared(self) -> dict[str, Dimensions]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {f.name: f.metadata["dimensions"] for f in fields if "dimensions" in f.metadata}

    def _public(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {f.name: getattr(self, f.name) for f in fields if not f.name.startswith("_")}

    def _require_concrete(self) -> None:
        if is_traced(self._public()):
            raise InputError("This result is being traced. Return it from jit, vmap or grad first.")

    def _printed(self) -> Summary:
        try:
            return self._summary()
        except Exception as error:  # a pytree's leaves may be tracers, shapes or anything else
            note = f"There is no summary ({type(error).__name__}), so these are its fields."
            return {**{name: f"{x!r:.200}" for name, x in self._public().items()}, "notes": [note]}

    def _drawn(self, **data: Any) -> "Figure":
        """Draw the figure, and hand it to pyplot so that `plt.show` and notebooks know of it."""
        if self._figure is None:
            raise InputError(f"A {type(self).__name__} has no figure. Draw its attributes.")
        self._require_concrete()
        from matplotlib import pyplot

        figure = pkgutil.resolve_name(self._figure)(self, **data)
        adopt: Any = lambda *_, **__: figure  # noqa: E731
        pyplot.figure(FigureClass=adopt)
        if "inline" in pyplot.get_backend():
            figure._ipython_display_ = functools.partial(_display_once, figure)
        return figure


def _is_column(name: str, own: Sequence[str]) -> bool:
    """Whether a variable is neither an index nor a matrix, whose second axis is other_NAME."""
    return name not in own and not any(each.startswith("other_") for each in own)


def _display_once(figure: Any) -> None:
    """A notebook would show it twice: as the cell's value, and as a figure left open."""
    from IPython.display import display
    from matplotlib import pyplot

    del figure._ipython_display_
    pyplot.close(figure)
    display(figure)
