"""From a point to the parameters of all the distributions in a prior."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.model.priors.base import Distribution, Elementwise, FromNormal
from jaxnest.model.priors.from_numpyro import NumPyroLeaf
from jaxnest.model.priors.from_scipy import SciPyContinuous
from jaxnest.model.priors.joint import Transform
from jaxnest.model.priors.scalar import (
    Beta,
    Cauchy,
    Exponential,
    Gamma,
    HalfNormal,
    TruncatedNormal,
)
from jaxnest.numerics.arrays import once
from jaxnest.numerics.staging import is_traced

_SLOW_TO_COMPILE = Beta, Cauchy, Exponential, Gamma, HalfNormal, SciPyContinuous, TruncatedNormal


def is_built_in(distribution: Distribution) -> bool:
    return type(distribution).__module__.startswith("jaxnest.")


def is_closed(distribution: Distribution) -> bool:
    """Whether it depends on nothing but its own parameters, so that its trace may be kept."""
    return is_built_in(distribution) and not isinstance(distribution, Transform | NumPyroLeaf)


def takes_normal(distribution: Distribution) -> bool:
    """A user's subclass may have changed `transform` alone."""
    return isinstance(distribution, FromNormal) and is_built_in(distribution)


def _apply(distribution: Any, point: Array, is_native: bool) -> Any:
    if is_native and takes_normal(distribution):
        return distribution._from_normal(point)
    return distribution.transform(point)


_apply_closed = jax.jit(_apply, static_argnums=2)


def _value(distribution: Distribution, point: Array, is_native: bool) -> Any:
    keeps_trace = is_traced(point) and is_closed(distribution) and not distribution._tabulated
    return (_apply_closed if keeps_trace else _apply)(distribution, point, is_native)


def _kind(distribution: Any) -> Any:
    """Equal for distributions that can be stacked, where that pays. Otherwise None."""
    if type(distribution) not in _SLOW_TO_COMPILE or distribution.shape != ():
        return None
    leaves, structure = jax.tree.flatten(distribution)
    return structure, tuple(map(jnp.shape, leaves))


def _stacked_values(alike: list[Distribution], points: list[Array], is_native: bool) -> Any:
    joint = jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *alike)
    if isinstance(joint, Elementwise):  # whose shapes, if known, stay so
        values = _value(joint, jnp.concatenate(points), is_native)
    else:
        values = jax.vmap(partial(_value, is_native=is_native))(joint, jnp.stack(points))
    return jnp.unstack(once(values))


def values_at(distributions: list[Distribution], points: list[Array], is_native: bool) -> list[Any]:
    """Scalars of one kind share their code, since each copy adds seconds to a first run."""
    kinds: dict[Any, list[int]] = {}
    for index, distribution in enumerate(distributions):
        kinds.setdefault(_kind(distribution) or index, []).append(index)
    values = {}
    for indices in kinds.values():
        alike, parts = [distributions[i] for i in indices], [points[i] for i in indices]
        if len(indices) == 1:
            values[indices[0]] = _value(alike[0], parts[0], is_native)
        else:
            values.update(zip(indices, _stacked_values(alike, parts, is_native)))
    return [values[index] for index in range(len(distributions))]
