"""What the plots share."""

from typing import Any

from jaxnest.numerics.validation import import_extra

OBSERVED, EXPECTED, SECOND = "#1f5fa8", "#c8372d", "#e69500"
# Keeps a $ or _ in a user's name from being read as a formula.
PLAIN_TEXT = {"parse_math": False, "usetex": False}


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)
