"""The state of a run."""

from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest.engine.settings import NUM_PROBES, Goals, Settings
from jaxnest.geometry.arrays import is_traced
from jaxnest.geometry.mixture import Mixture
from jaxnest.geometry.randomness import key_at
from jaxnest.results.evidence import Record, Rounds
from jaxnest.results.status import Status

# A plateau below this stands for "impossible", and is never taken for the peak.
FLOOR = -1e9


class Tally(NamedTuple):
    num_evals: Array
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


class Pending(NamedTuple):
    """The accepted points of the round under way."""

    points: Array
    log_likelihood: Array
    filled: Array
    trials: Array
    trials_rounding: Array
    log_volume: Array


class Refinement(NamedTuple):
    """The final importance phase. It runs in stages, and fits a new mixture for each."""

    mixture: Mixture
    seam: Array
    log_cap: Array
    """Weights saturate here, in units of the nested ln Z."""
    num_draws: Array
    stage_start: Array
    stage_end: Array
    stage_is_open: Array
    points: Array
    """Each slot keeps one of its draws, chosen in proportion to their weights."""
    log_likelihood: Array
    weights: Array
    """Summed over each slot's draws, like `squared_weights`."""
    squared_weights: Array
    excess: Array
    """For each held-out nested sample, the share of its weight that the cap cuts off."""
    past_excess: Array
    """The same, summed over the draws of earlier stages."""
    finished: Array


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

    @property
    def status(self) -> Array:
        """A code of `Status`."""
        settings, front = self.settings, self.front
        finished = front.explored
        batch = jnp.int32(settings.cost(settings.round_size))
        wants_more = ~finished
        if self.refinement is not None:
            finished &= self.refinement.finished
            batch = jnp.where(front.explored, settings.cost(settings.refine_batch), batch)
            wants_more |= has_target(self.goals)
        spent = self.tally.num_evals + batch > eval_limit(self)
        full = ~front.explored & (front.num_dead + settings.pool_size > settings.max_samples)
        on_floor = (front.best <= FLOOR) & (front.threshold == front.best)
        code = jnp.int32(Status.RUNNING)
        # Later entries take precedence.
        for status, holds in (
            (Status.MAX_EVALS, spent),
            (Status.MAX_SAMPLES, full),
            (Status.NO_SUPPORT, (spent | full) & on_floor),
            (Status.CONVERGED, finished | (spent & ~wants_more)),
            (Status.INFINITE_LIKELIHOOD, self.tally.saw_infinity),
            (Status.INVALID_PRIOR, ~self.tally.prior_is_valid),
        ):
            code = jnp.where(holds, status.value, code)
        return code

    @property
    def done(self) -> Array:
        """Whether the run has ended, for whatever reason."""
        return self.status != Status.RUNNING.value

    @property
    def num_evals(self) -> Array:
        return self.tally.num_evals

    @property
    def log_z(self) -> Array:
        """The running estimate from the nested rounds so far."""
        return self.front.best + jnp.logaddexp(self.front.log_z_dead, self.front.log_z_live)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.num_evals, jax.Array) or self.num_evals.ndim:
            return f"State({self.settings.sampler!r}, num_evals={self.num_evals})"
        return (
            f"State({self.settings.sampler!r}, ln Z = {self.log_z:.3f} so far, "
            f"{int(self.num_evals):,} evaluations, {Status(int(self.status)).name})"
        )


def has_target(goals: Goals) -> Array:
    return jnp.isfinite(goals.target_error) | (goals.target_ess > 0)


def eval_limit(state: State) -> Array:
    """The budget, less what `finish` needs."""
    return state.goals.max_evals - state.settings.cost(NUM_PROBES)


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


def key_for(stream: Stream, seed: Array, tally: Tally) -> Array:
    """Keys are tied to the count of evaluations, so that pausing a run does not change it."""
    return key_at(seed, tally.num_evals, stream)
