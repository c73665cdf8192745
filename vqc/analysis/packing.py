"""The edge at which windows are padded, so that other times and counts share a compilation.

A window's observations become a few instruments, with missing values to fill their rows, and its
times become data. The solvers see only an ordinary `Problem`.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import is_traced, is_tracing, on_device, on_host
from vqc._core.padding import coarse_bucket
from vqc._core.records import PyTree, replace, rows_of, size_of
from vqc.analysis.problem import Problem
from vqc.analysis.result import Analysis
from vqc.costs.networks.instruments import MOST_OPERATORS, Instrument, kind_of
from vqc.costs.networks.reports import LARGEST_PADDED, Report, form_of, operator_of
from vqc.costs.networks.rows import by_row, rows_are_independent
from vqc.costs.observations import Observations
from vqc.costs.operators import rehearse
from vqc.costs.run import AtTimes, OpenWindow
from vqc.costs.terms import Background, Cost, Term, terms_of
from vqc.costs.window import Window
from vqc.covariance.profiles import Profiles
from vqc.errors import InputError

QUICK = 512  # unknowns, up to which a matrix costs little even with a padded window's idle ones
_PACKED = "observations of window "


class _TermPlace(NamedTuple):
    """The packed term that holds one of the user's terms, and its rows there; None for all."""

    name: str
    rows: range | None = None
    shape: tuple[int, ...] = ()

    def share_of(self, array: Any) -> Any:
        if self.rows is None or not array.ndim:
            return array
        count = math.prod(self.shape) // len(self.rows)
        return array[self.rows.start : self.rows.stop, :count].reshape(self.shape)


@dataclass(frozen=True)
class Packing:
    """The way back from a packed problem to the terms and the model errors of the user's cost."""

    places: tuple[tuple[str, _TermPlace], ...] = ()
    error_count: int | None = None

    def by_term(self, arrays: dict[str, PyTree]) -> dict[str, PyTree]:
        """Split arrays shaped like the packed terms' observations among the user's terms."""
        if not self.places:
            return arrays
        arrays = on_host(arrays)
        return OrderedDict(
            (name, jax.tree.map(place.share_of, arrays[place.name]))
            for name, place in self.places
            if place.name in arrays
        )

    def unpacked(self, analysis: Analysis) -> Analysis:
        if not self.places:
            return analysis
        verdicts = self.by_term(analysis.observations)
        terms = OrderedDict(
            (name, verdicts[name].cost.sum() if place.rows else analysis.terms[place.name])
            for name, place in self.places
        )
        errors = analysis.model_error
        if errors is not None:
            terms["model_error"] = analysis.terms["model_error"]
            errors = rows_of(on_host(errors), slice(self.error_count))
        own = {"terms": terms, "observations": verdicts, "model_error": errors}
        return replace(analysis, **(own if is_traced(own) else on_device(own)))

    def padded_errors(self, problem: Problem, model_error: PyTree) -> PyTree:
        if model_error is None or self.error_count is None:
            return model_error
        for rows in {len(leaf) for leaf in jax.tree.leaves(model_error)} - {self.error_count}:
            raise InputError(f"The window has {self.error_count} model errors, not {rows}.")
        return problem.runs[0].padded_errors(model_error)


def solve_packed(solve: Callable[[Problem], Analysis], cost: Term, pad: bool) -> Analysis:
    """`solve(Problem.of(cost))`, by way of the packed problem."""
    problem, packing = packed(cost, pad)
    return packing.unpacked(solve(problem))


