"""The host driver's second tier: the batches of a round in one XLA loop, with the likelihood in it.

A trip through the host takes several times as long as a step of a cheap likelihood. So a loop is
compiled once its trips have cost about as much as that will. It changes no bit of a run.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxnest.core.rounds import Round
from jaxnest.drivers import fused
from jaxnest.model.evaluation import Spread, TracedModel, is_self_contained
from jaxnest.numerics.kernels import changed_leaves, kernel, with_changes
from jaxnest.numerics.staging import to_host
from jaxnest.samplers import calls

# At about 0.3 ms each, over all runs of a model.
_TRIPS_BEFORE_FUSING = 1500
# Within one run. Walks that have taken as many will take far more, and compile faster than regions.
_STEPS_BEFORE_FUSING = 300
# A fused loop cannot be interrupted, so its share grows only by this factor from call to call.
_MAX_GROWTH = 100


@dataclass
class _Loop:
    trips: int = 0


@lru_cache(maxsize=256)
def _loop(*key: Any) -> _Loop:
    return _Loop()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Apart:
    """Keeps XLA from merging the likelihood with its neighbours, which would round differently."""

    model: TracedModel
    always: Array

    def log_likelihoods(self, points: Array, spread: Spread) -> Array:
        evaluate: Callable[..., Array] = self.model.log_likelihoods
        return lax.cond(self.always, lambda: evaluate(points, spread), lambda: points[:, 0])


@kernel(2)
def _serve(task: Round, model: TracedModel, spread: Spread, pause_at: Array) -> list[Any]:
    apart: Any = _Apart(model=model, always=pause_at > 0)
    return changed_leaves(task, fused.serve(task, apart, spread, pause_at))


class HotLoops:
    def __init__(self, model: Any, seconds: float) -> None:
        # A likelihood that calls out is slow anyway, and its exceptions need the host.
        self._model = model if is_self_contained(model) else None
        self._seconds, self._batches, self._steps = seconds, 1, 0

    def serve(self, task: Any, spread: Spread) -> Round | None:
        """The task after some batches, or None if the next one is the host's to take."""
        if self._model is None or spread.devices or not isinstance(task, Round):
            return None
        points = task.live.points
        loop = _loop(*self._model.programs, task.sampler, task.size, points.shape, spread)
        loop.trips += 1
        self._steps += calls.has_update(task.sampler)
        if self._steps > _STEPS_BEFORE_FUSING and calls.has_update(task.sampler):
            loop.trips = max(loop.trips, _TRIPS_BEFORE_FUSING)
        if loop.trips < _TRIPS_BEFORE_FUSING:
            return None
        began, before = time.monotonic(), int(task.tally.num_evals)
        pause_at = np.int32(min(before + self._batches * task.cost, int(fused.NEVER)))
        served = with_changes(task, _serve(task, self._model, spread, pause_at))
        tally, pending = to_host((served.tally, served.pending))
        factor = min(self._seconds / max(time.monotonic() - began, 1e-6), _MAX_GROWTH)
        fitting = max(int((int(tally.num_evals) - before) // task.cost * factor), 1)
        self._batches = max(fitting, self._batches) if factor > 1 else fitting
        return replace(task, tally=tally, pending=pending, sampler_state=served.sampler_state)
