"""Many fused runs in one program, over devices and hosts, in chunks that fit their memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnest.core.settings import Goals, Settings
from jaxnest.drivers import fused
from jaxnest.drivers.memory import runs_that_fit_program
from jaxnest.drivers.processes import least_of_hosts, sharding_over
from jaxnest.drivers.stacks import Stack
from jaxnest.model.evaluation import TracedModel
from jaxnest.numerics.staging import to_host
from jaxnest.results.result import Result


def in_lockstep(devices: tuple) -> bool:
    """Runs in lockstep wait for each other, which only pays where there are lanes to fill."""
    return devices[0].platform != "cpu"


def _on_each(devices: tuple, tree: Any) -> Any:
    def place(leaf: Any) -> Array:
        if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
            return leaf
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding_over(devices), leaf.__getitem__)

    return jax.tree.map(place, tree)


@partial(jax.jit, static_argnames=("settings", "devices", "chunk_size"))
def run_sharded(
    seeds: Array, stack: Stack, goals: Goals, settings: Settings, devices: tuple, chunk_size: int
) -> Result:
    def run_share(inputs: tuple[Array, dict], shared: TracedModel, goals: Goals) -> Result:
        def run_one(inputs: tuple[Array, dict]) -> Result:
            model = Stack(shared=shared, stacked={}).join(inputs[1])
            state = fused.start(inputs[0], model, goals, settings)
            return fused.conclude(fused.advance(state, model), model)

        return lax.map(run_one, inputs, batch_size=chunk_size if in_lockstep(devices) else None)

    if len(devices) == 1:
        return run_share((seeds, stack.stacked), stack.shared, goals)
    count = len(seeds)
    padded = np.minimum(np.arange(count + -count % len(devices)), count - 1)
    mesh, split, whole = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs"), PartitionSpec()
    results = jax.shard_map(
        run_share, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
    )((seeds[padded], stack.take(padded)), stack.shared, goals)
    results = jax.tree.map(lambda leaf: leaf[:count], results)
    return lax.with_sharding_constraint(results, NamedSharding(mesh, whole))


@dataclass(frozen=True)
class Chunks:
    devices: tuple
    size: int
    """The most runs on one device at once."""
    may_shrink: bool

    def results(
        self, seeds: Array, stack: Stack, goals: Goals, settings: Settings
    ) -> Iterator[Result]:
        """Each run's, in NumPy arrays."""
        count, devices = len(seeds), self.devices
        shared = _on_each(devices, stack.shared)

        def arguments(first: int, length: int) -> tuple[Any, ...]:
            # The last chunk repeats a run, so that it needs no program of its own.
            runs = np.minimum(np.arange(first, first + length), count - 1)
            own_seeds, stacked = _on_each(devices, (seeds[runs], stack.take(runs)))
            chunk = Stack(shared=shared, stacked=stacked)
            return own_seeds, chunk, goals, settings, devices, -(-length // len(devices))

        def fitting_length(most: int) -> int:
            num_chunks = -(-count // (most * len(devices)))
            length = -(-count // num_chunks)
            size = -(-length // len(devices))
            if size == 1 or not (self.may_shrink and in_lockstep(devices)):
                return length
            compiled = run_sharded.lower(*arguments(0, length)).compile()
            fitting = least_of_hosts(runs_that_fit_program(compiled, size), devices)
            return length if fitting >= size else fitting_length(fitting)

        length = fitting_length(self.size)
        for first in range(0, count, length):
            results = to_host(run_sharded(*arguments(first, length)))
            yield from (results[index] for index in range(min(length, count - first)))
