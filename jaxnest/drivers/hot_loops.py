"""The host driver's hot loops: the batches of a task in one XLA loop, with the likelihood in it.

A trip through the host takes several times as long as a batch of a cheap likelihood. But a fused
loop is compiled for each likelihood, and may round differently. So the run's own state decides
where it is used, never the clock or earlier runs, and one key gives one result.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxnest.core.annealing import PathBatch
from jaxnest.core.rounds import Round
from jaxnest.core.scouts import Wave
from jaxnest.core.teams import divided, has_independent_chains, joined
from jaxnest.drivers import fused
from jaxnest.drivers.threads import is_dear, num_threads, start_parts
from jaxnest.model.evaluation import Spread, TracedModel, is_self_contained
from jaxnest.numerics.kernels import changed_leaves, kernel, with_changes
from jaxnest.numerics.staging import to_host
from jaxnest.samplers import calls

# The trips of so many batches cost about what compiling a region's loop does. Walks take thousands
# of batches and compile faster, so they never wait.
_BATCHES_BEFORE_FUSING = 4000
# Where a walk cannot go in teams, each of its batches takes three calls. So threads beat its fused
# loop only for a likelihood that is this much dearer than they otherwise need.
_MARGIN_OF_WALKS = 8
# A fused loop cannot be interrupted, so its share grows only by this factor from call to call.
_MAX_GROWTH = 100


@kernel(2)
def _serve(task: Any, model: TracedModel, spread: Spread, pause_at: Array) -> list[Any]:
    return changed_leaves(task, fused.serve(task, model, spread, pause_at))


def _goes_in_teams(task: Any, model: Any, spread: Spread) -> bool:
    """Every team repeats the sampler's work, so the likelihood must be the larger part."""
    return has_independent_chains(task) and is_dear(model, spread, task.size, margin=0)


def is_hot(task: Any, model: Any, spread: Spread) -> bool:
    if _goes_in_teams(task, model, spread):
        return True
    walks = isinstance(task, Round) and calls.walks(task.sampler)
    margin = _MARGIN_OF_WALKS if walks else 1
    # A likelihood that calls out, or needs several devices or threads, is slow anyway.
    if (
        not is_self_contained(model)
        or spread.devices
        or is_dear(model, spread, task.cost.evals, margin)
    ):
        return False
    if not isinstance(task, Round):
        return isinstance(task, Wave | PathBatch)
    if task.live.may_be_guided:  # so is one that wants a surrogate
        return False
    is_long = int(task.tally.num_evals) >= _BATCHES_BEFORE_FUSING * task.cost.evals
    return is_long or walks


def _with_bookkeeping_on_host(task: Any) -> Any:
    if isinstance(task, Round):
        bookkeeping = to_host(replace(task, sampler_state=None))
        return replace(bookkeeping, sampler_state=task.sampler_state)
    return to_host(task)


class HotLoop:
    """Serves a task for about `seconds` at a time."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._batches = seconds, 1

    def serve(self, task: Any, model: Any, spread: Spread) -> Any:
        began, before, cost = time.monotonic(), int(task.tally.num_evals), task.cost.evals
        pause_at = np.int32(min(before + self._batches * cost, int(fused.NEVER)))

        def serve(part: Any) -> Any:
            return _with_bookkeeping_on_host(
                with_changes(part, _serve(part, model, spread, pause_at))
            )

        if _goes_in_teams(task, model, spread):
            teams = divided(task, num_threads(model, spread, task.size))
            waits = start_parts(serve, teams, model, spread, task.size)
            served = joined(task, [wait() for wait in waits])
        else:
            served = serve(task)
        factor = min(self._seconds / max(time.monotonic() - began, 1e-6), _MAX_GROWTH)
        fitting = max(int((int(served.tally.num_evals) - before) // cost * factor), 1)
        self._batches = max(fitting, self._batches) if factor > 1 else fitting
        return served
