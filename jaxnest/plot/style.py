"""What the plots share."""

from functools import partial
from typing import Any

from jaxnest.numerics.validation import import_extra

OBSERVED, EXPECTED, SECOND = "#1f5fa8", "#c8372d", "#e69500"
# Keeps a $ or _ in a user's name from being read as a formula.
PLAIN_TEXT = {"parse_math": False, "usetex": False}


def _display_and_close(figure: Any) -> None:
    del figure._ipython_display_
    import_extra("IPython.display", "plot").display(figure)
    import_extra("matplotlib.pyplot", "plot").close(figure)


def shown_once(figure: Any) -> Any:
    """A notebook would show it as a cell's value, and again among the cell's open figures."""
    if "inline" in import_extra("matplotlib", "plot").get_backend():
        figure._ipython_display_ = partial(_display_and_close, figure)
    return figure


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)
    return shown_once(figure), axes
