"""Whether the record shows a hill that ends below the others.

Regions keep every mode that has a few live points, so a run without walks seldom needs scouts.
But among unlike modes, the narrowest may never have had one.
"""

import jax.numpy as jnp
from jax import Array

from jaxnest.core.state import State, num_nested
from jaxnest.geometry.norms import squared_distances, to_nearest_later
from jaxnest.numerics.arrays import even_places, rows
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.staging import fetch

# Of so many rows, spread evenly over the record, a hill has at least the second number. By chance,
# a point on a single curved slope has up to about 40 to itself.
_NUM_ROWS, _LEAST_ROWS_OF_HILL = 512, 48
# As a multiple of the live points. Hills that reach these last rows are about as high as the best.
_LAST_ROWS = 5


@kernel()
def _followers(points: Array) -> Array:
    """For each of these, in rising order of ln L, how many lie nearer to it than any higher one."""
    distances = squared_distances(points, points)
    to_higher = to_nearest_later(distances)
    return jnp.sum(distances < to_higher[:, None], axis=1, dtype=jnp.float32)


def has_lesser_hill(state: State) -> Array:
    count = num_nested(state)
    index = even_places(count, _NUM_ROWS)
    is_top = fetch(_followers(rows(state.record.points, index))) >= _LEAST_ROWS_OF_HILL
    return (is_top & (index < count - _LAST_ROWS * state.settings.num_live)).any()
