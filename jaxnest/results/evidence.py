"""The classic and the importance estimate of ln Z, from the record of a run.

They take NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxnest.numerics.arrays import once, pad_rows, rows
from jaxnest.numerics.staging import array_module
from jaxnest.numerics.sums import discounted_sums, running_sum, segment_sum

# The live count of the rows that are left where a record has been thinned.
THINNED_COUNT = 4


class Record(NamedTuple):
    """The dead points in order of death, then the live ones, then unused rows."""

    points: Array
    log_likelihood: Array
    born: Array
    """The round that drew the point."""
    died: Array
    """The round that removed it; for a live point, the latest round."""
    founder: Array
    """The number of the independent draw that it descends from, through the starts of walks."""


class Rounds(NamedTuple):
    """One entry for each round. Round 0 draws the first live points from the prior."""

    threshold: Array
    log_density: Array
    """Of the draws of this and all earlier rounds, per unit of prior volume."""
    trials: Array
    """Draws from the envelope; for a round of steps, its new points."""
    measured: Array
    """Whether the round's own density is known, rather than inferred from the shrinkage."""
    num_dead: Array
    """Dead points at the round's end."""


class Estimate(NamedTuple):
    log_z: Array
    """Less the largest ln L, which keeps its digits whatever constant ln L has."""
    variance: Array
    log_weights: Array
    """Normalised."""


def below_best(log_likelihood: Array, best: Array) -> Array:
    """`log_likelihood - best`, which is 0 where both are -inf."""
    xp = array_module(log_likelihood, best)
    return xp.where(log_likelihood == best, 0, log_likelihood - best)


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """The log of the weights' sum, and the log weights less that."""
    xp = array_module(log_weights)
    top = xp.max(log_weights)
    log_total = top + xp.log(xp.sum(xp.exp(log_weights - top)))
    return log_total, log_weights - log_total


def live_counts(record: Record, rounds: Rounds, num_live: int, num_thinned: Any = 0) -> Array:
    """How many points were alive as each one died; 0 for unused rows."""
    xp = array_module(record.died)
    last = xp.max(rounds.num_dead)
    index = xp.arange(len(record.died), dtype=np.int32)
    counts = num_live + rows(rounds.num_dead, record.died) - index
    return xp.where(
        index < last + num_live, xp.where(index < num_thinned, THINNED_COUNT, counts), 0
    )


def classic_estimate(log_likelihood: Array, counts: Array) -> tuple[Array, Array]:
    """ln Z by Skilling's sum with <ln t> = -1/n, and its variance from the noise of each ln t."""
    xp = array_module(counts)
    shrinkage = xp.where(counts > 0, 1 / xp.maximum(counts, 1).astype(log_likelihood.dtype), 0)
    log_heights = xp.where(counts > 0, log_likelihood - running_sum(shrinkage), -xp.inf)
    top = xp.max(log_heights)
    heights = xp.exp(log_heights - top)
    # The last point takes all the volume that is left.
    masses = heights * once(xp.where(counts == 1, xp.e, xp.expm1(shrinkage)))
    so_far = running_sum(masses)
    sensitivity = 1 - (so_far + heights) / so_far[-1]
    variance = xp.sum(xp.where(counts > 1, (sensitivity * shrinkage) ** 2, 0))
    return top + xp.log(so_far[-1]), variance


def importance_weights(
    record: Record, rounds: Rounds, num_used: Array, best: Array
) -> tuple[Array, Array]:
    """ln Z and the log weights L / density, with the density of all rounds below a point."""
    xp = array_module(num_used)
    log_weights = below_best(record.log_likelihood, best) - rows(rounds.log_density, record.died)
    return normalise(xp.where(xp.arange(len(log_weights)) < num_used, log_weights, -xp.inf))


def _volume_influence(record: Record, rounds: Rounds, weights: Array, num_live: int) -> Array:
    """How much each point adds to ln Z by being counted in the volume of rounds of steps."""
    xp = array_module(weights)
    kept = xp.exp(-xp.maximum(xp.diff(rounds.log_density, prepend=-xp.inf), 0))
    dying = segment_sum(weights, record.died, len(kept))
    # A round of steps scales with the density before it, so it passes on all of its error.
    passed_on = xp.where(rounds.measured, kept, 1)
    dependent = discounted_sums(dying, passed_on)
    reach = running_sum(xp.where(rounds.measured, 0, dependent * (1 - kept) / num_live))
    return rows(reach, record.died) - rows(reach, record.born)


def importance_variance(
    record: Record, rounds: Rounds, log_weights: Array, num_live: int, round_size: int
) -> Array:
    """The variance of the importance ln Z: the scatter of the points' influence within rounds.

    A round's number of trials is given, so its mean influence is no noise and is taken out.
    """
    xp = array_module(log_weights)
    weights = xp.exp(log_weights)
    used = live_counts(record, rounds, num_live) > 0
    influence = xp.where(used, weights + _volume_influence(record, rounds, weights, num_live), 0)
    # Tiny rounds are pooled, since a scatter needs several points.
    pooled = -(-max(num_live // 16, 4) // round_size)
    num_groups = len(rounds.trials) // pooled + 1
    groups = record.born // pooled
    sums, squares = (segment_sum(x, groups, num_groups) for x in (influence, influence**2))
    trials = pad_rows(rounds.trials, num_groups * pooled)
    trials = xp.maximum(trials.reshape(num_groups, pooled).sum(axis=1), 2)
    return xp.sum(xp.maximum(squares - sums**2 / trials, 0) * trials / (trials - 1))


def combine(first: Estimate, second: Estimate) -> tuple[Array, Array, Array]:
    """ln Z and its variance from two independent estimates, and the second one's share in it."""
    xp = array_module(first.log_z)
    usable = xp.isfinite(second.log_z) & xp.isfinite(second.variance)
    share = xp.where(usable, first.variance / (first.variance + second.variance), 0)
    log_z = first.log_z + xp.where(usable, share * (second.log_z - first.log_z), 0)
    return log_z, xp.where(usable, share * second.variance, first.variance), share
