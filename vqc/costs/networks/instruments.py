"""Observations that change from time to time, packed into arrays of one shape.

An instrument has a row for each time at which it reports. Short rows are filled with missing
values, and whatever differs between rows is data. So one compilation serves every time.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import is_traced, namespace, on_host
from vqc._core.padding import coarse_bucket
from vqc._core.records import PyTree, assign, record, replace, static
from vqc.costs.networks.reports import Part, Report, form_of, identity_of
from vqc.costs.networks.rows import (
    ByRow,
    Varying,
    for_each_row,
    is_varying,
    of_rows,
    take_rows,
    varies,
)
from vqc.costs.observations import Observations
from vqc.costs.operators import AtPlaces, Matrix, Select
from vqc.costs.penalties import Penalty
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.blocks import Stacked, repeated
from vqc.covariance.dense import Dense
from vqc.covariance.profiles import Profiles
from vqc.errors import InputError

MOST_OPERATORS = 200
_NARROW = 512  # rows up to this width are packed together; wider ones only with their like
_SMALL_TABLE = 2**18


@record
class Instrument:
    """The rows of some reports, in order, and then a blank row."""

    values: Any
    operator: ByRow
    covariance: Covariance
    penalty: Penalty
    period: Any
    coordinates: Any
    name: str = static()

    @classmethod
    def of(cls, reports: Sequence[Report], gaps: bool, capacity: int | None = None) -> "Instrument":
        """Stack reports that have the same `kind_of`. With `gaps`, the blank row will be used too.

        Given a `capacity` in rows, its structure and shapes depend on the reports as little as they
        can, so that the next window's instrument is likely to match.
        """
        groups: dict[Hashable, list[int]] = {}
        for number, report in enumerate(reports):
            groups.setdefault(form_of(report.operator), []).append(number)
        if len(groups) > MOST_OPERATORS:
            raise InputError(
                f"The operators do {len(groups)} different things, and the limit is "
                f"{MOST_OPERATORS}. Each must be compiled. Write one operator(state, place), and "
                "give each time's positions as `at`."
            )
        members = sorted(groups.values(), key=lambda own: type(reports[own[0]].operator).__name__)
        examples = [reports[own[0]].operator for own in members]
        table = _Stacker(reports, _width(reports, examples, capacity), capacity)
        operators = tuple(table.stacked("operator", own) for own in members)
        choice = None
        if len(members) > 1 or (gaps and not isinstance(examples[0], Select | Matrix)):
            branch = {number: i for i, own in enumerate(members) for number in own}
            choice = table.by_row([branch[number] for number in range(len(reports))], len(members))
        everyone, whole = range(len(reports)), reports[0].whole
        shared = capacity is None and all(report.whole is whole for report in reports)
        shared &= not isinstance(whole, Profiles)
        return cls(
            table.values(),
            ByRow(operators, choice, table.width),
            whole if whole and shared else table.stacked("covariance", everyone),
            table.stacked("penalty", everyone),
            table.stacked("period", everyone),
            table.stacked("coordinates", everyone),
            reports[0].name,
        )

    def at(self, rows: Any, inflation: float = 1) -> Observations:
        """The observations in those rows, with R times `inflation`.

        Their operator takes a state for each row.
        """
        operator = replace(self.operator, operators=of_rows(self.operator.operators, rows))
        if operator.choice is not None:
            operator = replace(operator, choice=take_rows(operator.choice, rows))

        def setting(leaf: Any) -> Any:
            return leaf.table.reshape(len(rows), -1) if is_varying(leaf) else leaf

        return assign(
            object.__new__(Observations),
            values=take_rows(self.values, rows),
            operator=operator,
            covariance=self._errors(rows, inflation),
            penalty=jax.tree.map(setting, of_rows(self.penalty, rows), is_leaf=is_varying),
            period=setting(of_rows(self.period, rows)),
            coordinates=_table(of_rows(self.coordinates, rows)),
            name=self.name,
            factorised=False,
        )

    def prepared(self) -> "Instrument":
        shared = not varies(self.covariance)
        return replace(self, covariance=self.covariance.prepared()) if shared else self

    def _errors(self, rows: Any, inflation: float) -> Covariance:
        def inflated(errors: Covariance) -> Covariance:
            return errors if inflation == 1 else inflation * errors

        errors: Any = of_rows(self.covariance, rows)
        shape = len(rows), self.values.shape[1]
        if isinstance(errors, Diagonal):
            own = _table(errors.variances)
            own = own.reshape(len(rows) if is_varying(errors.variances) else 1, -1)
            return replace(errors, variances=inflation * namespace(own).broadcast_to(own, shape))
        if isinstance(errors, Profiles) and errors.count is None:
            sd = _table(errors.sd)
            sd = jnp.broadcast_to(sd, (len(rows), *sd.shape[-2:])).reshape(-1, sd.shape[-1])
            return inflated(replace(errors, sd=sd, count=len(sd)))
        if not varies(errors):
            return repeated(inflated(errors), len(rows))
        if inflation == 1 and all(map(is_varying, jax.tree.leaves(errors, is_varying))):
            return Stacked(jax.tree.map(_table, errors, is_leaf=is_varying))
        return Stacked(for_each_row(inflated, errors))


def _pad(array: Any, *margins: Any, **fill: Any) -> Any:
    return namespace(array).pad(array, *margins, **fill)


def _table(leaf: Any) -> Any:
    return leaf.table if is_varying(leaf) else leaf


def kind_of(report: Report) -> Hashable:
    """Equal for reports that can be rows of one instrument."""
    errors = report.covariance
    if isinstance(errors, Profiles):
        family: Hashable = (
            "profiles",
            errors.is_diagonal or identity_of(errors.correlation),
            form_of(errors.sd),
        )
    else:
        family = form_of(errors)
    settings = report.penalty, report.period, report.coordinates
    return family, form_of(settings), max(report.width, _NARROW).bit_length()


def _width(reports: Sequence[Report], operators: list[Any], capacity: int | None) -> int:
    width = max(report.width for report in reports)
    fixed = all(not isinstance(each, Select | Matrix | AtPlaces) for each in operators)
    if capacity is None or fixed or any(getattr(each, "indices", 0) is None for each in operators):
        return width
    weights = [each.matrix.array.shape[1] for each in operators if hasattr(each, "matrix")]
    weights += [width] if isinstance(reports[0].covariance, Dense) else []
    return coarse_bucket(width, capacity * max(weights, default=1))


class _Stacker:
    """Stacks the parts of reports. One that several of them have is held once."""

    def __init__(self, reports: Sequence[Report], width: int, capacity: int | None) -> None:
        self.reports, self.width, self.capacity = reports, width, capacity
        self.counts = [len(report.times) for report in reports]
        self.firsts = np.cumsum([0, *self.counts])

    def by_row(self, of_reports: Sequence[int], blank: int) -> np.ndarray:
        return np.append(np.repeat(of_reports, self.counts), blank).astype(np.int32)

    def values(self) -> Any:
        rows = [report.values for report in self.reports]
        dtype = jnp.result_type(*{row.dtype for row in rows})
        filled = [
            _pad(row, ((0, 0), (0, self.width - row.shape[1])), constant_values=np.nan)
            for row in rows
        ]
        return (
            namespace(rows).concatenate([*filled, np.full((1, self.width), np.nan)]).astype(dtype)
        )

    def stacked(self, field: str, members: Sequence[int]) -> PyTree:
        def stacked(*parts: Any) -> Any:
            if not isinstance(parts[0], Part):
                return parts[0]
            return self._stacked(dict(zip(members, parts, strict=True)))

        return jax.tree.map(stacked, *(getattr(self.reports[i], field) for i in members))

    def _stacked(self, parts: dict[int, Part]) -> Any:
        axes, index = max(part.axes for part in parts.values()), np.zeros(self.firsts[-1] + 1, int)
        identities: dict[int, Hashable] = {}
        places: dict[Hashable, int] = {}
        blocks: list[Any] = []
        rows = 0
        for number, part in parts.items():
            if id(part.array) not in identities:
                identities[id(part.array)] = identity_of(part.array)
            if (key := (identities[id(part.array)], part.by_time)) not in places:
                blocks.append(self._filled(part, axes))
                places[key], rows = rows, rows + len(blocks[-1])
            own = np.arange(self.counts[number])
            index[self.firsts[number] + own] = places[key] + own * part.by_time
        # What happens to be shared in this window may not be in the next.
        may_vary = (
            self.capacity and blocks[0].ndim > 1 and self.capacity * blocks[0].size <= _SMALL_TABLE
        )
        if rows == 1 and not may_vary:
            given = next(iter(parts.values())).array
            return given if given.shape == blocks[0].shape[1:] else blocks[0][0]
        return Varying(namespace(blocks).concatenate(blocks), index.astype(np.int32))

    def _filled(self, part: Part, axes: int) -> Any:
        """The part with an axis for times, padded to the instrument's width by its last entry."""
        array = part.array if is_traced(part.array) else on_host(part.array)
        array = array if part.by_time else array[None]
        width = -(-self.width // part.each)
        if not axes:
            return array
        if not part.axes:
            return namespace(array).broadcast_to(array[:, None], (1, width))
        extra = width - array.shape[1]
        if axes == 2:
            spare = np.diag(np.arange(width) >= array.shape[1]).astype(array.dtype)[None]
            return _pad(array, ((0, 0), (0, extra), (0, extra))) + spare
        margins = [(0, 0), (0, extra), *[(0, 0)] * (array.ndim - 2)]
        return _pad(array, margins, "edge" if array.shape[1] else "constant")
