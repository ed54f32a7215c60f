"""What `jax.vmap` makes of a run's loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax


def in_turn_on_cpu(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, except that on a CPU its vmap takes one member after the other.

    In lockstep, every run takes both sides of each branch and waits for the slowest, and their
    distance matrices overflow the cache. That is a fair price on a GPU, but triples a CPU's time.
    `fn` must not close over tracers.
    """
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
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
