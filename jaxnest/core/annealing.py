"""The annealed finish, for a posterior that no mixture fits.

It is the final importance phase with a whole path in place of each draw: forward paths bring capped
weights, and backward paths measure the share s that the cap cuts off. Each batch of paths tunes the
schedule of the next, so no path depends on its own luck.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxnest.core import fits
from jaxnest.core.bridge import DOUBT, refined_estimate
from jaxnest.core.goals import SURPRISE, draws_allowed, most_annealing_evals, wanted_error
from jaxnest.core.handover import cost_of_move, paths_give_way
from jaxnest.core.nested import effective_size, weigh_nested
from jaxnest.core.paths import (
    LEAPS_PER_MOVE,
    NUM_KNOTS,
    Candidates,
    Course,
    Schedule,
    blank_paths,
    drift,
    kick,
)
from jaxnest.core.settings import Cost, Settings
from jaxnest.core.slots import Samples, blank_slots, rescaled, with_draws
from jaxnest.core.state import (
    Annealing,
    State,
    Stream,
    Tally,
    eval_limit,
    has_target,
)
from jaxnest.core.task import can_afford, count_values
from jaxnest.geometry.mixture import blank_mixture
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import float_dtype, pad_rows
from jaxnest.numerics.randomness import draw_uniform, words_at
from jaxnest.numerics.staging import array_module, branch, cast_like, fetch, special_module, to_host
from jaxnest.numerics.sums import running_sum
from jaxnest.results.checks import weight_limit
from jaxnest.results.evidence import Estimate, normalise

# In units of Z. Fewer than a thousand paths would let one of this weight dominate.
_CAP = 25.0
# The cap depends on Z, and Z on the cap.
_CAP_ITERATIONS = 8
# ln(1 + the weights' relative variance) to aim for, and that below which longer paths gain little.
_WANTED_SPREAD, _TOLERABLE_SPREAD = 0.45, 0.85
# From one batch to the next. Slow growth leaves the schedule time to settle.
_MOST_GROWTH = 4
# A batch that grew by more is trusted to have found its own error only if its weights are even.
_SETTLED_GROWTH = 3
# Shorter paths count for less than their variance alone would say, as it is hard to measure.
_FADING_POWER = 2
# Without a target. About what one batch of paths of the wanted spread gives.
ERROR_OF_PATHS = 0.03
# Higher than for sampling alone: a path that sticks in a narrow place gains a freak weight.
_TARGET_ACCEPTANCE = 0.9
# The odds of a rejection grow as about this power of the step, between these shares.
_POWER_OF_STEP, _TRUSTED_ACCEPTANCE = 3, (0.02, 0.98)
# In standard deviations. A longer move would come back.
_LARGEST_STEP = 0.75
# This share of the knots stays where it was, in case the paths missed what happens there.
_INERTIA = 0.2
# More modes than these cost too much at every leap.
_MOST_MODES = 4
# The first batch has a move for each knot, and serves mainly to tune the second.
_FIRST_MOVES, _FIRST_STEP = NUM_KNOTS - 1, 0.3


def blank_annealing(settings: Settings, xp: Any) -> Annealing:
    zero, none, no = xp.zeros((), float_dtype()), xp.zeros((), np.int32), xp.zeros((), bool)
    places = xp.linspace(0, 1, NUM_KNOTS, dtype=zero.dtype)
    schedule = Schedule(
        levels=xp.sqrt(places),
        log_steps=math.log(_FIRST_STEP) - places,
        num_moves=none + _FIRST_MOVES,
    )
    count = min(fits.num_components(settings), _MOST_MODES)
    num_backward = settings.num_paths - settings.refine_batch
    return Annealing(
        is_due=no,
        is_open=no,
        begun_at=none,
        schedule=schedule,
        paths=blank_paths(blank_mixture(settings.ndim, count, xp), settings.num_paths, xp),
        starts=blank_slots(num_backward, settings.ndim, xp).samples,
        clock=none,
        num_batches=none,
        fading=zero,
        slots=blank_slots(settings.num_slots, settings.ndim, xp),
        log_unit=zero,
        num_forward=zero,
        squared_count=zero,
        missed=zero,
        missed_variance=zero,
        cut_off=blank_slots(num_backward, settings.ndim, xp),
        unrest=zero,
    )


def course_of(settings: Settings) -> Course:
    return Course(chart=settings.chart, num_forward=settings.refine_batch)


def _bridge(forward: Array, backward: Array) -> tuple[Array, Array, Array]:
    """From log weights: ln Z, the forward weights in its units, and each backward one's excess."""
    xp = array_module(forward)
    log_z = normalise(forward)[0] - np.log(len(forward)).astype(forward.dtype)
    for _ in range(_CAP_ITERATIONS + 1):
        unit, weights = log_z, xp.minimum(xp.exp(forward - log_z), _CAP)
        excess = xp.maximum(1 - _CAP * xp.exp(log_z - backward), 0)
        log_z = unit + xp.log(weights.mean() / xp.maximum(1 - excess.mean(), 1 / len(backward)))
    return unit, xp.where(weights > 0, weights, 0), xp.where(excess >= 0, excess, 1)


