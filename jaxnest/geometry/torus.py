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

# Among more angles, a move adds only one to another: their pairs would be too many.
_MOST_ANGLES_FOR_PAIRS = 16
# Enough to see a band that comes in up to four copies. An angle that is narrower than they resolve
# gains from no move, and needs none.
_HARMONICS = np.arange(1, 5)
# A move must make its angle this much denser, which chance does not.
_LEAST_GAIN = 1.5
# Each takes a search through all that are possible.
_MOST_MOVES = 128
# Sums of more turns than these would leave an angle too few digits.
_MOST_TURNS = 256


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


def _sums(count: int) -> np.ndarray:
    """In rows, what a move may add to an angle: ±1 or ±2 times another, or ± two others."""
    each = np.eye(count, dtype=float_dtype())
    sums = [each, 2 * each]
    if count <= _MOST_ANGLES_FOR_PAIRS:
        first, second = (each[which] for which in np.triu_indices(count, 1))
        sums += [first + second, first - second]
    return np.concatenate([*sums, -np.concatenate(sums)])


def _gains(angles: Array, sums: Array) -> Array:
    """For each of the sums and each angle, how much denser adding it makes the angle.

    The density is the mean over the samples, which Parseval's theorem gives from the harmonics.
    """

    def waves(turns: Array) -> Array:
        return jnp.exp(2j * np.pi * _HARMONICS[:, None, None] * turns).astype(jnp.complex64)

    def density(moments: Array) -> Array:
        return 1 + 2 * jnp.sum(moments.real**2 + moments.imag**2, axis=0)

    own, added = waves(angles), waves(matmul(angles, sums.T))
    moments = jnp.einsum("hns,hna->hsa", added, own) / len(angles)
    return jnp.where(sums == 0, density(moments) / density(own.mean(axis=1)), 0)


def _find_shear(angles: Array, placing: Array) -> Shear:
    """Greedily, one move at a time."""
    same, sums = jnp.eye(len(placing), dtype=angles.dtype), jnp.asarray(_sums(len(placing)))

    def with_move(carry: tuple[Shear, Array]) -> tuple[Shear, Array]:
        old, moves_left = carry
        gains = _gains(matmul(angles, old.there), sums)
        which, angle = jnp.unravel_index(jnp.argmax(gains), gains.shape)
        move = jnp.outer(sums[which], same[angle])
        new = Shear(there=matmul(old.there, same + move), back=matmul(same - move, old.back))
        turns = jnp.sum(jnp.abs(new.there) + jnp.abs(new.back), axis=0)
        pays = (jnp.max(gains) > _LEAST_GAIN) & (jnp.max(turns) <= _MOST_TURNS)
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
