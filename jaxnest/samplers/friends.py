"""RadFriends and SupFriends (Buchner 2016)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnest.geometry.ellipsoids import resolution, sphere
from jaxnest.geometry.near import Region, make_region
from jaxnest.geometry.norms import Norm, squared_distances
from jaxnest.geometry.radius import covering_distance, draw_membership
from jaxnest.numerics.validation import whole_number
from jaxnest.samplers.protocol import LivePoints, Proposal, Sampler
from jaxnest.samplers.regions import blank_region, propose_in, unroll


class FriendsState(NamedTuple):
    members: Array
    """The resamples. Points change rows every round, so one set serves the whole run."""
    region: Region
    seam: Array


@dataclass(frozen=True)
class _Friends(Sampler):
    num_resamples: int = 50
    norm: ClassVar[Norm]

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_resamples", whole_number("num_resamples", self.num_resamples))

    def init(self, key: Array, live: LivePoints, size: int) -> FriendsState:
        count, ndim = live.points.shape
        members = draw_membership(key, self.num_resamples, count)
        return FriendsState(
            members=members, region=blank_region(count, ndim, clustered=False), seam=jnp.zeros(ndim)
        )

    def prepare(self, key: Array, state: FriendsState, live: LivePoints) -> FriendsState:
        points, seam = unroll(live)
        distances = squared_distances(points, points, self.norm)
        centre = jnp.mean(points, axis=0)
        radius = jnp.sqrt(covering_distance(distances, state.members))
        ball = sphere(centre, jnp.maximum(radius, jnp.max(resolution(centre))))
        return FriendsState(
            members=state.members, region=make_region(points, ball, self.norm), seam=seam
        )

    def propose(
        self, key: Array, state: FriendsState, live: LivePoints, size: int
    ) -> tuple[FriendsState, Proposal]:
        return state, propose_in(key, state.region, self.norm, state.seam, live, size)


@dataclass(frozen=True)
class RadFriends(_Friends):
    """Draws from Euclidean balls around the live points, with a bootstrapped radius.

    Safe without tuning, but costly beyond about ten dimensions or with unequal scales.

    Args:
        num_resamples: Bootstrap resamples. Far fewer than 50 give too small a region.
    """

    norm: ClassVar[Norm] = "euclidean"


@dataclass(frozen=True)
class SupFriends(_Friends):
    """RadFriends with cubes in place of balls, which is costlier in many dimensions."""

    norm: ClassVar[Norm] = "supremum"
