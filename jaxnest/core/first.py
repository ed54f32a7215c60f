"""The start of a run: the first live points, drawn from the prior."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest.core.annealing import blank_annealing
from jaxnest.core.rounds import live_points
from jaxnest.core.scouts import blank_scouting
from jaxnest.core.settings import Cost, Goals, Settings
from jaxnest.core.stages import blank_refinement
from jaxnest.core.state import Front, State, Stream, Tally, blank_pending
from jaxnest.core.task import count_values
from jaxnest.numerics.arrays import float_dtype, pad_rows, rising_order, rows
from jaxnest.numerics.normal import to_normal
from jaxnest.numerics.randomness import draw_uniform, words_at
from jaxnest.numerics.staging import array_module, fetch
from jaxnest.results.evidence import Record, Rounds, below_best
from jaxnest.samplers import calls


class FirstDraw(NamedTuple):
    points: Array
    labels: Array


def blank_tally(prior_is_valid: Array) -> Tally:
    xp = array_module(prior_is_valid)
    none, no = xp.zeros((), np.int32), xp.zeros((), bool)
    return Tally(
        num_evals=none,
        num_padding=none,
        num_gradients=none,
        num_nan=none,
        saw_infinity=no,
        prior_is_valid=prior_is_valid,
    )


def ask_first(seed: Array, settings: Settings, tally: Tally) -> FirstDraw:
    words = words_at(seed, tally.num_evals, Stream.FIRST_POINTS)
    uniform = fetch(draw_uniform(words, (settings.num_live, settings.ndim + 1), float_dtype()))
    points = to_normal(uniform[:, 1:], settings.chart.normal)
    return FirstDraw(points=points, labels=-array_module(uniform).log(uniform[:, 0]))


def tell_first(
    request: FirstDraw,
    values: Array,
    *,
    seed: Array,
    settings: Settings,
    goals: Goals,
    tally: Tally,
) -> State:
    xp, count = array_module(request.points), settings.num_live
    zero, none, no = xp.zeros((), float_dtype()), xp.zeros((), np.int32), xp.zeros((), bool)
    begun_at = tally.num_evals
    tally, values = count_values(tally, values, np.True_, Cost(settings.cost(count)))
    order = rising_order(values, request.labels)
    values, first = rows(values, order), xp.zeros(count, np.int32)
    record = Record(
        points=rows(request.points, order),
        log_likelihood=values,
        born=first,
        died=first,
        founder=order.astype(np.int32),
    )
    never, log_density = zero - np.inf, zero + math.log(count)
    rounds = Rounds(
        threshold=never[None],
        log_density=log_density[None],
        trials=(zero + count)[None],
        measured=(~no)[None],
        num_dead=none[None],
    )
    front = Front(
        round=none,
        num_dead=none,
        threshold=never,
        best=values[-1],
        labels=rows(request.labels, order),
        threshold_label=zero,
        log_density=log_density,
        log_z_dead=never,
        log_z_live=xp.log(xp.sum(xp.exp(below_best(values, values[-1])))) - log_density,
        rank_excess=zero,
        rank_variance=zero,
        explored=no,
        summit=never,
        is_reopened=no,
        has_walked=no,
        calls_for_scouts=no,
        begun_at=begun_at,
        explored_at=tally.num_evals,
        num_thinned=none,
        thinned_variance=zero,
    )
    state = State(
        settings=settings,
        seed=seed,
        goals=goals,
        tally=tally,
        front=front,
        record=pad_rows(record, settings.max_samples),
        rounds=pad_rows(rounds, settings.max_rounds),
        pending=blank_pending(settings, xp),
        sampler_state=None,
        refinement=blank_refinement(settings, xp) if settings.num_slots else None,
        scouting=blank_scouting(settings, xp) if settings.scouts else None,
        annealing=blank_annealing(settings, xp) if settings.anneals else None,
    )
    return with_new_sampler(state)


def with_new_sampler(state: State) -> State:
    settings, words = state.settings, words_at(state.seed, state.tally.num_evals, Stream.INIT)
    sampler_state = calls.init(settings.sampler, words, live_points(state), settings.round_size)
    return replace(state, sampler_state=sampler_state)
