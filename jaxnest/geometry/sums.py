"""Sums in few kernels. Compiling costs by the kernel, and XLA's CPU backend splits a plain
cumulative sum into about eight and a plain sum into three.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

_SHORT_AXIS = 16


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
    arrays = tuple(a.astype(jnp.int32) if a.dtype == bool else a for a in arrays)
    zeros = tuple(a.dtype.type(0) for a in arrays)
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))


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
def running_sum(values: Array) -> Array:
    """`jnp.cumsum` of a vector, without a gradient. A mask gives counts."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    return _running_sum(lax.stop_gradient(values))
