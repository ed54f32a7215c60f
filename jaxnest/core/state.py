"""The state of a run."""

from dataclasses import dataclass, field, replace
from enum import IntEnum, auto
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnest.core.feelers import Feelers
from jaxnest.core.paths import Paths, Schedule
from jaxnest.core.screening import Screen
from jaxnest.core.settings import (
    LARGEST_BUDGET,
    NUM_GAUGED_RADII,
    NUM_GAUGED_RAYS,
    NUM_PROBES,
    Goals,
    Settings,
)
from jaxnest.core.slots import Samples, Slots
from jaxnest.geometry.mixture import Mixture
from jaxnest.geometry.peaks import NUM_PEAKS, Climbers, Peaks
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import float_dtype, pad_rows, rows, used_rows
from jaxnest.numerics.staging import array_module, is_traced
from jaxnest.results.evidence import Record, Rounds
from jaxnest.results.status import Status

# A plateau below this stands for "impossible", and is never taken for the peak.
FLOOR = -1e9


class Tally(NamedTuple):
    num_evals: Array
    """With the padding, so that it grows with every batch."""
    num_padding: Array
    num_gradients: Array
    num_nan: Array
    saw_infinity: Array
    prior_is_valid: Array


class Front(NamedTuple):
    """How far the nested rounds have come."""

    round: Array
    num_dead: Array
    threshold: Array
    best: Array
    """The largest ln L among the live points."""
    labels: Array
    """Exponential variates that order the live points of equal likelihood."""
    threshold_label: Array
    log_density: Array
    log_z_dead: Array
    """Less `best`, like `log_z_live`."""
    log_z_live: Array
    rank_excess: Array
    """With `rank_variance`, the rank-sum statistic of new points against old ones."""
    rank_variance: Array
    explored: Array
    """Whether the tolerance is met."""
    summit: Array
    """A ln L that is known to lie inside the contour, though the live points do not foretell it."""
    is_reopened: Array
    """Whether that has just taken back `explored`, so that no sampler is prepared."""
    has_walked: Array
    """Whether any round has taken walks, in which a mode can die out."""
    calls_for_scouts: Array
    """Whether the rounds met unlike modes, left rows beyond a valley, or ended on a slope."""
    begun_at: Array
    """The count of evaluations before this attempt; `explored_at` is that after its last round."""
    explored_at: Array
    num_thinned: Array
    """The first rows stand for many more, which gave the log of the volume `thinned_variance`."""
    thinned_variance: Array


class Pending(NamedTuple):
    """The accepted points of the round under way."""

    points: Array
    log_likelihood: Array
    batch_row: Array
    """Where each stood in its batch, which for a walker tells its start."""
    filled: Array
    trials: Array
    trials_rounding: Array
    log_volume: Array


class Refinement(NamedTuple):
    """The final importance phase. It runs in stages, and fits a new mixture for each."""

    mixture: Mixture
    peak_weights: Array
    """The share of the draws that each of the scouts' peaks gets beside the mixture."""
    seam: Seam
    log_unit: Array
    """Of the weights, less the nested ln Z."""
    log_cap: Array
    """Weights saturate here."""
    cut_off: Array
    """What the cap has taken from the draws' weights."""
    rare_squares: Array
    """The sum of the squares of rare, heavy weights, as the held-out samples foresee it."""
    heavy_sum: Array
    """Of the weights of heavy draws, of which later ones count more."""
    heavy_foreseen: Array
    """The held-out samples' share of the posterior at such weights, summed over all draws."""
    lost_share: Array
    """The draws' share of the posterior in modes that have next to no held-out samples."""
    blind_in_draws: Array
    """The share of their weight that the surrogate did not foresee, like `blind_in_paths`."""
    blind_in_paths: Array
    num_draws: Array
    stage_start: Array
    stage_end: Array
    stage_is_open: Array
    slots: Slots
    """Before the first draws, they may hold the samples of an earlier attempt, to fit to."""
    excess: Array
    """For each nested sample that is held out, the share of its weight that the cap cuts off."""
    past_excess: Array
    """The same, summed over the draws of earlier stages."""
    past_log_z: Array
    """With `past_variance`, what those stages found, less the best ln L."""
    past_variance: Array
    finished: Array
    earlier_log_z: Array
    """With `earlier_variance`, the estimate of the same model that the run started from, if any."""
    earlier_variance: Array
    screen: Screen | None
    """Of a frugal run, like `feelers`."""
    feelers: Feelers | None

    @property
    def repeats(self) -> Array:
        """Between stages: whether the first one starts afresh, as a ridge goes on."""
        is_first = self.stage_start == 0
        return is_first & (self.feelers is not None and self.feelers.go_on)


