"""Distributions of several numbers at once."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jax.scipy.stats import norm

from jaxnest.model.priors.base import Distribution, FromNormal, Requirements
from jaxnest.model.priors.quantiles import stick_breaking
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.staging import is_traced
from jaxnest.numerics.validation import whole_number


class MultivariateNormal(FromNormal):
    """Normal with a mean of shape (..., k) and a covariance of shape (..., k, k)."""

    leaves = ("mean", "covariance")
    mean: Array
    covariance: Array

    def __init__(self, mean: Any, covariance: Any) -> None:
        self._set_parameters(mean, covariance)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = np.broadcast_shapes(np.shape(self.mean), np.shape(self.covariance)[:-1])
        if not shape or np.shape(self.covariance)[-2:] != (shape[-1],) * 2:
            raise ValueError("The covariance must be square and as long as the mean.")
        return shape

    @property
    def ndim(self) -> int:
        return math.prod(self.shape)

    def requirements(self, xp: ModuleType) -> Requirements:
        yield xp.isfinite(self.mean), "mean must be finite"
        yield xp.isfinite(self.covariance), "covariance must be finite"
        variances = xp.diagonal(self.covariance, axis1=-2, axis2=-1)
        yield variances > 0, "covariance must be positive definite"
        scales = xp.sqrt(variances)
        correlation = self.covariance / scales[..., None] / scales[..., None, :]
        yield xp.abs(correlation - correlation.mT) < 1e-4, "covariance must be symmetric"
        yield xp.linalg.eigvalsh(correlation) > 0, "covariance must be positive definite"

    def _from_normal(self, z: Array) -> Array:
        noise = jnp.reshape(z, (*self.shape, 1))
        return self.mean + matmul(jnp.linalg.cholesky(self.covariance), noise)[..., 0]

    def _log_density(self, value: Array, point: Array) -> Array:
        scales = jnp.diagonal(jnp.linalg.cholesky(self.covariance), axis1=-2, axis2=-1)
        return norm.logpdf(jnp.reshape(point, self.shape)) - jnp.log(scales)


class Dirichlet(FromNormal):
    """k positive shares that sum to one, from k - 1 axes of the cube."""

    leaves = _tabulated = ("concentration",)
    concentration: Array

    def __init__(self, concentration: Any) -> None:
        self._set_parameters(concentration)

    @property
    def ndim(self) -> int:
        *batch, size = np.shape(self.concentration)
        return math.prod(batch) * (size - 1)

    def requirements(self, xp: ModuleType) -> Requirements:
        yield self.ndim > 0, "concentration needs at least two entries"
        yield xp.isfinite(self.concentration), "concentration must be finite"
        yield self.concentration > 0, "concentration must be positive"

    def _from_normal(self, z: Array) -> Array:
        z = jnp.reshape(z, (*np.shape(self.concentration)[:-1], -1))
        return stick_breaking(z, self.concentration)

    def _log_density(self, value: Array, point: Array) -> Array:
        terms = xlogy(self.concentration - 1, value) - gammaln(self.concentration)
        return jnp.sum(terms, axis=-1) + gammaln(jnp.sum(self.concentration, axis=-1))


class Fixed(Distribution):
    """A number or an array in the place of a distribution."""

    leaves = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value if is_traced(value) else np.array(value)

    @property
    def ndim(self) -> int:
        return 0

    def transform(self, u: Array) -> Array:
        return jnp.asarray(self.value)

    def _log_density(self, value: Array, point: Array) -> Array:
        return jnp.zeros(())

    def __repr__(self) -> str:
        return str(self.value)


class UnitCube(Distribution):
    """A vector of `ndim` numbers, each uniform between 0 and 1."""

    def __init__(self, ndim: int, periodic: Any = False) -> None:
        self._ndim = whole_number("ndim", ndim)
        self._set_periodic(periodic, (self._ndim,))

    @property
    def ndim(self) -> int:
        return self._ndim

    def transform(self, u: Array) -> Any:
        return u

    def _log_density(self, value: Array, point: Array) -> Array | None:
        return jnp.zeros(()) if type(self) is UnitCube else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(ndim={self.ndim})"


class Transform(UnitCube):
    """A `prior_transform`: `fn` maps one point of shape (ndim,) to an array or a pytree."""

    def __init__(self, fn: Callable[[Array], Any], ndim: int, periodic: Any = False) -> None:
        if not callable(fn):
            raise TypeError(f"Transform(fn, ndim) needs a function first, but got {fn!r}.")
        super().__init__(ndim, periodic)
        self.fn = fn

    def transform(self, u: Array) -> Any:
        return self.fn(u)
