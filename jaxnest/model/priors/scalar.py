"""Distributions of one number, which broadcast to arrays of independent ones."""

import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.scipy.special import expit

from jaxnest.model.priors import quantiles
from jaxnest.model.priors.base import Elementwise, ElementwiseFromNormal, Requirements


class Uniform(Elementwise):
    """Uniform between `low` and `high`. With `periodic`, the two ends are one point."""

    leaves = ("low", "high")
    low: Array
    high: Array

    def __init__(self, low: Any, high: Any, periodic: Any = False) -> None:
        self._set_parameters(low, high)
        self._set_periodic(periodic, self.shape)

    def quantile(self, u: Array) -> Array:
        return self.low + (self.high - self.low) * u

    def _log_density(self, value: Array, point: Array) -> Array:
        return -jnp.log(jnp.broadcast_to(self.high - self.low, self.shape))


class LogUniform(Elementwise):
    """Uniform in the logarithm, between `low` and `high`."""

    leaves = ("low", "high")
    positive = ("low",)
    low: Array
    high: Array

    def __init__(self, low: Any, high: Any) -> None:
        self._set_parameters(low, high)

    def quantile(self, u: Array) -> Array:
        return jnp.exp(jnp.log(self.low) * (1 - u) + jnp.log(self.high) * u)

    def _log_density(self, value: Array, point: Array) -> Array:
        return -jnp.log(value) - jnp.log(jnp.log(self.high) - jnp.log(self.low))


class DiscreteUniform(Elementwise):
    """The integers from `low` to `high`, both included."""

    leaves = ("low", "high")
    low: Array
    high: Array

    def __init__(self, low: Any, high: Any) -> None:
        self._set_parameters(low, high)

    def requirements(self, xp: ModuleType) -> Requirements:
        yield from super().requirements(xp)
        yield (self.low % 1 == 0) & (self.high % 1 == 0), "low and high must be whole numbers"

    def quantile(self, u: Array) -> Array:
        steps = jnp.floor(u * (self.high - self.low + 1))
        return jnp.minimum(self.low + steps, self.high).astype(int)

    def _log_density(self, value: Array, point: Array) -> Array:
        return -jnp.log(jnp.broadcast_to(self.high - self.low + 1, self.shape))


class _LocationScale(ElementwiseFromNormal):
    leaves = ("loc", "scale")
    positive = ("scale",)
    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._set_parameters(loc, scale)


class Normal(_LocationScale):
    """Normal with mean `loc` and standard deviation `scale`."""

    def _quantile_at_normal(self, z: Array) -> Array:
        return self.loc + self.scale * z

    def _log_density(self, value: Array, point: Array) -> Array:
        return stats.norm.logpdf(value, self.loc, self.scale)


class LogNormal(_LocationScale):
    """The exponential of Normal(loc, scale)."""

    def _quantile_at_normal(self, z: Array) -> Array:
        return jnp.exp(self.loc + self.scale * z)

    def _log_density(self, value: Array, point: Array) -> Array:
        return stats.norm.logpdf(jnp.log(value), self.loc, self.scale) - jnp.log(value)


class Cauchy(_LocationScale):
    """Cauchy with median `loc` and half width `scale`."""

    def _quantile_at_normal(self, z: Array) -> Array:
        return self.loc + self.scale * quantiles.cauchy_quantile(z)

    def _log_density(self, value: Array, point: Array) -> Array:
        return stats.cauchy.logpdf(value, self.loc, self.scale)


class TruncatedNormal(ElementwiseFromNormal):
    """Normal(loc, scale) between `low` and `high`, which are in the parameter's own units."""

    leaves = ("loc", "scale", "low", "high")
    positive = ("scale",)
    may_be_infinite = ("low", "high")
    loc: Array
    scale: Array
    low: Array
    high: Array

    def __init__(
        self, loc: Any = 0.0, scale: Any = 1.0, low: Any = -jnp.inf, high: Any = jnp.inf
    ) -> None:
        self._set_parameters(loc, scale, low, high)

    def _quantile_at_normal(self, z: Array) -> Array:
        return quantiles.truncated_normal_quantile(z, self.loc, self.scale, self.low, self.high)

    def _log_density(self, value: Array, point: Array) -> Array:
        low, high, x = ((each - self.loc) / self.scale for each in (self.low, self.high, value))
        return stats.truncnorm.logpdf(jnp.clip(x, low, high), low, high) - jnp.log(self.scale)


class HalfNormal(ElementwiseFromNormal):
    """The absolute value of Normal(0, scale)."""

    leaves = positive = ("scale",)
    scale: Array

    def __init__(self, scale: Any = 1.0) -> None:
        self._set_parameters(scale)

    def _quantile_at_normal(self, z: Array) -> Array:
        return self.scale * quantiles.half_normal_quantile(z)

    def _log_density(self, value: Array, point: Array) -> Array:
        return stats.norm.logpdf(value, 0, self.scale) + math.log(2)


class Exponential(ElementwiseFromNormal):
    """Exponential with mean 1 / rate."""

    leaves = positive = ("rate",)
    rate: Array

    def __init__(self, rate: Any = 1.0) -> None:
        self._set_parameters(rate)

    def _quantile_at_normal(self, z: Array) -> Array:
        return quantiles.exponential_quantile(z) / self.rate

    def _log_density(self, value: Array, point: Array) -> Array:
        return jnp.log(self.rate) - self.rate * value


class Gamma(ElementwiseFromNormal):
    """Gamma with shape `concentration` and mean concentration / rate."""

    leaves = positive = ("concentration", "rate")
    _tabulated = ("concentration",)
    concentration: Array
    rate: Array

    def __init__(self, concentration: Any, rate: Any = 1.0) -> None:
        self._set_parameters(concentration, rate)

    def _quantile_at_normal(self, z: Array) -> Array:
        return quantiles.gamma_quantile(z, self.concentration) / self.rate

    def _log_density(self, value: Array, point: Array) -> Array:
        return stats.gamma.logpdf(value, self.concentration, scale=1 / self.rate)


class Beta(ElementwiseFromNormal):
    """Beta with mean a / (a + b)."""

    leaves = positive = _tabulated = ("a", "b")
    a: Array
    b: Array

    def __init__(self, a: Any, b: Any) -> None:
        self._set_parameters(a, b)

    def _quantile_at_normal(self, z: Array) -> Array:
        return expit(quantiles.beta_logit_quantile(z, self.a, self.b))

    def _log_density(self, value: Array, point: Array) -> Array:
        return stats.beta.logpdf(value, self.a, self.b)
