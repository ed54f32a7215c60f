"""Annealed paths that lead to a surrogate of the posterior, of which only the ends are evaluated.

A path's weight, times the true likelihood over the surrogate's at its end, is exact for the true
posterior. If such paths do not settle, the run goes on as if they had not been tried.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core.annealing import ERROR_OF_PATHS, assessed, blank_annealing, course_of, lengthened
from jaxnest.core.bridge import refined_estimate
from jaxnest.core.goals import variance_left, wanted_error
from jaxnest.core.nested import effective_size, weigh_nested
from jaxnest.core.path_starts import backward_starts, opened, training_points
from jaxnest.core.paths import LEAPS_PER_MOVE, Candidates, Course, Paths, Schedule, drift, kick
from jaxnest.core.screening import Screen, blind_share
from jaxnest.core.settings import Cost
from jaxnest.core.stage_opening import taught_screen
from jaxnest.core.state import Annealing, State, Stream, eval_limit, has_target
from jaxnest.core.task import OneBatch, count_values
from jaxnest.geometry.circle import Periodic
from jaxnest.geometry.surrogate import Surrogate, height, with_lessons
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.randomness import subkey, words_at
from jaxnest.numerics.staging import array_module, branch, fetch, select, to_host
from jaxnest.results.evidence import normalise

# Of a path, unless a target keeps them going. A batch then takes some seconds.
_MOST_LEAPS = 2048
# So many effective ones can tell their error, even if their weights are uneven.
_MANY_PATHS = 2000
# Without a target: this many times the usual error, since each path takes much arithmetic.
_LENIENCE = 2
# The paths get the first number of batches to beat plain draws, and without a target, the second.
_TRIAL_BATCHES, _MOST_BATCHES = 6, 24


@kernel(2)
def _guesses(surrogate: Surrogate, points: Array, periodic: Periodic) -> tuple[Array, Array]:
    """Of ln L less the surrogate's level, and of its gradient."""
    values, pull_back = jax.vjp(lambda x: height(surrogate, x, periodic), points)
    return values, pull_back(jnp.ones_like(values))[0]


@kernel(6)
def _fly(
    words: Array,
    paths: Paths,
    schedule: Schedule,
    surrogate: Surrogate,
    seam: Seam,
    best: Array,
    course: Course,
) -> Paths:
    def leap(clock: Array, paths: Paths) -> Paths:
        key = subkey(words, clock + 1)
        paths, (points, valid) = drift(key, paths, schedule, clock, seam, course)
        values, gradients = _guesses(surrogate, points, course.chart.periodic)
        answer = jnp.where(valid, values, jnp.nan), gradients
        return kick(paths, schedule, clock, points, answer, best - surrogate.level, seam, course)

    return lax.fori_loop(jnp.int32(-1), schedule.num_moves * LEAPS_PER_MOVE, leap, paths)


