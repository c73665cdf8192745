"""The names that results used before `BaseResult`."""

import dataclasses

from vqc._core.labels import entry_names  # noqa: F401
from vqc._core.misfit import misfit_notes, verdict_counts, verdict_notes  # noqa: F401
from vqc._core.summaries import Summary, as_html, as_page, digest, entry_rows, rms  # noqa: F401


class Shown:
    def _summary(self) -> Summary:
        names = [f.name for f in dataclasses.fields(self)]  # type: ignore[arg-type]
        return {k: digest(x) for k in names if hasattr(x := getattr(self, k), "dtype")}

    def __repr__(self) -> str:
        return as_page(type(self).__name__, self._summary())

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._summary())
