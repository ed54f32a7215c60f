"""Random numbers that are cheap to compile and to draw."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.polynomial import chebyshev
from scipy import stats

from jaxnest.numerics.arrays import float_dtype, once
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.staging import array_module, fetch
from jaxnest.numerics.sums import sum_short_axis

# JAX's default generator is several times slower on a CPU, to run and to compile. Its Philox
# generators do not compile under sharding in JAX 0.10.
_GENERATOR = "threefry4x32"
_ONE_HOT = np.eye(4, dtype=np.uint32)
# A series of this degree gives a radius to float32's digits, as far out as its normal quantiles go.
_RADIUS_DEGREE, _LARGEST_QUANTILE = 20, 5.5


def seed_words(key: Array) -> Array:
    """The four words of a key of the fast generator, from those or from a key of any kind."""
    if key.dtype == np.uint32 and key.shape == (4,):
        return key
    words = jax.random.key_data(key)
    if jax.random.key_impl(key) == _GENERATOR:
        return words
    if words.shape != (2,):
        return jax.random.bits(key, (4,), jnp.uint32)
    words = fetch(words)
    return array_module(words).concatenate([words, np.zeros(2, np.uint32)])


def _counted(seed: Array, word: int, count: Array | int) -> Array:
    """By arithmetic, since a concatenation would stop XLA from vectorising the generator."""
    return seed + array_module(count).asarray(count).astype(np.uint32) * _ONE_HOT[word]


def words_at(seed: Array, position: Any, stream: int) -> Array:
    """Distinct keys give independent numbers, so counting can replace the hash of `fold_in`."""
    return _counted(_counted(seed, 2, position), 3, stream << 24)


def key_of(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def subkey(key: Array, index: Array | int) -> Array:
    """The key number `index` that belongs to `key`."""
    return key_of(_counted(seed_words(key), 3, index))


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike = jnp.float32) -> Array:
    """Uniform numbers that are never 0 or 1, where priors map to infinity.

    Offsets within a contour need no more than float32's digits, which halves their cost.
    """
    return once(
        jax.random.uniform(key_of(seed_words(key)), shape, dtype) + jnp.finfo(dtype).eps / 2
    )


draw_uniform = kernel(1, 2)(open_uniform)


def to_gaussian(uniform: Array) -> Array:
    """The normal quantile, for outputs of `open_uniform`."""
    return once(2**0.5 * lax.erf_inv(2 * uniform - 1)).astype(float_dtype())


@cache
def _log_radius_series(ndim: int) -> np.ndarray:
    def log_radius(x: Any) -> Any:
        return np.log(stats.chi.isf(stats.norm.sf(_LARGEST_QUANTILE * x), ndim))

    return chebyshev.chebinterpolate(log_radius, _RADIUS_DEGREE)


def to_gaussian_vectors(uniform: Array) -> Array:
    """Standard normal columns of d numbers from d + 1, of which the last sets the radius.

    Even numbers then give even radii, on which an importance weight depends most. In a plane that
    is not worth a third number, so the first goes unused.
    """
    ndim, normal = len(uniform) - 1, to_gaussian(uniform)
    if ndim <= 2:
        return normal[1:]
    series = _log_radius_series(ndim).astype(normal.dtype)
    radius = jnp.exp(chebyshev.chebval(normal[-1] / _LARGEST_QUANTILE, series))
    return normal[:-1] * once(radius * lax.rsqrt(sum_short_axis(normal[:-1] ** 2, 0)))


def to_index(uniform: Array, size: int | Array) -> Array:
    return jnp.minimum((uniform * size).astype(jnp.int32), size - 1)
