"""Writing a figure."""

from matplotlib.figure import Figure

from vqc.io.outputs import FIGURE_EXTENSIONS, drafted, extension
from vqc.io.source import PathLike


def save(figure: Figure, path: PathLike) -> None:
    """Whole or not at all, in the format that the extension picks."""
    suffix = extension(path, FIGURE_EXTENSIONS)
    with drafted(path) as draft:
        figure.savefig(draft, format=suffix[1:], dpi=130, bbox_inches="tight")
