"""Getting the host driver's kernels compiled as quickly as may be."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from threading import Lock
from typing import Any

import jax
import numpy as np

from jaxnest.core.hills import has_lesser_hill
from jaxnest.core.importance import weigh_peaks
from jaxnest.core.rounds import Round, live_points, sampler_of_way
from jaxnest.core.scouts import Wave
from jaxnest.core.settings import Goals, Settings
from jaxnest.core.stage_opening import NUM_JUDGES, fitted
from jaxnest.core.stages import Stage
from jaxnest.core.state import State
from jaxnest.core.valleys import outposts
from jaxnest.drivers.cores import num_cores
from jaxnest.drivers.ends import answer, first_state, result_in_cube, spread_of, with_parameters
from jaxnest.drivers.hot_loops import HotLoop, is_hot
from jaxnest.drivers.trips import Trips, takes_trips
from jaxnest.model.evaluation import Spread, TracedModel
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.kernels import kernel_mode
from jaxnest.numerics.staging import to_host
from jaxnest.numerics.switches import own_switches
from jaxnest.samplers import calls
from jaxnest.samplers.auto import Auto, first_way
from jaxnest.samplers.protocol import Sampler

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_JAX_DEFAULT_LEAST_SECONDS = 1.0
_cache_lock, _cache_users = Lock(), set[object]()


@contextmanager
def caching_small_programs() -> Iterator[None]:
    """By default, JAX's persistent cache skips programs that compile in under a second. A run is
    a dozen such programs, so where that cache is on, the limit is lifted while a run lasts.
    """
    user = object()
    with _cache_lock:
        is_default = jax.config.values[_LEAST_SECONDS] == _JAX_DEFAULT_LEAST_SECONDS
        if jax.config.values["jax_compilation_cache_dir"] and (is_default or _cache_users):
            _cache_users.add(user)
            jax.config.update(_LEAST_SECONDS, 0.0)
    try:
        yield
    finally:
        with _cache_lock:
            if _cache_users == {user}:
                jax.config.update(_LEAST_SECONDS, _JAX_DEFAULT_LEAST_SECONDS)
            _cache_users.discard(user)


class _NoModel:
    """Stands in for a Python likelihood, which must not see the points of a rehearsal."""

    prior_is_valid, skips_padding = np.True_, False

    def log_likelihoods(self, points: Any, spread: Any) -> Any:
        return np.zeros(len(points), points.dtype)


def _rehearse_task(task: Any, model: Any, spread: Spread) -> None:
    if is_hot(task, model, spread):
        HotLoop(seconds=1).serve(task, model, spread)
    elif takes_trips(task, model):
        Trips().ask(task)
    else:
        request = task.ask()[1]
        to_host(answer(task, request, model, spread))
        values = request.points[:, 0] + 1
        task.tell(request, (values, request.points) if task.wants_gradients else values)


def _rehearse_start(state: State, model: Any) -> None:
    """Call each kernel that nearly every run reaches, the slowest to compile first."""
    seed, settings, spread = state.seed, state.settings, spread_of(state.settings)
    sampler = settings.sampler
    if type(sampler) is Auto:
        sampler = sampler_of_way(first_way(seed, state.sampler_state, live_points(state)).way)
    else:
        calls.prepare(sampler, seed, state.sampler_state, live_points(state))
    if settings.num_slots:
        to_host(answer(stage := Stage.begin(state), stage.ask()[1], model, spread))
    if settings.scouts:
        has_lesser_hill(state)
    if settings.seeks_valleys:
        outposts(state)
    from_prior = Round.begin(state)
    for task in (replace(from_prior, sampler=sampler), from_prior):
        _rehearse_task(task, model, spread)
    if isinstance(model, TracedModel):
        result = result_in_cube(state, model)
        with_parameters(replace(result, samples=result.samples[:1]), model, settings)


def _rehearse_walks(state: State, model: Any, walker: Sampler) -> None:
    """Scouts follow them, and then as a rule draws around the peaks that they found."""
    spread, refinement, scouting = spread_of(state.settings), state.refinement, state.scouting
    assert refinement is not None and scouting is not None
    _rehearse_task(replace(Round.begin(state), sampler=walker), model, spread)
    _rehearse_task(wave := Wave.begin(state), model, spread)
    with_peaks = refinement._replace(peak_weights=refinement.peak_weights + 1)
    Stage.begin(replace(state, refinement=with_peaks)).ask()
    judges = np.zeros((NUM_JUDGES, state.settings.ndim), float_dtype())
    witnesses = judges if state.settings.gauges else None
    weigh_peaks(fitted(refinement), scouting.peaks, refinement.log_unit, np.False_, witnesses)
    wave.end(state)


@lru_cache(maxsize=256)
def _rehearsed(*job: Any) -> set[Sampler | None]:
    """The walkers, and None for the start."""
    return set()


def compile_ahead(
    model: Any, goals: Goals, settings: Settings, walker: Sampler | None = None
) -> None:
    """What a run needs to start, or to go on with a `walker`. XLA compiles kernels on the other
    cores while Python traces the next.
    """
    is_traced = isinstance(model, TracedModel)
    if walker is not None and not (is_traced and settings.scouts and not settings.is_frugal):
        return
    # No kernel depends on the room.
    settings = replace(
        settings, max_samples=settings.pool_size, may_grow=False, may_add_live_points=False
    )
    dtype, device = float_dtype(), jax.default_device.value
    rehearsed = _rehearsed(settings, dtype, device, *(model.programs if is_traced else ()))
    if walker in rehearsed:
        return

    @own_switches()
    def compile_(lowered: Any) -> None:
        with jax.enable_x64(dtype == np.float64), jax.default_device(device):
            lowered.compile()

    jobs: dict[Any, Any] = {}
    with ThreadPoolExecutor(num_cores()) as pool:

        def submit(call: Any, lowered: Any) -> None:
            if call not in jobs:
                jobs[call] = pool.submit(compile_, lowered)

        with kernel_mode(submit=submit):
            model, seed = model if is_traced else _NoModel(), np.zeros(4, np.uint32)
            state = first_state(seed, model, goals, settings)  # type: ignore[arg-type]
            if walker is None:
                _rehearse_start(state, model)
            else:
                _rehearse_walks(state, model, walker)
    for job in jobs.values():
        job.result()
    rehearsed.add(walker)
