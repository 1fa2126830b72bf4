"""The Matplotlib axes and labels that all figures share."""

from typing import Any

_WIDTH = 7  # Of a new figure, in inches.
_LONGEST_LABEL = 40  # In characters. A longer label is cut, so that it leaves room for the plot.


def new_axes(ax: Any, height: float = 4.0) -> Any:
    """The axes that the user gave, or else those of a new figure of this ``height`` in inches."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("Figures need Matplotlib: pip install matplotlib.", name=error.name) from error
    _, ax = plt.subplots(figsize=(_WIDTH, height), layout="constrained")
    return ax


def axis_label(name: Any) -> str:
    """A name as text that is short enough to fit, and whose dollar signs Matplotlib will not read as mathematics."""
    text = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return text.replace("$", r"\$")
