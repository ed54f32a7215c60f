"""Small array helpers that the other layers share. Those for rows take NumPy arrays too."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.numerics.staging import array_module, to_host
from jaxnest.numerics.sums import running_sum

T = TypeVar("T")
_SHORT_AXIS = 4
_SMALL_PRODUCT = 1024


def float_dtype() -> np.dtype:
    """float32 or float64, as the caller has configured JAX."""
    return jax.dtypes.canonicalize_dtype(np.float64)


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


def diagonal_of(matrices: Array) -> Array:
    """By a slice, which XLA fuses, where `jnp.diagonal` gathers."""
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis=-1)


def diagonal_matrix(values: Array) -> Array:
    return jnp.where(np.eye(len(values), dtype=bool), values, 0)


def once(value: Array) -> Array:
    """Compute `value` once, where XLA would repeat the work in every kernel that reads it.

    Its CPU backend fuses through a plain barrier, but never repeats a division. The divisor is
    a 1 that it cannot see through.
    """
    if array_module(value) is np:
        return value
    return lax.div(value, jnp.maximum(jnp.minimum(value, 0), 1))


def _ordered_bits(values: Array) -> Array:
    """Integers in the order of these floats, none of them NaN. XLA sorts them twice as fast."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), integer)
    return magnitude * jnp.sign(values).astype(integer)


def rising_order(values: Array, tie_breakers: Array) -> Any:
    """The order that sorts by both, with no NaN in either. Among values of +inf, any order."""
    if array_module(values, tie_breakers) is np:
        order = np.argsort(values)
        ordered = values[order]
        tied = ((ordered[1:] == ordered[:-1]) & (ordered[1:] < np.inf)).any()
        return np.lexsort((tie_breakers, values)) if tied else order
    index = jnp.arange(len(values), dtype=jnp.int32)
    keys = _ordered_bits(values), _ordered_bits(tie_breakers), index
    return lax.sort(keys, num_keys=3, is_stable=False)[2]


def in_cube(points: Array) -> Array:
    return ((points > 0) & (points < 1)).all(axis=-1)


def clip_to_cube(points: Array) -> Array:
    limits = np.finfo(points.dtype)
    return array_module(points).clip(points, limits.tiny, 1 - limits.epsneg)


def rows(array: Array, indices: Any) -> Any:
    """`array[indices]` for indices known to be in range, which saves XLA the guards."""
    if array_module(array, indices) is np:
        return np.take(array, indices, axis=0)
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def even_places(count: Array, size: int, offset: Array | float = 0.0) -> Array:
    """So many rising indices, spread evenly below `count`. The `offset` is a share of one gap."""
    shares = (np.arange(size, dtype=np.float32) + offset) / np.float32(size)
    places = (shares * count.astype(np.float32)).astype(np.int32)
    return array_module(count).minimum(places, count - 1)


def append_rows(buffer: T, count: Array, new: T, keep: Array) -> tuple[T, Array]:
    """Pack the rows of `new` marked in `keep` behind the first `count` rows of `buffer`.

    Returns the buffer and each row's running count. Rows past the buffer's end are dropped.
    """
    ends = count + running_sum(keep)

    def write(old: Any, values: Array) -> Any:
        if array_module(keep) is np:
            old, kept = old.copy(), values[keep][: len(old) - count]
            old[count : count + len(kept)] = kept
            return old
        slots = jnp.where(keep, ends - 1, len(old) + jnp.arange(len(keep), dtype=jnp.int32))
        return old.at[slots].set(values, mode="drop", wrap_negative_indices=False)

    return jax.tree.map(write, buffer, new), ends


def write_rows(buffer: T, new: T, start: Any) -> T:
    """This consumes `buffer`: a NumPy array is changed in place, as XLA would do."""

    def write(old: Any, values: Any) -> Any:
        if array_module(old, values, start) is jnp:
            return lax.dynamic_update_slice_in_dim(old, values.astype(old.dtype), start, 0)
        old[start : start + len(values)] = values
        return old

    return jax.tree.map(write, buffer, new)


def read_rows(buffer: T, start: Any, size: int) -> T:
    def read(array: Any) -> Any:
        if array_module(array, start) is jnp:
            return lax.dynamic_slice_in_dim(array, start, size)
        return array[start : start + size].copy()

    return jax.tree.map(read, buffer)


def pad_rows(tree: T, length: int) -> T:
    """Append rows of zeros to each leaf, up to `length`."""

    def pad(array: Any) -> Any:
        if array_module(array) is jnp:
            return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
        return write_rows(np.zeros((length, *array.shape[1:]), array.dtype), array, 0)

    return jax.tree.map(pad, tree)


def used_rows(tree: T, num_used: Any) -> T:
    """On the host, the rows in use. Under a trace, where shapes are fixed, all of them."""
    return tree if array_module(num_used) is jnp else jax.tree.map(lambda a: a[:num_used], tree)


def _map_blocks_on_host(fn: Callable[[Array], T], inputs: Array, block: int) -> T:
    """Each is written to its place at once, as the samples can take much of the memory."""
    total, outputs = len(inputs), None
    for first in range(0, total, block):
        part = to_host(fn(rows(inputs, np.minimum(np.arange(first, first + block), total - 1))))
        if outputs is None:
            outputs = jax.tree.map(lambda a: np.empty((total, *a.shape[1:]), a.dtype), part)
        write_rows(outputs, used_rows(part, total - first), first)
    return outputs  # type: ignore[return-value]


def map_used_rows(fn: Callable[[Array], T], inputs: Array, num_used: Any, block: int) -> T:
    """Apply a kernel to blocks of rows until `num_used` are covered. Later rows are undefined."""
    total = len(inputs)
    if array_module(inputs, num_used) is np:
        return _map_blocks_on_host(fn, inputs, block)
    block = min(block, total)
    shapes = jax.eval_shape(fn, inputs[:block])
    empty = jax.tree.map(lambda s: jnp.zeros((total, *s.shape[1:]), s.dtype), shapes)

    def apply(index: Array, outputs: T) -> T:
        return write_rows(outputs, fn(read_rows(inputs, index * block, block)), index * block)

    return lax.fori_loop(jnp.int32(0), (num_used + block - 1) // block, apply, empty)


def map_marked_rows(
    fn: Callable[[Array], Array], inputs: Array, marked: Array, num_used: Any, block: int
) -> Any:
    """The same for one number a row, where only the marked rows matter."""
    if array_module(inputs, num_used) is jnp:
        return map_used_rows(fn, inputs, num_used, block)
    outputs = np.zeros(len(inputs), inputs.dtype)
    if marked.any():
        outputs[marked] = map_used_rows(fn, inputs[marked], num_used, block)
    return outputs


def zeros_like_output(fn: Callable[..., T], *args: Any) -> T:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fn, *args))


def systematic_indices(uniform: Any, weights: Array, size: int) -> Array:
    """`size` indices in ascending order, each drawn in proportion to its weight."""
    xp, cumulative = array_module(weights), running_sum(weights)
    marks = (xp.arange(size) + uniform) / size * cumulative[-1]
    indices = xp.searchsorted(cumulative, marks)
    # Rounding in the sum must not give a row of zero weight a share.
    last = len(weights) - 1 - xp.argmax(weights[::-1] > 0)
    indices = xp.minimum(indices, last)
    return xp.where(rows(weights, indices) > 0, indices, last)