def missed_by_paths(annealing: Annealing) -> Array:
    return annealing.missed / annealing.num_forward


def _shares(annealing: Annealing) -> tuple[Array, Array]:
    """Of the posterior, for the `slots` and for what is `cut_off`."""
    ends, cut_off = annealing.slots.weights, annealing.cut_off.weights
    xp, missed = array_module(ends), missed_by_paths(annealing)
    cut_off = cut_off / xp.where(missed > 0, cut_off.sum(), 1)
    return ends * ((1 - missed) / ends.sum()), cut_off * missed


def annealed_samples(state: State) -> Samples:
    """The ends of the forward paths. What those miss competes for the last slots."""
    assert state.annealing is not None
    (ends, cut_off), slots = _shares(state.annealing), state.annealing.slots
    words = words_at(state.seed, state.tally.num_evals, Stream.TIES)
    luck = fetch(draw_uniform(words, cut_off.shape, cut_off.dtype))
    copies = pad_rows(slots._replace(weights=ends), len(ends))
    return with_draws(copies, -len(luck), *state.annealing.cut_off.samples, cut_off, luck).samples


def annealed_estimate(annealing: Annealing) -> Estimate:
    """Its weights are those of `annealed_samples`."""
    slots, missed, (ends, cut_off) = annealing.slots, missed_by_paths(annealing), _shares(annealing)
    xp = array_module(ends)
    total, count = slots.weights.sum(), annealing.num_forward
    variance = (
        xp.maximum(slots.squared_weights.sum() / total**2 - annealing.squared_count / count**2, 0)
        + (annealing.missed_variance / count**2 + (DOUBT * missed) ** 2) / (1 - missed) ** 2
        + annealing.unrest
    )
    return Estimate(
        log_z=annealing.log_unit + xp.log(total / count) - xp.log1p(-missed),
        variance=xp.where(variance >= 0, variance, np.inf),
        log_weights=xp.log(ends + xp.pad(cut_off, (len(ends) - len(cut_off), 0))),
    )


def _pooled(state: State, annealing: Annealing) -> tuple[Annealing, Array]:
    """With the batch that has just ended. Also how widely its weights are spread."""
    xp, size = array_module(state.num_evals), state.settings.refine_batch
    paths = annealing.paths
    log_weights, points, values = to_host(
        (paths.log_weights, paths.spot.points, paths.spot.log_likelihood)
    )
    log_unit, weights, excess = _bridge(log_weights[:size], log_weights[size:])
    words = words_at(state.seed, state.tally.num_evals, Stream.LABELS)
    luck = fetch(draw_uniform(words, log_weights.shape, weights.dtype))
    # Earlier batches fade as the paths get longer, by a rule that does not look at their weights.
    kept = annealing.fading
    factor = xp.where(annealing.num_forward > 0, kept * xp.exp(annealing.log_unit - log_unit), 0)
    slots = rescaled(annealing.slots, xp.where(factor < np.inf, factor, 0))
    drawn, cut_off = annealing.num_batches * size, rescaled(annealing.cut_off, kept)
    pooled = annealing._replace(
        slots=with_draws(slots, drawn, points[:size], values[:size], weights, luck[:size]),
        num_batches=annealing.num_batches + 1,
        log_unit=log_unit,
        num_forward=kept * annealing.num_forward + size,
        squared_count=kept**2 * annealing.squared_count + size,
        missed=kept * annealing.missed + size * excess.mean(),
        missed_variance=kept**2 * annealing.missed_variance + size**2 * excess.var() / len(excess),
        cut_off=with_draws(cut_off, 0, *to_host(annealing.starts), excess, luck[size:]),
    )
    num_alive = xp.sum(log_weights[:size] > -np.inf, dtype=weights.dtype)
    return pooled, xp.log(num_alive * xp.sum(weights**2) / weights.sum() ** 2)


