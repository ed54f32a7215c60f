"""Nested sampling in rounds: draw a batch of points above the threshold, then drop the lowest."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array, lax

from jaxnest.core.hills import has_lesser_hill
from jaxnest.core.settings import Cost, Settings
from jaxnest.core.state import FLOOR, Front, Pending, State, Stream, Tally, eval_limit, num_nested
from jaxnest.core.task import can_afford, count_values
from jaxnest.numerics.arrays import (
    append_rows,
    pad_rows,
    read_rows,
    rising_order,
    rows,
    write_rows,
)
from jaxnest.numerics.randomness import draw_uniform, words_at
from jaxnest.numerics.staging import array_module, branch, cast_like, fetch, select
from jaxnest.numerics.sums import sums
from jaxnest.results.evidence import Record, Rounds, below_best
from jaxnest.samplers import calls
from jaxnest.samplers.auto import Auto, ByLeaps, ByRegion, BySteps, Way
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler, as_arrays, like_state
from jaxnest.samplers.rejection import Rejection

# While the contour fills this much of the prior, no sampler beats the prior itself.
_LOG_WIDE_CONTOUR = math.log(0.4)
# On a plateau that fills this much of the prior, only the prior itself finds all that lies above.
_LOG_WIDE_PLATEAU = math.log(0.1)
# If nothing above such a plateau is known, search on until this share of it is left.
_PLATEAU_TOLERANCE = 1e-3
# Of the live points' mean L over the threshold. Gaussians in up to 16 dimensions end below this.
STEEP_RISE = 1.5
# Each e-fold of a scale takes a nat for each parameter that it narrows. With this, a neck of five
# e-folds may keep a quarter of the tolerance, which is about the usual error bar.
_NECK_NATS_PER_DIMENSION = 20


def _log_volume(front: Front, num_live: int) -> Array:
    # With the half, ln X is unbiased where the density is inferred from it in turn.
    return math.log(num_live + 0.5) - front.log_density


def live_points(state: State) -> LivePoints:
    front, count = state.front, state.settings.num_live
    xp = array_module(front.threshold)
    points, values = read_rows(state.record[:2], front.num_dead, count)
    tied = (values == front.threshold).sum(dtype=values.dtype) / count
    return LivePoints(
        points=points,
        log_likelihood=values,
        threshold=front.threshold,
        tie_share=xp.exp(-front.threshold_label),
        log_volume=_log_volume(front, count) + xp.log1p(tied * xp.expm1(front.threshold_label)),
        periodic=state.settings.chart.periodic,
        normal=state.settings.chart.normal,
        may_leap=state.settings.may_leap,
        may_be_guided=state.settings.may_be_guided,
    )


def _draws_from_prior(live: LivePoints) -> Array:
    on_plateau = live.log_likelihood[0] == live.threshold
    return live.log_volume > select(on_plateau, _LOG_WIDE_PLATEAU, _LOG_WIDE_CONTOUR)


@dataclass(frozen=True)
class _PriorWhileWide(Sampler):
    """Makes inside the program the choice that the host makes before it compiles anything."""

    sampler: Sampler

    def propose(self, key: Array, state: Any, live: LivePoints, size: int) -> tuple[Any, Proposal]:
        def by(sampler: Sampler) -> tuple[Any, Proposal]:
            new, proposal = calls.call(sampler, "propose", key, state, live, size)
            return like_state(state, new), as_arrays(proposal, live, size)

        return lax.cond(_draws_from_prior(live), lambda: by(Rejection()), lambda: by(self.sampler))

    def update(self, key: Array, state: Any, live: LivePoints, draws: Draws) -> tuple[Any, Draws]:
        return lax.cond(
            _draws_from_prior(live),
            lambda: (state, draws),
            lambda: calls.call(self.sampler, "update", key, state, live, draws),
        )


def sampler_of_way(way: Any) -> Sampler:
    return {Way.REGION: ByRegion(), Way.STEPS: BySteps(), Way.LEAPS: ByLeaps()}[Way(int(way))]


def _samplers_of_round(state: State, live: LivePoints) -> tuple[Sampler, Sampler | None, Any]:
    """The first to try. Under a trace, also one that needs gradients, and if it is its turn."""
    sampler, from_prior = state.settings.sampler, _draws_from_prior(live)
    if array_module(live.log_volume) is np:
        if from_prior:
            sampler = Rejection()
        elif type(sampler) is Auto:
            sampler = sampler_of_way(state.sampler_state.way)
        return sampler, None, np.False_
    if calls.takes_gradients(sampler):
        return Rejection(), sampler, ~from_prior
    if live.may_leap:
        leaps = ~from_prior & (state.sampler_state.way == Way.LEAPS.value)
        return _PriorWhileWide(sampler), ByLeaps(), leaps
    return _PriorWhileWide(sampler), None, np.False_


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Round:
    """The `Task` of finding `size` points above the threshold."""

    sampler: Sampler = field(metadata={"static": True})
    next_sampler: Sampler | None = field(metadata={"static": True})
    """One that needs gradients gets a loop of its own, so that no other pays for them."""
    size: int = field(metadata={"static": True})
    evals: int = field(metadata={"static": True})
    """That one batch takes."""
    leaves_it_to_next: Array
    seed: Array
    eval_limit: Array
    live: LivePoints
    label_draws: Array
    """Uniform numbers for the new points' labels, drawn early so that the host need not wait."""
    tally: Tally
    pending: Pending
    sampler_state: Any

    @classmethod
    def begin(cls, state: State) -> Self:
        live, size = live_points(state), state.settings.round_size
        sampler, next_sampler, leaves_it_to_next = _samplers_of_round(state, live)
        words = words_at(state.seed, state.front.explored_at, Stream.LABELS)
        return cls(
            sampler=sampler,
            size=size,
            next_sampler=next_sampler,
            evals=state.settings.cost(size),
            leaves_it_to_next=leaves_it_to_next,
            seed=state.seed,
            # On reopening it only prepares the sampler, so that a fused run compiles that once.
            eval_limit=eval_limit(state) * ~state.front.is_reopened,
            live=live,
            label_draws=draw_uniform(words, (len(state.pending.points),), live.points.dtype),
            tally=state.tally,
            pending=state.pending,
            sampler_state=state.sampler_state,
        )

    def passed_on(self) -> Self:
        assert self.next_sampler is not None
        is_not_its_turn = ~self.leaves_it_to_next
        return replace(
            self, sampler=self.next_sampler, next_sampler=None, leaves_it_to_next=is_not_its_turn
        )

    @property
    def wants_gradients(self) -> bool:
        return calls.takes_gradients(self.sampler)

    @property
    def cost(self) -> Cost:
        return Cost(self.evals, self.evals * self.wants_gradients)

    def _words(self, stream: Stream, batches_ahead: Any = 0) -> Array:
        """Keys are tied to the count of evaluations, so that pausing a run does not change it."""
        return words_at(self.seed, self.tally.num_evals + batches_ahead * self.evals, stream)

    def wants_points(self) -> Array:
        affordable = can_afford(self.tally, self.cost, self.eval_limit)
        return (self.pending.filled < self.size) & affordable & ~self.leaves_it_to_next

    def ask(self) -> tuple[Self, Proposal]:
        sampler_state, proposal = calls.propose(
            self.sampler, self._words(Stream.PROPOSE), self.sampler_state, self.live, self.size
        )
        return replace(self, sampler_state=sampler_state), proposal

    def ask_ahead(self, count: int, room: int) -> tuple[list[Any], Proposal]:
        """What the next `count` calls of `ask` give, stacked, if the sampler does not walk."""
        words = self._words(Stream.PROPOSE, np.arange(room)[:, None])
        return calls.propose_each(
            self.sampler, words, np.int32(count), self.sampler_state, self.live, self.size
        )

    def _is_above(self, values: Array) -> Array:
        tied = values == self.live.threshold

        def break_ties() -> Array:
            luck = [
                fetch(draw_uniform(self._words(Stream.TIES, batch), (self.size,), values.dtype))
                for batch in range(len(values) // self.size)
            ]
            return tied & (array_module(values).concatenate(luck) < self.live.tie_share)

        return (values > self.live.threshold) | branch(tied.any(), break_ties, lambda: tied)

    def tell(self, request: Proposal, answer: Any) -> Self:
        """Also of several batches end to end, with the `num_trials` of each."""
        values = answer[0] if self.wants_gradients else answer
        cost = Cost(*(each * (len(values) // self.size) for each in self.cost))
        tally, values = count_values(self.tally, values, request.valid, cost)
        draws = Draws(points=request.points, log_likelihood=values, accepted=self._is_above(values))
        sampler_state, pending = self.sampler_state, self.pending
        if self.wants_gradients:
            sampler_state, draws = calls.update_with_gradients(
                sampler_state, self.live, draws, answer[1]
            )
        elif calls.has_update(self.sampler):
            sampler_state, draws = calls.update(
                self.sampler, self._words(Stream.UPDATE), sampler_state, self.live, draws
            )
        points, values, accepted = map(fetch, draws)
        keep = accepted & (values >= self.live.threshold)
        new: Any = points, values, np.arange(len(values), dtype=np.int32) % self.size

        def appended() -> tuple[Any, Array]:
            buffers, ends = append_rows(pending[:3], pending.filled, new, keep)
            return buffers, ends[-1]

        # A walk hands over nothing in most of its batches.
        has_any = keep.any() if calls.walks(self.sampler) else True
        (points, values, batch_row), filled = branch(
            has_any, appended, lambda: (pending[:3], pending.filled)
        )
        # Kahan's sum: a round can take more trials than float32 counts exactly.
        trials, rounding = pending.trials, pending.trials_rounding
        for of_batch in fetch(request.num_trials).reshape(-1):
            added, before = of_batch - rounding, trials
            trials = before + added
            rounding = (trials - before) - added
        pending = Pending(
            points=points,
            log_likelihood=values,
            batch_row=batch_row,
            filled=filled,
            trials=trials,
            trials_rounding=rounding,
            log_volume=fetch(request.log_volume),
        )
        return replace(self, tally=tally, pending=pending, sampler_state=sampler_state)

    def end(self, state: State) -> State:
        state = replace(
            state, tally=self.tally, pending=self.pending, sampler_state=self.sampler_state
        )
        complete = self.pending.filled >= self.size
        state = _commit(state, fetch(self.label_draws), complete)
        is_due, front = complete | state.front.is_reopened, state.front
        front = front._replace(is_reopened=array_module(complete).zeros((), bool))
        return with_prepared_sampler(_with_hills_judged(replace(state, front=front)), is_due)


def _with_hills_judged(state: State) -> State:
    if not state.settings.scouts:
        return state
    front = state.front
    found = branch(
        front.explored & ~front.has_walked,
        lambda: has_lesser_hill(state),
        lambda: front.calls_for_scouts,
    )
    return replace(state, front=front._replace(calls_for_scouts=found))


def with_prepared_sampler(state: State, is_due: Any) -> State:
    live, words = live_points(state), words_at(state.seed, state.tally.num_evals, Stream.PREPARE)
    sampler_state = branch(
        is_due & ~state.front.explored & ~_draws_from_prior(live),
        lambda: calls.prepare(state.settings.sampler, words, state.sampler_state, live),
        lambda: state.sampler_state,
    )
    return replace(state, sampler_state=sampler_state)


def _new_founders(state: State, live: Record) -> Array:
    """Of the pending points. Each is its own, unless it ends a walk whose start is known."""
    settings, pending, xp = state.settings, state.pending, array_module(live.founder)
    own = num_nested(state) + xp.arange(len(pending.points), dtype=np.int32)
    chains_per_point, rest = divmod(settings.round_size, settings.num_live)
    if rest or not calls.is_built_in(settings.sampler):
        return own
    inherited = rows(live.founder, pending.batch_row // chains_per_point)
    return xp.where(xp.isnan(pending.log_volume), inherited, own)


def _commit(state: State, label_draws: Array, complete: Array) -> State:
    """Merge a complete round into the record. Otherwise this rewrites what is already there.

    Masking in place of branching spares XLA a copy of the record.
    """
    front, pending, count = state.front, state.pending, state.settings.num_live
    xp, room = array_module(complete), len(pending.points)
    added, round_ = pending.filled * complete, front.round + complete
    live = read_rows(state.record, front.num_dead, count)

    on_threshold = pending.log_likelihood == front.threshold
    labels = xp.where(on_threshold, front.threshold_label, 0) - xp.log(label_draws)
    values = xp.where(xp.arange(room) < added, pending.log_likelihood, np.inf)
    values = xp.concatenate([live.log_likelihood, values])
    labels = xp.concatenate([front.labels, labels])
    order = rising_order(values, labels)
    values, labels = rows(values, order), rows(labels, order)
    rank = xp.arange(count + room)
    used, is_new = rank < count + added, order >= count
    points = rows(xp.concatenate([live.points, pending.points]), order)
    born = xp.where(is_new, round_, rows(pad_rows(live.born, count + room), order))
    founders = xp.concatenate([live.founder, _new_founders(state, live)])
    pool = Record(
        points=xp.where(used[:, None], points, 0),
        log_likelihood=xp.where(used, values, 0),
        born=born * used,
        died=round_ * used,
        founder=rows(founders, order) * used,
    )

    measured = ~xp.isnan(pending.log_volume)
    new = added.astype(values.dtype)
    trials = xp.where(measured, pending.trials, new)
    log_envelope = xp.where(measured, pending.log_volume, _log_volume(front, count))
    log_density = xp.logaddexp(front.log_density, xp.log(trials) - log_envelope)

    best = values[count + added - 1]
    heights = xp.exp(below_best(values, best))
    dead, alive, rank_sum = sums(
        xp.where(rank < added, heights, 0),
        xp.where(used & (rank >= added), heights, 0),
        xp.where(used & is_new, rank - (count + new - 1) / 2, 0),
    )
    earlier = front.log_z_dead + below_best(front.best, best)
    rank_variance = new * count * (count + new + 1) / (12 * (count + new) ** 2)
    advanced = front._replace(
        round=round_,
        num_dead=front.num_dead + added,
        threshold=values[added - 1],
        best=best,
        labels=read_rows(labels, added, count),
        threshold_label=labels[added - 1],
        log_density=log_density,
        log_z_dead=xp.logaddexp(earlier, xp.log(dead) - log_density),
        log_z_live=xp.log(alive) - log_density,
        rank_excess=front.rank_excess + rank_sum / (count + new),
        rank_variance=front.rank_variance + rank_variance,
        has_walked=front.has_walked | ~measured,
        explored_at=state.tally.num_evals,
    )
    advanced = cast_like(front, advanced._replace(explored=is_explored(advanced, state)))

    entry = Rounds(
        threshold=front.threshold,
        log_density=log_density,
        trials=trials,
        measured=measured,
        num_dead=advanced.num_dead,
    )
    # An incomplete round writes zeros to the next entry, which is unused.
    entry = jax.tree.map(lambda a: xp.where(complete, a, a.dtype.type(0))[None], entry)
    zero = xp.zeros_like(pending.trials)
    emptied = pending._replace(filled=xp.zeros((), np.int32), trials=zero, trials_rounding=zero)
    return replace(
        state,
        front=select(complete, advanced, front),
        record=write_rows(state.record, pool, front.num_dead),
        rounds=write_rows(state.rounds, entry, front.round + 1),
        pending=select(complete, emptied, pending),
    )


def _log_z_of_neck(front: Front, settings: Settings) -> Array:
    """What a funnel's neck may hold below the contour, while ln L still rises steeply.

    In a neck, L grows as fast as the volume shrinks, so each nat adds as much as the last. The live
    points show only the first few. Like the other sums, this is less the best ln L.
    """
    xp = array_module(front.best)
    of_nat = front.threshold - front.best + _log_volume(front, settings.num_live)
    is_steep = (front.log_z_live > of_nat + math.log(STEEP_RISE)) & settings.tunes_itself
    return xp.where(is_steep, of_nat + math.log(_NECK_NATS_PER_DIMENSION * settings.ndim), -np.inf)


def is_explored(front: Front, state: State) -> Array:
    xp, flat = array_module(front.best), front.threshold == front.best
    log_volume = _log_volume(front, state.settings.num_live)
    wide = log_volume + front.threshold_label > _LOG_WIDE_PLATEAU
    tolerance = xp.minimum(state.goals.tolerance, xp.where(flat & wide, _PLATEAU_TOLERANCE, 1))
    log_z_left = xp.fmax(front.log_z_live, front.summit - front.best + log_volume)
    log_z_left = xp.fmax(log_z_left, _log_z_of_neck(front, state.settings))
    log_share = log_z_left - xp.logaddexp(front.log_z_dead, log_z_left)
    is_done = (log_share < xp.log(tolerance)) | (flat & state.settings.is_factor)
    return is_done & ~(flat & (front.best <= FLOOR))
