"""A map of each axis that draws heavy tails in, so that a Gaussian reaches them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.ellipsoids import fit_covariance

# In inverse standard deviations, from hardly any bend to a logarithm.
_RATES = (0.5, 1.0, 2.0, 4.0, 8.0)
# In nats a point. Noise alone gains less on one axis, and a smaller gain in all is not worth it.
_LEAST_GAIN_OF_AXIS, _LEAST_GAIN = 0.03, 0.3
# Enough to choose among the rates.
_MOST_POINTS = 2000


class Squeeze(NamedTuple):
    """y = asinh(rate (z - centre)) / rate. An axis whose rate is zero stays as it is."""

    centre: Array
    rate: Array

    @property
    def _divisor(self) -> Array:
        return jnp.where(self.rate > 0, self.rate, 1)

    def apply(self, z: Array) -> Array:
        return jnp.where(
            self.rate > 0, jnp.arcsinh(self.rate * (z - self.centre)) / self._divisor, z
        )

    def undo(self, y: Array) -> Array:
        def bent() -> Array:
            grown = jnp.exp(self.rate * y)
            return jnp.where(
                self.rate > 0, self.centre + (grown - 1 / grown) / (2 * self._divisor), y
            )

        return lax.cond(self.rate.any(), bent, lambda: y)

    def density(self, z: Array, log_density: Array, gradients: Array) -> tuple[Array, Array]:
        """The log density of y and its gradient, from those of z."""

        def bent() -> tuple[Array, Array]:
            offset = self.rate * (z - self.centre)
            slope = jnp.sqrt(1 + offset**2)
            pull = gradients * slope + self.rate * offset / slope
            return log_density + jnp.sum(jnp.log(slope), axis=1), pull

        return lax.cond(self.rate.any(), bent, lambda: (log_density, gradients))


def fit_squeeze(points: Array) -> Squeeze:
    """The one under which a Gaussian fits best. It is none if that would bend a thin posterior."""
    few = points[:: -(-len(points) // _MOST_POINTS)]
    centre, width = jnp.mean(few, axis=0), jnp.std(few, axis=0)

    def log_slopes(rate: Array) -> Array:
        return jnp.mean(jnp.log1p((rate * (few - centre)) ** 2), axis=0) / 2

    def gain_of_axes(rate: Array) -> Array:
        return jnp.log(width / jnp.std(Squeeze(centre, rate).apply(few), axis=0)) - log_slopes(rate)

    rates = np.array(_RATES, few.dtype)[:, None] / width
    gains = lax.map(gain_of_axes, rates)
    best = jnp.take_along_axis(rates, jnp.argmax(gains, axis=0)[None], axis=0)[0]
    rate = jnp.where(jnp.max(gains, axis=0) > _LEAST_GAIN_OF_AXIS, best, 0)
    both = jnp.stack([points, Squeeze(centre, rate).apply(points)])
    before, after = lax.map(lambda each: fit_covariance(each).log_det, both)
    return Squeeze(
        centre, jnp.where(before - after - log_slopes(rate).sum() > _LEAST_GAIN, rate, 0)
    )