def _retuned(annealing: Annealing) -> Schedule:
    """Moves that each add the same spread of weight, with steps for the wanted acceptance."""
    old = annealing.schedule
    lengths, accepted = to_host((annealing.paths.lengths, annealing.paths.accepted))
    xp, places = array_module(lengths), np.linspace(0, 1, NUM_KNOTS, dtype=lengths.dtype)
    counts = xp.diff(xp.ceil(places * old.num_moves))  # of the moves between the knots
    lengths = xp.where(lengths > 0, lengths / counts, 0)
    lengths = lengths + _INERTIA * xp.maximum(lengths.mean(), np.finfo(lengths.dtype).eps)
    reached = xp.concatenate([places[:1], running_sum(lengths) / lengths.sum()])
    logit, shares = special_module(lengths).logit, xp.clip(accepted / counts, *_TRUSTED_ACCEPTANCE)
    surplus = (logit(shares) - logit(_TARGET_ACCEPTANCE)) / _POWER_OF_STEP
    log_steps = old.log_steps + xp.interp(places, places[1:], surplus)
    levels, log_steps = (xp.interp(places, reached, knots) for knots in (old.levels, log_steps))
    log_steps = xp.minimum(log_steps, math.log(_LARGEST_STEP))
    return cast_like(old, old._replace(levels=levels, log_steps=log_steps))


class Verdict(NamedTuple):
    variance: Array
    spread: Array
    is_sound: Array
    """Whether the weights are even enough to tell their error, and the samples are enough."""


def assessed(state: State, annealing: Annealing) -> tuple[Annealing, Verdict]:
    """With the batch that has just ended pooled, and the schedule tuned by it."""
    xp = array_module(state.num_evals)
    annealing = annealing._replace(unrest=0 * annealing.fading)
    before = annealed_estimate(annealing)
    annealing, spread = _pooled(state, annealing)
    after = annealed_estimate(annealing)
    # Paths from a q that is too narrow find more with each batch, and each seems sure of itself.
    change, noise = after.log_z - before.log_z, before.variance + after.variance
    unrest = xp.fmax(change**2 - SURPRISE**2 * noise, 0).astype(annealing.unrest.dtype)
    has_grown = annealing.fading <= _SETTLED_GROWTH**-_FADING_POWER
    has_settled = spread < xp.where(has_grown, _WANTED_SPREAD / 2, _TOLERABLE_SPREAD)
    has_enough = effective_size(xp.exp(after.log_weights)) >= state.goals.target_ess
    # One more batch dilutes a heavy path, where the check of weights would have the run repeated.
    has_enough &= after.log_weights.max() < math.log(weight_limit(state.settings.num_live))
    verdict = Verdict(
        variance=after.variance + unrest, spread=spread, is_sound=has_settled & has_enough
    )
    closed = annealing._replace(
        unrest=unrest, schedule=_retuned(annealing), is_open=xp.zeros((), bool)
    )
    return closed, verdict


def lengthened(
    annealing: Annealing, verdict: Verdict, wanted: Array, most_moves: Array
) -> Annealing:
    xp, schedule = array_module(verdict.spread), annealing.schedule
    growth = xp.where(verdict.spread > _TOLERABLE_SPREAD, verdict.spread / _WANTED_SPREAD, 1)
    growth = xp.where(DOUBT * missed_by_paths(annealing) > wanted, xp.maximum(growth, 2), growth)
    moves = xp.fmin(xp.fmin(growth, _MOST_GROWTH) * schedule.num_moves, most_moves)
    num_moves = xp.maximum(moves, schedule.num_moves).astype(np.int32)
    fading = ((schedule.num_moves / num_moves) ** _FADING_POWER).astype(annealing.fading.dtype)
    return annealing._replace(schedule=schedule._replace(num_moves=num_moves), fading=fading)