def packed(cost: Term, pad: bool = True) -> tuple[Problem, Packing]:
    """The problem with its windows packed, and the way back to the user's terms.

    With `pad`, if nothing is being traced, the counts of observations, of times and of steps are
    also rounded up to buckets.
    """
    terms, pad = terms_of(cost), pad and not (is_tracing() or is_traced(cost))
    backgrounds = [term for term in terms if isinstance(term, Background)]
    windows = [term for term in terms if isinstance(term, Window)]
    for term in terms:
        if isinstance(term, Observations) and backgrounds:
            rehearse(term.operator, backgrounds[0].state)
    if len(backgrounds) != 1 or not windows:
        return Problem.of(cost), Packing()
    rewritten, labels, places = list[Term](), list[str](), list[_TermPlace | None]()
    for number, term in enumerate(terms):
        if isinstance(term, Window):
            window, own = _packed_window(term, backgrounds[0].state, f"{_PACKED}{number}", pad)
            rewritten.append(window)
            labels += map(term.label_at, range(len(own)))
            places += own
        else:
            rewritten.append(term)
            labels.append(term.label)
            places.append(None)
    problem = Problem.of(Cost(tuple(rewritten)))
    others = (_TermPlace(name) for name in problem.names if not name.startswith(_PACKED))
    named = zip(Cost.numbered(labels), (place or next(others) for place in places), strict=True)
    return problem, Packing(tuple(named), windows[0].error_count if problem.is_weak else None)


def _packed_window(
    window: Window, state: PyTree, name: str, pad: bool
) -> tuple[OpenWindow, list[_TermPlace]]:
    run, weak = window.run_to(window.kept_steps()), window.model_error is not None
    run = replace(run.padded(state) if pad else run, separable=weak and window.is_separable)
    terms, places = list[Observations](), dict[int, _TermPlace]()

    def add(term: Observations, operator: Any, when: Any) -> str:
        operator = AtTimes.of(operator, when, run.kept, pad, pad and not run.separable)
        terms.append(replace(term, operator=operator, name=f"{name}.{len(terms)}"))
        return terms[-1].name

    def add_as_it_is(number: int) -> None:
        when, term = window.times[number], window.observations[number]
        places[number] = _TermPlace(
            add(term, by_row(term) if np.ndim(when) else term.operator, when)
        )

    kinds: dict[Hashable, dict[int, Report]] = {}
    for number, (when, term) in enumerate(zip(window.times, window.observations, strict=True)):
        if _can_pack(when, term, state):
            report = Report.of(when, term, state, pad and size_of(state) <= LARGEST_PADDED)
            kinds.setdefault(kind_of(report), {})[number] = report
        else:
            operator_of(when, term, state)  # for its checks
            add_as_it_is(number)
    for kind in sorted(kinds.values(), key=_rank):
        if len({form_of(report.operator) for report in kind.values()}) > MOST_OPERATORS:
            for number in kind:
                add_as_it_is(number)
            continue
        times = np.concatenate([report.times for report in kind.values()])
        weight = size_of(state) + max(report.width for report in kind.values())
        capacity = coarse_bucket(len(times), 8 * weight) if pad else None
        rows = np.minimum(np.arange(capacity or len(times)), len(times))
        term = Instrument.of(list(kind.values()), pad, capacity).at(rows)
        own, first = add(term, term.operator, times[np.minimum(rows, len(times) - 1)]), 0
        for number, report in kind.items():
            span = range(first, first := first + len(report.times))
            places[number] = _TermPlace(own, span, window.observations[number].values.shape)
    return OpenWindow(run, tuple(terms)), [places[number] for number in sorted(places)]


def _rank(kind: dict[int, Report]) -> tuple[str, str]:
    """An order for instruments that does not depend on which reported first."""
    report = next(iter(kind.values()))
    return type(report.covariance).__name__, type(report.penalty).__name__


def _can_pack(when: Any, term: Observations, state: PyTree) -> bool:
    widest = jnp.result_type(float)
    return (
        not isinstance(term.covariance, Profiles)  # whose plan is for these very gaps
        and (not np.ndim(when) or rows_are_independent(term))
        and (term.covariance.is_diagonal or term.values.size <= LARGEST_PADDED)
        and all(leaf.dtype == widest for leaf in jax.tree.leaves(state))  # or it may yet be widened
    )
