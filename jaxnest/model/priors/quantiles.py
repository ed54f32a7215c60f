"""Differentiable quantile functions that JAX lacks.

Each takes the standard normal quantile z of the probability, which has floats in both far tails.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special, stats

from jaxnest.model.priors.tables import look_up
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.normal import normal_cdf
from jaxnest.numerics.staging import is_traced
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


def log_normal_tail(z: Array) -> Array:
    """ln of the standard normal's mass above z."""
    return special.log_ndtr(-z, series_order=5)


def _mismatch(family: _Family, y: Array, z: Array, shapes: tuple) -> tuple[Array, Array]:
    """How far the smaller tail at y is from its target, in logs, and the slope of that in y."""
    upper = z > 0
    log_tail = family.log_tail(y, upper, *shapes)
    mismatch = jnp.where(upper, -1, 1) * (log_tail - log_normal_tail(jnp.abs(z)))
    return mismatch, jnp.exp(family.log_density(y, *shapes) - log_tail)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(family: _Family, z: Array, *shapes: Array) -> Array:
    """Newton's method, which falls back on bisection where a tail underflows."""
    tolerance = jnp.finfo(z.dtype).eps ** 0.5

    def iterate(carry: tuple) -> tuple:
        y, low, high, settled, count = carry
        mismatch, slope = _mismatch(family, y, z, shapes)
        low, high = jnp.where(mismatch < 0, y, low), jnp.where(mismatch < 0, high, y)
        newton = y - mismatch / slope
        leap = y - jnp.sign(mismatch) * (1 + jnp.abs(y))
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, leap)
        new = jnp.where(jnp.isfinite(newton) & (low <= newton) & (newton <= high), newton, fallback)
        close = ~(jnp.abs(mismatch) > tolerance) | (new == y)
        return jnp.where(settled, y, new), low, high, settled | close, count + 1

    y = family.guess(z, *shapes)
    start = y, jnp.full_like(y, -jnp.inf), jnp.full_like(y, jnp.inf), jnp.isnan(y), jnp.int32(0)
    return lax.while_loop(lambda c: ~c[3].all() & (c[4] < _MAX_ITERATIONS), iterate, start)[0]


@_solve.defjvp
@own_switches()
def _solve_jvp(family: _Family, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Implicit differentiation; by central differences, as betainc has no gradient in a and b."""
    z, *shapes = primals
    y = _solve(family, *primals)
    change = tangents[0] * jnp.exp(stats.norm.logpdf(z) - log_normal_tail(jnp.abs(z)))
    for index, shape in enumerate(shapes):
        step = jnp.finfo(z.dtype).eps ** (1 / 3) * jnp.minimum(shape, jnp.sqrt(shape))
        above, below = (
            _mismatch(family, y, z, (*shapes[:index], moved, *shapes[index + 1 :]))[0]
            for moved in (shape + step, shape - step)
        )
        change -= tangents[index + 1] * ((above - below) / (2 * step))
    return y, change / _mismatch(family, y, z, tuple(shapes))[1]


def _tail_or_series(log_tail: Array, y: Array, upper: Array, series: Array) -> Array:
    """Where exp(y) underflows, the first term of the series is the lower tail."""
    underflows = y < jnp.log(jnp.finfo(y.dtype).tiny) / 2
    return jnp.where(underflows, jnp.where(upper, jnp.log1p(-jnp.exp(series)), series), log_tail)


def _far_gamma_log_tail(y: Array, upper: Array, a: Array) -> Array:
    """By the continued fractions of the two incomplete gamma functions."""
    x = jnp.exp(y)
    above = below = jnp.zeros_like(x)
    for k in range(_FRACTION_TERMS, 0, -1):
        above = k * (a - k) / (x - a + 2 * k + 1 + above)
        below = k * x / (a - x + k + below)
    divisor = jnp.where(upper, x - a + 1 + above, a - x + below)
    return a * y - x - special.gammaln(a) - jnp.log(divisor)


def _gamma_log_tail(y: Array, upper: Array, a: Array) -> Array:
    x = jnp.exp(y)
    tail = jnp.where(upper, special.gammaincc(a, x), special.gammainc(a, x))
    is_far = tail < jnp.finfo(y.dtype).tiny ** 0.5
    log_tail = jnp.where(is_far, _far_gamma_log_tail(y, upper, a), jnp.log(tail))
    return _tail_or_series(log_tail, y, upper, a * y - special.gammaln(a + 1))


def _gamma_guess(z: Array, a: Array) -> Array:
    """Wilson and Hilferty's cube root, and the power law near zero where that fails."""
    root = jnp.maximum(1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a)), 0)
    power_law = (log_normal_tail(-z) + special.gammaln(a + 1)) / a
    return jnp.maximum(jnp.log(a) + 3 * jnp.log(root), power_law)


def _beta_log_tail(y: Array, upper: Array, a: Array, b: Array) -> Array:
    # Mirrored so that the argument is below 1/2 and keeps its digits.
    mirrored = y > 0
    a, b, y = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b), -jnp.abs(y)
    upper ^= mirrored
    swap = upper & (y > jnp.log(jnp.finfo(y.dtype).eps) / 3)
    tail = special.betainc(
        jnp.where(swap, b, a), jnp.where(swap, a, b), special.expit(jnp.where(swap, -y, y))
    )
    log_tail = jnp.where(upper & ~swap, jnp.log1p(-tail), jnp.log(tail))
    return _tail_or_series(log_tail, y, upper, a * y - jnp.log(a) - special.betaln(a, b))


