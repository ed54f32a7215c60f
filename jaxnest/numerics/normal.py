"""Between the unit interval and the standard normal. These take NumPy or JAX arrays."""

import math

import jax
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from jaxnest.numerics.arrays import clip_to_cube, once
from jaxnest.numerics.staging import array_module, special_module

Flags = tuple[bool, ...]

# Gives JAX arrays. In JAX 0.12 the bare function fails under `jit` on a vmapped NumPy array.
normal_quantile = jax.jit(ndtri)


def normal_cdf(z: Array) -> Array:
    return 0.5 * special_module(z).erfc(-(0.5**0.5) * z)  # compiles faster than ndtr


def log_normal_tail(z: Array) -> Array:
    """ln of the standard normal's mass above z."""
    return scipy.special.log_ndtr(-z) if array_module(z) is np else log_ndtr(-z, series_order=5)


def log_normal_density(z: Array) -> Array:
    """Of each row."""
    return -0.5 * ((z**2).sum(axis=-1) + z.shape[-1] * math.log(2 * math.pi))


def to_normal(points: Array, axes: Flags) -> Array:
    """Map the marked axes from the unit interval, and leave the others."""
    if not any(axes):
        return points
    xp, marked = array_module(points), np.array(axes)
    z = special_module(points).ndtri(clip_to_cube(points))
    return z if all(axes) else xp.where(marked, z, points)


def to_unit(points: Array, axes: Flags) -> Array:
    """Map the marked axes to the unit interval, and leave the others."""
    if not any(axes):
        return points
    u = once(clip_to_cube(normal_cdf(points)))
    return u if all(axes) else array_module(points).where(np.array(axes), u, points)


def normal_axes(points: Array) -> Flags:
    """Of a run's points, on the host. Its first draws from a normal leave the unit interval."""
    return tuple(((points < 0) | (points > 1)).any(axis=0).tolist())


def in_support(points: Array, normal: Flags) -> Array:
    """For points whose `normal` axes take any number, and whose others lie between 0 and 1."""
    marked = np.array(normal or False)
    low, high = (
        np.where(marked, *ends).astype(points.dtype) for ends in ((-np.inf, 0), (np.inf, 1))
    )
    return ((points > low) & (points < high)).all(axis=-1)
