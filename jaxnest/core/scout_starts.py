"""The rows of the record from which scouts set out."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core.state import State, num_nested
from jaxnest.core.valleys import outposts
from jaxnest.geometry.norms import squared_distances, to_nearest_later
from jaxnest.numerics.arrays import even_places, rows
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.staging import array_module, branch, fetch

# About as many as a layer of a default run's record has.
_POINTS_IN_LAYER = 512
# Each wave starts from other rows of the record.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _even_rows(state: State, wave: Array, count: int) -> Array:
    offset = (wave.astype(np.float32) * np.float32(_GOLDEN_RATIO) + np.float32(0.5)) % 1
    return even_places(num_nested(state), count, offset)


@kernel()
def _gaps(layers: Array) -> Array:
    """For the points of each layer but the last, the distance² to the nearest higher one in it or
    in the next. The axes are only scaled: whitening would hide the gaps between modes in a row.
    """

    def between(pair: tuple[Array, Array]) -> Array:
        lower, both = pair[0], jnp.concatenate(pair)
        scale = jnp.std(both, axis=0)
        return to_nearest_later(squared_distances(lower / scale, both / scale))

    return lax.map(between, (layers[:-1], layers[1:]))


def _lonely_rows(state: State, wave: Array, count: int) -> Array:
    """A mode that dies out leaves samples that have no higher ones near them. Each wave takes the
    next loneliest from each layer of the record.
    """
    xp, size = array_module(state.num_evals), _POINTS_IN_LAYER
    index = _even_rows(state, wave, (count + 1) * size).reshape(-1, size)
    order = xp.argsort(-fetch(_gaps(rows(state.record.points, index))), axis=1, stable=True)
    return index[xp.arange(count), order[:, wave % size]]


def starting_rows(state: State, wave: Array, count: int) -> Array:
    """At evenly rising depths. The first wave takes those most likely to lie on another hill."""
    if state.settings.is_frugal:
        return _lonely_rows(state, wave, count)
    even = _even_rows(state, wave, count)

    def farthest_out() -> Array:
        posts = outposts(state)
        return array_module(even).where(posts.valid, posts.row, even)

    return branch(state.settings.seeks_valleys and wave == 0, farthest_out, lambda: even)