def _close_batch(state: State, annealing: Annealing) -> State:
    settings, refinement, xp = state.settings, state.refinement, array_module(state.num_evals)
    assert refinement is not None
    nested, (annealing, verdict) = weigh_nested(state), assessed(state, annealing)
    variance, schedule = verdict.variance, annealing.schedule
    wanted = xp.where(has_target(state.goals), wanted_error(state), ERROR_OF_PATHS)
    spent = state.tally.num_evals - annealing.begun_at
    is_cheap = spent < draws_allowed(state, is_too_noisy=np.True_)
    is_met = verdict.is_sound & (variance < xp.where(is_cheap, wanted_error(state), wanted) ** 2)

    # For a target, the finish that has proved the cheaper one goes on to the end of the budget.
    drawn_cost = (
        refined_estimate(refinement, nested, state.settings).variance * refinement.num_draws
    )
    goes_on = has_target(state.goals) & ~(drawn_cost < variance * spent)
    room = (eval_limit(state) - state.tally.num_evals).astype(variance.dtype)
    room = xp.where(goes_on, room, xp.minimum(room, most_annealing_evals(state) - spent))
    most_moves = room / cost_of_move(settings) - 1 / LEAPS_PER_MOVE
    planned = lengthened(annealing, verdict, wanted, most_moves)
    yields = ~is_met & paths_give_way(state, nested, variance, planned.schedule.num_moves)
    planned = planned._replace(is_due=~is_met & ~yields & (most_moves >= schedule.num_moves))
    refinement = refinement._replace(finished=(refinement.finished & ~yields) | is_met)
    return replace(state, annealing=planned, refinement=refinement)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PathBatch:
    """The `Task` of taking one batch of paths from end to end."""

    course: Course = field(metadata={"static": True})
    cost: Cost = field(metadata={"static": True})
    seed: Array
    eval_limit: Array
    best: Array
    seam: Seam
    tally: Tally
    annealing: Annealing

    @classmethod
    def begin(cls, state: State) -> Self:
        settings, annealing = state.settings, state.annealing
        assert annealing is not None and state.refinement is not None
        return cls(
            course=course_of(settings),
            cost=settings.cost_with_gradients(settings.num_paths),
            seed=state.seed,
            eval_limit=eval_limit(state),
            best=state.front.best,
            seam=state.refinement.seam,
            tally=state.tally,
            annealing=annealing,
        )

    @property
    def wants_gradients(self) -> bool:
        return True

    def _is_complete(self) -> Array:
        return self.annealing.clock >= self.annealing.schedule.num_moves * LEAPS_PER_MOVE

    def wants_points(self) -> Array:
        return ~self._is_complete() & can_afford(self.tally, self.cost, self.eval_limit)

    def ask(self) -> tuple[Self, Candidates]:
        old, words = self.annealing, words_at(self.seed, self.tally.num_evals, Stream.PATHS)
        paths, request = drift(words, old.paths, old.schedule, old.clock, self.seam, self.course)
        return replace(self, annealing=old._replace(paths=paths)), request

    def tell(self, request: Candidates, answer: tuple[Array, Array]) -> Self:
        tally, values = count_values(self.tally, answer[0], request.valid, self.cost, explores=True)
        old, answer = self.annealing, (values, answer[1])
        where = self.best, self.seam, self.course
        paths = kick(old.paths, old.schedule, old.clock, request.points, answer, *where)
        return replace(self, tally=tally, annealing=old._replace(paths=paths, clock=old.clock + 1))

    def end(self, state: State) -> State:
        state = replace(state, tally=self.tally, annealing=self.annealing)
        closed = branch(
            self._is_complete(),
            lambda: ((new := _close_batch(state, self.annealing)).annealing, new.refinement),
            lambda: (state.annealing, state.refinement),
        )
        return replace(state, annealing=closed[0], refinement=closed[1])
