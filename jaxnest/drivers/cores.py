"""What `jax.vmap` makes of a run's loop on a CPU, and how to fill the CPU's cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.jaxprs import calls_out
from jaxnest.numerics.staging import is_staging, is_traced
from jaxnest.numerics.switches import own_switches


def num_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def is_on_cpu() -> bool:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def in_turn_on_cpu(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, except that on a CPU its vmap takes one member after the other.

    In lockstep, every run takes both sides of each branch and waits for the slowest, and their
    distance matrices overflow the cache. That is a fair price on a GPU, but triples a CPU's time.
    `fn` must not close over tracers.
    """
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    @own_switches()
    def batched(size: int, is_mapped: Any, *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        mapped = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(is_mapped)) if flag}

        def call(function: Callable[..., Any], own: dict[int, Any]) -> Any:
            return function(
                *jax.tree.unflatten(structure, [own.get(i, x) for i, x in enumerate(leaves)])
            )

        results = lax.platform_dependent(
            mapped,
            cpu=partial(lax.map, partial(call, wrapped)),
            default=jax.vmap(partial(call, fn)),
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def across_cores(batched: Any, keys: Array, *args: Any, **static: Any) -> Any:
    """Call a jitted function of a batch of keys. On a CPU, each core takes a part of the batch."""
    if is_traced((keys, args)) or is_staging() or next(iter(keys.devices())).platform != "cpu":
        return batched(keys, *args, **static)
    count = max(n for n in range(1, num_cores() + 1) if len(keys) % n == 0)
    parts = list(keys.reshape(count, -1))
    traced = batched.trace(parts[0], *args, **static)
    if is_traced(traced.jaxpr.consts) or calls_out(traced.jaxpr.jaxpr):
        return batched(keys, *args, **static)
    program, x64 = traced.lower().compile(), float_dtype() == np.float64

    @own_switches()
    def run_part(part: Array) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(program(part, *args))

    with ThreadPoolExecutor(count) as pool:
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *pool.map(run_part, parts))
