"""A prior as a pytree of distributions, some of which may be reweighted."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.model.priors.base import Distribution, require_bare
from jaxnest.model.priors.from_numpyro import NumPyroLeaf, is_numpyro_distribution
from jaxnest.model.priors.from_scipy import from_scipy, is_scipy_distribution
from jaxnest.model.priors.joint import Fixed


def is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution) or is_numpyro_distribution(value)


def _is_pair_of_numbers(value: Any) -> bool:
    is_pair = type(value) in (tuple, list) and len(value) == 2
    return is_pair and all(isinstance(each, numbers.Real) for each in value)


def _as_distribution(path: Any, value: Any) -> Distribution:
    where = f"prior{jax.tree_util.keystr(path)}"
    if isinstance(value, Distribution):
        return value
    if is_numpyro_distribution(value):
        return NumPyroLeaf(value)
    if is_scipy_distribution(value):
        return from_scipy(where, value)
    is_array = isinstance(value, jax.Array | np.ndarray | np.bool_) and value.dtype.kind in "biuf"
    if is_array or isinstance(value, numbers.Real):
        require_bare(where, value)
        return Fixed(value)
    if _is_pair_of_numbers(value):
        remedy = "For a range write priors.Uniform(low, high), and for two fixed values an array."
    elif callable(value) and not isinstance(value, type):
        remedy = "Wrap a prior transform as priors.Transform(fn, ndim)."
    else:
        remedy = "Use one from jaxnest.priors, SciPy or NumPyro, or a number to fix it."
    raise TypeError(f"{where} is {value!r}, which is not a distribution. {remedy}")


def as_prior(given: Any) -> Any:
    """The same pytree, with a `Distribution` at each leaf."""
    return jax.tree.map_with_path(
        _as_distribution, given, is_leaf=lambda x: is_distribution(x) or _is_pair_of_numbers(x)
    )


def distributions_of(prior: Any) -> list[Any]:
    return jax.tree.leaves(prior, is_leaf=is_distribution)


class Reweighted(Distribution):
    """The prior proportional to `base` times exp(`log_factor(params)`).

    It serves for constraints, where `log_factor` is 0 or -inf, and for a prior that is known only
    as a density. A second run finds its normalisation, and that run's error is part of `log_z_err`.

    Args:
        base: Any prior: a distribution, or a pytree of them.
        log_factor: Takes the parameters in the structure of `base`, and returns a scalar.
    """

    leaves = ("base",)

    def __init__(self, base: Any, log_factor: Callable[[Any], Any]) -> None:
        if not callable(log_factor) or is_distribution(log_factor):
            raise TypeError(
                f"log_factor must be a function of the parameters, but is {log_factor!r}. "
                "The order is Reweighted(base, log_factor)."
            )
        self.base, self.log_factor = as_prior(base), log_factor
        if self.ndim == 0:
            raise ValueError("Reweighted: base has no parameters. Give it a distribution.")

    @property
    def ndim(self) -> int:
        return sum(part.ndim for part in distributions_of(self.base))

    @property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(flag for part in distributions_of(self.base) for flag in part.periodic)

    def transform(self, u: Array) -> Any:
        raise TypeError(
            "A Reweighted prior has no map from the unit cube. Put it into a model's prior itself, "
            "not inside a Transform or another distribution."
        )


def without_factors(prior: Any) -> Any:
    """With each reweighted part's base in its place."""
    return jax.tree.map(
        lambda part: without_factors(part.base) if isinstance(part, Reweighted) else part,
        prior,
        is_leaf=is_distribution,
    )


def reweighted_parts(prior: Any) -> list[Reweighted]:
    """The outermost ones."""
    return [part for part in distributions_of(prior) if isinstance(part, Reweighted)]


def paired(prior: Any, params: Any) -> list[tuple[Any, Any]]:
    """Each distribution with its own parameters."""
    pairs: list[tuple[Any, Any]] = []
    jax.tree.map(lambda *pair: pairs.append(pair), prior, params, is_leaf=is_distribution)
    return pairs


def log_factors(prior: Any, params: Any) -> list[Any]:
    """What each `log_factor` returns."""
    return [
        term
        for part, value in paired(prior, params)
        if isinstance(part, Reweighted)
        for term in (part.log_factor(value), *log_factors(part.base, value))
    ]


def add_logs(first: Array, second: Array) -> Array:
    """Where one is -inf, the other need not be defined."""
    return jnp.where((first == -jnp.inf) | (second == -jnp.inf), -jnp.inf, first + second)


def with_factors(prior: Any, convert: Callable[[Reweighted], Callable[[Any], Any]]) -> Any:
    """With `convert(part)` as the `log_factor` of each reweighted part."""

    def converted(part: Any) -> Any:
        if not isinstance(part, Reweighted):
            return part
        return Reweighted(with_factors(part.base, convert), convert(part))

    return jax.tree.map(converted, prior, is_leaf=is_distribution)
