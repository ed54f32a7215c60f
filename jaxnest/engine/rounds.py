"""Nested sampling in rounds: draw a batch of points above the threshold, then drop the lowest."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.engine.evaluate import evaluate
from jaxnest.engine.settings import Goals, Settings
from jaxnest.engine.state import (
    FLOOR,
    Front,
    Pending,
    State,
    Stream,
    Tally,
    eval_limit,
    key_for,
)
from jaxnest.geometry.arrays import (
    append_rows,
    in_cube,
    ordered_bits,
    pad_rows,
    read_rows,
    rows,
    select,
    write_rows,
)
from jaxnest.geometry.randomness import open_uniform
from jaxnest.geometry.sums import sums
from jaxnest.model import Model, periodic_axes, prior_is_valid
from jaxnest.results.evidence import Record, Rounds, below_best
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, as_arrays, like_state
from jaxnest.samplers.rejection import Rejection

# While the contour fills this much of the prior, no sampler beats the prior itself.
_LOG_WIDE_CONTOUR = math.log(0.4)
# On a plateau that fills this much of the prior, only the prior itself finds all that lies above.
_LOG_WIDE_PLATEAU = math.log(0.1)
# If nothing above such a plateau is known, search on until this share of it is left.
_PLATEAU_TOLERANCE = 1e-3


def _log_volume(front: Front, num_live: int) -> Array:
    # With the half, ln X is unbiased where the density is inferred from it in turn.
    return math.log(num_live + 0.5) - front.log_density


def live_points(state: State, model: Model) -> LivePoints:
    front, count = state.front, state.settings.num_live
    live = read_rows(state.record, front.num_dead, count)
    tie_share = jnp.exp(-front.threshold_label)
    tied = jnp.mean(live.log_likelihood == front.threshold, dtype=tie_share.dtype)
    log_volume = _log_volume(front, count) + jnp.log1p(tied * jnp.expm1(front.threshold_label))
    periodic = periodic_axes(model)
    return LivePoints(
        live.points, live.log_likelihood, front.threshold, tie_share, log_volume, periodic
    )


def _draws_from_prior(live: LivePoints) -> Array:
    on_plateau = live.log_likelihood[0] == live.threshold
    return live.log_volume > jnp.where(on_plateau, _LOG_WIDE_PLATEAU, _LOG_WIDE_CONTOUR)


def first_round(seed: Array, model: Model, settings: Settings, goals: Goals) -> State:
    """Draw the first live points from the prior."""
    count, ndim = settings.num_live, model.ndim
    zero, none, no = jnp.zeros(()), jnp.int32(0), jnp.array(False)
    never = jnp.full((), -jnp.inf, float)
    blank: Any = None
    state = State(settings, seed, goals, blank, blank, blank, blank, blank, blank, None)
    tally = Tally(none, none, no, prior_is_valid(model))
    uniform = open_uniform(key_for(Stream.FIRST_POINTS, seed, tally), (count, ndim + 1), zero.dtype)
    tally, values = evaluate(model, settings, tally, uniform[:, 1:], jnp.array(True))
    values, labels, order = _sort(values, -jnp.log(uniform[:, 0]))
    ints = jnp.zeros(count, jnp.int32)
    record = Record(rows(uniform[:, 1:], order), values, ints, ints)
    log_density = zero + math.log(count)
    rounds = Rounds(never, log_density, zero + count, ~no, none)
    log_z_live = jnp.log(jnp.sum(jnp.exp(below_best(values, values[-1])))) - log_density
    room = 2 * settings.round_size
    state = replace(
        state,
        tally=tally,
        front=Front(
            none,
            none,
            never,
            values[-1],
            labels,
            zero,
            log_density,
            never,
            log_z_live,
            zero,
            zero,
            no,
        ),
        record=pad_rows(record, settings.max_samples),
        rounds=pad_rows(jax.tree.map(lambda a: a[None], rounds), settings.max_rounds),
        pending=Pending(jnp.zeros((room, ndim)), jnp.zeros(room), none, zero, zero, zero),
    )
    sampler_state = settings.sampler.init(
        key_for(Stream.INIT, seed, tally), live_points(state, model), settings.round_size
    )
    return replace(state, sampler_state=sampler_state)


def _sort(log_likelihood: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Both in rising order of (ln L, label), and that order."""
    index = jnp.arange(len(labels), dtype=jnp.int32)
    keys = ordered_bits(log_likelihood), ordered_bits(labels), index
    order = lax.sort(keys, num_keys=3, is_stable=False)[2]
    return rows(log_likelihood, order), rows(labels, order), order


