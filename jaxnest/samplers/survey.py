"""The clusters of the live points, at a cost that grows no faster than their number."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.clusters import Clusters, find_clusters, one_cluster
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.norms import squared_distances
from jaxnest.numerics.arrays import rows
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import to_unit
from jaxnest.samplers.protocol import LivePoints
from jaxnest.samplers.regions import unroll

# Comparing all pairs of so many points takes about as long as the rest of a round.
_MOST_POINTS, _MOST_POINTS_PER_DIMENSION = 512, 10
# These are the points farthest from the others, so that no small mode goes without one.
_SHARE_OF_STRAGGLERS = 0.25


class Survey(NamedTuple):
    points: Array
    """The live points, or as many as stand for them, in their order and cut at the `seam`."""
    seam: Array
    clusters: Clusters


def most_surveyed(ndim: int) -> int:
    return max(_MOST_POINTS, _MOST_POINTS_PER_DIMENSION * ndim)


def num_surveyed(live: LivePoints) -> int:
    count, ndim = live.points.shape
    return min(count, most_surveyed(ndim))


def in_unit_cube(live: LivePoints) -> LivePoints:
    return replace(live, points=to_unit(live.points, live.normal), normal=())


def _thinned(points: Array, metric: Ellipsoid, size: int) -> Array:
    num_stragglers = int(_SHARE_OF_STRAGGLERS * size)
    evenly = np.linspace(0, len(points) - 1, size - num_stragglers).round().astype(np.int32)
    white = metric._replace(centre=points[-1]).whiten(points)
    gaps = jnp.min(squared_distances(white, white[evenly]), axis=1).astype(jnp.float32)
    stragglers = lax.top_k(gaps.at[evenly].set(-1), num_stragglers)[1]
    return rows(points, jnp.sort(jnp.concatenate([evenly, stragglers])))


@kernel()
def survey(live: LivePoints, previous: Ellipsoid) -> Survey:
    points, seam = unroll(live)
    if (size := num_surveyed(live)) < len(points):
        points = _thinned(points, previous, size)
    has_enough = len(points) >= 2 * points.shape[1] + 2
    clusters = find_clusters(points, previous) if has_enough else one_cluster(points)
    return Survey(points=points, seam=seam, clusters=clusters)
