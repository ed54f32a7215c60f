"""Refusing, before any sampling, what cannot fit in memory."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxnest.core.settings import Settings
from jaxnest.drivers.processes import least_of_hosts, spans_processes
from jaxnest.drivers.threads import is_dear, num_threads
from jaxnest.model.evaluation import Spread, TracedModel
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.kernels import without_options
from jaxnest.samplers.auto import Auto
from jaxnest.samplers.hamiltonian import Hamiltonian
from jaxnest.samplers.slice import Slice
from jaxnest.samplers.survey import most_surveyed

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Below this share of the memory, a likelihood's largest array is not worth a closer look.
_PLAINLY_SMALL = 1 / 64
# The runs in progress leave the rest to their results, and to the caller.
_SHARE_FOR_RUNS = 1 / 4
# A program that takes more than planned is compiled anew only above this share.
_MOST_SHARE_FOR_RUNS = 1 / 2
# In bytes. A record starts no larger, and from half of this it drops the rows without weight.
_LARGE_RECORD = 256_000_000
# Enough to fill any device.
_MAX_RUNS_AT_ONCE = 1024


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


def available_to(devices: tuple | None) -> float:
    """Hosts may differ in memory, but must all decide alike."""
    if not spans_processes(devices):
        return available_bytes()
    megabytes = int(min(available_bytes() / 1e6, np.iinfo(np.int32).max))
    return 1e6 * least_of_hosts(megabytes, devices)


def require_memory(needed: float, available: float, what: str, remedy: str) -> None:
    if needed > available:
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB, "
            f"but only {available / 1e9:,.1f} GB exist. {remedy}"
        )


def tree_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def sample_bytes(model: Any, settings: Settings) -> int:
    """Of one row of a result. What Python functions return is not known in advance."""
    itemsize = float_dtype().itemsize
    if not isinstance(model, TracedModel):
        return (settings.ndim + 5) * itemsize
    outputs = model.prior.traced.program.outputs, model.likelihood.program.outputs[1]
    return tree_bytes(outputs) + 5 * itemsize


def run_bytes(model: Any, settings: Settings) -> int:
    """A few copies of the record, the matrices of distances, and those of the scouts."""
    itemsize = float_dtype().itemsize
    row = sample_bytes(model, settings) + (3 * settings.ndim // 2 + 4) * itemsize
    compared = settings.num_live
    if type(settings.sampler) in (Auto, Hamiltonian, Slice):
        compared = min(compared, most_surveyed(settings.ndim))
    distances = 3 * compared * max(settings.num_live, settings.round_size)
    curvatures = 3 * settings.scouts * settings.num_scouts * settings.ndim**2
    return 2 * settings.result_size * row + (distances + curvatures) * itemsize


@partial(jax.jit, static_argnames="spread")
def _evaluate(model: TracedModel, points: Any, spread: Spread) -> Any:
    with without_options():
        return model.log_likelihoods(points, spread)


def likelihood_bytes(model: Any, settings: Settings, available: float, copies: int = 1) -> int:
    """The temporaries of the largest batch of evaluations; 0 if all copies are plainly small."""
    if not isinstance(model, TracedModel):
        return 0
    size = settings.refine_batch if settings.num_slots else settings.num_live
    size, spread = max(size, settings.round_size), Spread(batch_size=settings.batch_size)
    largest = max(program.largest_array for program in model.programs) * float_dtype().itemsize
    if copies * largest * min(size, spread.batch_size or size) < _PLAINLY_SMALL * available:
        return 0
    # XLA may fuse a large array away, so only the compiled program can tell.
    points = jax.ShapeDtypeStruct((size, settings.ndim), float_dtype())
    compiled = _evaluate.lower(jax.eval_shape(lambda m: m, model), points, spread).compile()
    threads = num_threads(model, spread, size) if is_dear(model, spread, size) else 1
    return threads * getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)


def _that_fit(needed: float, available: float) -> int:
    return int(min(max(_SHARE_FOR_RUNS * available / needed, 1), _MAX_RUNS_AT_ONCE))


def runs_that_fit(model: Any, settings: Settings, most_runs: int, available: float) -> int:
    """A first guess, from one run's record and likelihood."""
    own = run_bytes(model, settings)
    copies = min(most_runs, _that_fit(own, available))
    return _that_fit(own + likelihood_bytes(model, settings, available, copies), available)


def runs_that_fit_program(compiled: Any, num_runs: int) -> int:
    """From the program of `num_runs` runs in lockstep, which also knows their gradients."""
    if (analysis := compiled.memory_analysis()) is None:
        return num_runs
    needed = analysis.temp_size_in_bytes + analysis.output_size_in_bytes
    available = available_bytes()
    is_safe = needed <= _MOST_SHARE_FOR_RUNS * available
    return num_runs if is_safe else _that_fit(needed / num_runs, available)


def run_fits(model: Any, settings: Settings) -> bool:
    available = available_to(settings.devices)
    return run_bytes(model, settings) + likelihood_bytes(model, settings, available) <= available


def _record_bytes(settings: Settings) -> int:
    return settings.max_samples * settings.ndim * float_dtype().itemsize


def may_thin(settings: Settings) -> bool:
    return settings.tunes_itself and _record_bytes(settings) > _LARGE_RECORD / 2


def with_modest_room(settings: Settings) -> Settings:
    """For the host, which can make more."""
    if not settings.may_grow or _record_bytes(settings) <= _LARGE_RECORD:
        return settings
    room = settings.max_samples * _LARGE_RECORD // _record_bytes(settings)
    return replace(settings, max_samples=max(room, 2 * settings.pool_size))


def next_room(model: Any, settings: Settings) -> int | None:
    """A larger `max_samples`, or None if the memory has none to give."""
    available = available_to(settings.devices)
    for factor in (1.25,) if may_thin(settings) else (2, 1.25):
        larger = replace(settings, max_samples=math.ceil(factor * settings.max_samples))
        if run_bytes(model, larger) <= available:
            return larger.max_samples
    return None


def check_run_fits(model: Any, settings: Settings, available: float | None = None) -> None:
    available = available_to(settings.devices) if available is None else available
    require_memory(
        run_bytes(model, settings),
        available,
        f"A run with {settings.num_live:,} live points and room for "
        f"{settings.result_size:,} samples in {settings.ndim} dimensions",
        "Lower num_live, max_samples or target_ess and merge several runs, or have the prior "
        "return fewer derived values.",
    )
    require_memory(
        likelihood_bytes(model, settings, available),
        available,
        "One batch of likelihood evaluations",
        "Set batch_size to evaluate fewer points at once, or give the likelihood smaller arrays.",
    )
