"""What NumPyro leaves unchecked at a site under a trace: its parameters, its support, its mask."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnest.model.priors.from_numpyro import kinds_of


def without_mask(d: Any) -> tuple[Any, Any]:
    """The distribution, and which of its batch count; None if there is no mask."""
    if not {"MaskedDistribution", "ExpandedDistribution"} & set(kinds_of(d)):
        return d, None
    base, mask = without_mask(d.base_dist)
    if "MaskedDistribution" in kinds_of(d):
        mask = d._mask if mask is None else mask & d._mask
    return (d, None) if mask is None else (base.expand(d.batch_shape), mask)


def _exceeds(constraint: Any, value: Any) -> Any:
    """Only bounds, as people do give a Poisson distribution counts that are not whole."""
    constraint = getattr(constraint, "base_constraint", constraint)
    low, high = (getattr(constraint, name, None) for name in ("lower_bound", "upper_bound"))
    return (low is not None and value < low) | (high is not None and value > high)


def is_outside_support(d: Any, value: Array) -> Array:
    """For each of the batch."""
    d, mask = without_mask(d)
    if "ExpandedDistribution" in kinds_of(d):
        outside = is_outside_support(d.base_dist, value)
    else:
        is_group = "Independent" in kinds_of(d)
        outside = is_outside_support(d.base_dist, value) if is_group else _exceeds(d.support, value)
        axes = min(
            d.reinterpreted_batch_ndims if is_group else len(d.event_shape), jnp.ndim(outside)
        )
        outside = jnp.any(outside, axis=tuple(range(-axes, 0)))
    return outside if mask is None else outside & mask


def parameter_faults(d: Any) -> Iterator[tuple[Any, str]]:
    """Pairs of whether a parameter is out of range, and the wording of that."""
    while d is not None:
        given = vars(d)
        for name, constraint in d.arg_constraints.items():
            if given.get(name) is not None and "Dependent" not in type(constraint).__name__:
                yield (
                    jnp.any(_exceeds(constraint, given[name])),
                    f"{name} must satisfy {constraint}",
                )
        if given.get("low") is not None and given.get("high") is not None:
            yield jnp.any(d.low > d.high), "low must not exceed high"
        d = getattr(d, "base_dist", None)
