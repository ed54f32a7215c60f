"""Whether some rows of the record lie on a hill that the rounds lost early.

A mode that never had more than a few live points leaves only a few rows. They lie far out for
their ln L, and the way from them to higher rows starts downhill.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core.rounds import live_points
from jaxnest.core.state import State, num_nested
from jaxnest.geometry.circle import wrap
from jaxnest.geometry.ellipsoids import fit_covariance
from jaxnest.numerics.arrays import even_places, rows
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import Flags
from jaxnest.numerics.staging import array_module, fetch
from jaxnest.samplers.pace import shortest_way

# The record is read at about this many rows: all of them, in a usual run without walks.
_NUM_ROWS = 25_600
# A step heads for the nearest of so many rows, which lie one to two generations deeper. From
# farther ones, the way down a funnel would start downhill too.
_NUM_GOALS = 400
# Short enough to stay on the row's own hill.
_SHARE_OF_WAY = 0.02
# A smaller fall, in nats and in floats of ln L, may be rounding.
_LEAST_FALL, _LEAST_FALL_IN_FLOATS = 1e-3, 20


class Outposts(NamedTuple):
    """For each of `num_live` equal stretches of the record, the row that lies farthest out."""

    row: Array
    steps: Array
    """The points a short way from each towards higher rows."""
    valid: Array
    """Whether there are such rows."""


@kernel(3)
def _outposts(
    points: Array, live: Array, generation: Array, periodic: Flags
) -> tuple[Array, Array]:
    """A `generation` is the number of these points that stand for `num_live` rows."""
    frame = fit_covariance(shortest_way(live - live[-1], periodic))
    white = frame.whiten(shortest_way(points - live[-1], periodic))
    distances = jnp.sum(white**2, axis=1).reshape(len(live), -1)
    places = jnp.argmax(distances, axis=1) + np.arange(len(live)) * distances.shape[1]
    ahead = (generation * np.linspace(1, 2, _NUM_GOALS, dtype=np.float32)).astype(np.int32) + 1

    def goal_of(place: Array) -> Array:
        goals = jnp.minimum(place + ahead, len(points) - 1)
        return goals[jnp.argmin(jnp.sum((rows(white, goals) - white[place]) ** 2, axis=1))]

    starts = rows(points, places)
    ways = shortest_way(rows(points, lax.map(goal_of, places)) - starts, periodic)
    return places, wrap(starts + _SHARE_OF_WAY * ways, periodic)


def outposts(state: State) -> Outposts:
    count, num_live = num_nested(state), state.settings.num_live
    index = even_places(count, num_live * max(_NUM_ROWS // num_live, 1))
    points, live = rows(state.record.points, index), live_points(state)
    generation = array_module(count).asarray(len(index) * (num_live / count), np.float32)
    places, steps = map(fetch, _outposts(points, live.points, generation, live.periodic))
    index = rows(index, places)
    return Outposts(row=index, steps=steps, valid=index < count - 2 * num_live)


def least_values(state: State, posts: Outposts) -> Array:
    """The ln L below which a step has gone downhill."""
    values = rows(state.record.log_likelihood, posts.row)
    rounding = _LEAST_FALL_IN_FLOATS * np.finfo(values.dtype).eps * abs(values)
    return array_module(values).where(posts.valid, values - _LEAST_FALL - rounding, -np.inf)
