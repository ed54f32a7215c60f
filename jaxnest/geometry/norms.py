"""The Euclidean and the supremum norm: distances, ball volumes and uniform draws."""

import math
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxnest.numerics.arrays import float_dtype, once
from jaxnest.numerics.randomness import to_gaussian
from jaxnest.numerics.sums import sum_short_axis

Norm = Literal["euclidean", "supremum"]

_MAX_UNROLLED_AXES = 32


def check_norm(norm: str) -> None:
    if norm not in ("euclidean", "supremum"):
        raise ValueError(f"Unknown norm {norm!r}. Use 'euclidean' or 'supremum'.")


def squared_distances(a: Array, b: Array, norm: Norm = "euclidean") -> Array:
    """The (len(a), len(b)) matrix of squared distances.

    Summed axis by axis from differences: XLA fuses that into one pass as fast as a matrix
    product, and it does not cancel when small modes lie far apart.
    """
    combine = lax.add if norm == "euclidean" else lax.max

    def add_axis(total: Array, axis: tuple[Array, Array]) -> tuple[Array, None]:
        return combine(total, jnp.square(axis[0][:, None] - axis[1][None, :])), None

    total = jnp.zeros((len(a), len(b)), a.dtype)
    unroll = min(a.shape[1], _MAX_UNROLLED_AXES)
    return lax.scan(add_axis, total, (once(a.T), once(b.T)), unroll=unroll)[0]


def to_nearest_later(distances: Array) -> Array:
    """For each row, the least of the columns after its own."""
    count, total = distances.shape
    is_later = jnp.arange(total) > jnp.arange(count)[:, None]
    return jnp.min(jnp.where(is_later, distances, jnp.inf), axis=1)


def single_distances(a: Array, b: Array) -> Array:
    """Squared distances of whitened points, stored as float32 to speed up passes over them."""
    return once(squared_distances(a, b).astype(jnp.float32))


def log_unit_ball_volume(ndim: int, norm: Norm = "euclidean") -> float:
    if norm == "supremum":
        return ndim * math.log(2)
    return ndim / 2 * math.log(math.pi) - math.lgamma(ndim / 2 + 1)


def to_unit_ball(uniform: Array, norm: Norm = "euclidean") -> Array:
    """Map uniform numbers of shape (d + 1, n) to n uniform points in the ball, of shape (n, d).

    XLA vectorises along the last axis, so the costly part has the points there.
    """
    if norm == "supremum":
        return (2 * uniform[:-1].T - 1).astype(float_dtype())
    direction = to_gaussian(uniform[:-1])
    length = jnp.exp(jnp.log(uniform[-1]) / len(direction))
    return (direction * (length * lax.rsqrt(sum_short_axis(direction**2, 0)))).T
