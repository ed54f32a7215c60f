"""Slice sampling in a learned metric, with all chains advancing one evaluation at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.geometry.circle import wrap
from jaxnest.geometry.clusters import Clusters
from jaxnest.geometry.ellipsoids import Ellipsoid, sphere
from jaxnest.numerics.arrays import matmul, rows
from jaxnest.numerics.randomness import open_uniform, subkey, to_index
from jaxnest.numerics.staging import select
from jaxnest.numerics.validation import whole_number
from jaxnest.samplers.chains import Chains, blank_chains, move_chains, redrawn, start_chains
from jaxnest.samplers.pace import Pace, Trail, adapted_pace, first_pace, shortest_way
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler
from jaxnest.samplers.survey import Survey, num_surveyed, survey

# A bracket is never stepped out. Its width is steered so that a step takes this many evaluations.
_TARGET_TRIES = 1.9
# In the metric's standard deviations: about the length of a chord through a uniform ball.
_FIRST_WIDTH = 6.0
# Along an angle that the data ignore, every step succeeds, and the width would grow without end.
_WIDEST = 10 * _FIRST_WIDTH
# The width changes slowly while a round has taken few steps against these.
_DAMPING_STEPS = 50
# By then the bracket has shrunk to nothing, and the chain stays where it is.
_MAX_TRIES = 30
# Most steps go to the sweeps, which mix faster wherever the metric fits.
_PAIR_MOVE_EVERY = 4
# A walk starts with one redraw for so many steps, which adds about an eighth to its cost.
_STEPS_PER_REDRAW = 3
# The centre of a smaller cluster is too uncertain to jump by.
_LEAST_CLUSTER_FOR_JUMPS = 5
# Three sweeps of the axes, with their pair moves: enough for the classic estimate on a Gaussian.
_STEPS_PER_DIMENSION = 4
# Walks grow to at most this many times their least length, which bounds the price of a bad contour.
_MOST_GROWTH = 16


class Bracket(NamedTuple):
    """Each chain's current step: the candidate is `point + position * directions[row]`."""

    row: Array
    low: Array
    high: Array
    position: Array
    takes_ties: Array
    """Whether a plateau at the threshold belongs to this step's slice."""
    ceiling: Array
    """The slice of the prior: the most that the squares of the normal axes may sum to."""
    tries: Array
    """Batches since the last step, also once the chain has ended."""


class SliceState(NamedTuple):
    chains: Chains
    trail: Trail
    pace: Pace
    bracket: Bracket
    metric: Ellipsoid
    directions: Array
    """The metric's axes, the cube's axes, and then moves made from pairs of live points."""
    is_jump: Array
    """Which directions lead from one cluster to another, and are tried once at full length."""
    first_axis: Array
    widths: Array
    """One for each axis, and a last for the pair moves. Were they one, a thin ridge would shorten
    the steps on all axes.
    """
    tally: Array
    """For each width, the evaluations and steps of this round, without the jumps."""


def _directions(
    uniform: Array, points: Array, clusters: Clusters, widths: Array
) -> tuple[Array, Array]:
    """Sweeps along the metric's axes cross a Gaussian fastest, and the cube's axes suit boxes and
    independent parameters. Differences of live points reach what the metric misses.
    """
    count, ndim = points.shape
    metric = clusters.metric
    cube_axes = jnp.diag(1 / jnp.linalg.norm(metric.inverse, axis=1))
    a, b = to_index(uniform.reshape(2, count), count)
    offsets = rows(clusters.centres, a) - rows(clusters.centres, b)
    differences = rows(points, a) - rows(points, b)
    populous = clusters.sizes >= _LEAST_CLUSTER_FOR_JUMPS
    is_jump = (
        rows(populous, a)
        & rows(populous, b)
        & (rows(clusters.labels, a) != rows(clusters.labels, b))
    )
    pairs = jnp.where(is_jump[:, None], offsets, differences * (widths[-1] / (2 * ndim) ** 0.5))
    axes = jnp.concatenate([metric.axes, cube_axes]) * widths[:-1, None]
    directions = jnp.concatenate([axes, pairs])
    return directions, jnp.pad(is_jump, (2 * ndim, 0))


