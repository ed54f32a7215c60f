"""Integrals over the unit cube with a known ln Z.

Each log-likelihood takes points along the last axis, as JAX or as NumPy arrays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import integrate, special

from jaxnest.model import Model
from jaxnest.numerics.staging import array_module
from jaxnest.numerics.validation import whole_number
from jaxnest.priors import UnitCube

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Problem:
    name: str
    ndim: int
    log_likelihood: Callable[[Any], Any]
    log_z: float
    """The true value."""

    @property
    def model(self) -> Model:
        return Model(self.log_likelihood, UnitCube(self.ndim))


def _log_normal(x: Any, mean: Any, sd: float) -> Any:
    return -0.5 * ((x - mean) / sd) ** 2 - math.log(sd) - _LOG_ROOT_TWO_PI


@cache
def eggbox() -> Problem:
    """18 equal peaks in two dimensions, of which the faces cut ten (Feroz et al. 2009)."""

    def log_likelihood(u: Any) -> Any:
        waves = array_module(u).cos(5 * math.pi * u)
        return (2 + waves[..., 0] * waves[..., 1]) ** 5

    # The midpoint rule converges exponentially, since the faces are mirror planes.
    axis = (np.arange(1000) + 0.5) / 1000
    values = log_likelihood(np.stack(np.meshgrid(axis, axis), axis=-1))
    return Problem("eggbox", 2, log_likelihood, float(special.logsumexp(values, b=1e-6)))


@cache
def loggamma(ndim: int = 2) -> Problem:
    """Four modes with skewed, heavy tails (Beaujean and Caldwell 2013)."""
    ndim = whole_number("ndim", ndim, 2)
    scale, num_skewed = 1 / 30, ndim // 2 - 1

    def log_skewed(x: Any, mode: float) -> Any:
        z = (x - mode) / scale
        return z - array_module(x).exp(z) - math.log(scale)

    def log_likelihood(u: Any) -> Any:
        xp, first, second = array_module(u), u[..., 0], u[..., 1]
        return (
            xp.logaddexp(log_skewed(first, 1 / 3), log_skewed(first, 2 / 3))
            + xp.logaddexp(_log_normal(second, 1 / 3, scale), _log_normal(second, 2 / 3, scale))
            + xp.sum(log_skewed(u[..., 2 : 2 + num_skewed], 2 / 3), axis=-1)
            + xp.sum(_log_normal(u[..., 2 + num_skewed :], 2 / 3, scale), axis=-1)
            - math.log(4)
        )

    # Only the skewed densities' left tails reach out of the cube.
    near, far = (math.exp(-math.exp(-mode / scale)) for mode in (1 / 3, 2 / 3))
    log_z = math.log((near + far) / 2) + num_skewed * math.log(far)
    return Problem(f"loggamma{ndim}", ndim, log_likelihood, log_z)


@cache
def gaussian_shells(ndim: int = 2) -> Problem:
    """Two thin spherical shells."""
    ndim = whole_number("ndim", ndim, 2)
    radius, width = 1 / 6, 1 / 120

    def log_likelihood(u: Any) -> Any:
        xp = array_module(u)
        distances = (xp.sqrt(xp.sum((u - centre) ** 2, axis=-1)) for centre in (0.3, 0.7))
        return xp.logaddexp(*(_log_normal(distance, radius, width) for distance in distances))

    r = np.linspace(radius - 15 * width, radius + 15 * width, 3001)
    log_sphere = math.log(2) + ndim / 2 * math.log(math.pi) - math.lgamma(ndim / 2)
    log_radial = special.logsumexp((ndim - 1) * np.log(r) + _log_normal(r, radius, width))
    log_z = math.log(2 * (r[1] - r[0])) + log_sphere + float(log_radial)
    return Problem(f"shells{ndim}", ndim, log_likelihood, log_z)


def chain_squared_norm(z: Any, correlation: float) -> Any:
    """The Mahalanobis norm² for unit variances and correlations `correlation ** |i - j|`."""
    innovations = z[..., 1:] - correlation * z[..., :-1]
    return z[..., 0] ** 2 + array_module(z).sum(innovations**2, axis=-1) / (1 - correlation**2)


@cache
def correlated_gaussian(ndim: int = 8) -> Problem:
    """A Gaussian of width 0.02 whose neighbouring axes have a correlation of 0.9."""
    ndim, sd, correlation = whole_number("ndim", ndim), 0.02, 0.9
    log_height = -ndim * (math.log(sd) + _LOG_ROOT_TWO_PI)
    log_height -= (ndim - 1) / 2 * math.log(1 - correlation**2)

    def log_likelihood(u: Any) -> Any:
        return log_height - 0.5 * chain_squared_norm((u - 0.5) / sd, correlation)

    return Problem(f"corrgauss{ndim}", ndim, log_likelihood, 0.0)


@cache
def funnel(ndim: int = 3) -> Problem:
    """The first axis sets the logarithm of the Gaussian width of all the others."""
    ndim = whole_number("ndim", ndim, 2)

    def log_width(first: Any) -> Any:
        return math.log(0.02) + 10 * (first - 0.5)

    def log_likelihood(u: Any) -> Any:
        xp, log_sd = array_module(u), log_width(u[..., :1])
        others = _log_normal((u[..., 1:] - 0.5) * xp.exp(-log_sd), 0, 1) - log_sd
        return _log_normal(u[..., 0], 0.5, 0.1) + xp.sum(others, axis=-1)

    def mass(first: float) -> float:
        inside = math.erf(0.5 / math.exp(log_width(first)) / 2**0.5)
        return math.exp(_log_normal(first, 0.5, 0.1)) * inside ** (ndim - 1)

    return Problem(f"funnel{ndim}", ndim, log_likelihood, math.log(integrate.quad(mass, 0, 1)[0]))
