"""Writing a figure."""

from typing import Any

import matplotlib
from matplotlib.figure import Figure

from vqc.io.outputs import FIGURE_EXTENSIONS, drafted, extension
from vqc.io.source import PathLike

# So that the same figure gives the same bytes.
_UNDATED: dict[str, Any] = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def save(figure: Figure, path: PathLike) -> None:
    """Save a figure as .png, .pdf or .svg, by the extension. The file appears whole or not at all.

    >>> import vqc
    >>> result = vqc.minimise(lambda x: (x - 3) ** 2, 0.0, history=True)
    >>> vqc.plots.save(result.plot(), "convergence.pdf")
    """
    suffix = extension(path, FIGURE_EXTENSIONS)
    with drafted(path) as draft, matplotlib.rc_context({"svg.hashsalt": "vqc"}):
        options = {"metadata": _UNDATED[suffix]} if suffix in _UNDATED else {}
        figure.savefig(draft, format=suffix[1:], dpi=130, bbox_inches="tight", **options)