def learn_from_walk(state: SliceState, live: LivePoints, limits: tuple[int, int]) -> SliceState:
    """After a round of steps. Redraws count, or `Auto` would leave steps where those do most."""

    def distance(points: Array) -> Array:
        moved = shortest_way(points - state.trail.start, live.periodic)
        overall = jnp.mean(matmul(moved, state.metric.inverse) ** 2, axis=1, keepdims=True)
        return jnp.hstack([overall, moved**2 / jnp.sum(state.metric.axes**2, axis=0)]) / 2

    distances = distance(state.trail.halfway), distance(state.chains.points)
    return state._replace(pace=adapted_pace(state.pace, *distances, limits))


def steps_of(state: SliceState) -> Array:
    return state.pace.length.round().astype(np.int32)


def _prior_energy(points: Array, live: LivePoints) -> Array:
    return jnp.sum(jnp.where(np.array(live.normal), points, 0) ** 2, axis=1)


def start_walk(key: Array, state: SliceState, found: Survey, live: LivePoints) -> SliceState:
    (size, ndim), (points, _, clusters) = state.chains.points.shape, found
    evaluations, steps = state.tally.T.astype(state.widths.dtype)
    growth = jnp.exp((_TARGET_TRIES * steps - evaluations) / (2 * (steps + _DAMPING_STEPS)))
    widths = jnp.minimum(state.widths * growth, _WIDEST)
    for_axes, for_pairs = jnp.split(open_uniform(key, (size + 2 * len(points),)), [size])
    directions, is_jump = _directions(for_pairs, points, clusters, widths)
    chains = start_chains(subkey(key, 1), live, size)
    chains = chains._replace(steps=chains.steps - steps_of(state) // _STEPS_PER_REDRAW)
    return restarted(state, chains)._replace(
        metric=clusters.metric,
        directions=directions,
        is_jump=is_jump,
        first_axis=to_index(for_axes, ndim),
        widths=widths,
        tally=jnp.zeros_like(state.tally),
    )


def restarted(state: SliceState, chains: Chains) -> SliceState:
    return state._replace(
        chains=chains,
        trail=Trail(start=chains.points, halfway=chains.points),
        bracket=state.bracket._replace(tries=jnp.zeros_like(chains.steps)),
    )


def propose_step(
    key: Array, state: SliceState, live: LivePoints, places: Array
) -> tuple[SliceState, Proposal]:
    """`places` tells where each chain stands in the order of the directions."""
    count, (size, ndim) = num_surveyed(live), state.chains.points.shape
    chains, old = state.chains, state.bracket
    uniform = open_uniform(key, (4 + any(live.normal), size)).astype(live.points.dtype)
    pair, offset, tie, position = uniform[:4]
    sweep, along = jnp.divmod(places - places // _PAIR_MOVE_EVERY, ndim)
    row = jnp.where(
        (places + 1) % _PAIR_MOVE_EVERY == 0,
        2 * ndim + to_index(pair, count),
        sweep % 2 * ndim + (state.first_axis + along) % ndim,
    )
    takes_ties = (chains.log_likelihood == live.threshold) | (tie < live.tie_share)
    fresh = old._replace(row=row, low=-offset, high=1 - offset, takes_ties=takes_ties)
    if any(live.normal):
        ceiling = _prior_energy(chains.points, live) - 2 * jnp.log(uniform[4])
        fresh = fresh._replace(ceiling=ceiling)
    bracket = select(old.tries == 0, fresh, old)
    position = jnp.where(
        rows(state.is_jump, bracket.row),
        jnp.where(position < 0.5, -1, 1),
        bracket.low + position * (bracket.high - bracket.low),
    )
    points = chains.points + position[:, None] * rows(state.directions, bracket.row)
    valid = chains.steps < steps_of(state)
    if any(live.normal):
        valid &= _prior_energy(points, live) <= bracket.ceiling
    redraws = chains.steps < 0
    points = jnp.where(redraws[:, None], redrawn(pair, offset, chains.points, live), points)
    proposal = Proposal(wrap(points, live.periodic), valid | redraws)
    return state._replace(bracket=bracket._replace(position=position)), proposal


@dataclass(frozen=True)
class Slice(Sampler):
    """Takes slice steps from a live point, along the axes of a metric learned from the others.

    Every fourth step follows the difference of two live points, or jumps between their clusters.
    Before its steps, a chain tries single parameters drawn anew from the prior.

    Args:
        num_steps: Steps per new point. None takes 4 * ndim + 4, and more where the chains prove
            to remember their start. Far fewer bias ln Z.
    """

    num_steps: int | None = None

    def __post_init__(self) -> None:
        if self.num_steps is not None:
            whole_number("num_steps", self.num_steps)

    def steps(self, live: LivePoints) -> int:
        return self.num_steps or _STEPS_PER_DIMENSION * (live.points.shape[1] + 1)

    def init(self, key: Array, live: LivePoints, size: int) -> SliceState:
        count, ndim = num_surveyed(live), live.points.shape[1]
        chains = blank_chains(size, ndim)
        floats, ints = jnp.zeros(size), jnp.zeros(size, jnp.int32)
        return SliceState(
            chains=chains,
            trail=Trail(start=chains.points, halfway=chains.points),
            pace=first_pace(self.steps(live), ndim),
            bracket=Bracket(
                row=ints,
                low=floats,
                high=floats,
                position=floats,
                takes_ties=jnp.zeros(size, bool),
                ceiling=floats,
                tries=ints,
            ),
            metric=sphere(jnp.zeros(ndim), 1.0),
            directions=jnp.zeros((2 * ndim + count, ndim)),
            is_jump=jnp.zeros(2 * ndim + count, bool),
            first_axis=ints,
            widths=jnp.full(2 * ndim + 1, _FIRST_WIDTH, float),
            tally=jnp.zeros((2 * ndim + 1, 2), jnp.int32),
        )

    def prepare(self, key: Array, state: SliceState, live: LivePoints) -> SliceState:
        if self.num_steps is None:
            has_walked = state.chains.steps[0] > 0
            limits = self.steps(live), _MOST_GROWTH * self.steps(live)
            state = select(has_walked, learn_from_walk(state, live, limits), state)
        return start_walk(key, state, survey(live, state.metric), live)

    def propose(
        self, key: Array, state: SliceState, live: LivePoints, size: int
    ) -> tuple[SliceState, Proposal]:
        return propose_step(key, state, live, state.chains.steps)

    def update(
        self, key: Array, state: SliceState, live: LivePoints, draws: Draws
    ) -> tuple[SliceState, Draws]:
        bracket, num_steps = state.bracket, steps_of(state)
        tied = (draws.log_likelihood == live.threshold) & bracket.takes_ties
        moves = (draws.log_likelihood > live.threshold) | tied
        walking = state.chains.steps < num_steps
        jumps = rows(state.is_jump, bracket.row) | (state.chains.steps < 0)
        stepped = walking & (moves | jumps | (bracket.tries >= _MAX_TRIES))
        chains, draws = move_chains(state.chains, draws, moves, stepped, num_steps)
        bracket = bracket._replace(
            low=jnp.where(bracket.position < 0, bracket.position, bracket.low),
            high=jnp.where(bracket.position < 0, bracket.high, bracket.position),
            tries=jnp.where(stepped, 0, bracket.tries + 1),
        )
        counts = (jnp.stack([walking, stepped], axis=1) & ~jumps[:, None]).astype(np.int32)
        tally = state.tally.at[jnp.minimum(bracket.row, len(state.widths) - 1)].add(counts)
        in_first_half = 2 * chains.steps[:, None] <= num_steps
        trail = state.trail._replace(
            halfway=jnp.where(in_first_half, chains.points, state.trail.halfway)
        )
        return state._replace(chains=chains, trail=trail, bracket=bracket, tally=tally), draws
