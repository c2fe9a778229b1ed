"""What the plots of all results share."""

from typing import Any

from jaxasian._base import extras


def axes_or_new(axes: Any, size: tuple[float, float] | None = None) -> Any:
    """The user's Matplotlib axes, or else those of a new figure of this size in inches."""
    if axes is not None:
        return axes
    pyplot = extras.require("matplotlib.pyplot", "plot")
    return pyplot.figure(figsize=size, layout="constrained").add_subplot()
