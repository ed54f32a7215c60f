"""Refusing, before any sampling, what cannot fit in memory."""

import math
import os
from pathlib import Path
from typing import Any

import jax

from jaxnest.engine.inspection import inspect_likelihood
from jaxnest.engine.settings import Settings
from jaxnest.geometry.arrays import float_dtype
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


def sample_bytes(model: Model) -> int:
    """Of one row of a result."""
    point = jax.ShapeDtypeStruct((model.ndim,), float_dtype())
    return (
        tree_bytes(jax.eval_shape(type(model).transform, model, point)) + 4 * point.dtype.itemsize
    )


def run_bytes(model: Model, settings: Settings) -> int:
    """A few copies of the record, and the matrices of distances."""
    itemsize, length = float_dtype().itemsize, settings.max_samples + settings.num_slots
    distances = 3 * settings.num_live * max(settings.num_live, settings.round_size)
    return length * 2 * (sample_bytes(model) + (model.ndim + 4) * itemsize) + distances * itemsize


def likelihood_bytes(model: Model, settings: Settings) -> int:
    """The temporaries of the largest batch of evaluations; 0 if they are plainly small."""
    size = settings.refine_batch if settings.num_slots else settings.num_live
    size = max(size, settings.round_size)
    size = min(size, settings.batch_size or size)
    traits = inspect_likelihood(model)
    largest = traits.largest_array * size * float_dtype().itemsize
    if largest < available_bytes() / 64 or traits.closes_over_tracers:
        return 0
    # XLA may fuse a large array away, so only the compiled program can tell.
    batch = jax.jit(jax.vmap(cube_log_likelihood, (None, 0)))
    points = jax.ShapeDtypeStruct((size, model.ndim), float_dtype())
    analysis = batch.lower(jax.eval_shape(lambda m: m, model), points).compile().memory_analysis()
    return analysis.temp_size_in_bytes if analysis else 0


def check_run_fits(model: Model, settings: Settings) -> None:
    require_memory(
        run_bytes(model, settings),
        f"A run with {settings.num_live:,} live points and room for "
        f"{settings.max_samples + settings.num_slots:,} samples in {model.ndim} dimensions",
        "Lower num_live, max_samples or target_ess and merge several runs, or have the prior "
        "return fewer derived values.",
    )
    require_memory(
        likelihood_bytes(model, settings),
        "One batch of likelihood evaluations",
        "Set batch_size to evaluate fewer points at once.",
    )
