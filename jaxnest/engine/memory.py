"""Refusing, before any sampling, what cannot fit in memory."""

import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxnest.engine.settings import Settings
from jaxnest.geometry.arrays import float_dtype, is_traced
from jaxnest.model import Model, cube_log_likelihood

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes() -> float:
    """The memory of the default device, or inf if it cannot be told."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return limit
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical


def require_memory(needed: float, what: str, remedy: str) -> None:
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB, "
            f"but only {available / 1e9:,.1f} GB exist. {remedy}"
        )


def tree_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def run_bytes(settings: Settings, ndim: int) -> int:
    """A few copies of the record, and the matrices of distances."""
    record = (settings.max_samples + settings.num_slots) * (4 * ndim + 16)
    distances = 3 * settings.num_live * max(settings.num_live, settings.round_size)
    return (record + distances) * float_dtype().itemsize


def _largest_array(jaxpr: core.Jaxpr) -> int:
    sizes = [
        math.prod(getattr(variable.aval, "shape", ()))
        for equation in jaxpr.eqns
        for variable in equation.outvars
    ]
    return max([*sizes, *map(_largest_array, core.subjaxprs(jaxpr))], default=0)


@partial(jax.jit, static_argnames="size")
def _batch_of_likelihoods(model: Model, point: jax.Array, size: int) -> jax.Array:
    points = point * jnp.linspace(0.5, 1, size)[:, None]
    return jax.vmap(lambda u: cube_log_likelihood(model, u))(points)


def _trace_largest_batch(model: Model, settings: Settings) -> Any:
    size = settings.refine_batch if settings.num_slots else settings.num_live
    size = max(size, settings.round_size)
    point = jax.ShapeDtypeStruct((model.ndim,), float_dtype())
    shapes = jax.eval_shape(lambda model: model, model)
    return _batch_of_likelihoods.trace(shapes, point, min(size, settings.batch_size or size))


def closes_over_tracers(model: Model) -> bool:
    """Whether the model's functions hold on to values of a caller's jit, vmap or grad."""
    return is_traced(jax.make_jaxpr(cube_log_likelihood)(model, jnp.zeros(model.ndim)).consts)


def likelihood_bytes(model: Model, settings: Settings) -> int:
    """The temporaries of the largest batch of evaluations; 0 if they are plainly small."""
    traced = _trace_largest_batch(model, settings)
    largest = _largest_array(traced.jaxpr.jaxpr) * float_dtype().itemsize
    if largest < available_bytes() / 64 or closes_over_tracers(model):
        return 0
    # XLA may fuse a large array away, so only the compiled program can tell.
    analysis = traced.lower().compile().memory_analysis()
    return analysis.temp_size_in_bytes if analysis else 0


def check_run_fits(model: Model, settings: Settings) -> None:
    require_memory(
        run_bytes(settings, model.ndim),
        f"A run with {settings.num_live:,} live points and room for "
        f"{settings.max_samples + settings.num_slots:,} samples in {model.ndim} dimensions",
        "Lower num_live, max_samples or target_ess, and merge several runs.",
    )
    require_memory(
        likelihood_bytes(model, settings),
        "One batch of likelihood evaluations",
        "Set batch_size to evaluate fewer points at once.",
    )
