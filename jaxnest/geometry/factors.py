"""Triangular factors of small matrices, with their inverses.

These replace LAPACK. On a CPU, jaxlib's batched routines wait on XLA's own thread pool, and
deadlock when as many of them run at once as there are cores.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxnest.numerics.arrays import matmul


def cholesky_with_inverse(matrix: Array) -> tuple[Array, Array]:
    """The upper U with U.T @ U = matrix, and its inverse, for one matrix or a batch."""
    size = matrix.shape[-1]
    index = jnp.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = lax.dynamic_index_in_dim(both, k, both.ndim - 2)
        row *= lax.rsqrt(lax.dynamic_index_in_dim(row, k, both.ndim - 1))
        return jnp.where(index == k, row, both - jnp.where(index > k, row[..., :size].mT, 0) * row)

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    both = lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], axis=-1))
    return jnp.triu(both[..., :size]), both[..., size:].mT


def gram_schmidt_with_inverse(tall: Array) -> tuple[Array, Array]:
    """The same factors for `tall.T @ tall`, keeping the digits that this product would lose."""
    length, size = tall.shape
    index = jnp.arange(size)

    def project_out(both: Array, k: Array) -> tuple[Array, Array]:
        overlaps = matmul(both[:, :length], both[k, :length])
        scale = lax.rsqrt(overlaps[k])
        row, unit = jnp.where(index >= k, overlaps * scale, 0), both[k] * scale
        return jnp.where((index == k)[:, None], unit, both - row[:, None] * unit), row

    both = jnp.concatenate([tall.T, jnp.eye(size, dtype=tall.dtype)], axis=1)
    both, upper = lax.scan(project_out, both, index)
    return upper, both[:, length:].T
