"""Proxies, which take the place of users' functions and objects while a method is traced.

A proxy holds only its object's arrays. Each use of it is a `Request`, which a `Program` answers.
So the method's trace holds nothing of the user's but what those programs do, and the programs can
be traced again, cheaply, at every call.
"""

import contextvars
import functools
import inspect
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial

from vqc._core.compiling.forms import type_of
from vqc._core.compiling.outlines import Outline, is_ours, is_users, our_base
from vqc._core.compiling.programs import Program
from vqc._core.records import ByIdentity, PyTree

_FUNCTIONS = types.FunctionType | types.MethodType | functools.partial | type | types.ModuleType
_METHODS = types.FunctionType | staticmethod | classmethod


class NoProxy(Exception):
    """A user's object is used in a way that a proxy cannot imitate."""


@dataclass(frozen=True)
class Request:
    """A call of one of a proxy's methods, or the reading of an attribute."""

    name: str
    is_call: bool
    arguments: Outline  # the proxy, and the call's args and kwargs
    types: tuple[jax.ShapeDtypeStruct, ...]  # of their arrays

    def traced(self, originals: Sequence[Outline]) -> Program:
        """Trace what the user's object does for this request now."""
        return Program.of((self, *originals), *self.types, call=_answer)


def _answer(asked: tuple[Any, ...], *arrays: Any) -> Any:
    request, *originals = asked
    target, args, kwargs = restored(request.arguments.filled(arrays), originals)
    found = target if request.name == "__call__" else getattr(target, request.name)
    return _without_code(found(*args, **kwargs) if request.is_call else found)


class Unanswered(BaseException):
    """Stops a trace at its first new request. It is no error, so no `except Exception` sees it."""

    def __init__(self, answers: "Answers", request: Request) -> None:
        self.answers, self.request = answers, request


class Answers:
    """The programs for one trace of a method."""

    def __init__(self, programs: Mapping[Request, Program]) -> None:
        self.programs, self.used = programs, set[Request]()
        self.is_open, self._context = True, _context()

    def connected(self, tree: PyTree) -> PyTree:
        """Let the tree's proxies make their requests here."""
        return _mapped(lambda proxy: proxy._with(self), tree, None)

    def disconnected(self, tree: PyTree) -> PyTree:
        return _mapped(lambda proxy: proxy._with(None), tree, self)

    def result(self, tree: PyTree) -> PyTree:
        """Prepare a method's result to leave its trace."""
        return _without_code(self.disconnected(tree))

    def answer(self, proxy: "Proxy", name: str, is_call: bool, args: Any, kwargs: Any) -> Any:
        if _context() != self._context:  # which the user's code might read
            raise NoProxy
        arrays, arguments = Outline.of(self.disconnected((proxy, args, kwargs)))
        request = Request(name, is_call, arguments, tuple(map(type_of, arrays)))
        if request not in self.programs:
            raise Unanswered(self, request)
        self.used.add(request)
        return self.programs[request](*arrays)


def _context() -> dict[Any, int]:
    """The context variables that hold functions, by which a method may hook into a user's code."""
    return {
        name: id(value) for name, value in contextvars.copy_context().items() if callable(value)
    }


class Proxy:
    """A pytree of an object's arrays. Each kind of object has its own subclass."""

    _arrays: Sequence[Any]
    _number: int  # which of the originals it stands for
    _answers: Answers | None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise NoProxy

    def __copy__(self) -> Any:  # a copy is made so as to be changed
        raise NoProxy

    @classmethod
    def _of(cls, place: tuple[int, Answers | None], arrays: Sequence[Any]) -> "Proxy":
        proxy = object.__new__(cls)
        vars(proxy).update(_arrays=arrays, _number=place[0], _answers=place[1])
        return proxy

    def _with(self, answers: Answers | None) -> "Proxy":
        return self._of((self._number, answers), self._arrays)


