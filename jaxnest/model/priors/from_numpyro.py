"""NumPyro distributions as maps from the unit cube. Nothing here imports NumPyro up front."""

import math
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit

from jaxnest.model.priors import quantiles
from jaxnest.model.priors.base import FromNormal, Requirements
from jaxnest.model.priors.counts import binomial_quantile, poisson_quantile
from jaxnest.numerics.arrays import clip_to_cube, matmul
from jaxnest.numerics.normal import normal_cdf
from jaxnest.numerics.staging import is_traced
from jaxnest.numerics.switches import own_switches


def is_numpyro_distribution(value: Any) -> bool:
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(value, module.Distribution)


def _categorical(d: Any, u: Array) -> Array:
    return jnp.sum(u[..., None] > jnp.cumsum(d.probs, axis=-1)[..., :-1], axis=-1)


def _correlation_factor(d: Any, z: Array) -> Array:
    """LKJ's Cholesky factor, from partial correlations that are independent beta variables."""
    row, column = np.tril_indices(d.dimension, -1)
    xp = jnp if is_traced(d.concentration) else np
    shape = xp.asarray(d.concentration)[..., None] + (d.dimension - 2 - column) / 2
    partial = jnp.tanh(quantiles.beta_logit_quantile(z, shape, shape) / 2)
    square = jnp.zeros((*z.shape[:-1], d.dimension, d.dimension)).at[..., row, column].set(partial)
    left = jnp.cumprod(jnp.sqrt(1 - square**2), axis=-1)
    return (square + jnp.eye(d.dimension)) * jnp.roll(left, 1, axis=-1).at[..., 0].set(1)


def _truncated(d: Any, z: Array) -> Array:
    base = d.base_dist
    if "Normal" not in kinds_of(base):
        return d.icdf(clip_to_cube(normal_cdf(z)))
    low, high = getattr(d, "low", -jnp.inf), getattr(d, "high", jnp.inf)
    return quantiles.truncated_normal_quantile(z, base.loc, base.scale, low, high)


# Of normal numbers: where NumPyro has no icdf, needs another package for it, or loses the tails.
_QUANTILES: dict[str, Callable[[Any, Array], Array]] = {
    "Normal": lambda d, z: d.loc + d.scale * z,
    "Exponential": lambda d, z: quantiles.exponential_quantile(z) / d.rate,
    "Gamma": lambda d, z: quantiles.gamma_quantile(z, d.concentration) / d.rate,
    "Beta": lambda d, z: expit(
        quantiles.beta_logit_quantile(z, d.concentration1, d.concentration0)
    ),
    "StudentT": lambda d, z: d.loc + d.scale * quantiles.student_t_quantile(z, d.df),
    "Cauchy": lambda d, z: d.loc + d.scale * quantiles.cauchy_quantile(z),
    "HalfCauchy": lambda d, z: d.scale * quantiles.half_cauchy_quantile(z),
    "HalfNormal": lambda d, z: d.scale * quantiles.half_normal_quantile(z),
    "Weibull": lambda d, z: d.scale * quantiles.exponential_quantile(z) ** (1 / d.concentration),
    "LeftTruncatedDistribution": _truncated,
    "RightTruncatedDistribution": _truncated,
    "TwoSidedTruncatedDistribution": _truncated,
    "Dirichlet": lambda d, z: quantiles.stick_breaking(z, d.concentration),
    "MultivariateNormal": lambda d, z: d.loc + matmul(d.scale_tril, z[..., None])[..., 0],
    "BinomialProbs": lambda d, z: binomial_quantile(z, d.total_count, d.probs),
    "BinomialLogits": lambda d, z: binomial_quantile(z, d.total_count, d.probs),
    "Poisson": lambda d, z: poisson_quantile(z, d.rate),
    "LKJCholesky": _correlation_factor,
    "GaussianRandomWalk": lambda d, z: jnp.expand_dims(d.scale, -1) * jnp.cumsum(z, -1),
}
# The parameters for whose values a table is made, where they are not traced.
_SHAPES = {
    "Gamma": ("concentration",),
    "Beta": ("concentration1", "concentration0"),
    "StudentT": ("df",),
    "Dirichlet": ("concentration",),
    "LKJCholesky": ("concentration",),
}
# Of uniform numbers.
_DISCRETE_QUANTILES: dict[str, Callable[[Any, Array], Array]] = {
    "BernoulliProbs": lambda d, u: (u > 1 - d.probs).astype(int),
    "BernoulliLogits": lambda d, u: (u > 1 - d.probs).astype(int),
    "CategoricalProbs": _categorical,
    "CategoricalLogits": _categorical,
    "DiscreteUniform": lambda d, u: jnp.minimum(
        d.low + jnp.floor(u * (d.high - d.low + 1)), d.high
    ).astype(int),
    "Delta": lambda d, u: jnp.broadcast_to(d.v, u.shape[:-1]),
}


