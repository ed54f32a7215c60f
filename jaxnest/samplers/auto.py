"""The default sampler: a region, slice steps or trajectories, whichever costs least."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxnest.geometry.ellipsoids import Ellipsoid, sphere
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import to_normal
from jaxnest.numerics.staging import array_module, branch, fetch, select
from jaxnest.samplers import cluster_ellipsoids, mlfriends
from jaxnest.samplers.guide import (
    Guide,
    after_round,
    blank_guide,
    expected_cost,
    judge_ends,
    propose_ends,
    start_guide,
)
from jaxnest.samplers.hamiltonian import (
    Hamiltonian,
    HamiltonianState,
    first_leaps,
    learn_from_flights,
    start_flights,
)
from jaxnest.samplers.pace import Pace
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler, as_arrays
from jaxnest.samplers.regions import propose_in, unused
from jaxnest.samplers.slice import Slice, SliceState, learn_from_walk, start_walk
from jaxnest.samplers.survey import Survey, in_unit_cube, num_surveyed, survey

# Beyond this, one ball of the friends' region is nearly as large as the contour.
_MAX_FRIENDS_NDIM = 6
# Beyond this a region hardly ever pays, and leaving it out saves building and compiling it.
MAX_REGION_NDIM = 20
# One step in four is a pair move. The others then sweep the metric's axes and the cube's once each.
_STEPS_PER_DIMENSION = 8 / 3
# So that a walk in one or two dimensions also gets its pair move.
_EXTRA_STEPS = 2
# A step's own tries, and the chains' wait for the slowest of them.
_EVALS_PER_STEP = 2.5
# A gradient takes about as long as this many evaluations.
_EVALS_PER_LEAP = 3
# Where there are regions, trajectories are not worth compiling until steps need this many times
# their least number.
_STEPS_BEFORE_LEAPS = 16
# The walks need only lead the finish to the posterior, which then does more with an evaluation.
_MOST_GROWTH = 4
# What walks remember does harm only as it adds up, so steps stay few for these generations.
_PATIENCE = 5
# Each round, the idle walker's need is discounted by this, so that it gets another try in the end.
_FORGIVENESS = 0.98
# Regions measure the volume and refill thin modes, so they are worth this much in any case.
_LEAST_EVALS_PER_POINT = 40
# Testing this many draws against a region takes about as long as evaluating a cheap likelihood.
_TRIALS_PER_EVAL = 2
# Regions live in the cube. They are left once this share of the live points has lost half of its
# digits there.
_MOST_IN_FAR_TAILS = 0.05

# Steps are guided by a surrogate while that saves this factor of their evaluations.
_GUIDED_SAVING = 2


class Way(IntEnum):
    REGION = 0
    STEPS = 1
    LEAPS = 2


class Regions(NamedTuple):
    bounds: Any
    """The state of the region's builder, with its `region` and `seam`."""
    metric: Ellipsoid
    pass_rate: Array
    """The share of the envelope's draws that reached the likelihood in the last batch."""


class AutoState(NamedTuple):
    way: Array
    generations: Array
    """Of walks, since the last region gave independent points."""
    regions: Regions | None
    walk: SliceState
    flights: HamiltonianState | None
    guide: Guide | None


def _least_steps(live: LivePoints) -> int:
    return int(_STEPS_PER_DIMENSION * live.points.shape[1]) + _EXTRA_STEPS


def _leaps_expected(live: LivePoints) -> float:
    """Before any have been tried."""
    if live.points.shape[1] > MAX_REGION_NDIM:
        return first_leaps(live)
    return _STEPS_BEFORE_LEAPS * _least_steps(live) * _EVALS_PER_STEP / _EVALS_PER_LEAP


@dataclass(frozen=True)
class ByRegion(Sampler):
    """`Auto` in a round for which it chose the region."""

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        assert state.regions is not None
        region, seam = state.regions.bounds.region, state.regions.bounds.seam
        proposal = as_arrays(propose_in(key, region, "euclidean", seam, live, size), live, size)
        pass_rate = jnp.sum(proposal.valid, dtype=seam.dtype) / jnp.asarray(proposal.num_trials)
        state = state._replace(regions=state.regions._replace(pass_rate=pass_rate))
        return state, proposal._replace(points=to_normal(proposal.points, live.normal))


