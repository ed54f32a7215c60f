"""How much a round's walks remembered of their starts, and how long the next ones must be."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.geometry.circle import Periodic
from jaxnest.numerics.staging import array_module, select
from jaxnest.numerics.sums import sums

# A walk may end with this correlation to its start. The contours change over ndim rounds or so,
# and the live points keep up with that as long as each generation forgets a good part.
ALLOWED_MEMORY = 0.5
# That is a mean over directions, in which quick ones hide a slow one. No axis may keep more than
# this.
_ALLOWED_ON_AXIS = 0.85
# Fewer chains cannot tell their memory to 0.1, so small rounds are pooled.
_LEAST_CHAINS = 200
# From one measurement to the next. Too short a walk does more harm than too long a one.
_FASTEST_FALL, _FASTEST_RISE = 0.8, 2.0
# A jump between modes counts as no more than this, in the log of a squared distance. On a single
# axis, chance alone would often exceed that, so the second number holds.
_LARGEST_LOG_GROWTH, _LARGEST_ON_AXIS = 2.0, 6.0
# Or than this many times the distance² of two independent points.
_FARTHEST = 2


class Pace(NamedTuple):
    length: Array
    """Of the next walks, in the walker's own steps."""
    needed: Array
    """The length that would have been enough, whatever its cost."""
    tally: Array
    """Since the last change: the chains, and the sums of their distance and of its growth."""


class Trail(NamedTuple):
    """Where the chains were."""

    start: Array
    halfway: Array


def first_pace(length: float, num_axes: int = 0) -> Pace:
    return Pace(
        length=jnp.asarray(length, float),
        needed=jnp.asarray(length, float),
        tally=jnp.zeros((3, 1 + num_axes)),
    )


def shortest_way(displacements: Array, periodic: Periodic) -> Array:
    if not any(periodic):
        return displacements
    xp = array_module(displacements)
    return displacements - xp.where(np.array(periodic), xp.round(displacements), 0)


def adapted_pace(
    pace: Pace,
    halfway: Array,
    whole: Array,
    limits: tuple[float, float],
    allowed: float = ALLOWED_MEMORY,
    power: int = 1,
) -> Pace:
    """From each chain's squared distance from its start, as a share of that between strangers. The
    first column is over all directions, and any further one along a single axis.

    The share that is missing is the chains' memory, unless they are shut in separate modes. That
    shows when the second half of a walk gets no farther than the first: the distance grows by the
    factor 1 + sqrt(memory), whatever the shape that confines it. A walk that is far too short
    gains squared distance as this `power` of its length.
    """
    is_axis = np.arange(whole.shape[1]) > 0
    largest = jnp.where(is_axis, _LARGEST_ON_AXIS, _LARGEST_LOG_GROWTH)
    growth = jnp.clip(jnp.log(whole / halfway), -largest, largest)
    growth = jnp.where((halfway > 0) & (whole > 0), growth, math.log(2))
    tally = pace.tally + jnp.stack(sums(jnp.ones_like(whole), jnp.fmin(whole, _FARTHEST), growth))
    count, distance, growth = tally
    by_distance, by_growth = 1 - distance / count, jnp.expm1(jnp.maximum(growth, 0) / count) ** 2
    memory = jnp.where(by_growth < ALLOWED_MEMORY, jnp.minimum(by_growth, by_distance), by_distance)
    log_allowed = jnp.where(is_axis, math.log(_ALLOWED_ON_AXIS), math.log(allowed))
    factor = jnp.max(log_allowed / jnp.log(jnp.clip(memory, 1e-3, 1 - 1e-6))) ** (1 / power)
    new = Pace(
        length=jnp.clip(pace.length * jnp.clip(factor, _FASTEST_FALL, _FASTEST_RISE), *limits),
        needed=jnp.maximum(pace.length * factor, limits[0]),
        tally=jnp.zeros_like(tally),
    )
    return select(count[0] >= _LEAST_CHAINS, new, pace._replace(tally=tally))
