"""A prior as programs without data: its map from a point, and its densities."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.model.model import Model, log_factor, periodic_axes
from jaxnest.model.priors.base import Distribution, Elementwise
from jaxnest.model.priors.from_scipy import SciPyContinuous
from jaxnest.model.priors.mapping import is_closed
from jaxnest.model.priors.trees import reweighted_parts, without_factors
from jaxnest.model.tracing import Traced, trace
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.normal import Flags, to_normal
from jaxnest.numerics.staging import array_module


class Description(NamedTuple):
    """What a result says of its points."""

    params: Any
    log_density: Array | None
    """Of the prior without its factors."""
    log_factor: Array | None
    aux: Any = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedPrior:
    traced: Traced
    densities: Traced
    model_leaves: list[Any]
    """With the data, on which the prior of a NumPyro model may depend."""
    is_elementwise: tuple[bool, ...] = field(metadata={"static": True})
    """For each leaf of the parameters, whether every axis of the cube moves one of its numbers."""
    periodic: Flags = field(metadata={"static": True})
    normal: Flags = field(metadata={"static": True})

    @property
    def is_heavy(self) -> bool:
        return self.traced.program.is_heavy

    def transform(self, point: Array, is_native: bool) -> Any:
        return self.traced(self.model_leaves, point if is_native else to_normal(point, self.normal))

    def describe(self, point: Array, is_native: bool) -> Description:
        point = point if is_native else to_normal(point, self.normal)
        params = self.traced(self.model_leaves, point)
        return Description(params, *self.densities(self.model_leaves, point, params))

    def moving_parts(self, point: Array, is_native: bool) -> list[Any]:
        """For each leaf, which of its numbers vary smoothly with the point."""
        if all(self.is_elementwise):
            return list(self.is_elementwise)
        direction = np.random.default_rng(0).uniform(1, 2, point.shape).astype(point.dtype)
        try:
            slopes = jax.jvp(lambda u: self.transform(u, is_native), (point,), (direction,))[1]
        except Exception:  # each primitive without a derivative has its own error
            return list(self.is_elementwise)
        pairs = zip(self.is_elementwise, jax.tree.leaves(slopes))
        return [is_known or (x.dtype != jax.dtypes.float0 and x != 0) for is_known, x in pairs]

    def nudge(self, params: Any, moved: Any, moving: Any) -> Any:
        """An offset in the prior can make a parameter coarser than the cube, so that a step of
        one float there does not move it. Then it takes a step of its own.
        """

        def nudged(old: Array, new: Array, is_moving: Any) -> Array:
            if not jnp.issubdtype(new.dtype, jnp.floating):
                return new
            xp = array_module(new)
            return xp.where((new == old) & is_moving, xp.nextafter(new, np.inf), new)

        leaves, structure = jax.tree.flatten(moved)
        return jax.tree.unflatten(structure, map(nudged, jax.tree.leaves(params), leaves, moving))


def point_like(model: Model) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((model.ndim,), float_dtype())


def _at_present_precision(leaf: Any) -> Any:
    """JAX may remember how it converted a NumPy array under the other precision."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    with np.errstate(over="ignore"):
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)


def trace_prior(model: Model) -> TracedPrior:
    leaves, structure = jax.tree.flatten(model)
    leaves = list(map(_at_present_precision, leaves))
    is_plain = type(model).transform is Model.transform
    closed = is_plain and all(map(is_closed, model._distributions))
    traced = trace(
        lambda leaves, u: jax.tree.unflatten(structure, leaves)._from_native_as(model, u),
        leaves,
        point_like(model),
        is_closed=closed,
    )
    params = traced.program.outputs

    def densities(leaves: list[Any], u: Array, params: Any) -> tuple[Any, Any]:
        try:
            log_density = jax.tree.unflatten(structure, leaves)._log_density(params, u)
        except (NotImplementedError, TypeError):  # a subclass of NumPyro's need not have one in JAX
            log_density = None
        return log_density, log_factor(model.prior, params)

    def flag_each(distribution: Distribution, part: Any) -> Any:
        return jax.tree.map(lambda _: isinstance(distribution, Elementwise | SciPyContinuous), part)

    flags = jax.tree.map(
        flag_each,
        without_factors(model.prior),
        params,
        is_leaf=lambda x: isinstance(x, Distribution),
    )
    closed = closed and not reweighted_parts(model.prior)
    return TracedPrior(
        traced=traced,
        densities=trace(densities, leaves, point_like(model), params, is_closed=closed),
        model_leaves=leaves,
        is_elementwise=tuple(jax.tree.leaves(flags)),
        periodic=periodic_axes(model),
        normal=model._normal_axes,
    )
