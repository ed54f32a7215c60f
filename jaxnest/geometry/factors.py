"""Triangular factors of matrices, with their inverses.

For small ones, these replace LAPACK. On a CPU, jaxlib's batched routines wait on XLA's own thread
pool, and deadlock when as many of them run at once as there are cores.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.lapack import one_matrix_at_a_time

# Beyond this size, a loop over the rows takes far longer than LAPACK's blocks.
_LARGEST_BY_HAND = 64


def _with_inverse(upper: Array) -> tuple[Array, Array]:
    identity = jnp.broadcast_to(np.eye(upper.shape[-1], dtype=upper.dtype), upper.shape)
    return upper, lax.linalg.triangular_solve(upper, identity, left_side=True)


def cholesky_with_inverse(matrix: Array) -> tuple[Array, Array]:
    """The upper U with U.T @ U = matrix, and its inverse, for one matrix or a batch."""
    size = matrix.shape[-1]
    if size > _LARGEST_BY_HAND:
        return one_matrix_at_a_time(lambda m: _with_inverse(jnp.linalg.cholesky(m).mT))(matrix)
    index = np.arange(size, dtype=np.int32)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = lax.dynamic_index_in_dim(both, k, both.ndim - 2, allow_negative_indices=False)
        row *= lax.rsqrt(
            lax.dynamic_index_in_dim(row, k, both.ndim - 1, allow_negative_indices=False)
        )
        return jnp.where(index == k, row, both - jnp.where(index > k, row[..., :size].mT, 0) * row)

    identity = jnp.broadcast_to(np.eye(size, dtype=matrix.dtype), matrix.shape)
    both = lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], axis=-1))
    return jnp.triu(both[..., :size]), both[..., size:].mT


def gram_schmidt_with_inverse(tall: Array) -> tuple[Array, Array]:
    """The same factors for `tall.T @ tall`, keeping the digits that this product would lose."""
    length, size = tall.shape
    if size > _LARGEST_BY_HAND:
        upper = jnp.linalg.qr(tall, mode="r")
        return _with_inverse(upper * jnp.sign(jnp.diag(upper))[:, None])

    def project_out(k: Array, both: Array) -> Array:
        """Each row holds a column of `tall`, of the inverse and of the factor."""
        pivot = lax.dynamic_index_in_dim(both, k, keepdims=False, allow_negative_indices=False)
        overlaps = matmul(both[:, :length], pivot[:length])
        scale = lax.rsqrt(lax.dynamic_index_in_dim(overlaps, k, allow_negative_indices=False))
        index, column = (lax.broadcasted_iota(jnp.int32, both.shape, axis) for axis in (0, 1))
        row, unit = jnp.where(index >= k, (overlaps * scale)[:, None], 0), pivot * scale
        projected = jnp.where(index == k, unit, both - row * unit)
        factor = jnp.where(column == length + size + k, row, both)
        return jnp.where(column < length + size, projected, factor)

    both = jnp.concatenate([tall.T, np.eye(size, 2 * size, dtype=tall.dtype)], axis=1)
    both = lax.fori_loop(jnp.int32(0), jnp.int32(size), project_out, both)
    return both[:, length + size :].T, both[:, length : length + size].T
