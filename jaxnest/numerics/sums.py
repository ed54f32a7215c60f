"""Sums in few kernels. Compiling costs by the kernel, and XLA's CPU backend splits a plain
cumulative sum into about eight and a plain sum into three.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.numerics.staging import array_module

_SHORT_AXIS = 16
# Up to this length, summing every prefix anew is as quick as a loop, and one kernel.
_SHORT_RUN = 96


def sum_short_axis(values: Array, axis: int) -> Array:
    """Written out where the axis is short, since XLA's CPU reductions are slow on those."""
    if values.shape[axis] > _SHORT_AXIS:
        return jnp.sum(values, axis=axis)
    first, *rest = jnp.unstack(values, axis=axis)
    return sum(rest, first)


def sums(*arrays: Array, axis: int = 0) -> tuple[Array, ...]:
    """Of two or more arrays of one shape, in one pass. Masks are counted.

    A CPU adds them in order, so keep float32 sums to the length of a batch.
    """
    if array_module(*arrays) is np:
        return tuple(a.sum(axis, np.int32 if a.dtype == bool else None) for a in arrays)
    arrays = tuple(a.astype(jnp.int32) if a.dtype == bool else a for a in arrays)
    zeros = tuple(a.dtype.type(0) for a in arrays)
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))


def total(values: Array) -> Array:
    """The sum along the first axis, in one kernel. As for `sums`, keep it short in float32."""
    return sums(values, jnp.zeros(values.shape, jnp.int32))[0]


def _add_in_order(values: Array) -> Array:
    def add(carry: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        total, rounding = carry
        if values.dtype != jnp.float32:
            return (total + value, rounding), total + value
        corrected = value - rounding  # Kahan's sum
        new = total + corrected
        return (new, (new - total) - corrected), new

    zero = values.dtype.type(0)
    return lax.scan(add, (zero, zero), values)[1]


@jax.custom_batching.custom_vmap
def _running_sum(values: Array) -> Array:
    return lax.platform_dependent(values, cpu=_add_in_order, default=jnp.cumsum)


@_running_sum.def_vmap
def _running_sums(size: int, is_mapped: list[bool], values: Array) -> tuple[Array, bool]:
    return jnp.cumsum(values, axis=1), True


@jax.jit
def _staged_running_sum(values: Array) -> Array:
    values = lax.stop_gradient(values)
    if len(values) <= _SHORT_RUN:
        return total(jnp.where(np.tri(len(values), dtype=bool).T, values[:, None], 0))
    return _running_sum(values)


def running_sum(values: Array) -> Any:
    """`cumsum` of a vector, without a gradient. A mask gives counts."""
    values = values.astype(np.int32) if values.dtype == bool else values
    if array_module(values) is jnp:
        return _staged_running_sum(values)
    return np.cumsum(values, dtype=float if values.dtype.kind == "f" else values.dtype)


def _scattered(values: Array, segments: Array, count: int) -> Array:
    return jax.ops.segment_sum(values, segments, count)


def _sorted_and_paired(values: Array, segments: Array, count: int) -> Array:
    """Each pass doubles how far back a row's sum reaches within its segment."""
    order, index = jnp.argsort(segments, stable=True), jnp.arange(len(segments))
    segments = segments[order]

    def double(level: Array, sums: Array) -> Array:
        earlier = index - (1 << level)
        is_own = (earlier >= 0) & (segments[earlier] == segments)
        return sums + jnp.where(is_own, sums[earlier].T, 0).T

    sums = lax.fori_loop(0, len(index).bit_length(), double, values[order])
    is_last = jnp.append(segments[1:] != segments[:-1], True) & (segments >= 0)
    totals = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return totals.at[jnp.where(is_last, segments, count)].set(sums, mode="drop")


@partial(jax.jit, static_argnames="count")
def _staged_segment_sum(values: Array, segments: Array, count: int) -> Array:
    """A GPU adds what is scattered in no fixed order, which would give one key several results."""
    on_cpu, elsewhere = (partial(way, count=count) for way in (_scattered, _sorted_and_paired))
    return lax.platform_dependent(values, segments, cpu=on_cpu, default=elsewhere)


def segment_sum(values: Array, segments: Array, count: int) -> Any:
    if array_module(values, segments) is jnp:
        return _staged_segment_sum(values, segments, count)
    return np.bincount(segments, values, count)


def discounted_sums(values: Array, factors: Array) -> Any:
    """The s with s[i] = values[i] + factors[i + 1] * s[i + 1]."""

    def carry_back(later: Any, entry: tuple[Any, Any]) -> tuple[Any, Any]:
        total = later + entry[0]
        return total * entry[1], total

    if array_module(values, factors) is jnp:
        return lax.scan(carry_back, values.dtype.type(0), (values, factors), reverse=True)[1]
    later, totals = 0.0, np.empty(len(values))
    for index in reversed(range(len(values))):
        later, totals[index] = carry_back(later, (values[index], factors[index]))
    return totals