@dataclass(frozen=True)
class BySteps(Sampler):
    """`Auto` in a round for which it chose steps."""

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        def by(guide: Any, walk: SliceState, proposal: Proposal) -> tuple[AutoState, Proposal]:
            return state._replace(guide=guide, walk=walk), as_arrays(proposal, live, size)

        guide: Any = state.guide
        return branch(
            guide is not None and guide.is_on,
            lambda: by(*propose_ends(key, guide, state.walk, live)),
            lambda: by(guide, *Slice().propose(key, state.walk, live, size)),
        )

    def update(
        self, key: Array, state: AutoState, live: LivePoints, draws: Draws
    ) -> tuple[AutoState, Draws]:
        guide: Any = state.guide
        new, walk, ends = branch(
            guide is not None and guide.is_on,
            lambda: judge_ends(guide, state.walk, live, draws),
            lambda: (guide, *Slice().update(key, state.walk, live, draws)),
        )
        return state._replace(guide=new, walk=walk), ends


@dataclass(frozen=True)
class ByLeaps(Sampler):
    """`Auto` in a round for which it chose trajectories."""

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        assert state.flights is not None
        flights, proposal = Hamiltonian().propose(key, state.flights, live, size)
        return state._replace(flights=flights), proposal


@kernel()
def _weigh_region(
    regions: Regions, found: Survey, live: LivePoints, worth: Array
) -> tuple[Regions, Array]:
    """The new region, and whether it is expected to cost less than it is `worth`."""
    builder: Any = mlfriends if live.points.shape[1] <= _MAX_FRIENDS_NDIM else cluster_ellipsoids
    bounds = builder.build_region(regions.bounds, *found, live)
    trials = jnp.exp(bounds.region.log_volume - live.log_volume)
    cost = trials * jnp.maximum(regions.pass_rate, 1 / _TRIALS_PER_EVAL)
    pays = cost < worth
    if any(live.normal):
        edge = -ndtri(jnp.finfo(live.points.dtype).eps ** 0.5)
        is_far = (jnp.abs(live.points) > edge) & np.array(live.normal)
        pays &= jnp.mean(is_far.any(axis=1), dtype=cost.dtype) < _MOST_IN_FAR_TAILS
    bounds = bounds._replace(region=select(pays, bounds.region, unused(bounds.region)))
    return regions._replace(bounds=bounds, metric=found.clusters.metric), pays


_learn_from_walk, _start_walk = kernel(2)(learn_from_walk), kernel()(start_walk)
_learn_from_flights, _start_flights = kernel()(learn_from_flights), kernel()(start_flights)


def _forgiven(pace: Pace, expected: float) -> Pace:
    needed = fetch(pace.needed)
    xp = array_module(needed)
    return pace._replace(needed=xp.minimum(needed, xp.maximum(_FORGIVENESS * needed, expected)))


def _learn(state: AutoState, live: LivePoints) -> AutoState:
    way, flights, least = fetch(state.way), state.flights, _least_steps(live)
    generations = fetch(state.generations) + len(state.walk.chains.steps) / len(live.points)
    generations *= way != Way.REGION.value
    walk = branch(
        (way == Way.STEPS.value) & (generations >= _PATIENCE),
        lambda: _learn_from_walk(state.walk, live, (least, _MOST_GROWTH * least)),
        lambda: state.walk._replace(pace=_forgiven(state.walk.pace, least)),
    )
    if (old := flights) is not None:
        flights = branch(
            way == Way.LEAPS.value,
            lambda: _learn_from_flights(old, live),
            lambda: old._replace(pace=_forgiven(old.pace, _leaps_expected(live))),
        )
    guide = None if state.guide is None else after_round(state.guide, live)
    return state._replace(generations=generations, walk=walk, flights=flights, guide=guide)


def _better_walker(state: AutoState) -> tuple[Array, Array]:
    """Its way, and its evaluations for each point. One that fails to forget hands over."""
    steps = state.walk.pace
    xp, cost = array_module(fetch(steps.length)), _EVALS_PER_STEP * fetch(steps.length)
    if state.flights is None:
        return xp.asarray(Way.STEPS.value, np.int32), cost
    leaps = state.flights.pace
    leaps_win = _EVALS_PER_LEAP * fetch(leaps.needed) < _EVALS_PER_STEP * fetch(steps.needed)
    way = xp.where(leaps_win, Way.LEAPS.value, Way.STEPS.value).astype(np.int32)
    return way, xp.where(leaps_win, _EVALS_PER_LEAP * fetch(leaps.length), cost)


def _most_cycles(state: AutoState) -> Array:
    return _better_walker(state)[1] / _GUIDED_SAVING


def _is_guided(state: AutoState, live: LivePoints) -> Any:
    return state.guide is not None and expected_cost(state.guide, live) < _most_cycles(state)


