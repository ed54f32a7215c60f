"""The default sampler: regions while they pay, steps when they do not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.arrays import select
from jaxnest.geometry.clusters import find_clusters
from jaxnest.samplers import cluster_ellipsoids, mlfriends
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler, as_arrays
from jaxnest.samplers.regions import propose_in, unroll, unused
from jaxnest.samplers.slice import Slice, SliceState, start_walk

_MAX_FRIENDS_NDIM = 6
# Beyond this a region hardly ever pays, and leaving it out saves building and compiling it.
_MAX_REGION_NDIM = 20
_EVALS_PER_STEP = 2.5
# Regions measure the volume and refill thin modes, so they are worth this much in any case.
_LEAST_EVALS_PER_POINT = 40
_TRIALS_PER_EVAL = 2


class AutoState(NamedTuple):
    walk: SliceState
    bounds: Any
    """The state of the region's builder, with its `region` and `seam`; None without one."""
    uses_region: Array
    pass_rate: Array
    """The share of the envelope's draws that reached the likelihood in the last region batch."""


def _walker(live: LivePoints) -> Slice:
    return Slice(8 * live.points.shape[1] // 3 + 2)


@dataclass(frozen=True)
class Auto(Sampler):
    """Chooses anew each round between a region and `Slice` steps, by their expected cost.

    The region is that of `MLFriends` in up to 6 dimensions, and an ellipsoid around each cluster in
    up to 20. The steps are fewer than `Slice` takes, since the final importance phase follows.
    """

    def init(self, key: Array, live: LivePoints, size: int) -> AutoState:
        ndim = live.points.shape[1]
        bounds: Any = None
        if ndim <= _MAX_FRIENDS_NDIM:
            bounds = mlfriends.MLFriends().init(key, live, size)
        elif ndim <= _MAX_REGION_NDIM:
            bounds = cluster_ellipsoids.init(key, live)
        return AutoState(
            _walker(live).init(key, live, size), bounds, jnp.array(False), jnp.ones(())
        )

    def prepare(self, key: Array, state: AutoState, live: LivePoints) -> AutoState:
        points, seam = unroll(live)
        clusters = find_clusters(points, state.walk.metric)
        walk = start_walk(key, state.walk, points, clusters, live)
        if state.bounds is None:
            return state._replace(walk=walk)
        builder: Any = mlfriends if points.shape[1] <= _MAX_FRIENDS_NDIM else cluster_ellipsoids
        bounds = builder.build_region(state.bounds, points, seam, clusters, live)
        trials = jnp.exp(bounds.region.log_volume - live.log_volume)
        limit = max(_EVALS_PER_STEP * _walker(live).steps(live), _LEAST_EVALS_PER_POINT)
        pays = trials * jnp.maximum(state.pass_rate, 1 / _TRIALS_PER_EVAL) < limit
        bounds = bounds._replace(region=select(pays, bounds.region, unused(bounds.region)))
        return AutoState(walk, bounds, pays, state.pass_rate)

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        def by_steps() -> tuple[AutoState, Proposal]:
            walk, proposal = _walker(live).propose(key, state.walk, live, size)
            return state._replace(walk=walk), as_arrays(proposal, live, size)

        def by_region() -> tuple[AutoState, Proposal]:
            region, seam = state.bounds.region, state.bounds.seam
            proposal = as_arrays(propose_in(key, region, "euclidean", seam, live, size), live, size)
            return state._replace(
                pass_rate=jnp.sum(proposal.valid) / jnp.asarray(proposal.num_trials)
            ), proposal

        return (
            by_steps() if state.bounds is None else lax.cond(state.uses_region, by_region, by_steps)
        )

    def update(
        self, key: Array, state: AutoState, live: LivePoints, draws: Draws
    ) -> tuple[AutoState, Draws]:
        walk, draws = lax.cond(
            state.uses_region,
            lambda: (state.walk, draws),
            lambda: _walker(live).update(key, state.walk, live, draws),
        )
        return state._replace(walk=walk), draws
