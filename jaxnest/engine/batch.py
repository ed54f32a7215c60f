"""Many independent runs, over cores, devices and hosts."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from threading import Event
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxnest.engine.batching import num_cores
from jaxnest.engine.collect import collect, require_room
from jaxnest.engine.compiling import compiled_programs
from jaxnest.engine.inspection import inspect_likelihood, under_trace
from jaxnest.engine.loop import drive, timed_start
from jaxnest.engine.memory import available_bytes, likelihood_bytes, run_bytes, sample_bytes
from jaxnest.engine.program import NEVER, advance, as_key, conclude, start
from jaxnest.engine.progress import progress_bar, reject_when_traced
from jaxnest.engine.settings import Goals, Settings, check_devices, configure
from jaxnest.engine.stacks import Stack, split_stack
from jaxnest.geometry.arrays import float_dtype
from jaxnest.model import Model
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result
from jaxnest.validation import whole_number

_CHUNK_ON_CPU = 8
_MAX_CHUNK = 1024
_RUNS_IN_FLIGHT_PER_THREAD = 32


def _runs_that_fit(model: Model, settings: Settings) -> int:
    needed = run_bytes(model, settings) + likelihood_bytes(model, settings)
    return int(np.clip(available_bytes() / 4 / needed, 1, _MAX_CHUNK))


@partial(jax.jit, static_argnames=("settings", "devices", "chunk_size"))
def _run_sharded(
    keys: Array, stack: Stack, goals: Goals, settings: Settings, devices: tuple, chunk_size: int
) -> Result:
    def run_share(inputs: tuple[Array, dict], shared: Model, goals: Goals) -> Result:
        def run_one(inputs: tuple[Array, dict]) -> Result:
            model = Stack(shared, {}).join(inputs[1])
            return conclude(advance(start(inputs[0], model, goals, settings), model, NEVER), model)

        # Runs in lockstep wait for each other, which only pays where there are lanes to fill.
        lockstep = devices[0].platform != "cpu"
        return lax.map(run_one, inputs, batch_size=chunk_size if lockstep else None)

    if len(devices) == 1:
        return run_share((keys, stack.stacked), stack.shared, goals)
    count = len(keys)
    padded = np.minimum(np.arange(count + -count % len(devices)), count - 1)
    mesh, split, whole = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs"), PartitionSpec()
    results = jax.shard_map(
        run_share, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
    )((keys[padded], stack.take(padded)), stack.shared, goals)
    results = jax.tree.map(lambda leaf: leaf[:count], results)
    return lax.with_sharding_constraint(results, NamedSharding(mesh, whole))


def _chunks_on_devices(
    keys: Array, stack: Stack, goals: Goals, settings: Settings, devices: tuple, chunk_size: int
) -> Iterator[Result]:
    count = len(keys)
    num_chunks = -(-count // (chunk_size * len(devices)))
    size = -(-count // num_chunks)
    everywhere = NamedSharding(Mesh(np.array(devices), ("runs",)), PartitionSpec())
    words, kind = np.asarray(jax.random.key_data(keys)), jax.random.key_impl(keys)

    def place(tree: Any) -> Any:
        def place_leaf(leaf: np.ndarray) -> Array:
            return jax.make_array_from_callback(leaf.shape, everywhere, leaf.__getitem__)

        return jax.tree.map(lambda leaf: place_leaf(np.asarray(leaf)), tree)

    shared = place(stack.shared)
    for first in range(0, count, size):
        # The last chunk repeats a run, so that it needs no program of its own.
        runs = np.minimum(np.arange(first, first + size), count - 1)
        chunk_keys = jax.random.wrap_key_data(place(words[runs]), impl=kind)
        chunk = Stack(shared, place(stack.take(runs)))
        results = _run_sharded(chunk_keys, chunk, goals, settings, devices, chunk_size)
        yield jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], results)  # noqa: B023


def _runs_in_threads(
    keys: Array, stack: Stack, goals: Goals, settings: Settings, device: Any, most_threads: int
) -> Iterator[Result]:
    """JAX shows a CPU as one device, whose cores only concurrent calls can fill."""
    # Naming the device that is the default anyway would compile the run a second time.
    device = None if device == jax.devices()[0] else device
    x64, cancelled = float_dtype() == np.float64, Event()
    stack = Stack(jax.device_put(stack.shared), jax.tree.map(np.asarray, stack.stacked))

    with jax.default_device(device):
        programs = compiled_programs(keys[0], stack.join(stack.take(0)), goals, settings)

    def run_one(index: int, key: Array) -> Result:
        model = stack.join(stack.take(index))
        with jax.enable_x64(x64), jax.default_device(device):
            state, quota = timed_start(programs, key, model, goals, settings)
            state = drive(programs, state, model, quota, cancelled=cancelled)
            result = programs.conclude(state, model)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)

    threads, each_key = min(num_cores(), most_threads), iter(keys)
    window = threads * _RUNS_IN_FLIGHT_PER_THREAD
    pool = ThreadPoolExecutor(threads)
    try:
        for first in range(0, len(keys), window):
            yield from pool.map(run_one, range(first, min(first + window, len(keys))), each_key)
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def _with_bar(chunks: Iterator[Result], bar: Any) -> Iterator[Result]:
    for chunk in chunks:
        if bar is not None:
            bar.set_postfix_str(f"last ln Z = {chunk.log_z[-1]:.2f}", refresh=False)
            bar.update(len(chunk.log_z))
        yield chunk


def run_many(
    key: Array,
    model: Model,
    num_runs: int | None = None,
    *,
    in_axes: int | Sequence[int | None] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Independent runs, as a `Result` with a leading axis.

    Run i is `run(jax.random.split(key, num_runs)[i], model, **options)`. Outside a trace, a batch
    of over 512 MB leaves out the rows of padding that all its runs share.

    Args:
        key: A JAX random key.
        model: What to integrate.
        num_runs: How many runs; with `in_axes`, the number of data sets by default.
        in_axes: Gives each run its own data. As in `jax.vmap`: for each of the model's args, the
            axis along which its data sets are stacked, or None if the runs share it.
        chunk_size: The most runs in progress on a device at once; by default, what fits.
        devices: Where to run; by default all of `jax.devices()`. After
            `jax.distributed.initialize`, every process makes the same call and gets all results.
        progress: Whether to show a progress bar.
        **options: Those of `run`, except `checkpoint`.
    """
    (settings, goals), key = configure(model, options), as_key(key)
    num_runs = None if num_runs is None else whole_number("num_runs", num_runs)
    stack, num_runs = split_stack(model, in_axes, num_runs)
    devices = check_devices(jax.devices() if devices is None else devices)
    on_cpu, first_model = devices[0].platform == "cpu", stack.join(stack.take(0))
    row_bytes = sample_bytes(first_model)
    require_room(num_runs * (settings.pool_size + settings.num_slots) * row_bytes, num_runs)
    traits = inspect_likelihood(first_model)
    if on_cpu and traits.blocks_threads and jax.process_count() == 1:
        devices, chunk_size = devices[:1], 1
    if chunk_size is None:
        chunk_size = _runs_that_fit(first_model, settings)
    chunk_size = whole_number("chunk_size", chunk_size)

    keys = jax.random.split(key, num_runs)
    if under_trace((keys, model), first_model):
        reject_when_traced(progress=progress)
        require_room(num_runs * (settings.max_samples + settings.num_slots) * row_bytes, num_runs)
        return _run_sharded(keys, stack, goals, settings, devices, chunk_size)
    if on_cpu and len(devices) == 1:
        chunks = _runs_in_threads(keys, stack, goals, settings, devices[0], chunk_size)
    else:
        chunk_size = min(chunk_size, _CHUNK_ON_CPU) if on_cpu else chunk_size
        chunks = _chunks_on_devices(keys, stack, goals, settings, devices, chunk_size)
    with closing(chunks), progress_bar(progress, unit=" runs", total=num_runs) as bar:  # type: ignore[type-var]
        results = collect(_with_bar(chunks, bar), num_runs)
    warn_about(results)
    return results
