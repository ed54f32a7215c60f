"""The quantiles of the gamma and beta distributions, for arrays of NumPy or JAX.

Each takes the standard normal quantile z of the probability. Their tails are continued fractions,
in logs: JAX's incomplete functions underflow, and take many times as long.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from jaxnest.numerics.normal import log_normal_tail
from jaxnest.numerics.staging import array_module, special_module
from jaxnest.numerics.switches import own_switches

_MOST_STEPS = 80
# Pairs of terms. Shapes of 1e9 need about this many at their median.
_LONGEST_FRACTION = 5000
# JAX's betaln is good to only 1e-7 near 10, and a difference of gammaln loses digits beyond this.
_LARGE_SHAPE = 100


class _Place(NamedTuple):
    """A value of y, in which the density is log-concave."""

    log_density: Array
    log_tail: Array
    """Of the mass on the side where the fraction converges."""
    is_upper: Array


class _Family(NamedTuple):
    log_norm: Callable[..., Array]
    """Of the shapes."""
    place: Callable[..., _Place]
    """Of y and the shapes, times the norm."""
    guess: Callable[..., Array]
    """Of z and the shapes."""


def _loop(goes_on: Callable[[Any], Array], step: Callable[[Any], Any], carry: Any) -> Any:
    if array_module(*carry) is jnp:
        return lax.while_loop(goes_on, step, carry)
    while goes_on(carry):
        carry = step(carry)
    return carry


def _fraction(terms: Callable[[Array], tuple[Array, Array]], like: Array) -> Array:
    """1 + d1 / (1 + d2 / ...) by Steed's method, where `terms(k)` are d(2k - 1) and d(2k)."""
    xp = array_module(like)
    tolerance, one = xp.finfo(like.dtype).eps ** 0.85, xp.ones_like(like)

    def goes_on(carry: tuple) -> Array:
        k, value, change, _ = carry
        return (abs(change) > tolerance * abs(value)).any() & (k < _LONGEST_FRACTION)

    def step(carry: tuple) -> tuple:
        k, value, change, ratio = carry
        odd, even = terms(k)
        # The first term has no ratio before it.
        middle = 1 / (1 + odd * ratio * (k > 1))
        change = -change * odd * ratio * middle
        ratio = 1 / (1 + even * middle)
        last = -change * even * middle * ratio
        return k + 1, value + change + last, last, ratio

    return _loop(goes_on, step, (xp.ones((), like.dtype), one, -one, one))[1]


def _mismatch(place: _Place, log_norm: Array, upper: Array, target: Array) -> tuple[Array, Array]:
    """How far the log of a tail is from its target, rising with y, and the slope of that."""
    xp, own = array_module(target), place.log_tail - log_norm
    log_tail = xp.where(place.is_upper == upper, own, xp.log1p(-xp.exp(own)))
    slope = xp.exp(place.log_density - log_norm - log_tail)
    return xp.where(upper, target - log_tail, log_tail - target), slope


def _iterate(family: _Family, z: Array, *shapes: Array) -> Array:
    """Newton's method, with steps that at most double y, and bisection where it strays."""
    xp, log_norm, target = array_module(z), family.log_norm(*shapes), log_normal_tail(abs(z))

    def step(carry: tuple) -> tuple:
        y, low, high, settled, count = carry
        mismatch, slope = _mismatch(family.place(y, *shapes), log_norm, z > 0, target)
        low, high = xp.where(mismatch < 0, y, low), xp.where(mismatch < 0, high, y)
        leap = 1 + abs(y)
        newton = y - xp.clip(mismatch / slope, -leap, leap)
        fallback = xp.where(xp.isfinite(high - low), (low + high) / 2, y - xp.sign(mismatch) * leap)
        new = xp.where(xp.isfinite(newton) & (low <= newton) & (newton <= high), newton, fallback)
        close = ~(abs(mismatch) > xp.finfo(z.dtype).eps ** 0.5 * -target) | (new == y)
        return xp.where(settled, y, new), low, high, settled | close, count + 1

    y = family.guess(z, *shapes)
    start = y, xp.full_like(y, -np.inf), xp.full_like(y, np.inf), ~xp.isfinite(y), np.int32(0)
    return _loop(lambda carry: ~carry[3].all() & (carry[4] < _MOST_STEPS), step, start)[0]