class _Interface(NamedTuple):
    """All that a method can learn of an object without a request."""

    name: str
    base: type | None
    signature: inspect.Signature | None
    methods: frozenset[str]
    attributes: frozenset[str]

    @classmethod
    def of(cls, thing: Any) -> "_Interface":
        kind, signature = type(thing), _signature(thing)
        if isinstance(thing, _FUNCTIONS):
            return cls("function", None, signature, frozenset(["__call__"]), frozenset())
        classes = [
            each for each in reversed(kind.__mro__[:-1]) if each is kind or not is_ours(each)
        ]
        own = {name: value for each in classes for name, value in vars(each).items()}
        own |= dict.fromkeys(getattr(thing, "__dict__", ()))
        base = our_base(kind)
        inherited = set(dir(base)) - set(dir(object)) if base else set()
        methods = {name for name, value in own.items() if isinstance(value, _METHODS)}
        methods = {name for name in methods if name in inherited or not name.startswith("__")}
        attributes = {name for name in own.keys() - methods if not name.startswith("__")}
        methods |= {"__call__"} if callable(thing) else set()
        # A name that is both a field and a keyword would be set in the wrong place.
        keywords = list(signature.parameters)[1:] if signature else []
        if (methods | attributes) & {*vars(Proxy), *Proxy.__annotations__, *keywords}:
            raise NoProxy
        return cls(kind.__name__, base, signature, frozenset(methods), frozenset(attributes))


def _signature(thing: Any) -> inspect.Signature | None:
    """Its arguments' names and kinds. Defaults may be numbers, which are the programs' to hold."""
    try:
        given = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    defaults = [each.empty if each.default is each.empty else ... for each in given]
    pairs = zip(given, defaults, strict=True)
    return inspect.Signature([inspect.Parameter(x.name, x.kind, default=d) for x, d in pairs])


@functools.cache
def _proxy_class(interface: _Interface) -> type[Proxy]:
    def asking(name: str, is_call: bool) -> Callable[..., Any]:
        def ask(self: Proxy, /, *args: Any, **kwargs: Any) -> Any:
            if self._answers is None:
                raise NoProxy
            return self._answers.answer(self, name, is_call, args, kwargs)

        return ask

    members: dict[str, Any] = {name: asking(name, True) for name in interface.methods}
    members |= {name: property(asking(name, False)) for name in interface.attributes}
    members |= {"__module__": __name__, "__signature__": interface.signature}
    bases = (Proxy, interface.base) if interface.base else (Proxy,)
    kind: Any = types.new_class(interface.name, bases, exec_body=lambda own: own.update(members))
    jax.tree_util.register_pytree_node(
        kind, lambda proxy: (proxy._arrays, (proxy._number, proxy._answers)), kind._of
    )
    return kind


def with_proxies(tree: PyTree) -> tuple[PyTree, list[Outline]]:
    """Put a proxy in the place of each user's object. Also return the objects' outlines."""
    numbers: dict[Outline, int] = {}

    def hidden(node: Any) -> Any:
        if _runs_on_host(node) or not is_users(node):
            return node
        is_bare = isinstance(node, Partial) and not (node.args or node.keywords)
        if is_bare and our_base(type(node.func)) not in (None, ByIdentity):
            node = node.func  # such as a shape, whose other methods are needed too
        arrays, outline = Outline.of(node)
        number = numbers.setdefault(outline, len(numbers))
        return _proxy_class(_Interface.of(node))._of((number, None), arrays)

    return jax.tree.map(hidden, tree, is_leaf=_is_foreign), list(numbers)


def restored(tree: PyTree, originals: Sequence[Outline]) -> PyTree:
    """Undo `with_proxies`."""
    return _mapped(lambda proxy: originals[proxy._number].filled(proxy._arrays), tree, None)


def foreign_in(tree: PyTree) -> list[Any]:
    """List the users' objects in a tree, and the calls out of JAX."""
    return list(filter(_is_foreign, jax.tree.leaves(tree, _is_foreign)))


def _is_foreign(node: Any) -> bool:
    return _runs_on_host(node) or is_users(node)


def _runs_on_host(node: Any) -> bool:
    """Such as a `BlackBox`. Its function is never traced, and so is always as it is now."""
    return hasattr(type(node), "_rehearsed")


def _without_code(tree: PyTree) -> PyTree:
    """Refuse a tree with functions in it, which may close over the values of a finished trace."""
    if not all(map(_runs_on_host, foreign_in(tree))):
        raise NoProxy
    return tree


def _mapped(function: Callable[[Proxy], Any], tree: PyTree, answers: Answers | None) -> PyTree:
    """Apply a function to the proxies that are connected to these answers."""

    def is_chosen(node: Any) -> bool:
        return isinstance(node, Proxy) and node._answers is answers

    return jax.tree.map(lambda x: function(x) if is_chosen(x) else x, tree, is_leaf=is_chosen)
