"""Where the periodic axes of a posterior are cut open.

Data often fix only the sum or the difference of two angles, such as an orbit's periastron and its
phase. Straight cuts would break that thin band into pieces, and the map to the normal would bend
each. So an angle may first get whole multiples of the others, which keeps every volume.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.circle import Periodic, find_seam, wrap
from jaxnest.numerics.arrays import float_dtype, matmul
from jaxnest.numerics.staging import array_module, select

# What one move may add of one angle to another.
_MULTIPLES = np.array([1, -1, 2, -2])
# Enough to see a band that comes in up to four copies. An angle that is narrower than they resolve
# gains from no move, and needs none.
_HARMONICS = np.arange(1, 5)
# A move must make its angle this much denser, which chance does not.
_LEAST_GAIN = 1.5
# Each move compares all pairs of angles, and the sums lose digits as they grow longer.
_MOST_MOVES = 32


class Shear(NamedTuple):
    """A row for each angle: how much of it goes to each axis. One angle alone has no rows."""

    there: Array
    back: Array


class Seam(NamedTuple):
    shear: Shear
    offset: Array
    """Where each sheared angle is cut."""


def _angles(periodic: Periodic) -> np.ndarray:
    """The axes that have rows in a `Shear`."""
    return np.flatnonzero(periodic)[: None if sum(periodic) > 1 else 0]


def _placing(periodic: Periodic) -> Array:
    """The matrix that puts each angle on its axis."""
    return jnp.asarray(_angles(periodic)[:, None] == np.arange(len(periodic)), float_dtype())


def blank_seam(periodic: Periodic, xp: Any) -> Seam:
    none = xp.zeros((len(_angles(periodic)), len(periodic)), float_dtype())
    return Seam(Shear(there=none, back=none), xp.zeros(len(periodic), none.dtype))


def _sheared(points: Array, shares: Array, periodic: Periodic) -> Array:
    if not len(shares):
        return points
    angles = points[..., _angles(periodic)]
    is_on_host = array_module(points, shares) is np
    return points + (angles @ shares if is_on_host else matmul(angles, shares))


def cut_open(points: Array, seam: Seam, periodic: Periodic) -> Array:
    return wrap(_sheared(points, seam.shear.there, periodic) - seam.offset, periodic)


def closed_up(points: Array, seam: Seam, periodic: Periodic) -> Array:
    return wrap(_sheared(points + seam.offset, seam.shear.back, periodic), periodic)


def gradient_when_open(gradient: Array, seam: Seam, periodic: Periodic) -> Array:
    if not len(back := seam.shear.back):
        return gradient
    return gradient + matmul(matmul(gradient, back.T), _placing(periodic))


def _gains(angles: Array) -> Array:
    """By multiple, giver and taker: how much denser the taker becomes.

    Its density is the mean over its own samples, which Parseval's theorem gives from the harmonics.
    """

    def waves(turns: Array) -> Array:
        return jnp.exp(2j * np.pi * _HARMONICS[:, None, None] * turns).astype(jnp.complex64)

    def density(moments: Array) -> Array:
        return 1 + 2 * jnp.sum(moments.real**2 + moments.imag**2, axis=0)

    own = waves(angles)
    given = waves(_MULTIPLES[:, None, None, None] * angles)
    moments = jnp.einsum("khng,hnt->hkgt", given, own) / len(angles)
    gains = density(moments) / density(own.mean(axis=1))
    return jnp.where(np.eye(angles.shape[1], dtype=bool), 0, gains)


def _find_shear(angles: Array, placing: Array) -> Shear:
    """Greedily, one move at a time."""
    same = jnp.eye(angles.shape[1], dtype=angles.dtype)

    def with_move(carry: tuple[Shear, Array]) -> tuple[Shear, Array]:
        old, moves_left = carry
        gains = _gains(matmul(angles, old.there))
        best = jnp.arange(gains.size).reshape(gains.shape) == jnp.argmax(gains)
        move = jnp.sum(best * _MULTIPLES[:, None, None], axis=0).astype(same.dtype)
        new = Shear(there=matmul(old.there, same + move), back=matmul(same - move, old.back))
        pays = jnp.max(gains) > _LEAST_GAIN
        return select(pays, new, old), jnp.where(pays, moves_left - 1, 0)

    start = Shear(there=same, back=same), jnp.int32(_MOST_MOVES)
    whole = lax.while_loop(lambda carry: carry[1] > 0, with_move, start)[0]
    return Shear(*(matmul(matrix - same, placing) for matrix in whole))


def fit_seam(points: Array, periodic: Periodic) -> Seam:
    """To equally weighted samples."""
    shear = blank_seam(periodic, jnp).shear
    if len(shear.there):
        shear = _find_shear(points[:, _angles(periodic)], _placing(periodic))
    sheared = wrap(_sheared(points, shear.there, periodic), periodic)
    return Seam(shear, find_seam(sheared, periodic))
