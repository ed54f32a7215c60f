"""Whole runs."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from threading import Event
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest.engine.checkpoint import load_checkpoint, with_limits
from jaxnest.engine.compiling import Programs, compiled_programs, copy_of, programs_for
from jaxnest.engine.inspection import under_trace
from jaxnest.engine.program import NEVER, advance, as_key, check_pair, conclude, start
from jaxnest.engine.progress import progress_bar, reject_when_traced, show_state
from jaxnest.engine.settings import Goals, Settings, configure
from jaxnest.engine.state import State
from jaxnest.engine.storage import save
from jaxnest.model import Model
from jaxnest.results.archive import PathLike
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result
from jaxnest.samplers.protocol import Sampler

_SLICE_SECONDS = 0.3
_CHECKPOINT_SECONDS = 1.0
# Saving takes at most about this share of the time.
_CHECKPOINT_SHARE = 0.05


class _Saver:
    def __init__(self, path: PathLike | None, model: Model) -> None:
        self.path, self.model, self.due = path, model, 0.0

    def __call__(self, state: State, force: bool = False) -> None:
        began = time.monotonic()
        if self.path is not None and (force or began >= self.due):
            save(self.path, state, self.model)
            ended = time.monotonic()
            self.due = ended + max(_CHECKPOINT_SECONDS, (ended - began) / _CHECKPOINT_SHARE)


def _next_quota(evaluations: int, seconds: float) -> int:
    """How many evaluations fit in the next slice, given the speed of the last."""
    return max(int(evaluations * min(_SLICE_SECONDS / max(seconds, 1e-6), 1000)), 1)


def drive(
    programs: Programs,
    state: State,
    model: Model,
    quota: int = 1,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    cancelled: Event | None = None,
) -> State:
    """Run to the end, consuming `state`. The first slice takes `quota` evaluations.

    XLA cannot be interrupted. So outside a trace, the loop comes back to Python a few times a
    second, where Ctrl-C, the checkpoint and the bar get their turn. Pauses change no number.
    """
    saver, num_evals, done = _Saver(checkpoint, model), int(state.num_evals), False
    explored = bool(state.front.explored) and state.refinement is not None
    saver(state)
    with progress_bar(progress, unit=" evals", initial=num_evals) as bar:
        while not done and not (cancelled and cancelled.is_set()):
            began, before = time.monotonic(), num_evals
            pause_at = np.int32(min(num_evals + quota, int(NEVER)))
            take = programs.take_stages if explored else programs.take_rounds
            state, position = take(state, model, pause_at, NEVER)
            num_evals, done, explored = np.asarray(position).tolist()
            quota = _next_quota(num_evals - before, time.monotonic() - began)
            saver(state, force=done)
            if bar is not None:
                show_state(bar, state)
    return state


def timed_start(
    programs: Programs, key: Array, model: Model, goals: Goals, settings: Settings
) -> tuple[State, int]:
    """The first state, and the quota of evaluations for the first slice."""
    began = time.monotonic()
    state = jax.block_until_ready(programs.start(key, model, goals, settings))
    return state, _next_quota(settings.num_live, time.monotonic() - began)


def run_to_end(
    key: Array,
    model: Model,
    options: dict[str, Any],
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> tuple[State, Callable[[State, Model], Result]]:
    """The last state, and the program that concludes it."""
    (settings, goals), key = configure(model, options), as_key(key)
    if under_trace(key, model):
        reject_when_traced(checkpoint=checkpoint, progress=progress)
        return advance(start(key, model, goals, settings), model, NEVER), conclude
    if checkpoint is not None and Path(checkpoint).expanduser().exists():
        state, quota = load_checkpoint(checkpoint, key, model, settings, goals), 1
        programs = compiled_programs(key, model, goals, state.settings)
    else:
        programs = compiled_programs(key, model, goals, settings)
        state, quota = timed_start(programs, key, model, goals, settings)
    return drive(programs, state, model, quota, checkpoint, progress), programs.conclude


def run(
    key: Array,
    model: Model,
    *,
    sampler: Sampler | None = None,
    num_live: int = 400,
    tolerance: float = 0.01,
    target_error: float | None = None,
    target_ess: float | None = None,
    max_evals: int | None = None,
    max_samples: int | None = None,
    refine: bool | None = None,
    round_size: int | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    **unknown: Any,
) -> Result:
    """Compute a model's evidence and posterior. Works inside `jax.jit` and `jax.vmap`.

    Args:
        key: A JAX random key. The same key gives the same result.
        model: What to integrate.
        sampler: How to draw above a threshold. None is `Auto()`.
        num_live: Live points. More of them find smaller modes, at a proportional cost.
        tolerance: The share of Z that the live points may still hold at the end. Lower it if a
            narrow spike may sit on top of a broad peak.
        target_error: Keep drawing until `log_z_err` is at most this.
        target_ess: Keep drawing until `ess` is at least this.
        max_evals: The budget of likelihood evaluations; by default 100 million or more.
        max_samples: Room for nested samples; by default enough for 10 nats a dimension in up to
            10 dimensions, 5 for each further one, and 40 more.
        refine: Whether to end with importance draws from a fit to the posterior. By default,
            with the `Auto` sampler or a target.
        round_size: New points per round; by default `num_live`. 1 is the paper's algorithm.
        batch_size: The most points that the likelihood gets at once, to bound its memory.
        devices: Spread each batch of an expensive likelihood over these devices.
        checkpoint: A file to save the run to as it goes, and to resume from if it exists.
        progress: Whether to show a progress bar.

    Outside a trace, a `RunWarning` reports a run that did not converge, met NaN or failed a check.
    """
    options = {
        "sampler": sampler,
        "num_live": num_live,
        "tolerance": tolerance,
        "target_error": target_error,
        "target_ess": target_ess,
        "max_evals": max_evals,
        "max_samples": max_samples,
        "refine": refine,
        "round_size": round_size,
        "batch_size": batch_size,
        "devices": devices,
    }
    state, finish = run_to_end(key, model, options | unknown, checkpoint, progress)
    result = finish(state, model)
    warn_about(result)
    return result


def resume(
    state: State,
    model: Model,
    *,
    max_evals: int | None = None,
    max_samples: int | None = None,
    progress: bool = False,
) -> Result:
    """Take a state to the end of its run, with higher limits if it had reached one."""
    check_pair(state, model)
    state = copy_of(with_limits(state, model, max_evals, max_samples))
    if under_trace(state, model):
        reject_when_traced(progress=progress)
        return conclude(advance(state, model, NEVER), model)
    programs = programs_for(model)
    result = programs.conclude(drive(programs, state, model, progress=progress), model)
    warn_about(result)
    return result
