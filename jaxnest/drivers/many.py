"""Many independent runs, over cores, devices and hosts."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from threading import Event
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest.core.effort import next_attempt
from jaxnest.core.settings import Goals, Settings, check_devices, configure
from jaxnest.drivers import fused
from jaxnest.drivers.collect import collect, require_room
from jaxnest.drivers.compiling import compile_ahead
from jaxnest.drivers.cores import num_cores
from jaxnest.drivers.dispatch import read_model
from jaxnest.drivers.host import HostDriver, on_host
from jaxnest.drivers.memory import (
    available_to,
    check_run_fits,
    runs_that_fit,
    sample_bytes,
    with_modest_room,
)
from jaxnest.drivers.precision import runs_in_float64, warn_if_data_is_rounded
from jaxnest.drivers.processes import least_of_hosts
from jaxnest.drivers.progress import progress_bar, reject_when_traced
from jaxnest.drivers.sharded import Chunks, in_lockstep, run_sharded
from jaxnest.drivers.stacks import Stack, split_stack
from jaxnest.model.evaluation import TracedModel
from jaxnest.model.model import Model, check_model
from jaxnest.model.python_evaluator import PythonEvaluator
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.kernels import without_options
from jaxnest.numerics.randomness import seed_words
from jaxnest.numerics.staging import to_host
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import as_key, whole_number
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result
from jaxnest.results.status import Status

# Ctrl-C has its turn between chunks.
_CHUNK_ON_CPU = 8
# Results that wait to be collected take memory.
_RUNS_IN_FLIGHT_PER_THREAD = 32
# The host driver holds Python's lock for much of a cheap run. From about this many runs on, the
# time that threads wait for it outweighs compiling the fused driver.
_LEAST_RUNS_TO_FUSE = 200
_EVALS_BETWEEN_PAUSES = 1_000_000

Sized = tuple[Result, int]
"""One run in NumPy arrays, and the length that it would have alone."""


@partial(jax.jit, static_argnames="count")
def _seeds(key: Array, count: int) -> Array:
    return jax.vmap(seed_words)(jax.random.split(key, count))


def _runs_on_devices(
    seeds: Array, stack: Stack, goals: Goals, settings: Settings, chunks: Chunks
) -> Iterator[Sized]:
    for index, result in enumerate(chunks.results(seeds, stack, goals, settings)):
        run = result, settings.result_size
        if _needs_the_host(result, goals, settings):
            model = stack.join(stack.take(index))
            with on_host(float_dtype() == np.float64):
                run = _on_the_host(seeds[index], model, goals, settings, Event())
        yield run


def _needs_the_host(result: Result, goals: Goals, settings: Settings) -> bool:
    """Whether a run in a program of fixed sizes would have outgrown them."""
    is_full = settings.may_grow and result.status == Status.MAX_SAMPLES
    return bool(is_full) or next_attempt(result, settings, goals) is not None


def _on_the_host(seed: Array, model: Any, goals: Goals, settings: Settings, stop: Event) -> Sized:
    driver = HostDriver(model)
    state, result = driver.complete(driver.start(seed, goals, settings), lambda *_: stop.is_set())
    return driver.with_parameters(state, result), state.settings.result_size


def _in_one_program(
    seed: Array, model: TracedModel, goals: Goals, settings: Settings, stop: Event
) -> Sized:
    with without_options():
        state = fused.start(seed, model, goals, settings)
        while not stop.is_set():
            pause_at = min(int(state.tally.num_evals) + _EVALS_BETWEEN_PAUSES, int(fused.NEVER))
            state = fused.advance(state, model, fused.NEVER, np.int32(pause_at))
            if to_host(state).done:
                break
        result = to_host(fused.conclude(state, model))
    if _needs_the_host(result, goals, settings) and not stop.is_set():
        return _on_the_host(seed, model, goals, settings, stop)
    return result, settings.result_size


def _runs_in_threads(
    run_one: Callable[[int, Event], Sized], runs: range, most_threads: int
) -> Iterator[Sized]:
    """JAX shows a CPU as one device, whose cores only concurrent calls can fill."""
    threads, stop = min(num_cores(), most_threads), Event()
    if threads == 1:
        yield from (run_one(index, stop) for index in runs)
        return
    window, pool = threads * _RUNS_IN_FLIGHT_PER_THREAD, ThreadPoolExecutor(threads)
    try:
        for first in range(0, len(runs), window):
            yield from pool.map(lambda index: run_one(index, stop), runs[first : first + window])
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _runs_on_one_cpu(
    seeds: Array, stack: Stack, goals: Goals, settings: Settings, device: Any, most_threads: int
) -> Iterator[Sized]:
    # Naming the device that is the default anyway would compile the run a second time.
    device = None if device == jax.devices()[0] else device
    x64, is_fused = float_dtype() == np.float64, len(seeds) >= _LEAST_RUNS_TO_FUSE
    # Code outside JAX need not expect several threads.
    if stack.shared.calls_out:
        most_threads, is_fused = 1, False
    with on_host(x64), jax.default_device(device):
        stack = Stack(shared=jax.device_put(stack.shared), stacked=to_host(stack.stacked))
        if not is_fused:
            compile_ahead(stack.join(stack.take(0)), goals, settings)

    def run_one(index: int, stop: Event) -> Sized:
        way = _in_one_program if is_fused else _on_the_host
        with on_host(x64), jax.default_device(device):
            return way(seeds[index], stack.join(stack.take(index)), goals, settings, stop)

    # Threads that start together would each compile the same program.
    num_alone = int(is_fused)
    yield from _runs_in_threads(run_one, range(num_alone), 1)
    yield from _runs_in_threads(run_one, range(num_alone, len(seeds)), most_threads)


def _runs_in_python(
    seeds: Array, model: PythonEvaluator, goals: Goals, settings: Settings
) -> Iterator[Sized]:
    for seed in seeds:
        with on_host(goals.tolerance.dtype == np.float64):
            run = _on_the_host(seed, model, goals, settings, Event())
        yield run


def _with_bar(runs: Iterator[Sized], bar: Any) -> Iterator[Sized]:
    for run in runs:
        if bar is not None:
            bar.set_postfix_str(f"last ln Z = {run[0].log_z:.2f}", refresh=False)
            bar.update()
        yield run


@own_switches()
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
    of over 512 MB leaves out the rows of padding that all its runs share. Where a run that added
    live points would widen the batch beyond a quarter of the memory, its samples are thinned.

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
    check_model(model)
    key, num_runs = as_key(key), None if num_runs is None else whole_number("num_runs", num_runs)
    warn_if_data_is_rounded(model)
    first_model, stacked, num_runs = split_stack(model, in_axes, num_runs)
    evaluator, under_trace = read_model(first_model, (key, stacked))
    devices = check_devices(jax.devices() if devices is None else devices)
    in_python = isinstance(evaluator, PythonEvaluator)
    shared_by = None if in_python else devices
    available = available_to(shared_by)
    x64 = runs_in_float64(model, options.get("sampler")) if in_python else float_dtype() == "f8"
    with jax.enable_x64(bool(x64)):
        settings, goals = configure(evaluator.traits, options)
        settings = settings if under_trace else with_modest_room(settings)
        check_run_fits(evaluator, settings, available)
        least_rows = (
            settings.result_size if under_trace else settings.pool_size + settings.num_slots
        )
        require_room(num_runs * least_rows * sample_bytes(evaluator, settings), num_runs, available)
        may_shrink, on_cpu = chunk_size is None, not in_lockstep(devices)
        if chunk_size is None:
            at_once = min(num_runs, num_cores()) if on_cpu else num_runs
            fitting = runs_that_fit(evaluator, settings, at_once, available)
            chunk_size = least_of_hosts(fitting, shared_by)  # their cores may differ
    chunk_size = whole_number("chunk_size", chunk_size)

    seeds = to_host(_seeds(key, num_runs))
    stack = Stack(shared=evaluator, stacked=stacked)  # type: ignore[arg-type]
    if isinstance(evaluator, PythonEvaluator):
        runs = _runs_in_python(seeds, evaluator, goals, settings)
    elif under_trace:
        reject_when_traced(progress=progress)
        devices = devices[:1] if on_cpu and evaluator.calls_out else devices
        return run_sharded(seeds, stack, goals, settings, devices, chunk_size)
    elif on_cpu and (len(devices) == 1 or (evaluator.calls_out and jax.process_count() == 1)):
        runs = _runs_on_one_cpu(seeds, stack, goals, settings, devices[0], chunk_size)
    else:
        chunk_size = min(chunk_size, _CHUNK_ON_CPU) if on_cpu else chunk_size
        chunks = Chunks(devices=devices, size=chunk_size, may_shrink=may_shrink)
        runs = _runs_on_devices(seeds, stack, goals, settings, chunks)
    with closing(runs), progress_bar(progress, unit=" runs", total=num_runs) as bar:  # type: ignore[type-var]
        results = collect(_with_bar(runs, bar), num_runs, settings.num_live, available)
    warn_about(results, target_error=goals.target_error)
    return results