class Scouting(NamedTuple):
    """The search for modes. Heights and masses are absolute, and positions in the normal space."""

    peaks: Peaks
    climbers: Climbers
    clock: Array
    """The steps of the wave under way; -1 between waves."""
    top_of_neck: Array
    """The highest ln L that they reached, if the rounds stalled on the way there; else -inf."""
    num_waves: Array
    finished: Array
    is_gauged: Array


class Annealing(NamedTuple):
    """The annealed finish."""

    is_due: Array
    is_open: Array
    """Whether `paths` are under way, having taken `clock` leaps."""
    begun_at: Array
    schedule: Schedule
    paths: Paths
    starts: Samples
    """Of the backward `paths`."""
    clock: Array
    num_batches: Array
    fading: Array
    """What the earlier batches will count for beside the next. The sums below have faded so."""
    slots: Slots
    log_unit: Array
    """Of the slots' weights, less the best ln L."""
    num_forward: Array
    """Paths; `squared_count` sums the squares of what each counts for."""
    squared_count: Array
    missed: Array
    """Summed over them, like `missed_variance`: the share that their cap cut off."""
    missed_variance: Array
    cut_off: Slots
    """The starts of the backward paths, weighted by what the cap cut off of each."""
    unrest: Array
    """The squared change of ln Z with the last batch, beyond what noise explains."""


class Phase(IntEnum):
    ROUNDS = 0
    SCOUTS = 1
    STAGES = 2
    PATH_STARTS = 3
    PATHS = 4
    REHEARSALS = 5
    SOUNDING = 6
    GAUGING = 7
    END = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class State:
    """A run in progress: a pytree for `step`, `finish`, `resume` and `save`.

    Its properties are public. Its fields are not, and may change between releases.
    """

    settings: Settings = field(metadata={"static": True})
    seed: Array
    goals: Goals
    tally: Tally
    front: Front
    record: Record
    rounds: Rounds
    pending: Pending
    sampler_state: Any
    refinement: Refinement | None
    scouting: Scouting | None
    annealing: Annealing | None
    memo: Any = None
    """What a Python likelihood returned beside ln L. Only the host driver looks at it."""

    @property
    def status(self) -> Array:
        """A code of `Status`."""
        front, xp = self.front, array_module(self.num_evals)
        now = phase(self)
        finished, batch = now == Phase.END.value, _least_cost(self, now)
        wants_more = ~front.explored | has_target(self.goals)
        spent = self.tally.num_evals + batch > eval_limit(self)
        full = is_full(self)
        on_floor = (front.best <= FLOOR) & (front.threshold == front.best)
        code: Any = np.int32(Status.RUNNING)
        # Later entries take precedence.
        for status, holds in (
            (Status.MAX_EVALS, spent),
            (Status.MAX_SAMPLES, full),
            (Status.NO_SUPPORT, (spent | full) & on_floor),
            (Status.CONVERGED, finished | (spent & ~wants_more)),
            (Status.INFINITE_LIKELIHOOD, self.tally.saw_infinity),
            (Status.INVALID_PRIOR, ~self.tally.prior_is_valid),
        ):
            code = xp.where(holds, status.value, code)
        return code

    @property
    def done(self) -> Array:
        """Whether the run has ended, for whatever reason."""
        return self.status != Status.RUNNING.value

    @property
    def num_evals(self) -> Array:
        tally = self.tally
        return tally.num_evals - tally.num_padding if self.settings.is_python else tally.num_evals

    @property
    def log_z(self) -> Array:
        """The running estimate from the nested rounds so far."""
        front = self.front
        return front.best + array_module(front.best).logaddexp(front.log_z_dead, front.log_z_live)

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.num_evals, "dtype", None) is None or self.num_evals.ndim:
            return f"State({self.settings.sampler!r}, num_evals={self.num_evals})"
        return (
            f"State({self.settings.sampler!r}, ln Z = {self.log_z:.3f} so far, "
            f"{int(self.num_evals):,} evaluations, {Status(int(self.status)).name})"
        )


def phase(state: State) -> Array:
    """A code of `Phase`: what the run takes up next."""
    xp, refinement, scouting = array_module(state.num_evals), state.refinement, state.scouting
    due = [(Phase.ROUNDS, ~state.front.explored)]
    if state.settings.tunes_itself:
        due.append((Phase.SOUNDING, state.tally.num_evals == state.front.explored_at))
    if refinement is not None and scouting is not None:
        has_drawn = refinement.stage_is_open | (refinement.num_draws > 0)
        may_lack_modes = state.front.has_walked | state.front.calls_for_scouts
        may_lack_modes |= scouting.top_of_neck > -np.inf  # from an earlier attempt
        due.append((Phase.SCOUTS, may_lack_modes & ~scouting.finished & ~has_drawn))
        if state.settings.gauges:
            due.append((Phase.GAUGING, scouting.finished & ~scouting.is_gauged & ~has_drawn))
    if state.annealing is not None:
        due.append((Phase.PATHS, state.annealing.is_open))
        if refinement is not None and refinement.screen is not None:
            due.append((Phase.REHEARSALS, state.annealing.is_due & refinement.screen.may_rehearse))
        due.append((Phase.PATH_STARTS, state.annealing.is_due))
    if refinement is not None:
        due.append((Phase.STAGES, ~refinement.finished))
    code: Any = np.int32(Phase.END)
    for earlier, is_due in reversed(due):
        code = xp.where(is_due, earlier.value, code)
    return code


