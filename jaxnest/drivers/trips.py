"""Several batches of a region's round in one trip through the host.

A trip costs several times what proposing a batch does. A region's proposals do not depend on the
values, so they can be asked for ahead. Only those that the round needs count, so the run is the
same however many are asked for.
"""

import math
import time
from dataclasses import replace
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxnest.core.rounds import Round
from jaxnest.drivers.ends import answer
from jaxnest.model.evaluation import Spread, is_self_contained
from jaxnest.numerics.kernels import with_changes
from jaxnest.numerics.staging import fetch, to_host
from jaxnest.samplers import calls
from jaxnest.samplers.protocol import Proposal

# Room for the batches is cleared on each trip, so it is kept to what fits a cache.
_MOST_BATCHES, _MOST_COORDINATES = 32, 2**16
# A batch too many costs less than a second trip.
_SURPLUS = 1.1
# A batch hardly ever finds this many times the points of an earlier one. While more are missing,
# the next batch is under way before this one is awaited, which keeps the cores busy.
_LUCKIEST = 1.3


def takes_trips(task: Any, model: Any) -> bool:
    """A Python likelihood goes batch by batch, so that an exception loses only one."""
    if not isinstance(task, Round) or not is_self_contained(model):
        return False
    return calls.is_built_in(task.sampler) and not calls.walks(task.sampler)


def _joined(batches: Proposal, count: int) -> Proposal:
    points, valid, log_volume, num_trials = jax.tree.map(itemgetter(slice(count)), batches)
    return Proposal(points.reshape(-1, points.shape[-1]), valid.ravel(), log_volume[-1], num_trials)


class Trips:
    def __init__(self) -> None:
        self._found_per_batch = math.inf

    def ask(self, task: Round) -> tuple[int, list[Any], Any]:
        room = min(
            max(_MOST_COORDINATES // task.size // task.live.points.shape[1], 1), _MOST_BATCHES
        )
        expected = _SURPLUS * int(task.size - task.pending.filled) / self._found_per_batch
        affordable = int(task.eval_limit - task.tally.num_evals) // task.evals
        count = max(min(math.ceil(expected), room, affordable), 1)
        return count, *to_host(task.ask_ahead(count, room))

    def _evaluate(
        self, task: Round, batches: list[Proposal], model: Any, spread: Spread, until: float
    ) -> list[Any]:
        """The values of as many as the round needs and the time allows."""
        start = partial(answer, task, model=model, spread=spread)
        # Devices may belong to several processes. If one started a batch that the others do not
        # need, their parts of all later batches would be paired wrongly.
        may_start_ahead = not spread.devices
        started: list[Any] = []
        values, found, missing = [], 0, int(task.size - task.pending.filled)
        for index, batch in enumerate(batches):
            needs_next = may_start_ahead and missing - found > _LUCKIEST * self._found_per_batch
            end = index + 1 + (needs_next and time.monotonic() < until)
            started += map(start, batches[len(started) : end])
            values.append(fetch(started[index]))
            # Ties and NaN count too, so that no batch follows one that may complete the round.
            cleaned = np.where(np.isnan(values[-1]), -np.inf, values[-1])
            found += int(np.count_nonzero(cleaned[np.asarray(batch.valid)] >= task.live.threshold))
            is_late = len(started) == len(values) and time.monotonic() >= until
            if found >= missing or cleaned.max() == np.inf or is_late:
                break
        self._found_per_batch = max(found, 1) / len(values)
        return values

    def serve(self, task: Round, model: Any, spread: Spread, until: float) -> Round:
        count, changes, stacked = self.ask(task)
        batches = [Proposal(*fields) for fields in islice(zip(*stacked), count)]
        values = self._evaluate(task, batches, model, spread, until)
        changes = jax.tree.map(itemgetter(len(values) - 1), changes)
        task = replace(task, sampler_state=with_changes(task.sampler_state, changes))
        return task.tell(_joined(stacked, len(values)), np.concatenate(values))
