"""Slice walks on a surrogate, of which only the end is evaluated (Liu 2001; Christen and Fox 2005).

In each cycle, a chain draws a level a little below the threshold. If the surrogate puts it above
that level, it walks within that learned border, forwards or backwards through its sweeps. That is a
symmetric proposal, so taking the end if it truly lies above the threshold keeps the chains uniform,
whatever the surrogate gets wrong. Cycles repeat until nearly all chains have moved.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.network import Training
from jaxnest.geometry.surrogate import (
    Lessons,
    Surrogate,
    blank_lessons,
    blank_surrogate,
    height,
    refitted,
    with_lessons,
)
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import in_support
from jaxnest.numerics.randomness import open_uniform, subkey
from jaxnest.numerics.staging import array_module, fetch, select
from jaxnest.samplers.chains import Chains, blank_chains, metropolis_accepts
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal
from jaxnest.samplers.slice import Slice, SliceState, propose_step, restarted, steps_of

# The share of the chains that may end a round where they began it.
_MOST_STUCK = 0.1
# What a sound surrogate takes, in evaluations for each point.
LEAST_COST = 2.0
# Each round that it sits out, its cost is discounted by this, so that it gets another try.
_FORGIVENESS = 0.85
# Enough to tell that a round would take too many.
_CYCLES_BEFORE_GIVING_UP = 10
# Lessons reach back over about this many batches; older ones lie far outside.
_BATCHES_KEPT, _LEAST_LESSONS = 10, 1500
# Each training goes on from the last. Within a round, the network learns from its own failures.
_TRAINING, _CYCLES_PER_TRAINING = Training(num_steps=200, rate=0.03), 3
# The mean depth of the levels, in typical errors. This makes it the RMS of normal ones.
_MARGIN = 1.5


class Guide(NamedTuple):
    surrogate: Surrogate
    lessons: Lessons
    doubt: Array
    """The surrogate's error near the threshold."""
    chains: Chains
    """Where they truly are. Their steps are the cycles in which they moved."""
    is_on: Array
    cycles: Array
    """Of this round."""
    most_cycles: Array
    cost: Array
    """The cycles that its last round took, or would have taken."""


def blank_guide(live: LivePoints, size: int) -> Guide:
    ndim, zero = live.points.shape[1], jnp.zeros(())
    return Guide(
        surrogate=blank_surrogate(live.periodic, jnp),
        lessons=blank_lessons(max(_BATCHES_KEPT * size, _LEAST_LESSONS), ndim, jnp),
        doubt=zero,
        chains=blank_chains(size, ndim),
        is_on=jnp.zeros((), bool),
        cycles=zero,
        most_cycles=zero,
        cost=zero + LEAST_COST,
    )


