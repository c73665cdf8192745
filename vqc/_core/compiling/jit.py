"""Compile a method so that it runs users' functions as they are at each call.

`jax.jit` knows a function by its identity. It would miss a change to a global, a class, a file or a
derivative rule, and would compile again for every new closure. So here the users' functions are
traced again at each call, and the method is compiled again only if their operations have changed.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from vqc._core.arrays import precise
from vqc._core.compiling.callbacks import awaited
from vqc._core.compiling.calls import memo
from vqc._core.compiling.forms import type_of
from vqc._core.compiling.outlines import Outline
from vqc._core.compiling.programs import Program
from vqc._core.compiling.proxies import (
    Answers,
    NoProxy,
    Request,
    Unanswered,
    foreign_in,
    restored,
    with_proxies,
)
from vqc._core.records import PyTree

T = TypeVar("T")
Action = Callable[..., Any]  # given a jitted function and its operands

_MOST_KEPT = 64  # programs with users' code. Each holds some MB, and hundreds of memory maps


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with arrays and floats as data, and users' functions as they are at each call."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return _dispatch(run, function, (args, kwargs))

    return call


def run(jitted: Any, *operands: Any) -> Any:
    """Launch a program. Every compiled call passes through here."""
    return awaited(lambda: jitted(*operands), operands)


def memory_of(function: Any, *args: Any) -> int:
    """Return the bytes that a `compiled` function needs on each device, as the compiler plans."""

    def planned(jitted: Any, *operands: Any) -> int:
        plan = jitted.lower(*operands).compile().memory_analysis()
        kinds = ("argument", "output", "temp") if plan else ()
        return sum(getattr(plan, f"{kind}_size_in_bytes") for kind in kinds)

    return _dispatch(planned, function.__wrapped__, (args, {}))


def _dispatch(action: Action, function: Callable[..., Any], arguments: PyTree) -> Any:
    arrays, outline = Outline.of(arguments)
    if not foreign_in(arguments):
        return action(_jit_of_ours(function, outline), arrays)
    if (function, outline) not in memo():
        try:
            return _through_proxies(action, function, arguments)
        except NoProxy:
            memo()[function, outline] = NoProxy
    # Trace the whole method again, which is slower. Any fault of the user's is reported from here.
    program = Program.of((function, outline), arrays, call=_called, exact=True)
    return action(_jit_of_program(function, program.operations), program, arrays)


def _through_proxies(action: Action, function: Callable[..., Any], arguments: PyTree) -> Any:
    hidden, originals = with_proxies(arguments)
    arrays, outline = Outline.of(hidden)
    known = _requests(function, outline, *map(type_of, arrays))
    programs = {request: _traced(request, originals) for request in tuple(known)}
    newest = None
    while True:  # at the first call, the requests are found one by one
        operations = (program.operations for program in programs.values())
        jitted = _jit_with_proxies(function, outline, tuple(programs), *operations)
        try:
            result = action(jitted, arrays, list(programs.values()))
        except Unanswered as stop:
            if stop.answers.is_open:
                raise  # it is for an outer method, which called this one
            if newest is not None and newest not in stop.answers.used:
                raise NoProxy from None  # it asks for something else each time
            programs[newest := stop.request] = _traced(stop.request, originals)
        else:
            known[:] = programs
            return restored(result, originals)


def _traced(request: Request, originals: list[Outline]) -> Program:
    try:
        return request.traced(originals)
    except Exception as error:
        raise NoProxy from error


@functools.lru_cache(16 * _MOST_KEPT)
def _requests(*key: Any) -> list[Request]:
    """What a method has asked of its proxies, for arguments of this outline and these types."""
    return []


@functools.cache
def _jit_of_ours(function: Callable[..., Any], outline: Outline) -> Any:
    return _jit(function, lambda arrays: _called((function, outline), arrays))


@functools.lru_cache(_MOST_KEPT)
def _jit_of_program(function: Callable[..., Any], *key: Any) -> Any:
    return _jit(function, lambda program, arrays: program(arrays))


@functools.lru_cache(_MOST_KEPT)
def _jit_with_proxies(
    function: Callable[..., Any], outline: Outline, requests: tuple[Request, ...], *key: Any
) -> Any:
    def method(arrays: list[Any], programs: list[Program]) -> Any:
        answers = Answers(dict(zip(requests, programs, strict=True)))
        args, kwargs = answers.connected(outline.filled(arrays))
        try:
            return answers.result(precise(function)(*args, **kwargs))
        except Exception as error:
            raise NoProxy from error
        finally:
            answers.is_open = False

    return _jit(function, method)


def _called(method: tuple[Callable[..., Any], Outline], arrays: list[Any]) -> Any:
    function, outline = method
    args, kwargs = outline.filled(arrays)
    return jax.tree.map(jnp.asarray, precise(function)(*args, **kwargs))


def _jit(named: Callable[..., Any], function: Callable[..., Any]) -> Any:
    function.__name__ = getattr(named, "__name__", "function")  # for logs and profiles
    return jax.jit(function)
