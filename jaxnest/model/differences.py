"""Gradients of a likelihood that JAX cannot differentiate."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax

from jaxnest.numerics.normal import Flags
from jaxnest.numerics.staging import array_module, fetch

# Of the spacing of floats. A power above 1/2 suits a posterior far narrower than its prior.
_STEP_POWER = 0.6


def by_differences(
    evaluate: Callable[[Array], Array], points: Array, normal: Flags
) -> tuple[Array, Array]:
    """The values and their forward differences. Each step leads away from the nearer face."""
    points = fetch(points)
    xp, axes = array_module(points), np.arange(points.shape[1])
    middle = np.where(normal or False, 0, 0.5).astype(points.dtype)
    step = np.finfo(points.dtype).eps ** _STEP_POWER * xp.maximum(xp.abs(points), 1)
    moved = points + xp.where(points < middle, step, -step)

    def along(axis: Any) -> Array:
        return fetch(evaluate(xp.where(axes == axis, moved, points)))

    each = np.arange(-1, len(axes))
    values = np.stack([along(axis) for axis in each]) if xp is np else lax.map(along, each)
    return values[0], (values[1:] - values[0]).T / (moved - points)