_differentiable = jax.custom_jvp(_iterate, nondiff_argnums=(0,))


@_differentiable.defjvp
@own_switches()
def _implicit_jvp(family: _Family, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By central differences in the shapes, since a loop has no gradient in reverse."""
    z, *shapes = primals
    y, target = _differentiable(family, *primals), log_normal_tail(abs(z))

    def mismatch(shapes: Any) -> tuple[Array, Array]:
        return _mismatch(family.place(y, *shapes), family.log_norm(*shapes), z > 0, target)

    change = tangents[0] * jnp.exp(stats.norm.logpdf(z) - target)
    for index, shape in enumerate(shapes):
        step = jnp.finfo(z.dtype).eps ** (1 / 3) * jnp.minimum(shape, jnp.sqrt(shape))
        above, below = (
            mismatch((*shapes[:index], moved, *shapes[index + 1 :]))[0]
            for moved in (shape + step, shape - step)
        )
        change -= tangents[index + 1] * ((above - below) / (2 * step))
    return y, change / mismatch(shapes)[1]


def _solve(family: _Family, z: Any, *shapes: Any) -> Array:
    with np.errstate(all="ignore"):
        return (_iterate if array_module(z) is np else _differentiable)(family, z, *shapes)


def _gamma_place(y: Array, a: Array) -> _Place:
    xp = array_module(y)
    x = xp.exp(y)
    is_upper = x > a + 1

    def terms(k: Array) -> tuple[Array, Array]:
        middle = a + (2 * k - 1)
        odd = xp.where(is_upper, (k - a) / x, -(a + (k - 1)) / (a + (2 * k - 2)) * x / middle)
        return odd, k * xp.where(is_upper, 1 / x, x / middle / (a + 2 * k))

    divisor = xp.where(is_upper, x, a) * _fraction(terms, y)
    return _Place(a * y - x, a * y - x - xp.log(divisor), is_upper)


def _gamma_norm(a: Array) -> Array:
    return special_module(a).gammaln(a)


def _gamma_guess(z: Array, a: Array) -> Array:
    """Wilson and Hilferty's cube root, and the power law near zero where that fails."""
    xp = array_module(z)
    root = xp.maximum(1 - 1 / (9 * a) + z / (3 * xp.sqrt(a)), 0)
    power_law = (log_normal_tail(-z) + _gamma_norm(a + 1)) / a
    return xp.maximum(xp.log(a) + 3 * xp.log(root), power_law)


def _beta_place(y: Array, a: Array, b: Array) -> _Place:
    """The fraction is that of the hypergeometric function F(1, 1 - b; a + 1; -odds)."""
    xp = array_module(y)
    is_upper = xp.exp(y) > (a + 1) / (b + 1)
    a, b, y = xp.where(is_upper, b, a), xp.where(is_upper, a, b), xp.where(is_upper, -y, y)
    odds = xp.exp(y)

    def terms(k: Array) -> tuple[Array, Array]:
        shared = odds / (a + (2 * k - 1))
        odd = (k - b) * (a + (k - 1)) / (a + (2 * k - 2)) * shared
        return odd, k * (a + b + (k - 1)) / (a + 2 * k) * shared

    log_density = -a * xp.logaddexp(0, -y) - b * xp.log1p(odds)
    log_tail = log_density + xp.log((1 + odds) / (a * _fraction(terms, y)))
    return _Place(log_density, log_tail, is_upper)


def _beta_norm(a: Array, b: Array) -> Array:
    plain = _gamma_norm(a) + _gamma_norm(b) - _gamma_norm(a + b)
    return array_module(a).where(a + b > _LARGE_SHAPE, special_module(a).betaln(a, b), plain)


def _beta_guess(z: Array, a: Array, b: Array) -> Array:
    xp = array_module(z)
    return xp.log(a / b) + z * xp.sqrt(1 / a + 1 / b)


log_of_gamma = partial(_solve, _Family(_gamma_norm, _gamma_place, _gamma_guess))
logit_of_beta = partial(_solve, _Family(_beta_norm, _beta_place, _beta_guess))
