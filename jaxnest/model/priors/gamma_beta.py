"""The quantiles of the gamma and beta distributions, by iteration.

Each takes the standard normal quantile z of the probability. NumPy arrays are solved by SciPy's
functions, which need no compiling, and JAX's arrays by its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.scipy import special, stats

from jaxnest.numerics.normal import log_normal_tail
from jaxnest.numerics.staging import array_module, special_module
from jaxnest.numerics.switches import own_switches

_MAX_ITERATIONS = 80
# Of a continued fraction. Where a tail underflows, these give it to the last digit.
_FRACTION_TERMS = 8


class _Family(NamedTuple):
    """A distribution in a variable y in which its density is log-concave."""

    log_tail: Callable[..., Array]
    """(y, upper, *shape parameters): the log of the mass below y, or above it."""
    log_density: Callable[..., Array]
    guess: Callable[..., Array]
    """(standard normal quantile, *shape parameters): roughly the quantile."""


class _Search(NamedTuple):
    y: Array
    low: Array
    high: Array
    settled: Array


def _mismatch(family: _Family, y: Array, z: Array, shapes: tuple) -> tuple[Array, Array]:
    """How far the smaller tail at y is from its target, in logs, and the slope of that in y."""
    xp, upper = array_module(y), z > 0
    log_tail = family.log_tail(y, upper, *shapes)
    mismatch = xp.where(upper, -1, 1) * (log_tail - log_normal_tail(abs(z)))
    return mismatch, xp.exp(family.log_density(y, *shapes) - log_tail)


def _start(family: _Family, z: Array, shapes: tuple) -> _Search:
    xp, y = array_module(z), family.guess(z, *shapes)
    return _Search(y, xp.full_like(y, -np.inf), xp.full_like(y, np.inf), xp.isnan(y))


def _step(family: _Family, search: _Search, z: Array, shapes: tuple) -> _Search:
    """Newton's method, with steps that at most double y, and bisection where it strays."""
    xp, (y, low, high, settled) = array_module(z), search
    mismatch, slope = _mismatch(family, y, z, shapes)
    low, high = xp.where(mismatch < 0, y, low), xp.where(mismatch < 0, high, y)
    leap = 1 + abs(y)
    newton = y - xp.clip(mismatch / slope, -leap, leap)
    fallback = xp.where(xp.isfinite(high - low), (low + high) / 2, y - xp.sign(mismatch) * leap)
    new = xp.where(xp.isfinite(newton) & (low <= newton) & (newton <= high), newton, fallback)
    close = ~(abs(mismatch) > xp.finfo(z.dtype).eps ** 0.5) | (new == y)
    return _Search(xp.where(settled, y, new), low, high, settled | close)


@np.errstate(all="ignore")
def _solve_in_numpy(family: _Family, z: Any, *shapes: Any) -> Any:
    search: Any = _start(family, z, shapes)
    for _ in range(_MAX_ITERATIONS):
        if not (left := ~search.settled).any():
            break
        part = _Search(*(field[left] for field in search))
        for field, new in zip(search, _step(family, part, z[left], tuple(s[left] for s in shapes))):
            field[left] = new
    return search.y


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_in_jax(family: _Family, z: Array, *shapes: Array) -> Array:
    return lax.while_loop(
        lambda carry: ~carry[0].settled.all() & (carry[1] < _MAX_ITERATIONS),
        lambda carry: (_step(family, carry[0], z, shapes), carry[1] + 1),
        (_start(family, z, shapes), jnp.int32(0)),
    )[0].y


