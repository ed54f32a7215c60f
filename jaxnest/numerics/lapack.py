"""Linear algebra that cannot deadlock.

On a CPU, jaxlib spreads a batch of factorisations over XLA's thread pool, and blocks a thread of
that same pool to wait for them. Once every thread waits, nothing moves. One matrix at a time
needs no other thread.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend import core

from jaxnest.numerics.rewriting import as_written, rewritten_for_cpu

T = TypeVar("T")
# For each routine, how many axes of its first operand belong to one problem.
_OWN_AXES = {
    "cholesky": 2,
    "eig": 2,
    "eigh": 2,
    "geqp3": 2,
    "geqrf": 2,
    "hessenberg": 2,
    "householder_product": 2,
    "lu": 2,
    "ormqr": 2,
    "qr": 2,
    "schur": 2,
    "svd": 2,
    "triangular_solve": 2,
    "tridiagonal": 2,
    "tridiagonal_solve": 1,
}


def _batch_shape(step: core.JaxprEqn) -> tuple[int, ...]:
    own_axes = _OWN_AXES.get(step.primitive.name)
    return step.invars[0].aval.shape[:-own_axes] if own_axes else ()  # type: ignore[attr-defined]


def _in_turn(step: core.JaxprEqn, *operands: Array) -> Any:
    batch = _batch_shape(step)
    flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
    outputs = lax.map(lambda one: as_written(step, *one), flat)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), outputs)


def looped_batches(step: core.JaxprEqn) -> Callable[..., Any] | None:
    """A `Rule` of `rewriting`."""
    return partial(_in_turn, step) if math.prod(_batch_shape(step)) > 1 else None


def one_matrix_at_a_time(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, except that on a CPU it loops over every batch of matrices."""
    return rewritten_for_cpu(fn, looped_batches)
