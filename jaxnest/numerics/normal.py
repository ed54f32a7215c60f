"""Between the unit interval and the standard normal. These take NumPy or JAX arrays."""

import math

import jax
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxnest.numerics.arrays import clip_to_cube, once
from jaxnest.numerics.staging import array_module, special_module

Flags = tuple[bool, ...]

# Gives JAX arrays. In JAX 0.12 the bare function fails under `jit` on a vmapped NumPy array.
normal_quantile = jax.jit(ndtri)


def normal_cdf(z: Array) -> Array:
    return 0.5 * special_module(z).erfc(-(0.5**0.5) * z)  # compiles faster than ndtr


def far_normal(dtype: np.dtype) -> float:
    """Where the standard normal's tail is about halfway to underflow, in logs."""
    return math.sqrt(-math.log(np.finfo(dtype).tiny))


def log_far_normal_tail(z: Array) -> Array:
    """By the asymptotic series, which is exact to rounding beyond `far_normal`."""
    series, inverse = 1.0, 1 / z**2
    for odd in range(11, 0, -2):
        series = 1 - odd * inverse * series  # type: ignore[assignment]
    return array_module(z).log(series / z) - 0.5 * (z**2 + math.log(2 * math.pi))


def log_normal_tail(z: Array) -> Array:
    """ln of the standard normal's mass above z. JAX's `log_ndtr` takes seconds to compile."""
    xp, far = array_module(z), far_normal(z.dtype)
    # Kept just short of underflow, so that the unused branch has a finite gradient.
    smaller = normal_cdf(xp.maximum(xp.where(z > 0, -z, z), -1.3 * far))
    log_smaller = xp.where(z > far, log_far_normal_tail(xp.maximum(z, far)), xp.log(smaller))
    return xp.where(z > 0, log_smaller, xp.log1p(-smaller))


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
    # A peak may be few floats wide in float32, where JAX 0.12's erfc errs by several of them.
    cdf = special_module(points).ndtr if points.dtype == np.float32 else normal_cdf
    u = once(clip_to_cube(cdf(points)))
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