_LOG_GAMMA = _Family(
    _gamma_log_tail, lambda y, a: a * y - jnp.exp(y) - special.gammaln(a), _gamma_guess
)
_LOGIT_BETA = _Family(
    _beta_log_tail,
    lambda y, a, b: a * y - (a + b) * jax.nn.softplus(y) - special.betaln(a, b),
    lambda z, a, b: jnp.log(a / b) + z * jnp.sqrt(1 / a + 1 / b),
)


def _as_floats(*values: Any) -> Sequence[Array]:
    return jnp.broadcast_arrays(*(jnp.asarray(value, float_dtype()) for value in values))


_log_gamma, _logit_beta = partial(_solve, _LOG_GAMMA), partial(_solve, _LOGIT_BETA)


def _quantile(solve: Callable[..., Array], z: Array, *shapes: Any) -> Array:
    """A table pays in a program, which will see many points."""
    if is_traced(z) and not is_traced(shapes):
        found = look_up(solve, jnp.asarray(z, float_dtype()), *shapes)
        if found is not None:
            return found
    return solve(*_as_floats(z, *shapes))


def gamma_quantile(z: Array, concentration: Any) -> Array:
    x = jnp.exp(_quantile(_log_gamma, z, concentration))
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)


def beta_logit_quantile(z: Array, a: Any, b: Any) -> Array:
    return _quantile(_logit_beta, z, a, b)


def student_t_quantile(z: Array, df: Any) -> Array:
    """(t / sqrt(df)) is the sinh of half the logit of a symmetric beta variable."""
    return jnp.sqrt(df) * jnp.sinh(beta_logit_quantile(z, df / 2, df / 2) / 2)


def _central_and_outer_mass(z: Array) -> tuple[Array, Array]:
    """Of the standard normal, between -z and z and beyond. The first has the sign of z."""
    return special.erf(0.5**0.5 * z), 2 * normal_cdf(jnp.where(z < 0, z, -z))


def cauchy_quantile(z: Array) -> Array:
    # As a ratio of sines, where a tangent would round the tail away.
    central, outer = _central_and_outer_mass(z)
    return jnp.sin(jnp.pi / 2 * central) / jnp.sin(jnp.pi / 2 * outer)


def half_cauchy_quantile(z: Array) -> Array:
    return jnp.sin(jnp.pi / 2 * normal_cdf(z)) / jnp.sin(jnp.pi / 2 * normal_cdf(-z))


def exponential_quantile(z: Array) -> Array:
    near_zero = -jnp.log1p(-normal_cdf(jnp.where(z < 0, z, 0)))
    return jnp.where(z < 0, near_zero, -log_normal_tail(z))


def half_normal_quantile(z: Array) -> Array:
    near_zero = 2**0.5 * special.erfinv(normal_cdf(jnp.where(z < 0, z, 0)))
    return jnp.where(z < 0, near_zero, -_normal_quantile_of_log(log_normal_tail(z) - math.log(2)))


def _normal_quantile_of_log(log_p: Array) -> Array:
    """The normal quantile of exp(log_p), also where that underflows."""
    limit = jnp.log(jnp.finfo(log_p.dtype).tiny) / 2
    far = jnp.minimum(log_p, limit)
    z = -jnp.sqrt(-2 * far)
    for _ in range(3):
        z -= (log_normal_tail(-z) - far) / (-z - 1 / z)
    return jnp.where(log_p < limit, z, special.ndtri(jnp.exp(jnp.maximum(log_p, limit))))


def truncated_normal_quantile(z: Array, loc: Any, scale: Any, low: Any, high: Any) -> Array:
    z, loc, scale, low, high = _as_floats(z, loc, scale, low, high)

    def log_mass_below(sign: int, bound: Array) -> Array:
        finite = jnp.isfinite(bound)  # an infinite bound must stay out of the gradient
        edge = sign * (jnp.where(finite, bound, loc) - loc) / scale
        return jnp.where(finite, log_normal_tail(-edge), jnp.where(sign * bound > 0, 0, -jnp.inf))

    below, above = (
        jnp.logaddexp(
            log_normal_tail(z) + log_mass_below(sign, low),
            log_normal_tail(-z) + log_mass_below(sign, high),
        )
        for sign in (1, -1)
    )
    lower = below < above
    x = jnp.where(lower, 1, -1) * _normal_quantile_of_log(jnp.where(lower, below, above))
    return jnp.clip(loc + scale * x, low, high)


def stick_breaking(z: Array, concentration: Any) -> Array:
    """Map (..., k - 1) normal numbers to a Dirichlet draw of shape (..., k)."""
    xp = jnp if is_traced(concentration) else np
    concentration = xp.asarray(concentration)
    later = xp.flip(xp.cumsum(xp.flip(concentration[..., 1:], -1), axis=-1), -1)
    logits = beta_logit_quantile(z, concentration[..., :-1], later)
    zero = jnp.zeros_like(logits[..., :1])
    log_left = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)], axis=-1)
    return jnp.exp(log_left + jnp.concatenate([jax.nn.log_sigmoid(logits), zero], axis=-1))