def _draw(state: State, model: Model, pause_at: Array) -> State:
    """Evaluate batches of candidates until the round has its points, or must pause."""
    settings, live = state.settings, live_points(state, model)
    sampler, size = settings.sampler, settings.round_size
    from_prior, running = _draws_from_prior(live), ~state.done

    def propose(key: Array, by: Any, sampler_state: Any) -> tuple[Any, Proposal]:
        new_state, proposal = by.propose(key, sampler_state, live, size)
        return like_state(sampler_state, new_state), as_arrays(proposal, live, size)

    def draw_batch(carry: tuple[Tally, Pending, Any]) -> tuple[Tally, Pending, Any]:
        tally, pending, sampler_state = carry
        keys = [
            key_for(use, state.seed, tally) for use in (Stream.PROPOSE, Stream.TIES, Stream.UPDATE)
        ]
        sampler_state, proposal = lax.cond(
            from_prior,
            lambda: propose(keys[0], Rejection(), sampler_state),
            lambda: propose(keys[0], sampler, sampler_state),
        )
        valid = proposal.valid & in_cube(proposal.points)
        points = jnp.where(valid[:, None], proposal.points, live.points[-1])
        tally, values = evaluate(model, settings, tally, points, valid)
        tied = (values == live.threshold) & (
            open_uniform(keys[1], (size,), values.dtype) < live.tie_share
        )
        draws = Draws(points, values, (values > live.threshold) | tied)
        sampler_state, draws = lax.cond(
            from_prior,
            lambda: (sampler_state, draws),
            lambda: sampler.update(keys[2], sampler_state, live, draws),
        )
        keep = draws.accepted & (draws.log_likelihood >= live.threshold)
        (points, values), ends = append_rows(pending[:2], pending.filled, draws[:2], keep)
        # Kahan's sum: a round can take more trials than float32 counts exactly.
        added = proposal.num_trials - pending.trials_rounding
        trials = pending.trials + added
        rounding = (trials - pending.trials) - added
        return (
            tally,
            Pending(points, values, ends[-1], trials, rounding, proposal.log_volume),
            sampler_state,
        )

    def wants_more(carry: tuple[Tally, Pending, Any]) -> Array:
        tally, pending, _ = carry
        affordable = tally.num_evals + settings.cost(size) <= eval_limit(state)
        unpaused = running & ~tally.saw_infinity & (tally.num_evals < pause_at)
        return (pending.filled < size) & affordable & unpaused

    start = state.tally, state.pending, state.sampler_state
    tally, pending, sampler_state = lax.while_loop(wants_more, draw_batch, start)
    return replace(state, tally=tally, pending=pending, sampler_state=sampler_state)