def slope_of(live: LivePoints) -> Array:
    """How far ln L rises from the threshold to the middle of the live points."""
    return live.log_likelihood[len(live.points) // 2] - live.threshold


def expected_cost(guide: Guide, live: LivePoints) -> Array:
    """A plateau, or a threshold of -inf, leaves no slope to learn."""
    slope = slope_of(live)
    return array_module(slope).where((slope > 0) & (slope < np.inf), fetch(guide.cost), np.inf)


@kernel()
def after_round(guide: Guide, live: LivePoints) -> Guide:
    """A round that was not guided to its end still teaches its live points."""
    idle = guide._replace(
        lessons=with_lessons(guide.lessons, live.points, live.log_likelihood),
        cost=jnp.maximum(_FORGIVENESS * guide.cost, LEAST_COST),
    )
    return select(guide.is_on, guide, idle)._replace(is_on=jnp.zeros((), bool))


@kernel()
def start_guide(guide: Guide, chains: Chains, most_cycles: Array) -> Guide:
    return guide._replace(
        chains=chains._replace(steps=0 * chains.steps),
        is_on=jnp.ones((), bool),
        cycles=jnp.zeros_like(guide.cycles),
        most_cycles=most_cycles.astype(guide.cycles.dtype),
    )


def _retrained(key: Array, guide: Guide, live: LivePoints) -> Guide:
    network, units = guide.surrogate.network, (live.threshold, slope_of(live))
    surrogate = refitted(key, network, guide.lessons, live.points, *units, live.periodic, _TRAINING)
    lowest = slice(len(live.points) // 2)
    guesses = height(surrogate, live.points[lowest], live.periodic)
    errors = jnp.abs(guesses - (live.log_likelihood[lowest] - live.threshold))
    return guide._replace(surrogate=surrogate, doubt=jnp.mean(jnp.sqrt(errors)) ** 2 * _MARGIN)


def propose_ends(
    key: Array, guide: Guide, walk: SliceState, live: LivePoints
) -> tuple[Guide, SliceState, Proposal]:
    is_due = guide.cycles % _CYCLES_PER_TRAINING == 0
    guide = lax.cond(is_due, lambda: _retrained(subkey(key, 1 << 16), guide, live), lambda: guide)
    starts, size = guide.chains.points, len(guide.chains.points)
    for_level, for_direction = open_uniform(key, (2, size))
    margins, num_steps = -guide.doubt * jnp.log(for_level), steps_of(walk)
    border = replace(live, threshold=jnp.zeros_like(live.threshold))

    def above_level(points: Array) -> Array:
        return height(guide.surrogate, points, live.periodic) + margins

    def try_step(carry: tuple[SliceState, Array]) -> tuple[SliceState, Array]:
        walk, tries = carry
        steps = walk.chains.steps
        places = jnp.where(for_direction < 0.5, steps, jnp.maximum(num_steps - 1 - steps, 0))
        walk, (points, valid, *_) = propose_step(subkey(key, tries), walk, border, places)
        values = jnp.where(valid & in_support(points, live.normal), above_level(points), jnp.nan)
        return Slice().update(key, walk, border, Draws(points, values, values > 0))[0], tries + 1

    values = above_level(starts)
    steps = jnp.where(values > 0, 0, num_steps)
    walk, _ = lax.while_loop(
        lambda carry: jnp.any(carry[0].chains.steps < num_steps),
        try_step,
        (restarted(walk, Chains(points=starts, log_likelihood=values, steps=steps)), jnp.int32(1)),
    )
    return guide, walk, Proposal(walk.chains.points, jnp.any(walk.chains.points != starts, axis=1))


def judge_ends(
    guide: Guide, walk: SliceState, live: LivePoints, draws: Draws
) -> tuple[Guide, SliceState, Draws]:
    """A guide that gives up leaves the chains to true steps, from where they are."""
    moves, old, cycles = (
        metropolis_accepts(guide.chains, draws, live),
        guide.chains,
        guide.cycles + 1,
    )
    chains = Chains(
        points=jnp.where(moves[:, None], draws.points, old.points),
        log_likelihood=jnp.where(moves, draws.log_likelihood, old.log_likelihood),
        steps=old.steps + moves,
    )
    stuck = jnp.mean(chains.steps == 0, dtype=cycles.dtype)
    is_done = stuck <= _MOST_STUCK
    needed = cycles * math.log(_MOST_STUCK) / jnp.minimum(jnp.log(stuck), -0.01)
    gives_up = ~is_done & (cycles >= _CYCLES_BEFORE_GIVING_UP) & (needed > guide.most_cycles)
    guide = guide._replace(
        lessons=with_lessons(guide.lessons, draws.points, draws.log_likelihood),
        chains=chains,
        is_on=~gives_up,
        cycles=cycles,
        cost=jnp.maximum(jnp.where(is_done, cycles, needed), LEAST_COST),
    )
    walk = select(gives_up, restarted(walk, chains._replace(steps=0 * chains.steps)), walk)
    return guide, walk, Draws(chains.points, chains.log_likelihood, jnp.full(len(moves), is_done))
