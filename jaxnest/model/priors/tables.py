"""Piecewise polynomials in place of a quantile function that takes an iteration to find.

Their pieces are even in asinh(z / 2), so a few of them reach far into both tails.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.numerics.arrays import rows

_NUM_TERMS = 8
# Shapes far below 1 bend sharply, and need more pieces.
_PIECES_TO_TRY = 128, 512, 2048
# In standard deviations. No run gets near it.
_REACH = 1000.0
_END = math.asinh(_REACH / 2)
# A table is used if it is this good between its nodes, out to where a tail's mass underflows.
_TOLERANCE, _CHECKED_REACH = 1e-10, 30
# Of all tables of one prior: 16 MB, which take some seconds to make.
_MOST_PIECES = 2**18

Solver = Callable[..., Array]


def _fitted(solve: Solver, shapes: tuple[float, ...], num_pieces: int) -> np.ndarray | None:
    nodes = np.cos(np.pi * (np.arange(_NUM_TERMS) + 0.5) / _NUM_TERMS)
    within = np.append(nodes, [-1, 0])
    z = 2 * np.sinh(_END * ((2 * np.arange(num_pieces)[:, None] + 1 + within) / num_pieces - 1))
    values = solve(z, *(np.full_like(z, shape) for shape in shapes))
    powers = within[:, None] ** np.arange(_NUM_TERMS)
    table = np.linalg.solve(powers[:_NUM_TERMS], values[:, :_NUM_TERMS].T).T
    is_close = np.abs(table @ powers.T - values) <= _TOLERANCE * (1 + np.abs(values))
    return table if np.isfinite(table).all() and is_close[abs(z) < _CHECKED_REACH].all() else None


@lru_cache(maxsize=_MOST_PIECES // _PIECES_TO_TRY[0])
def _table(solve: Solver, shapes: tuple[float, ...]) -> np.ndarray | None:
    tables = (_fitted(solve, shapes, num_pieces) for num_pieces in _PIECES_TO_TRY)
    return next((table for table in tables if table is not None), None)


def look_up(solve: Solver, z: Array, *shapes: Any) -> Array | None:
    """`solve(z, *shapes)` for shapes that are not traced, or None if no table serves."""
    each = np.stack(np.broadcast_arrays(*shapes), axis=-1).astype(float)
    distinct, which = np.unique(each.reshape(-1, len(shapes)), axis=0, return_inverse=True)
    if not 0 < len(distinct) * _PIECES_TO_TRY[0] <= _MOST_PIECES:
        return None
    tables, room = [], _MOST_PIECES
    for row in distinct.tolist():
        if (table := _table(solve, tuple(row))) is None or (room := room - len(table)) < 0:
            return None
        tables.append(table)
    sizes = np.array([len(table) for table in tables], np.int32)
    which = which.reshape(each.shape[:-1])
    size, first = sizes[which], (np.cumsum(sizes, dtype=np.int32) - sizes)[which]
    span = size.astype(z.dtype)
    place = jnp.clip(jnp.arcsinh(z / 2) * (size / _END).astype(z.dtype), -span, span)
    piece = jnp.clip(((place + span) / 2).astype(jnp.int32), 0, size - 1)
    terms = rows(jnp.asarray(np.concatenate(tables), z.dtype), first + piece)
    # Measured from the piece's middle, so that z near 0 keeps its digits.
    within = place - (2 * piece + 1 - size).astype(z.dtype)
    value = terms[..., -1]
    for power in range(_NUM_TERMS - 2, -1, -1):
        value = value * within + terms[..., power]
    return value