def _commit(state: State, key: Array, complete: Array) -> State:
    """Merge a complete round into the record. Otherwise this rewrites what is already there.

    Masking in place of branching spares XLA a copy of the record.
    """
    front, pending, count = state.front, state.pending, state.settings.num_live
    added = jnp.where(complete, pending.filled, 0)
    round_ = front.round + complete
    live = read_rows(state.record, front.num_dead, count)

    room = len(pending.points)
    labels = -jnp.log(open_uniform(key, (room,), front.labels.dtype))
    labels += jnp.where(pending.log_likelihood == front.threshold, front.threshold_label, 0)
    values = jnp.where(jnp.arange(room) < added, pending.log_likelihood, jnp.inf)
    values, labels, order = _sort(
        jnp.concatenate([live.log_likelihood, values]), jnp.concatenate([front.labels, labels])
    )
    rank = jnp.arange(count + room)
    used = rank < count + added
    pool = Record(
        jnp.where(used[:, None], rows(jnp.concatenate([live.points, pending.points]), order), 0),
        jnp.where(used, values, 0),
        jnp.where(used, rows(jnp.pad(live.born, (0, room), constant_values=round_), order), 0),
        jnp.where(used, round_, 0),
    )

    measured = ~jnp.isnan(pending.log_volume)
    new = added.astype(values.dtype)
    trials = jnp.where(measured, pending.trials, new)
    log_envelope = jnp.where(measured, pending.log_volume, _log_volume(front, count))
    log_density = jnp.logaddexp(front.log_density, jnp.log(trials) - log_envelope)

    best, threshold = values[count + added - 1], values[added - 1]
    heights = jnp.exp(below_best(values, best))
    dead, alive, rank_sum = sums(
        jnp.where(rank < added, heights, 0),
        jnp.where(used & (rank >= added), heights, 0),
        jnp.where(used & (order >= count), rank - (count + new - 1) / 2, 0),
    )
    earlier = front.log_z_dead + below_best(front.best, best)
    log_z_dead = jnp.logaddexp(earlier, jnp.log(dead) - log_density)
    log_z_live = jnp.log(alive) - log_density
    advanced = Front(
        round_,
        front.num_dead + added,
        threshold,
        best,
        read_rows(labels, added, count),
        labels[added - 1],
        log_density,
        log_z_dead,
        log_z_live,
        front.rank_excess + rank_sum / (count + new),
        front.rank_variance + new * count * (count + new + 1) / (12 * (count + new) ** 2),
        front.explored,
    )
    advanced = advanced._replace(explored=_is_explored(advanced, state))

    entry = Rounds(front.threshold, log_density, trials, measured, advanced.num_dead)
    # An incomplete round writes zeros to the next entry, which is unused.
    entry = jax.tree.map(lambda a: jnp.where(complete, a, jnp.zeros_like(a))[None], entry)
    zero = jnp.zeros_like(pending.trials)
    emptied = pending._replace(filled=jnp.int32(0), trials=zero, trials_rounding=zero)
    return replace(
        state,
        front=select(complete, advanced, front),
        record=write_rows(state.record, pool, front.num_dead),
        rounds=write_rows(state.rounds, entry, front.round + 1),
        pending=select(complete, emptied, pending),
    )


def _is_explored(front: Front, state: State) -> Array:
    flat = front.threshold == front.best
    wide = _log_volume(front, state.settings.num_live) + front.threshold_label > _LOG_WIDE_PLATEAU
    tolerance = jnp.minimum(state.goals.tolerance, jnp.where(flat & wide, _PLATEAU_TOLERANCE, 1))
    log_share = front.log_z_live - jnp.logaddexp(front.log_z_dead, front.log_z_live)
    return (log_share < jnp.log(tolerance)) & ~(flat & (front.best <= FLOOR))


def run_round(state: State, model: Model, pause_at: Array) -> State:
    """Finish the round under way, unless `pause_at` evaluations are reached first.

    The record must have room for it.
    """
    state = _draw(state, model, pause_at)
    complete = state.pending.filled >= state.settings.round_size
    keys = [key_for(use, state.seed, state.tally) for use in (Stream.LABELS, Stream.PREPARE)]
    state = _commit(state, keys[0], complete)
    live, prepare = live_points(state, model), state.settings.sampler.prepare
    sampler_state = lax.cond(
        complete & ~state.front.explored & ~_draws_from_prior(live),
        lambda: like_state(state.sampler_state, prepare(keys[1], state.sampler_state, live)),
        lambda: state.sampler_state,
    )
    return replace(state, sampler_state=sampler_state)
