"""Periodic axes of the unit cube."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.numerics.arrays import clip_to_cube
from jaxnest.numerics.staging import array_module

Periodic = tuple[bool, ...]


def find_seam(points: Array, periodic: Periodic) -> Array:
    """The middle of the widest gap on each periodic axis, and 0 on the others.

    Cutting the circle there keeps a mode that straddles 0 and 1 in one piece.
    """
    seam = jnp.zeros(points.shape[1], points.dtype)
    axes = np.flatnonzero(periodic)
    if not len(axes):
        return seam
    ordered = jnp.sort(points[:, axes], axis=0)
    gaps = jnp.diff(ordered, axis=0, append=ordered[:1] + 1)
    middles = jnp.take_along_axis(ordered + gaps / 2, jnp.argmax(gaps, axis=0)[None], axis=0)
    return seam.at[axes].set(middles[0] % 1)


def wrap(points: Array, periodic: Periodic) -> Array:
    if not any(periodic):
        return points
    xp = array_module(points)
    return xp.where(np.array(periodic), clip_to_cube(points - xp.floor(points)), points)
