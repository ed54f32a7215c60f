"""The default sampler: regions while they pay, steps when they do not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.clusters import Clusters, find_clusters
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.staging import branch, select
from jaxnest.samplers import cluster_ellipsoids, mlfriends
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler, as_arrays
from jaxnest.samplers.regions import propose_in, unroll, unused
from jaxnest.samplers.slice import Slice, SliceState, start_walk

# Beyond this, one ball of the friends' region is nearly as large as the contour.
_MAX_FRIENDS_NDIM = 6
# Beyond this a region hardly ever pays, and leaving it out saves building and compiling it.
_MAX_REGION_NDIM = 20
# One step in four is a pair move. The others then sweep the metric's axes and the cube's once each.
_STEPS_PER_DIMENSION = 8 / 3
# So that a walk in one or two dimensions also gets its pair move.
_EXTRA_STEPS = 2
# A step's own tries, and the chains' wait for the slowest of them.
_EVALS_PER_STEP = 2.5
# Regions measure the volume and refill thin modes, so they are worth this much in any case.
_LEAST_EVALS_PER_POINT = 40
# Testing this many draws against a region takes about as long as evaluating a cheap likelihood.
_TRIALS_PER_EVAL = 2


class AutoState(NamedTuple):
    walk: SliceState
    bounds: Any
    """The state of the region's builder, with its `region` and `seam`; None without one."""
    uses_region: Array
    pass_rate: Array
    """The share of the envelope's draws that reached the likelihood in the last region batch."""


def _walker(live: LivePoints) -> Slice:
    return Slice(int(_STEPS_PER_DIMENSION * live.points.shape[1]) + _EXTRA_STEPS)


@dataclass(frozen=True)
class ByRegion(Sampler):
    """`Auto` in a round for which it chose the region."""

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        region, seam = state.bounds.region, state.bounds.seam
        proposal = as_arrays(propose_in(key, region, "euclidean", seam, live, size), live, size)
        pass_rate = jnp.sum(proposal.valid, dtype=seam.dtype) / jnp.asarray(proposal.num_trials)
        return state._replace(pass_rate=pass_rate), proposal


@dataclass(frozen=True)
class BySteps(Sampler):
    """`Auto` in a round for which it chose steps."""

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        walk, proposal = _walker(live).propose(key, state.walk, live, size)
        return state._replace(walk=walk), as_arrays(proposal, live, size)

    def update(
        self, key: Array, state: AutoState, live: LivePoints, draws: Draws
    ) -> tuple[AutoState, Draws]:
        walk, draws = _walker(live).update(key, state.walk, live, draws)
        return state._replace(walk=walk), draws


def chosen_way(state: AutoState) -> Sampler:
    """For a state that is not traced."""
    return ByRegion() if state.uses_region else BySteps()


@kernel()
def _find_clusters(live: LivePoints, metric: Ellipsoid) -> tuple[Array, Array, Clusters]:
    points, seam = unroll(live)
    return points, seam, find_clusters(points, metric)


@kernel()
def _weigh_region(
    bounds: Any, pass_rate: Array, points: Array, seam: Array, clusters: Clusters, live: LivePoints
) -> tuple[Any, Array]:
    """The new region, and whether it is expected to cost less than steps."""
    builder: Any = mlfriends if points.shape[1] <= _MAX_FRIENDS_NDIM else cluster_ellipsoids
    bounds = builder.build_region(bounds, points, seam, clusters, live)
    trials = jnp.exp(bounds.region.log_volume - live.log_volume)
    limit = max(_EVALS_PER_STEP * _walker(live).steps(live), _LEAST_EVALS_PER_POINT)
    pays = trials * jnp.maximum(pass_rate, 1 / _TRIALS_PER_EVAL) < limit
    return bounds._replace(region=select(pays, bounds.region, unused(bounds.region))), pays


_start_walk = kernel()(start_walk)


def first_way(key: Array, state: AutoState, live: LivePoints) -> Sampler:
    """Call the kernels of `prepare` that every run reaches, and return the way it starts on."""
    points, seam, clusters = _find_clusters(live, state.walk.metric)
    if state.bounds is None:
        _start_walk(key, state.walk, points, clusters, live)
        return BySteps()
    _weigh_region(state.bounds, state.pass_rate, points, seam, clusters, live)
    return ByRegion()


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
            walk=_walker(live).init(key, live, size),
            bounds=bounds,
            uses_region=jnp.array(False),
            pass_rate=jnp.ones(()),
        )

    def prepare(self, key: Array, state: AutoState, live: LivePoints) -> AutoState:
        points, seam, clusters = _find_clusters(live, state.walk.metric)
        if state.bounds is None:
            return state._replace(walk=_start_walk(key, state.walk, points, clusters, live))
        bounds, pays = _weigh_region(state.bounds, state.pass_rate, points, seam, clusters, live)
        walk = branch(
            pays,
            lambda: state.walk._replace(metric=clusters.metric),
            lambda: _start_walk(key, state.walk, points, clusters, live),
        )
        return state._replace(walk=walk, bounds=bounds, uses_region=pays)

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        if state.bounds is None:
            return BySteps().propose(key, state, live, size)
        return lax.cond(
            state.uses_region,
            lambda: ByRegion().propose(key, state, live, size),
            lambda: BySteps().propose(key, state, live, size),
        )

    def update(
        self, key: Array, state: AutoState, live: LivePoints, draws: Draws
    ) -> tuple[AutoState, Draws]:
        return lax.cond(
            state.uses_region,
            lambda: (state, draws),
            lambda: BySteps().update(key, state, live, draws),
        )
