"""Pieces that several figures use."""

from typing import Any

from matplotlib.axes import Axes


def colour_bar(axes: Axes, image: Any, label: str = "", **style: Any) -> None:
    """Beside the axes and of their height, whatever their shape."""
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label, **style)


def literal(text: object) -> str:
    """A name from a file, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def with_unit(label: str, unit: str | None) -> str:
    return literal(f"{label} ({unit})" if unit else label)


def around(lon: Any, centre: float) -> Any:
    """Longitudes within 180° of the centre, so that a map does not break at the date line."""
    return centre + (lon - centre + 180) % 360 - 180
