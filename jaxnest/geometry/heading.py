"""Where the contours are heading."""

from jax import Array

# The highest of so many live points lead the way.
_ONE_LEADS_IN = 16


def heading(points: Array) -> Array:
    """From the middle of the points, which rise in ln L, to that of the highest."""
    offsets = points - points.mean(axis=0)
    return offsets[-1 - len(points) // _ONE_LEADS_IN :].mean(axis=0)
