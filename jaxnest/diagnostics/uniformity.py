"""The Kolmogorov-Smirnov test against the uniform distribution, in JAX."""

import jax.numpy as jnp
from jax import Array


def _kolmogorov_tail(x: Array) -> Array:
    k = jnp.arange(1, 6)
    large = 2 * jnp.sum((-1) ** (k - 1) * jnp.exp(-2 * (k * x) ** 2))
    small = 1 - (2 * jnp.pi) ** 0.5 / x * jnp.sum(jnp.exp(-(((2 * k - 1) * jnp.pi / x) ** 2) / 8))
    return jnp.where(x > 1, large, small)


def ks_test(values: Array) -> tuple[Array, Array]:
    """The statistic and the p-value of all values that are not NaN; NaN if there are none."""
    ordered = jnp.sort(values.ravel())
    count = jnp.sum(~jnp.isnan(ordered)).astype(ordered.dtype)
    below = jnp.arange(len(ordered)) / count
    statistic = jnp.nanmax(jnp.maximum(ordered - below, below + 1 / count - ordered))
    x = statistic * jnp.sqrt(count)
    # The first two corrections to the limiting distribution, for a finite count.
    return statistic, _kolmogorov_tail(x + 1 / (6 * jnp.sqrt(count)) + (x - 1) / (4 * count))
