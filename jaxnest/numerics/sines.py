"""Sines and cosines in plain arithmetic, which XLA vectorises.

On a CPU it would call the C library for each element, which takes most of the time of a period
search or an orbit. These are good to one float's step at 1, as long as floats lie less than a
radian apart. Beyond that, they are off by no more than the rounding of the angle.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxnest.numerics.arrays import once

_HALF_PI = Fraction("1.5707963267948966192313216916397514420985847")
# Terms of Taylor's series that reach the last digit within an eighth of a turn.
_NUM_TERMS = {np.dtype("float32"): 5, np.dtype("float64"): 9}


def _nearest_whole(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _reduced(x: Array) -> tuple[Array, Array]:
    """The angle to the nearest quarter turn, and the number of that, give or take whole turns.

    As Cody and Waite do, it splits both factors in halves, whose products are exact.
    """
    half = 2 ** ((np.finfo(x.dtype).nmant + 1) // 2)
    coarse, fine = (Fraction(round(_HALF_PI * n), n) for n in (half // 2, half**2 // 2))
    first, second, rest = map(float, (coarse, fine - coarse, _HALF_PI - fine))
    many = _nearest_whole(x * (2 / math.pi / half)) * float(half)
    x = x - many * first - many * second
    few = _nearest_whole((x - many * rest) * (2 / math.pi))
    return x - few * first - few * second - (many + few) * rest, few


def _series(square: Array, first_power: int) -> Array:
    """The terms after the first, over the power of x that the second has."""
    orders = range(_NUM_TERMS[square.dtype] - 1, 0, -1)
    total: Any = 0
    for order in orders:
        total = total * square + (-1) ** order / math.factorial(2 * order + first_power)
    return total


def _shifted_sine(x: Array, quarter_turns: int) -> Array:
    angle, turns = _reduced(x)
    angle = jnp.clip(angle, -1, 1)
    square, quadrant = angle * angle, turns - 4 * jnp.floor(turns / 4) + quarter_turns
    sine, cosine = angle + angle * square * _series(square, 1), 1 + square * _series(square, 0)
    value = jnp.where((quadrant == 1) | (quadrant == 3), cosine, sine)
    return once(jnp.where((quadrant == 2) | (quadrant == 3), -value, value))


@jax.jit
def sin(x: Array) -> Array:
    return _shifted_sine(x, 0)


@jax.jit
def cos(x: Array) -> Array:
    return _shifted_sine(x, 1)


def vectorised_sines(step: core.JaxprEqn) -> Callable[[Array], Array] | None:
    """A `Rule` of `rewriting`."""
    own = {"sin": sin, "cos": cos}.get(step.primitive.name)
    is_plain = own and step.params.get("accuracy") is None
    return own if is_plain and step.invars[0].aval.dtype in _NUM_TERMS else None  # type: ignore[attr-defined]
