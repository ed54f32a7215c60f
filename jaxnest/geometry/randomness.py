"""Random numbers that are cheap to compile and to draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxnest.geometry.arrays import float_dtype, once

# JAX's default generator is several times slower on a CPU, to run and to compile. Its Philox
# generators do not compile under sharding in JAX 0.10.
_GENERATOR = "threefry4x32"


def seed_words(key: Array) -> Array:
    """The four words of a key of the fast generator, from a key of any kind."""
    words = jax.random.key_data(key)
    if jax.random.key_impl(key) == _GENERATOR:
        return words
    return jnp.pad(words, (0, 2)) if words.shape == (2,) else jax.random.bits(key, (4,), jnp.uint32)


def _counted(seed: Array, word: int, count: Array | int) -> Array:
    """By arithmetic, since a concatenation would stop XLA from vectorising the generator."""
    return seed + jnp.asarray(count).astype(jnp.uint32) * np.eye(4, dtype=np.uint32)[word]


def key_at(seed: Array, position: Array, stream: int) -> Array:
    """Distinct keys give independent numbers, so counting can replace the hash of `fold_in`."""
    words = _counted(_counted(seed, 2, position), 3, stream << 24)
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def subkey(key: Array, index: Array | int) -> Array:
    """The key number `index` that belongs to `key`."""
    return jax.random.wrap_key_data(_counted(seed_words(key), 3, index), impl=_GENERATOR)


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike = jnp.float32) -> Array:
    """Uniform numbers that are never 0 or 1, where priors map to infinity.

    Offsets within a contour need no more than float32's digits, which halves their cost.
    """
    return once(jax.random.uniform(subkey(key, 0), shape, dtype) + jnp.finfo(dtype).eps / 2)


def to_gaussian(uniform: Array) -> Array:
    """The normal quantile, for outputs of `open_uniform`."""
    return once(2**0.5 * lax.erf_inv(2 * uniform - 1)).astype(float_dtype())


def to_index(uniform: Array, size: int | Array) -> Array:
    return jnp.minimum((uniform * size).astype(jnp.int32), size - 1)