def _owner(d: Any, method: str) -> int:
    """How far up its classes the one is that defines the method."""
    classes = type(d).__mro__
    return next((i for i, cls in enumerate(classes) if method in vars(cls)), len(classes))


def kinds_of(d: Any) -> list[str]:
    """NumPyro's classes that say what it is. A subclass with its own density is none of them."""
    classes = type(d).__mro__
    is_numpyros = [cls.__module__.startswith("numpyro.distributions") for cls in classes]
    if min(_owner(d, "log_prob"), _owner(d, "sample")) < is_numpyros.index(True):
        return []
    return [cls.__name__ for cls, is_own in zip(classes, is_numpyros) if is_own]


def _innermost(d: Any) -> Any:
    base = getattr(d, "base_dist", None)
    return _innermost(base) if is_numpyro_distribution(base) else d


def shapes_of(d: Any) -> dict[str, Any]:
    d = _innermost(d)
    return {name: getattr(d, name) for kind in kinds_of(d) for name in _SHAPES.get(kind, ())}


def set_shapes(d: Any, known: dict[str, Any]) -> None:
    """Put values in the place of tracers, in a distribution that one trace has made."""
    if is_traced(shapes_of(d)) and not is_traced(known):
        vars(_innermost(d)).update({name: np.asarray(value) for name, value in known.items()})


def cube_shape(d: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the random numbers that make a draw of the given shape."""
    kinds = kinds_of(d)
    if "Dirichlet" in kinds:
        return (*shape[:-1], shape[-1] - 1)
    if "LKJCholesky" in kinds:
        return (*shape[:-2], shape[-1] * (shape[-1] - 1) // 2)
    if "Delta" in kinds:
        return (*shape, 0)
    if "TransformedDistribution" in kinds:
        for transform in reversed(d.transforms):
            shape = transform.inverse_shape(shape)
        return cube_shape(d.base_dist, shape)
    if {"Independent", "ExpandedDistribution"} & set(kinds):
        return cube_shape(d.base_dist, shape)
    return shape


def quantile(d: Any, z: Array) -> Array:
    """Map normal numbers of `cube_shape` to a draw. Raises NotImplementedError if it cannot."""
    u = clip_to_cube(normal_cdf(z))
    for kind in kinds_of(d):
        if kind in _QUANTILES:
            return _QUANTILES[kind](d, z)
        if kind in _DISCRETE_QUANTILES:
            return _DISCRETE_QUANTILES[kind](d, u)
        if kind in ("Independent", "ExpandedDistribution"):
            return quantile(d.base_dist, z)
        if kind == "TransformedDistribution":
            value = quantile(d.base_dist, z)
            for transform in d.transforms:
                value = transform(value)
            return value
    # An inherited icdf would be that of another density.
    is_own = kinds_of(d) or _owner(d, "icdf") <= min(_owner(d, "log_prob"), _owner(d, "sample"))
    try:
        if is_own and not d.event_shape and "MaskedDistribution" not in kinds_of(d):
            return d.icdf(u)
    except (NotImplementedError, ImportError):
        pass
    raise NotImplementedError(f"{type(d).__name__} has no known map from the unit cube")


class NumPyroLeaf(FromNormal):
    """A NumPyro distribution as a leaf of a prior."""

    leaves = ("distribution",)

    @own_switches()
    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        try:
            jax.eval_shape(lambda: self._from_normal(jnp.zeros(self.ndim)))
        except NotImplementedError as error:
            raise ValueError(f"{error}. Write it with priors.Transform.") from None
        if not is_traced(self):
            with jax.ensure_compile_time_eval():
                for holds, wording in self.requirements(jnp):
                    if not jnp.all(holds):
                        raise ValueError(f"NumPyro's {type(distribution).__name__}: {wording}.")

    @property
    def _shape(self) -> tuple[int, ...]:
        return cube_shape(self.distribution, self.distribution.shape())

    @property
    def ndim(self) -> int:
        return math.prod(self._shape)

    def requirements(self, xp: ModuleType) -> Requirements:
        d = self.distribution
        while d is not None:
            for name, constraint in d.arg_constraints.items():
                if name in vars(d) and "Dependent" not in type(constraint).__name__:
                    yield constraint(vars(d)[name]), f"{name} must satisfy {constraint}"
            if vars(d).get("low") is not None and vars(d).get("high") is not None:
                yield d.low < d.high, "low must be less than high"
            d = getattr(d, "base_dist", None)

    def _take_shapes(self, known: Self) -> None:
        set_shapes(self.distribution, shapes_of(known.distribution))

    def _from_normal(self, z: Array) -> Array:
        return quantile(self.distribution, jnp.reshape(z, self._shape))

    def _log_density(self, value: Array, point: Array) -> Array:
        return self.distribution.log_prob(value)
