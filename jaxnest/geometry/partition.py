"""A MultiNest-style cover of points by several ellipsoids."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.ellipsoids import Ellipsoid, bound_subset
from jaxnest.numerics.arrays import matmul

_KMEANS_PASSES = 6


def _bisect(points: Array, chosen: Array) -> Array:
    """Split the chosen points by 2-means, started from two far-apart ones."""

    def distance(centre: Array) -> Array:
        return jnp.sum((points - centre) ** 2, axis=1)

    def mean(mask: Array) -> Array:
        return matmul(mask.astype(points.dtype), points) / jnp.maximum(jnp.sum(mask), 1)

    def farthest(origin: Array) -> Array:
        return points[jnp.argmax(jnp.where(chosen, distance(origin), -1))]

    def improve(_: int, left: Array) -> Array:
        return distance(mean(chosen & left)) < distance(mean(chosen & ~left))

    first = farthest(mean(chosen))
    left = lax.fori_loop(0, _KMEANS_PASSES, improve, distance(first) < distance(farthest(first)))
    return jnp.stack([chosen & left, chosen & ~left])


def cover_with_ellipsoids(
    white: Array, depth: int, log_volume_per_point: Array, members: Array | None
) -> tuple[Ellipsoid, Array]:
    """Bisect whitened points `depth` times, and keep the splits that halve the volume.

    No ellipsoid is smaller than the volume that its points stand for. With `members`, each is
    enlarged by the bootstrap. Returns the ellipsoids of the whole tree and a mask of those in use.
    """
    count, ndim = white.shape
    levels = [jnp.ones((1, count), bool)]
    for _ in range(depth):
        levels.append(jax.vmap(_bisect, (None, 0))(white, levels[-1]).reshape(-1, count))

    def bound(chosen: Array) -> tuple[Ellipsoid, Array]:
        ellipsoid, size = bound_subset(white, chosen, members), jnp.sum(chosen)
        shortfall = jnp.log(size) + log_volume_per_point - ellipsoid.log_volume
        ellipsoid = ellipsoid.scaled(jnp.exp(jnp.maximum(shortfall, 0) / ndim))
        sound = (size > 2 * ndim) & jnp.isfinite(ellipsoid.log_volume)
        return ellipsoid, jnp.where(sound, ellipsoid.log_volume, jnp.inf)

    ellipsoids, log_volumes = jax.vmap(bound)(jnp.concatenate(levels))
    own = jnp.split(log_volumes, [2**level - 1 for level in range(1, depth + 1)])
    best, splits = own[-1], [jnp.zeros(2**depth, bool)]
    for level in reversed(own[:-1]):
        halves = jnp.logaddexp(best[::2], best[1::2])
        splits.insert(0, halves < level - math.log(2))
        best = jnp.where(splits[0], halves, level)
    reached, in_use = jnp.ones(1, bool), []
    for split in splits:
        in_use.append(reached & ~split)
        reached = jnp.repeat(reached & split, 2)
    return ellipsoids, jnp.concatenate(in_use)