@_solve_in_jax.defjvp
@own_switches()
def _implicit_jvp(family: _Family, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By central differences, as betainc has no gradient in a and b."""
    z, *shapes = primals
    y = _solve_in_jax(family, *primals)
    change = tangents[0] * jnp.exp(stats.norm.logpdf(z) - log_normal_tail(jnp.abs(z)))
    for index, shape in enumerate(shapes):
        step = jnp.finfo(z.dtype).eps ** (1 / 3) * jnp.minimum(shape, jnp.sqrt(shape))
        above, below = (
            _mismatch(family, y, z, (*shapes[:index], moved, *shapes[index + 1 :]))[0]
            for moved in (shape + step, shape - step)
        )
        change -= tangents[index + 1] * ((above - below) / (2 * step))
    return y, change / _mismatch(family, y, z, tuple(shapes))[1]


def _solve(family: _Family, z: Any, *shapes: Any) -> Array:
    return (_solve_in_numpy if array_module(z) is np else _solve_in_jax)(family, z, *shapes)


def _log_of_tail(tail: Array, log_of_far_tail: Array) -> Array:
    xp = array_module(tail)
    return xp.where(tail < xp.finfo(tail.dtype).tiny ** 0.5, log_of_far_tail, xp.log(tail))


def _tail_or_series(log_tail: Array, y: Array, upper: Array, series: Array) -> Array:
    """Where exp(y) underflows, the first term of the series is the lower tail."""
    xp = array_module(y)
    underflows = y < xp.log(xp.finfo(y.dtype).tiny) / 2
    return xp.where(underflows, xp.where(upper, xp.log1p(-xp.exp(series)), series), log_tail)


def _gamma_log_density(y: Array, a: Array) -> Array:
    return a * y - array_module(y).exp(y) - special_module(y).gammaln(a)


def _far_gamma_log_tail(y: Array, upper: Array, a: Array) -> Array:
    """By the continued fractions of the two incomplete gamma functions."""
    xp = array_module(y)
    x = xp.exp(y)
    above = below = xp.zeros_like(x)
    for k in range(_FRACTION_TERMS, 0, -1):
        above = k * (a - k) / (x - a + 2 * k + 1 + above)
        below = k * x / (a - x + k + below)
    return _gamma_log_density(y, a) - xp.log(xp.where(upper, x - a + 1 + above, a - x + below))


def _gamma_log_tail(y: Array, upper: Array, a: Array) -> Array:
    xp, functions = array_module(y), special_module(y)
    tail = xp.where(upper, functions.gammaincc(a, xp.exp(y)), functions.gammainc(a, xp.exp(y)))
    log_tail = _log_of_tail(tail, _far_gamma_log_tail(y, upper, a))
    return _tail_or_series(log_tail, y, upper, a * y - functions.gammaln(a + 1))


def _gamma_guess(z: Array, a: Array) -> Array:
    """Wilson and Hilferty's cube root, and the power law near zero where that fails."""
    xp = array_module(z)
    root = xp.maximum(1 - 1 / (9 * a) + z / (3 * xp.sqrt(a)), 0)
    power_law = (log_normal_tail(-z) + special_module(z).gammaln(a + 1)) / a
    return xp.maximum(xp.log(a) + 3 * xp.log(root), power_law)


def _beta_log_density(y: Array, a: Array, b: Array) -> Array:
    xp = array_module(y)
    return -a * xp.logaddexp(0, -y) - b * xp.logaddexp(0, y) - special_module(y).betaln(a, b)


def _far_beta_log_tail(y: Array, upper: Array, a: Array, b: Array) -> Array:
    """By a continued fraction in the odds, for the hypergeometric function F(1, 1 - b; a + 1)."""
    xp = array_module(y)
    a, b, y = xp.where(upper, b, a), xp.where(upper, a, b), xp.where(upper, -y, y)
    odds, rest = xp.exp(y), xp.ones_like(y)
    for k in range(_FRACTION_TERMS, 0, -1):
        rest = 1 + k * (a + b + k - 1) / (a + 2 * k - 1) / (a + 2 * k) * odds / rest
        rest = 1 + (k - b) * (a + k - 1) / (a + 2 * k - 2) / (a + 2 * k - 1) * odds / rest
    return _beta_log_density(y, a, b) + xp.logaddexp(0, y) - xp.log(a * rest)


def _beta_tail(y: Any, upper: Any, a: Any, b: Any) -> Array:
    """For y <= 0."""
    if array_module(y) is np:
        x = scipy.special.expit(y)
        return scipy.special.betaincc(a, b, x, out=scipy.special.betainc(a, b, x), where=upper)
    swap = upper & (y > jnp.log(jnp.finfo(y.dtype).eps) / 3)
    tail = special.betainc(
        jnp.where(swap, b, a), jnp.where(swap, a, b), special.expit(jnp.where(swap, -y, y))
    )
    return jnp.where(upper & ~swap, 1 - tail, tail)


def _beta_log_tail(y: Array, upper: Array, a: Array, b: Array) -> Array:
    # Mirrored so that the argument is below 1/2 and keeps its digits.
    xp, mirrored = array_module(y), y > 0
    a, b, y = xp.where(mirrored, b, a), xp.where(mirrored, a, b), -abs(y)
    upper = upper ^ mirrored
    log_tail = _log_of_tail(_beta_tail(y, upper, a, b), _far_beta_log_tail(y, upper, a, b))
    return _tail_or_series(log_tail, y, upper, a * y - xp.log(a) - special_module(y).betaln(a, b))


def _beta_guess(z: Array, a: Array, b: Array) -> Array:
    xp = array_module(z)
    return xp.log(a / b) + z * xp.sqrt(1 / a + 1 / b)


log_of_gamma = partial(_solve, _Family(_gamma_log_tail, _gamma_log_density, _gamma_guess))
logit_of_beta = partial(_solve, _Family(_beta_log_tail, _beta_log_density, _beta_guess))
