"""Histogram objects that follow the Unified Histogram Interface: boost-histogram, hist, uproot."""

from typing import Any

import numpy as np

from vqc.errors import InputError


def is_histogram(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and is_histogram(value[0])
    return hasattr(value, "axes") and callable(getattr(value, "values", None))


def arrays_of(histogram: Any) -> tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray | None]:
    """The counts, the edges of each axis, and the variances if the entries were weighted.

    Axes of categories come first, in their order, as the batch's. A list makes one more.
    """
    if isinstance(histogram, list | tuple):
        return _stacked([arrays_of(each) for each in histogram])
    if not is_histogram(histogram):
        raise InputError(f"A list of histograms holds a {type(histogram).__name__}.")
    if histogram.kind != "COUNT":
        raise InputError(
            "This histogram holds means, not counts. Fit its values() and their variances with "
            "`criterion='least-squares'`."
        )
    edges = {
        number: np.array([axis[0][0], *(axis[i][1] for i in range(len(axis)))], float)
        for number, axis in enumerate(histogram.axes)
        if not axis.traits.discrete
    }
    if not edges:  # whole numbers, such as multiplicities, are then the thing to fit
        labels = np.array(list(histogram.axes[-1]))
        if labels.dtype.kind not in "iu" or (np.diff(labels) != 1).any():
            raise InputError("This histogram has only axes of categories, so none to fit along.")
        edges = {len(histogram.axes) - 1: np.append(labels, labels[-1] + 1) - 0.5}
    counts, variances = np.asarray(histogram.values()), histogram.variances()
    if variances is None:
        raise InputError(
            "This histogram was filled with weights or scaled, but keeps no variances. Give it "
            "Weight storage."
        )
    weighted, last = not np.array_equal(variances, counts), range(-len(edges), 0)
    counts, variances = (np.moveaxis(x, list(edges), last) for x in (counts, variances))
    return counts, tuple(edges.values()), variances if weighted else None


def _stacked(parts: list[Any]) -> Any:
    counts, edges, variances = zip(*parts, strict=True)
    if len(shapes := {(x.shape, len(axes)) for x, axes, _ in parts}) > 1:
        raise InputError(f"The histograms differ in shape: {sorted(x for x, _ in shapes)}.")
    batch = (len(parts),) + (1,) * (counts[0].ndim - len(edges[0]))
    axes = (
        x[0] if (x == x[0]).all() else x.reshape(*batch, -1)
        for x in map(np.stack, zip(*edges, strict=True))
    )
    own = [x if v is None else v for x, v in zip(counts, variances, strict=True)]
    weighted = any(each is not None for each in variances)
    return np.stack(counts), tuple(axes), np.stack(own) if weighted else None
