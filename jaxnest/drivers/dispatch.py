"""One call of a public function: which driver serves it, and at what precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from jax import Array

from jaxnest.core.settings import configure
from jaxnest.core.state import State
from jaxnest.drivers import fused
from jaxnest.drivers.checkpoints import Saver, load_checkpoint, with_limits
from jaxnest.drivers.host import HostDriver, on_host, own_copy
from jaxnest.drivers.memory import check_run_fits
from jaxnest.drivers.nan_check import check_for_nan
from jaxnest.drivers.precision import runs_in_float64, warn_if_data_is_rounded
from jaxnest.drivers.previews import Previewer
from jaxnest.drivers.progress import progress_bar, reject_when_traced, show_state
from jaxnest.drivers.warm_start import check_start, own_seed
from jaxnest.model.evaluation import TracedModel
from jaxnest.model.model import Model, check_model
from jaxnest.model.python import is_python, trace_any
from jaxnest.model.python_evaluator import PythonEvaluator
from jaxnest.numerics.staging import is_staging, is_traced, to_device
from jaxnest.results.padding import padded
from jaxnest.results.result import Result
from jaxnest.storage.archive import PathLike
from jaxnest.storage.fingerprint import fingerprint


def _without_start(options: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    return {name: x for name, x in options.items() if name != "start"}, options.get("start")


class FusedCall:
    def __init__(self, evaluator: TracedModel) -> None:
        self.evaluator = evaluator

    def start(self, key: Array, options: dict[str, Any], checkpoint: Any = None) -> State:
        reject_when_traced(checkpoint=checkpoint)
        options, earlier = _without_start(options)
        settings, goals = configure(self.evaluator.traits, options)
        check_start(earlier, settings)  # which a program of fixed shapes then has no use for
        check_run_fits(self.evaluator, settings)
        return fused.start(key, self.evaluator, goals, settings)

    def take_over(self, state: State, max_evals: Any = None, max_samples: Any = None) -> State:
        return with_limits(state, self.evaluator, max_evals, max_samples)

    def step(self, state: State) -> State:
        return fused.advance(state, self.evaluator, np.int32(1))

    def complete(self, state: State, progress: bool, in_cube: bool = False) -> tuple[State, Result]:
        reject_when_traced(progress=progress)
        state = fused.advance(state, self.evaluator)
        return state, (fused.conclude_in_cube if in_cube else fused.conclude)(state, self.evaluator)

    def hand_over(self, state: State) -> State:
        return state

    def conclude(self, state: State) -> Result:
        return fused.conclude(state, self.evaluator)


class HostCall:
    def __init__(self, model: Model, evaluator: TracedModel | PythonEvaluator) -> None:
        self.model, self.evaluator, self._driver = model, evaluator, HostDriver(evaluator)
        self._saver: Saver | None = None

    @contextmanager
    def _driving(self, state: State) -> Iterator[HostDriver]:
        with on_host(state.record.points.dtype == np.float64):
            yield self._driver

    def start(
        self, key: Array, options: dict[str, Any], checkpoint: PathLike | None = None
    ) -> State:
        options, earlier = _without_start(options)
        key, state = own_seed(key, earlier), None
        if checkpoint is not None:
            state = load_checkpoint(checkpoint, key, self.model, self.evaluator, options)
        if state is None:
            with on_host(runs_in_float64(self.model, options.get("sampler"))):
                settings, goals = configure(self.evaluator.traits, options)
                check_start(earlier, settings)
                state = self._driver.start(key, goals, settings, earlier)
                check_for_nan(state, self.model, self.evaluator)
        else:
            state = self.take_over(state)
        if checkpoint is not None:
            with self._driving(state) as driver:
                digests = fingerprint(self.model, self.evaluator)
                self._saver = Saver(checkpoint, digests, Previewer(driver, state))
        return state

    def take_over(self, state: State, max_evals: Any = None, max_samples: Any = None) -> State:
        with self._driving(state) as driver:
            state = with_limits(own_copy(state), self.evaluator, max_evals, max_samples)
            return driver.take_over(state)

    def step(self, state: State) -> State:
        with self._driving(state) as driver:
            return driver.step(state)

    def complete(self, state: State, progress: bool, in_cube: bool = False) -> tuple[State, Result]:
        with (
            self._driving(state) as driver,
            progress_bar(progress, unit=" evals", initial=int(state.num_evals)) as bar,
        ):

            def watch(state: State, is_last: bool) -> None:
                if self._saver is not None and (is_last or self._saver.is_due):
                    self._saver.save(lambda: driver.hand_over(state))
                if bar is not None:
                    show_state(bar, state)

            state, result = driver.complete(state, watch)
        return state, self._finished(state, result, in_cube)

    def hand_over(self, state: State) -> State:
        return to_device(self._driver.hand_over(state))

    def _finished(self, state: State, result: Result, in_cube: bool) -> Result:
        if not in_cube:
            with self._driving(state) as driver:
                result = driver.with_parameters(state, result)
        return to_device(padded(result, state.settings.result_size))

    def conclude(self, state: State) -> Result:
        with self._driving(state) as driver:
            result = driver.conclude_in_cube(state)
        return self._finished(state, result, in_cube=False)


def read_model(model: Model, inputs: Any) -> tuple[TracedModel | PythonEvaluator, bool]:
    """The model as it is now, and whether a caller's jit, vmap or grad is at work."""
    under_trace = is_traced(inputs) or is_staging()
    if is_python(model) and not (under_trace or is_traced(model)):
        evaluator = PythonEvaluator(model)
        if not evaluator.closes_over_tracers:
            return evaluator, False
    traced = trace_any(model)
    return traced, under_trace or is_traced(traced)


def call_with(model: Model, inputs: Any) -> HostCall | FusedCall:
    check_model(model)
    if not isinstance(inputs, State):
        warn_if_data_is_rounded(model)
    evaluator, under_trace = read_model(model, inputs)
    return FusedCall(evaluator) if under_trace else HostCall(model, evaluator)  # type: ignore[arg-type]


def check_pair(state: State, model: Model) -> None:
    if not isinstance(state, State) or not isinstance(model, Model):
        raise TypeError(
            f"Expected (state, model), but got ({type(state).__name__}, {type(model).__name__}). "
            "A state comes from init, step, or load of a checkpoint."
        )
    if state.record.points.shape[1:] != (model.ndim,):
        raise ValueError(
            f"The state holds points of shape {state.record.points.shape}, but the model has "
            f"{model.ndim} dimensions. Pass the model of this run, and map over a batch of states."
        )
