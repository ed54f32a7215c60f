"""The paper's compute_R: how far a left-out point can lie from the points that were kept."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnest.geometry.norms import Norm, check_norm, squared_distances
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.randomness import open_uniform, to_index
from jaxnest.numerics.sums import total
from jaxnest.numerics.switches import own_switches


def membership(resamples: Array) -> Array:
    """Turn (resamples, N) drawn indices into a mask of the points that each resample holds."""
    flat = resamples + resamples.shape[1] * jnp.arange(len(resamples), dtype=jnp.int32)[:, None]
    return jnp.zeros(resamples.size, bool).at[flat.ravel()].set(True).reshape(resamples.shape)


def draw_membership(key: Array, num_resamples: int, num_points: int) -> Array:
    return membership(to_index(open_uniform(key, (num_resamples, num_points)), num_points))


def nearest_other(distances: Array) -> Array:
    """Each point's entry for its nearest neighbour in a square matrix of distances."""
    return jnp.min(jnp.where(jnp.eye(len(distances), dtype=bool), jnp.inf, distances), axis=1)


def _pack_bits(members: Array) -> Array:
    """(words, N) bit masks; spare bits are set, like resamples that hold every point."""
    padded = jnp.pad(members, ((0, -len(members) % 32), (0, 0)), constant_values=True)
    bits = padded.reshape(-1, 32, members.shape[1]).astype(jnp.uint32)
    return jnp.sum(bits << jnp.arange(32, dtype=jnp.uint32)[:, None], axis=1, dtype=jnp.uint32)


def covering_distance(distances: Array, members: Array) -> Array:
    """The least distance within which every point finds a member of every resample.

    A distance suffices for a point when the OR of its neighbours' membership bits is full.
    Raising it to the exact need of the loneliest failing point ends in a few passes.
    """
    words = _pack_bits(members)
    loneliness = nearest_other(distances.astype(jnp.float32))

    def need_of_loneliest(among: Array) -> Array:
        row = distances[jnp.argmax(jnp.where(among, loneliness, -1))]
        return jnp.max(jnp.min(jnp.where(members, row, jnp.inf), axis=1))

    def check_word(carry: tuple) -> tuple:
        reach, failing, word, passes = carry
        reach = jnp.maximum(reach, need_of_loneliest(failing))
        near = jnp.where(distances <= reach, words[word][:, None], np.uint32(0))
        failing = ~lax.reduce(near, np.uint32(0), lax.bitwise_or, (0,)) != 0
        return reach, failing, word + (total(failing) == 0), passes + 1

    def unchecked(carry: tuple) -> Array:
        return (carry[2] < len(words)) & (carry[3] < len(distances) + len(words))

    zero = jnp.int32(0)
    start = jnp.zeros((), distances.dtype), jnp.ones(len(distances), bool), zero, zero
    return lax.while_loop(unchecked, check_word, start)[0]


def as_point_set(points: ArrayLike, least: int) -> Array:
    array = jnp.asarray(points, float_dtype())
    if array.ndim != 2 or len(array) < least or array.shape[1] < 1:
        raise ValueError(
            f"points must have shape (N, ndim) with N >= {least}, but has {array.shape}. "
            "Use jax.vmap for several sets of points."
        )
    return array


@partial(jax.jit, static_argnames=("num_resamples", "norm", "method"))
@own_switches()
def bootstrap_radius(
    key: Array,
    points: ArrayLike,
    *,
    num_resamples: int = 50,
    norm: Norm = "euclidean",
    method: Literal["bootstrap", "jackknife"] = "bootstrap",
    resamples: ArrayLike | None = None,
) -> Array:
    """The largest distance from a left-out point to its nearest kept point.

    Args:
        key: Draws the resamples.
        points: Shape (N, ndim).
        num_resamples: How often to draw N of the points with replacement.
        norm: "euclidean" for RadFriends, "supremum" for SupFriends.
        method: "jackknife" leaves out one point at a time, which gives a smaller radius.
        resamples: Indices of shape (any, N), to use in place of drawn ones.
    """
    check_norm(norm)
    if method not in ("bootstrap", "jackknife"):
        raise ValueError(f"Unknown method {method!r}. Use 'bootstrap' or 'jackknife'.")
    if num_resamples < 1:
        raise ValueError(f"num_resamples must be at least 1, but is {num_resamples}.")
    points = as_point_set(points, least=2)
    distances = squared_distances(points, points, norm)
    if method == "jackknife":
        return jnp.sqrt(jnp.max(nearest_other(distances)))
    if resamples is None:
        members = draw_membership(key, num_resamples, len(points))
    else:
        indices = jnp.asarray(resamples)
        if indices.shape[1:] != (len(points),):
            raise ValueError(
                f"resamples must have shape (any, {len(points)}), but has {indices.shape}."
            )
        members = membership(indices)
    return jnp.sqrt(covering_distance(distances, members))
