"""The reference: a page for each public name, from its docstring, and each command's help."""

import collections
import enum
import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import typer
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import vqc
import vqc.cli

PACKAGES = [x for name in vqc.__all__ if inspect.ismodule(x := getattr(vqc, name))]
PUBLIC = {
    f"{package.__name__}.{name}": value
    for package in [vqc, *PACKAGES]
    for name in package.__all__
    if not inspect.ismodule(value := getattr(package, name))
}
# The reference shows the methods that are promised, and no others.
PINNED = (Path(__file__).parents[2] / "tests" / "interface.txt").read_text(encoding="utf-8")
PROMISED = set(re.findall(r"^vqc[\w.]+", PINNED, re.MULTILINE))
BASES = vqc.Covariance, vqc.Penalty, vqc.Term, vqc.kernels.Kernel, vqc.shapes.Shape
# The names of `vqc` itself, by the layer that defines them.
TOPICS = {
    "costs": "Cost functions",
    "covariance": "Covariances",
    "analysis": "Analyses",
    "cycling": "Cycling",
    "fields": "Fields",
    "tuning": "Tuning",
    "histograms": "Histograms",
    "minimisers": "Minimisers",
    "errors": "Errors and warnings",
}
# Public values, which can have no docstring of their own.
SETTINGS = {"vqc.histograms.BARWELL": "The settings of Barwell's own paper."}
INTRODUCTION = """
Every public name is here, with its docstring, which `help(vqc.analyse)` also shows. A program
written with these names keeps working in later releases. Each example runs as it stands.
"""


def heading(title: str, underline: str = "=") -> str:
    return f"{title}\n{underline * len(title)}\n\n"


def listing(names: list[str]) -> str:
    """A table of these names and their first lines, which also leads to their pages."""
    rows, entries = "", ""
    for name in sorted(names, key=str.lower):
        value = PUBLIC.get(name) or getattr(vqc, name.removeprefix("vqc."))
        first = SETTINGS.get(name) or inspect.getdoc(value).partition("\n")[0]
        rows += f"   * - :doc:`{name}`\n     - {first}\n"
        entries += f"   {name}\n"
    return f".. list-table::\n\n{rows}\n.. toctree::\n   :hidden:\n\n{entries}\n"


def members(path: str, kind: type) -> list[str]:
    """Those that a base class's page has already are left to it."""
    if issubclass(kind, enum.Enum):
        return [*kind.__members__, "advice"]
    bases = [base for base in BASES if issubclass(kind, base) and kind is not base]
    names = [name for name in dir(kind) if f"{path}.{name}" in PROMISED]
    names = [name for name in names if not any(hasattr(base, name) for base in bases)]
    names += ["__call__"] * bool(getattr(vars(kind).get("__call__"), "__doc__", None))
    return [
        name for name in names if inspect.isroutine(x := getattr(kind, name)) or _is_property(x)
    ]


def _is_property(member: Any) -> bool:
    return inspect.isdatadescriptor(member) and not inspect.isclass(member)


def page(path: str, value: Any) -> str:
    package, _, name = path.rpartition(".")
    text = heading(name) + f".. currentmodule:: {package}\n\n"
    if inspect.isfunction(value):
        return text + f".. autofunction:: {name}\n"
    if not inspect.isclass(value):
        return text + f".. py:data:: {name}\n\n   {SETTINGS[path]} It is `{value!r}`.\n"
    text += f".. autoclass:: {name}\n"
    for member in members(path, value):
        found = getattr(value, member)
        kind = "method" if inspect.isroutine(found) else "property"
        kind = "attribute" if isinstance(found, enum.Enum) else kind
        text += f"\n   .. auto{kind}:: {member}\n"
    for base in BASES:
        if issubclass(value, base) and value is not base:
            (known,) = (other for other, each in PUBLIC.items() if each is base)
            text += f"\nIt has all the operations of `{known}`.\n"
    return text


def package_page(package: ModuleType) -> str:
    names = [f"{package.__name__}.{name}" for name in package.__all__]
    return heading(package.__name__) + f"{inspect.getdoc(package)}\n\n" + listing(names)


def index_page() -> str:
    text = heading("Python reference") + INTRODUCTION.lstrip() + "\n"
    own = {name: x.__module__.split(".")[1] for name, x in PUBLIC.items() if name.count(".") == 1}
    for layer, title in TOPICS.items():
        text += heading(title, "-") + listing([name for name in own if own[name] == layer])
    return text + heading("Packages", "-") + listing([each.__name__ for each in PACKAGES])


def commands_page() -> str:
    root = typer.main.get_command(vqc.cli.app)
    top = root.context_class(root, info_name="vqc", terminal_width=92, **root.context_settings)
    text = "# Commands\n\nThis is what `--help` prints.\n\n```text\n" + top.get_help() + "\n```\n"
    for name, command in root.commands.items():
        words = command.context_class(command, top, name).get_help()
        text += f"\n## vqc {name}\n\n```text\n{words}\n```\n"
    return text


def write_pages(app: Sphinx) -> None:
    pages = {f"python/{name}.rst": page(name, value) for name, value in PUBLIC.items()}
    pages |= {f"python/{package.__name__}.rst": package_page(package) for package in PACKAGES}
    pages |= {"python/index.rst": index_page(), "commands.md": commands_page()}
    for name, text in pages.items():
        path = app.srcdir / "reference" / name
        path.parent.mkdir(exist_ok=True)
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.write_text(text, encoding="utf-8")


def as_written(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list) -> None:
    """A docstring is plain text, in which |z| is an absolute value."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line)


def signature(app: Sphinx, what: str, name: str, value: Any, *_: Any) -> tuple[str, None] | None:
    """Show a class's arguments only if they are promised. A result's and a status's are not."""
    if not inspect.isclass(value) or issubclass(value, Exception):
        return None
    return None if f"\n{name}(" in PINNED else ("", None)


def _short_names() -> dict[str, str]:
    """Each public name in full, and in any shorter form that is neither ambiguous nor a word."""
    forms = collections.defaultdict(list)
    for name in PUBLIC.keys() | PROMISED:
        parts = name.split(".")
        for start in range(1, len(parts)):
            short = ".".join(parts[start:])
            if "." in short or (name in PUBLIC and re.search("[A-Z_]", short)):
                forms[short].append(name)
    return {short: names[0] for short, names in forms.items() if len(names) == 1}


SHORT_NAMES = _short_names()


def link_names(app: Sphinx, document: nodes.document) -> None:
    """On any page, `vqc.analyse` becomes a link to its entry."""
    for literal in list(document.findall(nodes.literal)):
        word = literal.astext().partition("(")[0]
        name = word if word in PUBLIC or word in PROMISED else SHORT_NAMES.get(word)
        if name and not isinstance(literal.parent, addnodes.pending_xref | nodes.reference):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=name)
            literal.replace_self(link)
            link += literal


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", as_written)
    app.connect("autodoc-process-signature", signature)
    app.connect("doctree-read", link_names)
