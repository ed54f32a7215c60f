"""The default sampler: regions while they pay, steps when they do not."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.clusters import find_clusters
from jaxnest.samplers.mlfriends import MLFriends, MLFriendsState, build_region
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler, as_arrays
from jaxnest.samplers.regions import unroll
from jaxnest.samplers.slice import Slice, SliceState, start_walk

# Beyond this a region hardly ever pays, and leaving it out saves building and compiling it.
_MAX_REGION_NDIM = 16
_EVALS_PER_STEP = 2.5
# Regions measure the volume and refill thin modes, so they are worth this much in any case.
_LEAST_EVALS_PER_POINT = 40
_TRIALS_PER_EVAL = 2


class AutoState(NamedTuple):
    walk: SliceState
    friends: MLFriendsState | None
    uses_region: Array
    pass_rate: Array
    """The share of the envelope's draws that reached the likelihood in the last region batch."""


def _walker(live: LivePoints) -> Slice:
    return Slice(8 * live.points.shape[1] // 3 + 2)


@dataclass(frozen=True)
class Auto(Sampler):
    """Chooses anew each round between `MLFriends` and `Slice`, by their expected cost."""

    def init(self, key: Array, live: LivePoints, size: int) -> AutoState:
        with_regions = live.points.shape[1] <= _MAX_REGION_NDIM
        friends = MLFriends().init(key, live, size) if with_regions else None
        return AutoState(
            _walker(live).init(key, live, size), friends, jnp.array(False), jnp.ones(())
        )

    def prepare(self, key: Array, state: AutoState, live: LivePoints) -> AutoState:
        points, seam = unroll(live)
        clusters = find_clusters(points, state.walk.metric)
        walk = start_walk(jax.random.split(key, 3), state.walk, points, clusters, live)
        if state.friends is None:
            return state._replace(walk=walk)
        friends = build_region(state.friends, points, seam, clusters.metric, live)
        trials = jnp.exp(friends.region.log_volume - live.log_volume)
        limit = max(_EVALS_PER_STEP * _walker(live).steps(live), _LEAST_EVALS_PER_POINT)
        pays = trials * jnp.maximum(state.pass_rate, 1 / _TRIALS_PER_EVAL) < limit
        return AutoState(walk, friends, pays, state.pass_rate)

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        def by_steps() -> tuple[AutoState, Proposal]:
            walk, proposal = _walker(live).propose(key, state.walk, live, size)
            return state._replace(walk=walk), as_arrays(proposal, live, size)

        def by_region() -> tuple[AutoState, Proposal]:
            assert state.friends is not None
            proposal = as_arrays(MLFriends().propose(key, state.friends, live, size)[1], live, size)
            return state._replace(pass_rate=jnp.sum(proposal.valid) / proposal.num_trials), proposal

        return (
            by_steps()
            if state.friends is None
            else lax.cond(state.uses_region, by_region, by_steps)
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
