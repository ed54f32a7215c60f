"""What the step samplers share: a batch of chains, each started from a live point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.numerics.arrays import rows
from jaxnest.numerics.randomness import open_uniform, to_gaussian, to_index
from jaxnest.samplers.protocol import Draws, LivePoints


class Chains(NamedTuple):
    points: Array
    log_likelihood: Array
    steps: Array
    """Steps taken. Every chain takes the same number: the first to finish are not a fair draw.

    Slice chains start below 0, for their redraws.
    """


def blank_chains(size: int, ndim: int) -> Chains:
    return Chains(
        points=jnp.zeros((size, ndim)),
        log_likelihood=jnp.zeros(size),
        steps=jnp.zeros(size, jnp.int32),
    )


def start_chains(key: Array, live: LivePoints, size: int) -> Chains:
    """Spread the starts evenly over the live points, so that the modes' shares drift less."""
    count = len(live.points)
    # With a whole number of chains a point, random offsets would only cost compile time.
    offsets = 0.5 if size % count == 0 else open_uniform(key, (size,))
    starts = to_index((jnp.arange(size) + offsets) / size, count)
    steps = jnp.zeros(size, jnp.int32)
    return Chains(
        points=rows(live.points, starts),
        log_likelihood=rows(live.log_likelihood, starts),
        steps=steps,
    )


def redrawn(which: Array, uniform: Array, points: Array, live: LivePoints) -> Array:
    """Each point with one coordinate drawn anew from the prior, by two uniform numbers.

    Where single parameters have several solutions, their combinations are too many for the live
    points, and the right ones die out by chance. No walk crosses the gaps, but this move does.
    """
    ndim, values = points.shape[1], uniform.astype(points.dtype)[:, None]
    if any(live.normal):
        values = jnp.where(np.array(live.normal), to_gaussian(values), values)
    return jnp.where(to_index(which, ndim)[:, None] == np.arange(ndim), values, points)


def metropolis_accepts(chains: Chains, draws: Draws, live: LivePoints) -> Array:
    """A move along a plateau at the threshold is free; the core thins those onto it."""
    tied = (draws.log_likelihood == live.threshold) & (chains.log_likelihood == live.threshold)
    return draws.accepted | tied


def move_chains(
    chains: Chains, draws: Draws, moves: Array, stepped: Array, num_steps: Array | int
) -> tuple[Chains, Draws]:
    """Apply the moves, and hand over the chains for which this was the last step."""
    points = jnp.where(moves[:, None], draws.points, chains.points)
    log_likelihood = jnp.where(moves, draws.log_likelihood, chains.log_likelihood)
    steps = chains.steps + stepped
    finished = stepped & (steps == num_steps)
    return Chains(points=points, log_likelihood=log_likelihood, steps=steps), Draws(
        points, log_likelihood, finished
    )