def _closed(
    state: State, annealing: Annealing, screen: Screen, blind: Array
) -> tuple[Annealing, Any]:
    refinement, xp = state.refinement, array_module(state.num_evals)
    assert refinement is not None
    annealing, verdict = assessed(state, annealing)
    wanted = wanted_error(state) * xp.where(has_target(state.goals), 1, _LENIENCE)
    slots = annealing.slots
    effective_paths = slots.weights.sum() ** 2 / slots.squared_weights.sum()
    is_sound = verdict.is_sound | (
        (effective_paths > _MANY_PATHS) & (effective_size(slots.weights) >= state.goals.target_ess)
    )
    past, share = refinement.blind_in_paths, state.settings.refine_batch / annealing.num_forward
    blind = (past + (blind - past) * share).astype(past.dtype)
    is_met = is_sound & (verdict.variance < variance_left(wanted, blind * has_target(state.goals)))
    drawn_cost = (
        refined_estimate(refinement, weigh_nested(state), state.settings).variance
        * refinement.num_draws
    )
    is_cheaper = verdict.variance * annealing.num_forward < drawn_cost
    has_room = has_target(state.goals) | (annealing.num_batches < _MOST_BATCHES)
    goes_on = ~is_met & has_room & (is_cheaper | (annealing.num_batches < _TRIAL_BATCHES))
    will_do = ~has_room & is_sound & (verdict.variance < ERROR_OF_PATHS**2)
    most_leaps = _MOST_LEAPS * xp.maximum(annealing.num_batches / _MOST_BATCHES, 1)
    most_moves = most_leaps / LEAPS_PER_MOVE
    planned = lengthened(annealing, verdict, wanted, most_moves)._replace(is_due=goes_on)
    stands = is_met | goes_on | will_do
    return select(stands, planned, blank_annealing(state.settings, xp)), refinement._replace(
        finished=(is_met | will_do) | (refinement.finished & goes_on),
        blind_in_paths=blind * stands,
        screen=screen._replace(may_rehearse=goes_on),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rehearsal(OneBatch):
    """The `Task` of evaluating the ends of one batch of such paths."""

    size: int = field(metadata={"static": True})
    annealing: Annealing
    screen: Screen
    blind: Array

    @classmethod
    def begin(cls, state: State) -> Self:
        settings, refinement, nested = state.settings, state.refinement, weigh_nested(state)
        assert refinement is not None and refinement.screen is not None
        assert state.annealing is not None
        xp, size, periodic = array_module(nested.weights), settings.refine_batch, settings.chart[0]
        count, old = state.annealing.num_batches, refinement.screen
        is_power_of_two = (count > 0) & (count & (count - 1) == 0)
        screen = branch(is_power_of_two, lambda: taught_screen(state, old, nested), lambda: old)
        surrogate, points = screen.surrogate, training_points(state)
        starts = backward_starts(state)
        annealing = opened(state, points, _guesses(surrogate, points, periodic), starts)
        words = words_at(state.seed, state.tally.num_evals, Stream.PATHS)
        where = refinement.seam, state.front.best, course_of(settings)
        paths = to_host(_fly(words, annealing.paths, annealing.schedule, surrogate, *where))
        errors = (
            starts.log_likelihood
            - surrogate.level
            - fetch(_guesses(surrogate, starts.points, periodic)[0])
        )
        log_weights = xp.concatenate([paths.log_weights[:size], paths.log_weights[size:] + errors])
        return cls(
            size=size,
            cost=Cost(settings.cost(size)),
            eval_limit=eval_limit(state),
            tally=state.tally,
            annealing=annealing._replace(paths=paths._replace(log_weights=log_weights)),
            screen=screen,
            blind=refinement.blind_in_paths,
            is_told=xp.zeros((), bool),
        )

    def ask(self) -> tuple[Self, Candidates]:
        paths = self.annealing.paths
        return self, Candidates(
            paths.spot.points[: self.size], paths.log_weights[: self.size] > -np.inf
        )

    def tell(self, request: Candidates, answer: Array) -> Self:
        tally, values = count_values(self.tally, answer, request.valid, self.cost)
        xp, paths, size = array_module(values), self.annealing.paths, self.size
        errors = values - self.screen.surrogate.level - paths.spot.log_likelihood[:size]
        forward = xp.where(request.valid, paths.log_weights[:size] + errors, -np.inf)
        paths = paths._replace(
            log_weights=xp.concatenate([forward, paths.log_weights[size:]]),
            spot=paths.spot._replace(
                log_likelihood=xp.concatenate([values, paths.spot.log_likelihood[size:]])
            ),
        )
        blind = blind_share(xp.exp(normalise(forward)[1]), errors).astype(self.blind.dtype)
        lessons = with_lessons(self.screen.lessons, request.points, values)
        return replace(
            self,
            tally=tally,
            annealing=self.annealing._replace(paths=paths),
            screen=self.screen._replace(lessons=lessons),
            blind=blind,
            is_told=~self.is_told,
        )

    def end(self, state: State) -> State:
        state = replace(state, tally=self.tally)
        annealing, refinement = branch(
            self.is_told,
            lambda: _closed(state, self.annealing, self.screen, self.blind),
            lambda: (state.annealing, state.refinement),
        )
        return replace(state, annealing=annealing, refinement=refinement)
