"""One bootstrapped ellipsoid, repeated around each large cluster: `Auto`'s region in 7 to 20-D.

There a ball of RadFriends is nearly as large as the contour, so testing N of them gains little.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.clusters import Clusters
from jaxnest.geometry.ellipsoids import NUM_RESAMPLES, bootstrapped_bound
from jaxnest.geometry.near import Region, make_region
from jaxnest.geometry.norms import squared_distances
from jaxnest.geometry.radius import draw_membership
from jaxnest.numerics.arrays import rows
from jaxnest.samplers.protocol import LivePoints
from jaxnest.samplers.regions import blank_region

# More would seldom have enough points each.
_MAX_CLUSTERS = 8
# The centre of a smaller cluster is too uncertain. Its points enlarge the ellipsoid instead.
_LEAST_POINTS_PER_DIMENSION = 3


class ClusterEllipsoidsState(NamedTuple):
    members: Array
    region: Region
    seam: Array


def init(key: Array, live: LivePoints) -> ClusterEllipsoidsState:
    count, ndim = live.points.shape
    region = blank_region(_MAX_CLUSTERS, ndim, clustered=False)
    return ClusterEllipsoidsState(
        members=draw_membership(key, NUM_RESAMPLES, count), region=region, seam=jnp.zeros(ndim)
    )


def build_region(
    state: ClusterEllipsoidsState, points: Array, seam: Array, clusters: Clusters, live: LivePoints
) -> ClusterEllipsoidsState:
    count, ndim = points.shape
    own_sizes = jnp.where(clusters.labels == jnp.arange(count), clusters.sizes, 0)
    sizes, largest = lax.top_k(own_sizes.astype(jnp.float32), _MAX_CLUSTERS)
    num_used = jnp.maximum(jnp.sum(sizes >= _LEAST_POINTS_PER_DIMENSION * ndim, dtype=jnp.int32), 1)
    centres = rows(
        clusters.centres, jnp.where(jnp.arange(_MAX_CLUSTERS) < num_used, largest, largest[0])
    )
    whiten = clusters.metric.whiten
    nearest = jnp.argmin(squared_distances(whiten(points), whiten(centres)), axis=1)
    bound = bootstrapped_bound(points - rows(centres, nearest), state.members)
    ball = bound._replace(centre=clusters.metric.centre)
    region = make_region(centres + bound.centre, ball, "euclidean", num_used=num_used)
    return ClusterEllipsoidsState(members=state.members, region=region, seam=seam)
