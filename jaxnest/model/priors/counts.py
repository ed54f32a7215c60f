"""The quantiles of Poisson and binomial counts of any size, from standard normal quantiles."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, gammainc, gammaincc

from jaxnest.numerics.normal import normal_cdf

# From this variance on, the expansion is good to 1e-6 in probability, and a search is slow.
_LARGE_VARIANCE = 1e4
# The search spans 2 to this power around the mean: 40 standard deviations either way.
_BISECTIONS = 13


def _quantile(
    z: Array, cumulants: tuple[Any, ...], tails: Callable[[Array], tuple[Array, Array]], most: Any
) -> Array:
    """`tails(k)` are the masses up to k and above it."""
    mean, variance, third, fourth = cumulants

    def halve(step: Array, low: Array) -> Array:
        middle = low + 2.0 ** (_BISECTIONS - 1 - step).astype(z.dtype)
        below, above = tails(middle - 1)
        falls_short = jnp.where(z > 0, above > normal_cdf(-z), below < normal_cdf(z))
        return jnp.where(falls_short & (middle <= most), middle, low)

    first = jnp.maximum(jnp.floor(mean) - 2 ** (_BISECTIONS - 1), 0) + jnp.zeros_like(z)
    found = lax.fori_loop(0, _BISECTIONS, halve, first)
    # Cornish and Fisher's, for the smooth variable that rounds to the count.
    sd = jnp.sqrt(variance - 1 / 12)
    skew, kurtosis = third / sd**3, fourth / sd**4
    bent = (
        skew * (z**2 - 1) / 6 + kurtosis * (z**3 - 3 * z) / 24 - skew**2 * (2 * z**3 - 5 * z) / 36
    )
    expanded = jnp.clip(jnp.round(mean + sd * (z + bent)), 0, most)
    return jnp.where(variance > _LARGE_VARIANCE, expanded, found).astype(int)


def poisson_quantile(z: Array, rate: Any) -> Array:
    z, rate = lax.stop_gradient((z, jnp.asarray(rate, z.dtype)))
    is_large = rate > _LARGE_VARIANCE

    def tails(k: Array) -> tuple[Array, Array]:
        arguments = jnp.where(is_large, 1, k + 1), jnp.where(is_large, 1, rate)
        return gammaincc(*arguments), gammainc(*arguments)

    return _quantile(z, (rate,) * 4, tails, jnp.inf)


def binomial_quantile(z: Array, count: Any, p: Any) -> Array:
    z, count, p = lax.stop_gradient((z, jnp.asarray(count, z.dtype), jnp.asarray(p, z.dtype)))
    variance = count * p * (1 - p)

    def tails(k: Array) -> tuple[Array, Array]:
        a, b = (
            jnp.where(variance > _LARGE_VARIANCE, 1, jnp.maximum(x, 1)) for x in (k + 1, count - k)
        )
        return betainc(b, a, 1 - p), betainc(a, b, p)

    cumulants = count * p, variance, variance * (1 - 2 * p), variance * (1 - 6 * p * (1 - p))
    return _quantile(z, cumulants, tails, count)