def _least_cost(state: State, now: Array) -> Array:
    """Of going on in this phase: as a rule, one batch."""
    settings, xp = state.settings, array_module(state.num_evals)
    costs = {
        Phase.ROUNDS: settings.cost(settings.round_size),
        Phase.SOUNDING: settings.cost(settings.sounding_size),
        Phase.SCOUTS: settings.cost_with_gradients(settings.num_scouts).evals,
        Phase.GAUGING: settings.cost(NUM_PEAKS * NUM_GAUGED_RADII * NUM_GAUGED_RAYS),
        Phase.STAGES: settings.cost(settings.refine_batch),
        Phase.REHEARSALS: settings.cost(settings.refine_batch),
        Phase.PATH_STARTS: settings.cost_with_gradients(settings.training_size).evals,
        Phase.PATHS: settings.cost_with_gradients(settings.num_paths).evals,
    }
    cost = rows(xp.array([costs.get(each, 0) for each in Phase], np.int32), now)
    if (refinement := state.refinement) is None or not settings.is_frugal:
        return cost
    # A repeat discards the draws so far, so it begins only if it can replace them.
    repeats = (now == Phase.STAGES.value) & refinement.repeats & ~refinement.stage_is_open
    return xp.where(repeats, cost * (settings.num_slots // settings.refine_batch), cost)


def has_target(goals: Goals) -> Array:
    return (goals.target_error < np.inf) | (goals.target_ess > 0)


def eval_limit(state: State) -> Array:
    """The budget, less what `finish` needs. Padding that is skipped may at most double it."""
    budget, xp = state.goals.max_evals, array_module(state.num_evals, state.goals.max_evals)
    if state.settings.is_python:
        most = xp.minimum(budget, LARGEST_BUDGET - budget)
        budget = budget + xp.minimum(state.tally.num_padding, most)
    return budget - state.settings.cost(NUM_PROBES)


def is_full(state: State) -> Array:
    """Whether the record lacks the room for a round that is still to come."""
    settings, front = state.settings, state.front
    return ~front.explored & (front.num_dead + settings.pool_size > settings.max_samples)


def num_nested(state: State) -> Array:
    """The dead points and the live ones."""
    return state.front.num_dead + state.settings.num_live


def used_part(state: State) -> tuple[Record, Rounds]:
    """On the host, without the unused rows."""
    return used_rows(state.record, num_nested(state)), used_rows(
        state.rounds, state.front.round + 1
    )


def with_room(state: State, max_samples: int) -> State:
    """The same run, with room for more samples."""
    settings, refinement = replace(state.settings, max_samples=max_samples), state.refinement
    if refinement is not None:
        excess, past = pad_rows((refinement.excess, refinement.past_excess), max_samples)
        refinement = refinement._replace(excess=excess, past_excess=past)
    return replace(
        state,
        settings=settings,
        record=pad_rows(state.record, max_samples),
        rounds=pad_rows(state.rounds, settings.max_rounds),
        refinement=refinement,
    )


def blank_pending(settings: Settings, xp: Any) -> Pending:
    room, zero = settings.pool_size - settings.num_live, xp.zeros((), float_dtype())
    return Pending(
        points=xp.zeros((room, settings.ndim), zero.dtype),
        log_likelihood=xp.zeros(room, zero.dtype),
        batch_row=xp.zeros(room, np.int32),
        filled=xp.zeros((), np.int32),
        trials=zero,
        trials_rounding=zero,
        log_volume=zero,
    )


class Stream(IntEnum):
    """The uses of random numbers, which must not share a key."""

    FIRST_POINTS = auto()
    INIT = auto()
    PREPARE = auto()
    PROPOSE = auto()
    UPDATE = auto()
    TIES = auto()
    LABELS = auto()
    REFINE = auto()
    SCOUTS = auto()
    PATH_STARTS = auto()
    PATHS = auto()
    LESSONS = auto()
    SCREEN = auto()
    FACTOR = 64
    """The seed of another run, whose own streams are added to it."""
