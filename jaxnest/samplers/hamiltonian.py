"""Hamiltonian trajectories under the prior, which reflect off the contour.

They move where the prior is a standard normal, bar periodic axes, where they move freely. A
reflection off any fixed field keeps volume and can be reversed. So a poor gradient slows the
chains, but does not change what they sample.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.chart import Chart
from jaxnest.geometry.circle import wrap
from jaxnest.geometry.ellipsoids import Ellipsoid, sphere
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.randomness import open_uniform, to_gaussian
from jaxnest.numerics.staging import select
from jaxnest.samplers.chains import (
    Chains,
    blank_chains,
    metropolis_accepts,
    move_chains,
    redrawn,
    start_chains,
)
from jaxnest.samplers.metrics import Metrics, first_metrics, fit_metrics, with_scores
from jaxnest.samplers.pace import (
    ALLOWED_MEMORY,
    Pace,
    Trail,
    adapted_pace,
    first_pace,
    shortest_way,
)
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler
from jaxnest.samplers.regions import unroll

# A trajectory keeps its distance from the contour. It takes new momenta to forget ln L.
_LEAST_MOVES = 6
_LEAST_LEAPS = 4 * _LEAST_MOVES
# A step shrinks as the root of the dimension, so the first and the longest rounds take these leaps
# for each. Beyond that, annealed paths get more out of a gradient.
_FIRST_LEAPS_PER_ROOT, _MOST_LEAPS_PER_ROOT, _MOST_LEAPS_IN_FEW_DIMENSIONS = 4, 36, 144
# Beyond these dimensions, the contour changes so slowly that a round may forget less.
_FEW_DIMENSIONS = 16
# Across the live points and no farther, as a longer trajectory comes back.
_LONGEST_TIME = 1.5
# The step is steered so that these shares of the leaps stay inside, and of the trajectories are
# accepted. With every other leap outside, a chain in a ball would keep its ln L for ever.
_TARGET_INSIDE, _TARGET_ACCEPTANCE = 0.6, 0.5
_GAIN, _DAMPING_CHAINS = 2.0, 200
# A round that accepted fewer or more was still tuning, and says nothing of the length needed.
_ACCEPTANCE_WHEN_TUNED = 0.38, 0.75
# Leapfrog under the prior's force loses its accuracy beyond this.
_LARGEST_STEP = 0.8
# A trajectory's step lies down to this factor below the nominal one, for the narrow places.
_JITTER = 3.0
# A round ends with single leaps of these shares of the step, which hardly any chain rejects. So no
# new point is a copy of an old one.
_LAST_LEAPS = 0.25, 0.05
# A round starts with one redraw for so many leaps.
_LEAPS_PER_REDRAW = 8
# What a sum of many terms may be off by.
_ROUNDING_IN_FLOATS = 10
# Leaps for each dimension: far more than steps take, so that `Auto` leaves a useless gradient.
_NEED_WHEN_MISLED = 1000.0


class Flight(NamedTuple):
    """The trajectories under way."""

    position: Array
    velocity: Array
    step: Array
    energy: Array
    """The most that each may have at its end."""
    takes_ties: Array
    num_inside: Array
    """The leaps of them all that have landed inside the contour."""


class HamiltonianState(NamedTuple):
    chains: Chains
    """Their `steps` count the trajectories that were accepted."""
    trail: Trail
    flight: Flight
    clock: Array
    """Leaps taken in this round; -1 for the gradients at the starts, and less for the redraws."""
    leaps_per_move: Array
    num_moves: Array
    scores: Array
    """At the starts: the gradient of β ln L, with a β that mimics the contour."""
    start_values: Array
    metrics: Metrics
    step: Array
    pace: Pace
    is_misled: Array
    """Whether the gradient failed to foretell the change of ln L in most of the last leaps."""

    @property
    def metric(self) -> Ellipsoid:
        return self.metrics.in_use


def first_leaps(live: LivePoints) -> float:
    return max(_LEAST_LEAPS, _FIRST_LEAPS_PER_ROOT * live.points.shape[1] ** 0.5)


def _chart(live: LivePoints) -> Chart:
    """In which periodic axes are left as they are."""
    as_they_are = np.logical_or(live.periodic, live.normal or False)
    return Chart(periodic=(), normal=tuple(as_they_are.tolist()))


def _position(points: Array, live: LivePoints) -> Array:
    return _chart(live).to_normal(points)


def _prior_part(position: Array, live: LivePoints) -> Array:
    return jnp.where(np.array(live.periodic), 0, position) if any(live.periodic) else position


def _squared(vectors: Array) -> Array:
    return jnp.sum(vectors**2, axis=1)


def _squared_width(positions: Array, metric: Ellipsoid) -> Array:
    return jnp.mean(_squared(matmul(positions - jnp.mean(positions, axis=0), metric.inverse)))


def learn_from_flights(state: HamiltonianState, live: LivePoints) -> HamiltonianState:
    """After a round of them."""
    trail, ndim = state.trail, live.points.shape[1]
    strangers = 2 * _squared_width(_position(unroll(live)[0], live), state.metric)

    def distance(points: Array) -> Array:
        moved = shortest_way(_position(points, live) - _position(trail.start, live), live.periodic)
        return _squared(matmul(moved, state.metric.inverse))[:, None] / strangers

    acceptance, (low, high) = jnp.mean(state.chains.steps / state.num_moves), _ACCEPTANCE_WHEN_TUNED
    is_tuned = (acceptance > low) & ((acceptance < high) | (state.step >= _LARGEST_STEP))
    distances = distance(trail.halfway), distance(state.chains.points)
    limits = _LEAST_LEAPS, max(_MOST_LEAPS_PER_ROOT * ndim**0.5, _MOST_LEAPS_IN_FEW_DIMENSIONS)
    slowness = max(ndim / _FEW_DIMENSIONS, 1) ** 0.5
    pace = adapted_pace(state.pace, *distances, limits, ALLOWED_MEMORY ** (1 / slowness), power=2)
    has_died = state.start_values <= live.threshold
    metrics = with_scores(state.metrics, state.scores, has_died, live, slowness)
    pace = select(is_tuned, pace, state.pace)
    needed = jnp.where(state.is_misled, _NEED_WHEN_MISLED * ndim, pace.needed)
    return state._replace(metrics=metrics, pace=pace._replace(needed=needed))


def start_flights(key: Array, state: HamiltonianState, live: LivePoints) -> HamiltonianState:
    positions, length = _position(unroll(live)[0], live), state.pace.length
    metrics = lax.cond(state.num_moves == 0, lambda: fit_metrics(positions), lambda: state.metrics)
    crossing = jnp.sqrt(_squared_width(positions, metrics.in_use) / positions.shape[1]) / state.step
    leaps = jnp.ceil(jnp.fmin(length / _LEAST_MOVES, jnp.maximum(_LONGEST_TIME * crossing, 1)))
    chains = start_chains(key, live, len(state.scores))
    return state._replace(
        chains=chains,
        clock=-1 - (length / _LEAPS_PER_REDRAW).astype(jnp.int32),
        leaps_per_move=leaps.astype(jnp.int32),
        num_moves=2 * jnp.ceil(length / leaps / 2).astype(jnp.int32),
        metrics=metrics,
    )


def _overtime(state: HamiltonianState) -> Array:
    """The number of the last leap under way, which is negative before those."""
    return state.clock - state.num_moves * state.leaps_per_move


def _launch(key: Array, state: HamiltonianState, live: LivePoints) -> Flight:
    size, ndim = state.scores.shape
    uniform = open_uniform(key, (ndim + 3, size))
    jitter, luck, tie = uniform[:3].astype(state.step.dtype)
    position, velocity = _position(state.chains.points, live), to_gaussian(uniform[3:]).T
    shares = jnp.array([1, *_LAST_LEAPS], jitter.dtype)
    step = (
        state.step * shares[jnp.clip(_overtime(state) + 1, 0, len(_LAST_LEAPS))] * _JITTER**-jitter
    )
    pull = _prior_part(position, live)
    return Flight(
        position=position,
        velocity=velocity - step[:, None] / 2 * matmul(pull, state.metric.axes.T),
        step=step,
        energy=(_squared(pull) + _squared(velocity)) / 2 - jnp.log(luck),
        takes_ties=(state.chains.log_likelihood == live.threshold) | (tie < live.tie_share),
        num_inside=jnp.zeros_like(state.step),
    )


@dataclass(frozen=True)
class Hamiltonian(Sampler):
    """Follows the gradient of ln L: trajectories under the prior that reflect off the contour.

    It tunes its step, its length and its metric, and suits curved posteriors and many dimensions.
    """

    def init(self, key: Array, live: LivePoints, size: int) -> HamiltonianState:
        ndim = live.points.shape[1]
        points, values = jnp.zeros((size, ndim)), jnp.zeros(size)
        return HamiltonianState(
            chains=blank_chains(size, ndim),
            trail=Trail(start=points, halfway=points),
            flight=Flight(
                position=points,
                velocity=points,
                step=values,
                energy=values,
                takes_ties=jnp.zeros(size, bool),
                num_inside=jnp.zeros(()),
            ),
            clock=jnp.int32(-1),
            leaps_per_move=jnp.int32(1),
            num_moves=jnp.int32(0),
            scores=points,
            start_values=values,
            metrics=first_metrics(sphere(jnp.zeros(ndim), 1.0)),
            step=jnp.asarray(min(ndim**-0.5, _LARGEST_STEP), float),
            pace=first_pace(first_leaps(live)),
            is_misled=jnp.array(False),
        )

    def prepare(self, key: Array, state: HamiltonianState, live: LivePoints) -> HamiltonianState:
        has_flown = state.clock > 0
        state = lax.cond(has_flown, lambda: learn_from_flights(state, live), lambda: state)
        return start_flights(key, state, live)

    def propose(
        self, key: Array, state: HamiltonianState, live: LivePoints, size: int
    ) -> tuple[HamiltonianState, Proposal]:
        is_new = (state.clock % state.leaps_per_move == 0) | (_overtime(state) >= 0)
        flight = lax.cond(is_new, lambda: _launch(key, state, live), lambda: state.flight)
        position = flight.position + flight.step[:, None] * matmul(
            flight.velocity, state.metric.axes
        )
        points = wrap(_chart(live).from_normal(position), live.periodic)
        points = jnp.where(state.clock < 0, state.chains.points, points)

        def with_redraws() -> Array:
            which, uniform = open_uniform(key, (2, len(points)))
            return redrawn(which, uniform, points, live)

        proposal = Proposal(lax.cond(state.clock < -1, with_redraws, lambda: points))
        return state._replace(flight=flight._replace(position=position)), proposal

    def update(
        self, key: Array, state: HamiltonianState, live: LivePoints, draws: Draws
    ) -> tuple[HamiltonianState, Draws]:
        raise TypeError(
            "Hamiltonian needs gradients, which a sampler that wraps it does not get. "
            "Pass sampler=Hamiltonian() itself."
        )


def _note_scores(state: HamiltonianState, live: LivePoints, gradients: Array) -> HamiltonianState:
    """In many dimensions, ln L less the threshold is exponential with the rate β."""
    position = _position(state.chains.points, live)
    beta = 1 / jnp.mean(live.log_likelihood - live.threshold)
    scores = beta * _chart(live).normal_gradient(gradients, position)
    points, values = state.chains.points, state.chains.log_likelihood
    return state._replace(scores=scores, start_values=values, trail=Trail(points, points))


def _take_redraws(state: HamiltonianState, live: LivePoints, draws: Draws) -> HamiltonianState:
    moves, no_steps = metropolis_accepts(state.chains, draws, live), jnp.zeros((), bool)
    return state._replace(chains=move_chains(state.chains, draws, moves, no_steps, 0)[0])


def _is_misled(state: HamiltonianState, live: LivePoints, values: Array, gradients: Array) -> Array:
    """After a single short leap."""
    moved = state.flight.position - _position(state.chains.points, live)
    normal = _chart(live).normal_gradient(gradients, state.flight.position)
    expected, rise = jnp.sum(normal * moved, axis=1), values - state.chains.log_likelihood
    rounding = _ROUNDING_IN_FLOATS * jnp.finfo(values.dtype).eps * jnp.abs(values)
    agrees = jnp.abs(rise - expected) < (jnp.abs(rise) + jnp.abs(expected)) / 2 + rounding
    return 2 * jnp.sum(agrees & (expected != 0)) < len(values)


def _leap(
    state: HamiltonianState, live: LivePoints, draws: Draws, gradients: Array
) -> HamiltonianState:
    flight, chains, values = state.flight, state.chains, draws.log_likelihood
    inside = (values > live.threshold) | ((values == live.threshold) & flight.takes_ties)
    moves, rest = jnp.divmod(state.clock + 1, state.leaps_per_move)
    counts = (rest == 0) & (_overtime(state) < 0)
    ends, pull = counts | (_overtime(state) >= 0), _prior_part(flight.position, live)
    normal = _chart(live).normal_gradient(gradients, flight.position)
    force = matmul(jnp.where(inside[:, None], pull, normal), state.metric.axes.T)
    kick = flight.step * jnp.where(ends, 0.5, 1)
    bounce = 2 * jnp.sum(force * flight.velocity, axis=1) / _squared(force)
    velocity = flight.velocity - jnp.where(inside, kick, bounce)[:, None] * force
    # Where the gradient shows no wall, the way back is the only safe one.
    velocity = jnp.where((inside | jnp.isfinite(bounce))[:, None], velocity, -flight.velocity)
    lands = ends & inside & ((_squared(pull) + _squared(velocity)) / 2 < flight.energy)
    chains = Chains(
        points=jnp.where(lands[:, None], draws.points, chains.points),
        log_likelihood=jnp.where(lands, values, chains.log_likelihood),
        steps=chains.steps + (lands & counts),
    )
    halfway = jnp.where(2 * moves <= state.num_moves, chains.points, state.trail.halfway)
    num_inside, num_landed = (jnp.sum(x, dtype=kick.dtype) for x in (inside, lands))
    num_inside += flight.num_inside
    surplus = jnp.minimum(
        num_inside / state.leaps_per_move - _TARGET_INSIDE * len(lands),
        num_landed - _TARGET_ACCEPTANCE * len(lands),
    )
    step = state.step * jnp.exp(counts * _GAIN * surplus / (len(lands) + _DAMPING_CHAINS))
    return state._replace(
        chains=chains,
        trail=state.trail._replace(halfway=halfway),
        step=jnp.minimum(step, _LARGEST_STEP),
        flight=flight._replace(velocity=velocity, num_inside=num_inside),
    )


def follow_gradients(
    state: HamiltonianState, live: LivePoints, draws: Draws, gradients: Array
) -> tuple[HamiltonianState, Draws]:
    """What `update` would do if it got the gradients."""
    is_misled = lax.cond(
        _overtime(state) == len(_LAST_LEAPS) - 1,
        lambda: _is_misled(state, live, draws.log_likelihood, gradients),
        lambda: state.is_misled,
    )
    updates = (
        lambda: _take_redraws(state, live, draws),
        lambda: _note_scores(state, live, gradients),
        lambda: _leap(state, live, draws, gradients),
    )
    state = lax.switch(jnp.clip(state.clock + 2, 0, 2), updates)
    state, chains = state._replace(clock=state.clock + 1, is_misled=is_misled), state.chains
    finished = _overtime(state) == len(_LAST_LEAPS)
    return state, Draws(chains.points, chains.log_likelihood, jnp.full(len(gradients), finished))