def _choose(state: AutoState, live: LivePoints) -> tuple[AutoState, Survey | None]:
    """Also the survey that the region took, if steps can use it too."""
    way, walk_cost = _better_walker(state)
    xp = array_module(walk_cost)
    worth = xp.maximum(walk_cost, _LEAST_EVALS_PER_POINT)
    if state.guide is not None:
        way = xp.where(_is_guided(state, live), np.int32(Way.STEPS), way)
        # Friends also refill the modes that a poor surrogate has not learned, and would starve.
        power = 2 if live.points.shape[1] <= _MAX_FRIENDS_NDIM else 1
        worth = xp.minimum(worth, expected_cost(state.guide, live) ** power)
    if state.regions is None:
        return state._replace(way=way), None
    found = survey(in_unit_cube(live), state.regions.metric)
    regions, pays = _weigh_region(state.regions, found, live, worth)
    way = array_module(fetch(pays)).where(fetch(pays), np.int32(Way.REGION), way)
    return state._replace(way=way, regions=regions), None if any(live.normal) else found


def _start(key: Array, state: AutoState, live: LivePoints, found: Survey | None) -> AutoState:
    def walk() -> SliceState:
        in_own_axes = found or survey(replace(live, normal=()), state.walk.metric)
        return _start_walk(key, state.walk, in_own_axes, live)

    new = state._replace(walk=branch(state.way == Way.STEPS.value, walk, lambda: state.walk))
    if (guide := state.guide) is not None:
        started = branch(
            (state.way == Way.STEPS.value) & _is_guided(state, live),
            lambda: start_guide(guide, new.walk.chains, _most_cycles(state)),
            lambda: guide,
        )
        new = new._replace(guide=started)
    if state.flights is None:
        return new
    flights = branch(
        state.way == Way.LEAPS.value,
        lambda: _start_flights(key, state.flights, live),
        lambda: state.flights,
    )
    return new._replace(flights=flights)


def first_way(key: Array, state: AutoState, live: LivePoints) -> AutoState:
    """Call the kernels of `prepare` that every run reaches, and take the way that it starts on."""
    if state.regions is not None:
        _choose(state, live)
        return state._replace(way=np.int32(Way.REGION))  # type: ignore[arg-type]
    way: Any = np.int32(Way.STEPS if state.flights is None else Way.LEAPS)
    return _start(key, _learn(state._replace(way=way), live), live, None)


@dataclass(frozen=True)
class Auto(Sampler):
    """Chooses anew each round between a region, `Slice` steps and `Hamiltonian` trajectories.

    The region is that of `MLFriends` in up to 6 dimensions, and an ellipsoid around each cluster in
    up to 20. The walks measure what they need to forget their start, and the cheapest way wins.
    In a frugal run, a surrogate of ln L guides the steps.
    """

    def init(self, key: Array, live: LivePoints, size: int) -> AutoState:
        ndim, least_steps = live.points.shape[1], _least_steps(live)
        regions, flights = None, Hamiltonian().init(key, live, size) if live.may_leap else None
        if ndim <= MAX_REGION_NDIM:
            few = in_unit_cube(replace(live, points=live.points[: num_surveyed(live)]))
            if ndim <= _MAX_FRIENDS_NDIM:
                bounds: Any = mlfriends.MLFriends().init(key, few, size)
            else:
                bounds = cluster_ellipsoids.init(key, few)
            metric = sphere(jnp.zeros(ndim), 1.0)
            regions = Regions(bounds=bounds, metric=metric, pass_rate=jnp.ones(()))
        if flights is not None:
            needed = jnp.asarray(_leaps_expected(live), float)
            flights = flights._replace(pace=flights.pace._replace(needed=needed))
        walk = Slice(least_steps).init(key, live, size)
        return AutoState(
            way=jnp.int32(Way.REGION),
            generations=jnp.zeros(()),
            regions=regions,
            walk=walk,
            flights=flights,
            guide=blank_guide(live, size) if live.may_be_guided else None,
        )

    def prepare(self, key: Array, state: AutoState, live: LivePoints) -> AutoState:
        chosen, found = _choose(_learn(state, live), live)
        return _start(key, chosen, live, found)

    def propose(
        self, key: Array, state: AutoState, live: LivePoints, size: int
    ) -> tuple[AutoState, Proposal]:
        if state.regions is None:
            return BySteps().propose(key, state, live, size)
        return lax.cond(
            state.way == Way.REGION.value,
            lambda: ByRegion().propose(key, state, live, size),
            lambda: BySteps().propose(key, state, live, size),
        )

    def update(
        self, key: Array, state: AutoState, live: LivePoints, draws: Draws
    ) -> tuple[AutoState, Draws]:
        return lax.cond(
            state.way == Way.REGION.value,
            lambda: (state, draws),
            lambda: BySteps().update(key, state, live, draws),
        )
