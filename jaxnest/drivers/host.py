"""The host driver: a Python loop over the core, for use outside a trace.

The bookkeeping runs in NumPy. The sampler's kernels and the likelihood are compiled apart, each
when it is first needed, so that another model of the same size compiles only its likelihood.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest.core.effort import next_attempt, with_findings
from jaxnest.core.phases import TASKS
from jaxnest.core.rounds import Round
from jaxnest.core.settings import NUM_PROBES, Goals, Settings
from jaxnest.core.stages import Stage
from jaxnest.core.state import Phase, State, is_full, phase, used_part, with_room
from jaxnest.core.thinning import thinned
from jaxnest.drivers.compiling import caching_small_programs, compile_ahead
from jaxnest.drivers.cpu_options import heavy_options, quick_options
from jaxnest.drivers.ends import (
    answer,
    first_state,
    result_in_cube,
    run_of_factor,
    spread_of,
    with_parameters,
)
from jaxnest.drivers.gradient_check import check_gradient
from jaxnest.drivers.hot_loops import HotLoop, is_hot
from jaxnest.drivers.memory import check_run_fits, may_thin, next_room, run_fits, with_modest_room
from jaxnest.drivers.trips import Trips, takes_trips
from jaxnest.drivers.warm_start import first_state_from, settings_after
from jaxnest.model.evaluation import Spread, TracedModel, is_self_contained
from jaxnest.model.memo import Notebook
from jaxnest.model.python_evaluator import PythonEvaluator
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.kernels import kernel_mode
from jaxnest.numerics.randomness import seed_words
from jaxnest.numerics.staging import fetch
from jaxnest.numerics.switches import own_switches
from jaxnest.results.result import Result
from jaxnest.results.reweighting import normalised
from jaxnest.samplers.calls import walks
from jaxnest.samplers.hamiltonian import Hamiltonian

# How often a watcher gets its turn, and Ctrl-C where the host waits for a fused loop.
_SLICE_SECONDS = 0.3
# A record that stays this full when it is thinned gets more room too.
_FULL_AFTER_THINNING = 0.9

Watcher = Callable[[State, bool], Any]
"""Sees the state between two batches, and whether it is the last. It returns true to stop."""


@contextmanager
def on_host(x64: bool) -> Iterator[None]:
    """Like XLA, the core takes infinities and NaN in its stride."""
    with (
        own_switches(),
        jax.enable_x64(x64),
        np.errstate(all="ignore"),
        caching_small_programs(),
        kernel_mode(options=quick_options(), heavy_options=heavy_options()),
    ):
        yield


def own_copy(state: State) -> State:
    """For the driver to consume in place of the caller's own."""
    bookkeeping = jax.tree.map(np.array, replace(state, sampler_state=None))
    return replace(bookkeeping, sampler_state=state.sampler_state)


