"""Random numbers that are cheap to compile and to draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxnest.geometry.arrays import float_dtype, once

# JAX's default generator is several times slower on a CPU, to run and to compile.
_GENERATOR = "philox4x32"


def seed_words(key: Array) -> Array:
    """64 well-mixed bits, from a key of any kind."""
    words = jax.random.key_data(key)
    if words.shape == (2,):
        key = jax.random.wrap_key_data(words, impl=_GENERATOR)
    return jax.random.bits(key, (2,), jnp.uint32)


def key_at(seed: Array, position: Array, stream: int) -> Array:
    """Distinct Philox keys give independent numbers, so counting replaces the hash of `fold_in`."""
    offset = jnp.stack([position.astype(jnp.uint32), np.uint32(stream << 16)])
    return jax.random.wrap_key_data(seed + offset, impl=_GENERATOR)


def subkey(key: Array, index: Array | int) -> Array:
    """The key number `index` (below 65,536) that belongs to one of `key_at`."""
    if jax.random.key_impl(key) != _GENERATOR:
        return jax.random.fold_in(key, index)
    offset = jnp.asarray(index).astype(jnp.uint32) * np.array([0, 1], np.uint32)
    return jax.random.wrap_key_data(jax.random.key_data(key) + offset, impl=_GENERATOR)


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike = jnp.float32) -> Array:
    """Uniform numbers that are never 0 or 1, where priors map to infinity.

    Offsets within a contour need no more than float32's digits, which halves their cost.
    """
    return once(jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2)


def to_gaussian(uniform: Array) -> Array:
    """The normal quantile, for outputs of `open_uniform`."""
    return once(2**0.5 * lax.erf_inv(2 * uniform - 1)).astype(float_dtype())


def to_index(uniform: Array, size: int | Array) -> Array:
    return jnp.minimum((uniform * size).astype(jnp.int32), size - 1)
