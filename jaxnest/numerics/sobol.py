"""Uniform numbers that fill the cube more evenly than chance, and the error of a sum over them.

A batch is divided among strands. Each strand follows the Sobol sequence under a random scramble of
its own. So every number is uniform, and the strands are independent, which tells the error.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.stats import qmc

from jaxnest.numerics.arrays import once, pad_rows
from jaxnest.numerics.randomness import key_of
from jaxnest.numerics.staging import array_module

# Fewer strands are longer and so more even, but these tell an error bar to 13%.
_LEAST_STRANDS = 32
# After 2^12 points a strand starts again, under another scramble. Longer ones gain little.
_INDEX_BITS = 12
_MANTISSA_BITS = 23


def _rows_per_strand(size: int) -> int:
    return max(size // _LEAST_STRANDS, 1)


def _reversed_bits(words: Array) -> Array:
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        words = ((words >> width) & mask) | ((words & mask) << width)
    return words


@cache
def _generators(ndim: int) -> np.ndarray:
    """A point is the XOR of these over the bits of its index. The first digit is the lowest bit."""
    points = qmc.Sobol(ndim, scramble=False).random_base2(_INDEX_BITS)[2 ** np.arange(_INDEX_BITS)]
    return np.asarray(_reversed_bits((points * 2**32).astype(np.uint32)))


def even_uniform(words: Array, batch: Array, ndim: int, size: int) -> Array:
    """Like `open_uniform`, of shape (ndim, size). Successive batches fill each other's gaps."""
    length = _rows_per_strand(size)
    index = batch.astype(np.uint32) * length + np.arange(length, dtype=np.uint32)
    is_set = (index >> np.arange(_INDEX_BITS, dtype=np.uint32)[:, None, None]) & 1
    digits = lax.reduce(is_set * _generators(ndim)[..., None], np.uint32(0), lax.bitwise_xor, (0,))
    scrambles = jax.random.bits(key_of(words), (4, ndim, -(-size // length)), np.uint32)
    shift, *factors = once(scrambles)[..., None]
    # Sums and products carry only upwards, so a digit's flip depends on the earlier digits alone,
    # as in Owen's scramble. The shift makes each point uniform, and the rest is one-to-one.
    digits = digits[:, None] + shift + (index >> _INDEX_BITS) * (factors[0] | 1)
    for factor in factors:
        digits ^= digits * (factor << 1)
    whole = _reversed_bits(digits).reshape(ndim, -1)[:, :size] >> (32 - _MANTISSA_BITS)
    return once((whole.astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**_MANTISSA_BITS)


def variance_of_sum(values: Array) -> Array:
    """`values` has one for each row of a batch, which may be summed over batches.

    The factor is that of Student's t, so that errors scatter by one error bar.
    """
    length = _rows_per_strand(len(values))
    count = -(-len(values) // length)
    deviations = pad_rows(values - values.mean(), count * length).reshape(count, length)
    return array_module(values).sum(deviations.sum(axis=1) ** 2) * (count / (count - 3))