def narrowed(result: Result) -> Result:
    """NumPy widens some of the numbers."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, float_dtype() if leaf.dtype.kind == "f" else np.int32), result
    )


class HostDriver:
    """Its methods need `on_host`, and states of NumPy arrays."""

    def __init__(self, model: TracedModel | PythonEvaluator) -> None:
        if isinstance(model, TracedModel):
            model = replace(jax.device_put(model), prior_is_valid=fetch(model.prior_is_valid))
        self.model = model
        self._hot_loop, self._trips = HotLoop(_SLICE_SECONDS), Trips()

    @property
    def _notebook(self) -> Notebook | None:
        return getattr(self.model, "notebook", None)

    def start(
        self, key: Array, goals: Goals, settings: Settings, earlier: Result | None = None
    ) -> State:
        settings = with_modest_room(
            settings if earlier is None else settings_after(earlier, settings)
        )
        check_run_fits(self.model, settings)
        compile_ahead(self.model, goals, settings)
        begin: Any = first_state if earlier is None else partial(first_state_from, earlier)
        state = begin(fetch(seed_words(key)), self.model, goals, settings)
        if isinstance(settings.sampler, Hamiltonian):
            check_gradient(state, self.model)
        return state

    def take_over(self, state: State) -> State:
        """Go on from a state that this driver did not start."""
        compile_ahead(self.model, state.goals, state.settings)
        if self._notebook is not None:
            self._notebook.read(state.memo)
        return replace(state, sampler_state=jax.device_put(state.sampler_state), memo=None)

    def hand_over(self, state: State) -> State:
        """The state with all that another driver needs to go on."""
        if self._notebook is None:
            return state
        self._tidy_notebook(state)
        return replace(state, memo=self._notebook.as_memo(state.record.points))

    def _tidy_notebook(self, state: State) -> None:
        """Within a round, a walker may yet hand over any point above the threshold."""
        assert self._notebook is not None
        kept = [used_part(state)[0].points]
        if state.refinement is not None:
            kept.append(state.refinement.slots.points)
        if (annealing := state.annealing) is not None:
            kept += [annealing.slots.points, annealing.cut_off.points, annealing.paths.spot.points]
        threshold = float(state.front.threshold) if state.pending.trials > 0 else np.nan
        self._notebook.tidy(np.concatenate(kept), threshold)

    def _with_room_to_go_on(self, state: State) -> State:
        while state.settings.may_grow and is_full(state):
            if may_thin(state.settings):
                state = thinned(state)
                if state.front.num_dead < _FULL_AFTER_THINNING * (
                    state.settings.max_samples - state.settings.pool_size
                ):
                    break
            if (room := next_room(self.model, state.settings)) is None:
                break
            state = with_room(state, room)
        return state

    def step(self, state: State) -> State:
        """Take one task."""
        state = self._with_room_to_go_on(state)
        return state if state.done else self._take(state, np.inf, lambda *_: None)

    def _serve_many(self, task: Any, spread: Spread, until: float) -> Any:
        """The task after several batches, or None if it must go batch by batch."""
        if is_hot(task, self.model, spread):
            return self._hot_loop.serve(task, self.model, spread)
        if takes_trips(task, self.model):
            return self._trips.serve(task, self.model, spread, until)
        return None

    def _take(self, state: State, until: float, watch: Watcher) -> State:
        """The next task, or as much of it as there is time for."""
        task: Any = TASKS[Phase(int(phase(state)))].begin(state)
        if isinstance(task, Round) and walks(task.sampler):
            compile_ahead(self.model, state.goals, state.settings, task.sampler)
        spread = spread_of(state.settings)
        runs_ahead = isinstance(task, Stage) and is_self_contained(self.model)

        def ask(task: Any) -> tuple[Any, Any, Array]:
            asked, request = task.ask()
            return asked, request, answer(task, request, self.model, spread)

        has_time, following = True, None
        while task.wants_points() and (has_time or following):
            has_time = time.monotonic() < until
            try:
                if (served := self._serve_many(task, spread, until)) is not None:
                    task, has_time = served, time.monotonic() < until
                    continue
                asked, request, values = (task, *following[1:]) if following else ask(task)
                following = None
                if runs_ahead and has_time and (ahead := task.skip()).wants_points():
                    following = ask(ahead)  # XLA works on it while NumPy tells this batch
                jax.block_until_ready(values)
            except BaseException:
                watch(task.end(state), True)  # so that a checkpoint loses only this batch
                raise
            task, has_time = asked.tell(request, values), time.monotonic() < until
        state = self._with_room_to_go_on(task.end(state))
        if self._notebook is not None and self._notebook.is_untidy:
            self._tidy_notebook(state)
        return state

    def advance(self, state: State, watch: Watcher) -> State:
        """Run to the end. Pauses change no number."""
        state, due = self._with_room_to_go_on(state), 0.0
        while not state.done:
            if time.monotonic() >= due:
                if watch(state, False):
                    return state
                due = time.monotonic() + _SLICE_SECONDS
            state = self._take(state, due, watch)
        watch(state, True)
        return state

    def conclude_in_cube(self, state: State) -> Result:
        return narrowed(result_in_cube(state, self.model))

    def normalisation(self, state: State, error: Any) -> Result | None:
        """The run of a reweighted prior's factor."""
        if (factor := self.model.factor) is None:
            return None
        with on_host(factor.likelihood.program.outputs[0].dtype == np.float64):
            driver = HostDriver(factor)
            first = driver.start(*run_of_factor(state, error, factor))
            return driver.complete(first, lambda *_: None)[1]

    def with_parameters(self, state: State, result: Result) -> Result:
        of_factor = self.normalisation(state, result.log_z_err)
        return normalised(with_parameters(result, self.model, state.settings), of_factor)

    def complete(self, state: State, watch: Watcher) -> tuple[State, Result]:
        """Run to the end, and start again with more live points while that is not enough.

        The result holds the run's own points. An attempt that fell short is not pooled, as that
        would bring back the very bias that it is suspected of.
        """
        while True:
            state = self.advance(state, watch)
            result = self.conclude_in_cube(state)
            settings = next_attempt(result, state.settings, state.goals)
            if settings is None or not run_fits(self.model, settings := with_modest_room(settings)):
                return state, result
            compile_ahead(self.model, state.goals, settings)
            num_probes = state.settings.cost(NUM_PROBES)
            tally = state.tally._replace(num_evals=state.tally.num_evals + num_probes)
            first = first_state(state.seed, self.model, state.goals, settings, tally)
            state = with_findings(first, state, result)
