"""Small array helpers that the other layers share."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.sums import running_sum

T = TypeVar("T")
_SHORT_AXIS = 4
_SMALL_PRODUCT = 1024


def float_dtype() -> np.dtype:
    """float32 or float64, as the caller has configured JAX."""
    return jnp.result_type(float)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def matmul(a: Array, b: Array) -> Array:
    """A matrix product that a GPU may not round to a shorter format.

    A short sum is written out, so that XLA fuses it with its neighbours.
    """
    if min(a.ndim, b.ndim) >= 2:
        small = math.prod(a.shape[:-1]) * b.shape[-1] <= _SMALL_PRODUCT
        if a.shape[-1] <= _SHORT_AXIS * (2 if small else 1):
            terms = [a[..., :, k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1])]
            return sum(terms[1:], terms[0])
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def once(value: Array) -> Array:
    """Compute `value` once, where XLA would repeat the work in every kernel that reads it.

    Its CPU backend fuses through a plain barrier, but never repeats a division. The divisor is
    a 1 that it cannot see through.
    """
    return value / jnp.maximum(jnp.minimum(value, 0), 1)


def ordered_bits(values: Array) -> Array:
    """Integers in the order of these floats, none of them NaN. XLA sorts them twice as fast."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), integer)
    return magnitude * jnp.sign(values).astype(integer)


def in_cube(points: Array) -> Array:
    return jnp.all((points > 0) & (points < 1), axis=-1)


def clip_to_cube(points: Array) -> Array:
    limits = jnp.finfo(points.dtype)
    return jnp.clip(points, limits.tiny, 1 - limits.epsneg)


def rows(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices known to be in range, which saves XLA the guards."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def append_rows(buffer: T, count: Array, new: T, keep: Array) -> tuple[T, Array]:
    """Pack the rows of `new` marked in `keep` behind the first `count` rows of `buffer`.

    Returns the buffer and each row's running count. Rows past the buffer's end are dropped.
    """
    ends = count + running_sum(keep)

    def write(old: Array, values: Array) -> Array:
        slots = jnp.where(keep, ends - 1, len(old) + jnp.arange(len(keep), dtype=jnp.int32))
        return old.at[slots].set(values, mode="drop", wrap_negative_indices=False)

    return jax.tree.map(write, buffer, new), ends


def write_rows(buffer: T, new: T, start: Array) -> T:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), buffer, new)


def pad_rows(tree: T, length: int) -> T:
    """Append rows of zeros to each leaf, up to `length`."""
    return jax.tree.map(
        lambda a: jnp.pad(a, [(0, length - len(a))] + [(0, 0)] * (a.ndim - 1)), tree
    )


def read_rows(buffer: T, start: Array, size: int) -> T:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), buffer)


def map_used_rows(fn: Callable[[Any], T], inputs: Any, num_used: Array, block: int) -> T:
    """Apply `fn` to blocks of rows until `num_used` are covered; later rows are left zero."""
    total = len(jax.tree.leaves(inputs)[0])
    block = min(block, total)
    fn = jax.jit(fn)  # traced once for both the shapes and the loop
    shapes = jax.eval_shape(fn, read_rows(inputs, jnp.int32(0), block))
    empty = jax.tree.map(lambda s: jnp.zeros((total, *s.shape[1:]), s.dtype), shapes)

    def apply(index: Array, outputs: T) -> T:
        return write_rows(outputs, fn(read_rows(inputs, index * block, block)), index * block)

    return lax.fori_loop(jnp.int32(0), (num_used + block - 1) // block, apply, empty)


def select(predicate: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), if_true, if_false)


def zeros_like_output(fn: Callable[..., T], *args: Any) -> T:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fn, *args))


def systematic_indices(uniform: Array, weights: Array, size: int) -> Array:
    """`size` indices in ascending order, each drawn in proportion to its weight."""
    cumulative = running_sum(weights)
    marks = (jnp.arange(size) + uniform) / size * cumulative[-1]
    indices = jnp.searchsorted(cumulative, marks)
    # Rounding in the sum must not give a row of zero weight a share.
    last = len(weights) - 1 - jnp.argmax(weights[::-1] > 0)
    indices = jnp.minimum(indices, last)
    return jnp.where(rows(weights, indices) > 0, indices, last)
