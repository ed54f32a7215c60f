"""Nested rounds that an earlier run's samples stand in for, on the host."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxnest.core.earlier import Earlier, depths_of
from jaxnest.core.first import with_new_sampler
from jaxnest.core.rounds import is_explored, with_prepared_sampler
from jaxnest.core.settings import Settings
from jaxnest.core.state import Front, State, with_room
from jaxnest.numerics.arrays import write_rows
from jaxnest.numerics.staging import cast_like
from jaxnest.results.evidence import Record, Rounds, below_best
from jaxnest.results.result import Trail


def _final_depth(depths: np.ndarray, weights: np.ndarray, tolerance: float) -> float:
    """Where half of the tolerance is left. Within the last sample's volume, L counts as flat."""
    left = np.cumsum(weights[::-1])[::-1] / (tolerance / 2)
    return depths[np.argmax(left < 1)] if left[-1] < 1 else depths[-1] + math.log(left[-1])


def _nats_per_round(settings: Settings) -> float:
    return math.log1p(settings.round_size / (settings.num_live + 0.5))


def _even_rounds(num_rounds: int, settings: Settings) -> Any:
    """Each adds just `round_size` points. Their thresholds are still to be set."""
    numbers: Any = np.arange(num_rounds + 1)
    return Rounds(
        threshold=numbers - np.inf,
        log_density=math.log(settings.num_live) + _nats_per_round(settings) * numbers,
        trials=(numbers > 0) * settings.round_size + (numbers == 0) * settings.num_live,
        measured=numbers == 0,
        num_dead=settings.round_size * numbers,
    )


def _births(num_rounds: int, num_live: int, size: int) -> Any:
    rng, live, dead = np.random.default_rng(0), np.zeros(num_live, np.int32), []
    for round_ in range(1, num_rounds + 1):
        pool = rng.permutation(np.append(live, np.full(size, round_, np.int32)))
        dead.append(pool[:size])
        live = pool[size:]
    return np.concatenate([*dead, live])


def _founders(earlier: Any) -> Any:
    """Each lineage is numbered by its first row."""
    _, firsts, lineages = np.unique(earlier, return_index=True, return_inverse=True)
    return firsts[lineages]


def _front(state: State, record: Record, rounds: Rounds, labels: Any) -> Front:
    num_dead, levels = rounds.num_dead[-1], record.log_likelihood
    log_weights = below_best(levels, levels[-1]) - rounds.log_density[record.died]
    front = state.front._replace(
        round=record.died[-1],
        num_dead=num_dead,
        threshold=levels[num_dead - 1],
        best=levels[-1],
        labels=labels[num_dead:],
        threshold_label=labels[num_dead - 1],
        log_density=rounds.log_density[-1],
        log_z_dead=np.logaddexp.reduce(log_weights[:num_dead]),
        log_z_live=np.logaddexp.reduce(log_weights[num_dead:]),
    )
    return cast_like(state.front, front._replace(explored=is_explored(front, state)))


def replayed(
    state: State, trail: Trail, earlier: Earlier, values: np.ndarray, depth: float
) -> State | None:
    """A new state, which is consumed, after the rounds above this depth. None if there are none."""
    settings, order = state.settings, np.argsort(values, kind="stable")
    count, size, weights = settings.num_live, settings.round_size, earlier.weights(values)[order]
    depths, values = depths_of(earlier.log_volumes[order]), values[order]
    final, step = (
        _final_depth(depths, weights, float(state.goals.tolerance)),
        _nats_per_round(settings),
    )
    num_rounds = int(min(depth, final + step) / step)
    if settings.may_grow:
        state = with_room(state, max(settings.max_samples, num_rounds * size + settings.pool_size))
    num_rounds = min(num_rounds, (state.settings.max_samples - settings.pool_size) // size)
    if num_rounds < 1:
        return None

    rounds, index = _even_rounds(num_rounds, settings), np.arange(num_rounds * size + count)
    died: Any = np.minimum(index // size + 1, num_rounds)
    wanted = rounds.log_density[died] - np.log(count + died * size - index)
    chosen = np.maximum(np.searchsorted(depths, wanted, "right") - 1, 0)
    rows, levels = earlier.rows[order[chosen]], values[chosen]
    record = Record(
        points=trail.points[rows],
        log_likelihood=levels,
        born=_births(num_rounds, count, size),
        died=died,
        founder=_founders(trail.founder[rows]),
    )
    rounds.threshold[2:] = levels[rounds.num_dead[1:-1] - 1]
    # A label is the depth within a plateau.
    labels = np.maximum(wanted - depths[np.searchsorted(values, levels)], 0)
    state = replace(
        state,
        front=_front(state, record, rounds, labels),
        record=write_rows(state.record, record, 0),
        rounds=write_rows(state.rounds, rounds, 0),
    )
    return with_prepared_sampler(with_new_sampler(state), np.True_)
