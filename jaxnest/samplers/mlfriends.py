"""RadFriends in a learned metric, cut by a bootstrapped ellipsoid."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.circle import wrap
from jaxnest.geometry.clusters import Clusters, find_clusters
from jaxnest.geometry.ellipsoids import NUM_RESAMPLES, Ellipsoid, bootstrapped_bound, sphere
from jaxnest.geometry.heading import heading
from jaxnest.geometry.near import MAX_BOXES, Region, make_region
from jaxnest.geometry.norms import single_distances, squared_distances
from jaxnest.geometry.radius import covering_distance, draw_membership
from jaxnest.numerics.arrays import rows
from jaxnest.numerics.sums import running_sum
from jaxnest.numerics.validation import whole_number
from jaxnest.samplers.protocol import LivePoints, Proposal, Sampler
from jaxnest.samplers.regions import blank_region, propose_in, unroll

# A radius that grows by more than this in one round has jumped to the gap between modes.
_LOG_JUMP = math.log(1.5)
# Each costs as much as a live point, and few modes die out at once.
_NUM_GUARDS = 16
# In radii. Nearer points are just the outer edge of a mode that lives on.
_STRANDED = 3
# A mode that should hold one live point stays empty this many nats with probability e^-3.
_GUARD_NATS = 3.0
# So many more balls lie where the contours are heading.
_NUM_AHEAD = 8


class MLFriendsState(NamedTuple):
    members: Array
    region: Region
    """Its centres are the live points, then those ahead, then the guards."""
    seam: Array
    guard_expiry: Array
    """The ln X below which each guard is dropped."""


def _find_guards(
    state: MLFriendsState, white: Array, ball: Ellipsoid, seam: Array, live: LivePoints
) -> tuple[Array, Array]:
    """Former centres far from every live point: what is left of a mode that died out.

    A small mode can lose its last live point by chance. Keeping its ball lets it come back.
    """
    former = wrap(state.region.centres + state.seam - seam, live.periodic)
    fresh = jnp.full(len(white), live.log_volume - _GUARD_NATS)
    expiry = jnp.concatenate([fresh, jnp.full(_NUM_AHEAD, jnp.inf), state.guard_expiry])
    neighbours = jnp.sum(
        squared_distances(ball.whiten(former), white) <= _STRANDED**2, 1, jnp.float32
    )
    stranded = (neighbours == 0) & (expiry < live.log_volume)
    # Later rows have the higher likelihood, so they lie nearer the mode's peak.
    rank = jnp.arange(len(former), dtype=jnp.float32)
    chosen = lax.top_k(jnp.where(stranded, rank, -1), _NUM_GUARDS)[1]
    return rows(former, chosen), rows(jnp.where(stranded, expiry, jnp.inf), chosen)


def _centres_ahead(points: Array) -> Array:
    """Beyond the best point, as far again as the highest live points lie from the middle of all.

    Where the contours move into a thin tip, balls around the live points fall behind, and the run
    ends on a slope. Where they stay in place, these repeat the best point.
    """
    way = heading(points)
    is_moving = jnp.any(way**2 > jnp.var(points, axis=0))
    steps = np.arange(1, _NUM_AHEAD + 1, dtype=points.dtype)[:, None] / _NUM_AHEAD
    return jnp.clip(points[-1] + steps * way * is_moving, 0, 1)


def build_region(
    state: MLFriendsState, points: Array, seam: Array, clusters: Clusters, live: LivePoints
) -> MLFriendsState:
    (count, ndim), metric = points.shape, clusters.metric
    white = metric.whiten(points)
    reach = covering_distance(single_distances(white, white), state.members).astype(white.dtype)
    log_radius = 0.5 * jnp.log(jnp.maximum(reach, jnp.finfo(reach.dtype).eps ** 2))
    same_volume = (state.region.ball.log_det - metric.log_det) / ndim
    radius = jnp.exp(jnp.where(log_radius > same_volume + _LOG_JUMP, same_volume, log_radius))
    ball = metric.scaled(radius)

    guards, expiry = _find_guards(state, white / radius, ball, seam, live)
    guarding = jnp.isfinite(expiry)
    ahead = _centres_ahead(points)
    centres = jnp.concatenate([points, ahead, jnp.where(guarding[:, None], guards, points[-1])])

    cut = bootstrapped_bound(points, state.members[:NUM_RESAMPLES])
    ball_reach = jnp.sqrt(jnp.sum(cut._replace(centre=jnp.zeros(ndim)).squared_norm(ball.axes)))
    guard_reach = jnp.sqrt(cut.squared_norm(guards)) + ball_reach
    ahead_reach = jnp.sqrt(jnp.max(cut.squared_norm(ahead), initial=1))
    cut = cut.scaled(jnp.maximum(jnp.max(guard_reach * guarding), ahead_reach))
    numbers = running_sum(clusters.labels == jnp.arange(count)) - 1
    groups = rows(numbers, clusters.labels)
    guard_groups = jnp.where(guarding, numbers[-1] + 1 + jnp.arange(_NUM_GUARDS), groups[-1])
    groups = jnp.concatenate([groups, jnp.full(_NUM_AHEAD, groups[-1]), guard_groups])
    num_used = count + _NUM_AHEAD + jnp.sum(guarding, dtype=jnp.int32)
    region = make_region(
        centres, ball, "euclidean", cut, jnp.minimum(groups, MAX_BOXES - 1), num_used
    )
    return MLFriendsState(members=state.members, region=region, seam=seam, guard_expiry=expiry)


@dataclass(frozen=True)
class MLFriends(Sampler):
    """RadFriends in the metric of the live points' clusters, cut by a bootstrapped ellipsoid.

    It copes with correlated parameters, unequal scales and small modes, in up to about ten
    dimensions, or more if the posterior is close to a Gaussian.

    Args:
        num_resamples: Bootstrap resamples. Far fewer than 50 give too small a region.
    """

    num_resamples: int = 50

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_resamples", whole_number("num_resamples", self.num_resamples))

    def init(self, key: Array, live: LivePoints, size: int) -> MLFriendsState:
        (count, ndim), num_extra = live.points.shape, _NUM_AHEAD + _NUM_GUARDS
        region = blank_region(count + num_extra, ndim, clustered=True)._replace(
            centres=jnp.pad(live.points, ((0, num_extra), (0, 0)), constant_values=0.5),
            ball=sphere(jnp.zeros(ndim), ndim**0.5),
        )
        members = draw_membership(key, self.num_resamples, count)
        return MLFriendsState(
            members=members,
            region=region,
            seam=jnp.zeros(ndim),
            guard_expiry=jnp.full(_NUM_GUARDS, jnp.inf, float),
        )

    def prepare(self, key: Array, state: MLFriendsState, live: LivePoints) -> MLFriendsState:
        points, seam = unroll(live)
        return build_region(state, points, seam, find_clusters(points, state.region.ball), live)

    def propose(
        self, key: Array, state: MLFriendsState, live: LivePoints, size: int
    ) -> tuple[MLFriendsState, Proposal]:
        return state, propose_in(key, state.region, "euclidean", state.seam, live, size)
