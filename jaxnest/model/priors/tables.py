"""Piecewise polynomials in place of a quantile function that takes an iteration to find.

Their pieces are even in asinh(z / 2), so a few of them reach far into both tails.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.numerics.arrays import rows
from jaxnest.numerics.switches import own_switches

_NUM_PIECES, _NUM_TERMS = 128, 8
# In standard deviations. No run gets near it.
_REACH = 1000.0
_END = math.asinh(_REACH / 2)
# A table is used if it is this good between its nodes, out to where a tail's mass underflows.
_TOLERANCE, _CHECKED_REACH = 1e-10, 30
# Each takes some milliseconds to make.
_MOST_TABLES = 256

Solver = Callable[..., Array]


@cache
def _compiled(solve: Solver) -> Solver:
    return jax.jit(solve)


@lru_cache(maxsize=4 * _MOST_TABLES)
def _table(solve: Solver, shapes: tuple[float, ...]) -> np.ndarray | None:
    nodes = np.cos(np.pi * (np.arange(_NUM_TERMS) + 0.5) / _NUM_TERMS)
    within = np.append(nodes, [-1, 0])
    z = 2 * np.sinh(_END * ((2 * np.arange(_NUM_PIECES)[:, None] + 1 + within) / _NUM_PIECES - 1))
    with jax.core.eval_context(), jax.enable_x64(True), own_switches():
        values = np.asarray(_compiled(solve)(z, *(np.full_like(z, shape) for shape in shapes)))
    powers = within[:, None] ** np.arange(_NUM_TERMS)
    table = np.linalg.solve(powers[:_NUM_TERMS], values[:, :_NUM_TERMS].T).T
    is_close = np.abs(table @ powers.T - values) <= _TOLERANCE * (1 + np.abs(values))
    return table if np.isfinite(table).all() and is_close[abs(z) < _CHECKED_REACH].all() else None


def look_up(solve: Solver, z: Array, *shapes: Any) -> Array | None:
    """`solve(z, *shapes)` for shapes that are not traced, or None if no table serves."""
    each = np.stack(np.broadcast_arrays(*shapes), axis=-1).astype(float)
    distinct, which = np.unique(each.reshape(-1, len(shapes)), axis=0, return_inverse=True)
    if not 0 < len(distinct) <= _MOST_TABLES:
        return None
    tables = [_table(solve, tuple(row)) for row in distinct.tolist()]
    if any(table is None for table in tables):
        return None
    place = jnp.clip(jnp.arcsinh(z / 2) * (_NUM_PIECES / _END), -_NUM_PIECES, _NUM_PIECES)
    piece = jnp.clip(((place + _NUM_PIECES) / 2).astype(jnp.int32), 0, _NUM_PIECES - 1)
    first = jnp.asarray(_NUM_PIECES * which.reshape(each.shape[:-1]), jnp.int32)
    terms = rows(jnp.asarray(np.concatenate(tables), z.dtype), first + piece)  # type: ignore[arg-type]
    # Measured from the piece's middle, so that z near 0 keeps its digits.
    within = place - (2 * piece + 1 - _NUM_PIECES).astype(z.dtype)
    value = terms[..., -1]
    for power in range(_NUM_TERMS - 2, -1, -1):
        value = value * within + terms[..., power]
    return value
