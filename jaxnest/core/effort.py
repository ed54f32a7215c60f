"""Whether a run had enough live points, and how many the next attempt takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxnest.core.resolution import rounding_variance
from jaxnest.core.settings import Goals, Settings, default_room
from jaxnest.core.state import State
from jaxnest.numerics.arrays import pad_rows, rows, systematic_indices
from jaxnest.results.result import Result

# Ten times what the default aims for. Evidence to this precision settles any comparison of models.
_LARGEST_ERROR = 0.05
# This halves the nested error, and makes the attempt that fell short a fifth of the cost.
_GROWTH = 4
# What 64 times the usual number do not cure has another cause, and the budget is better kept.
_MOST_LIVE_POINTS = 25_600
# An attempt may cost this much more than in proportion, as it finds deeper modes.
_COST_MARGIN = 2


def _falls_short(result: Result, goals: Goals) -> bool:
    """More live points do nothing for the rounding of ln L."""
    rounding = rounding_variance(np.finfo(result.log_z.dtype).eps * abs(float(result.log_z)))
    variance = result.log_z_err**2 - rounding
    return not result.checks.passed or variance > min(_LARGEST_ERROR, goals.target_error) ** 2


def with_live_points(settings: Settings, num_live: int) -> Settings:
    """For settings whose sizes the user has left open."""
    num_live = min(num_live, _MOST_LIVE_POINTS)
    return replace(
        settings,
        num_live=num_live,
        round_size=num_live,
        num_slots=settings.num_slots // settings.num_live * num_live,
        max_samples=default_room(settings.ndim, num_live, num_live),
    )


def next_attempt(result: Result, settings: Settings, goals: Goals) -> Settings | None:
    """None if this result stands: it is good enough, or the user or the budget allows no more."""
    num_live = _GROWTH * settings.num_live
    is_allowed = settings.may_add_live_points and num_live <= _MOST_LIVE_POINTS
    is_affordable = (1 + _COST_MARGIN * _GROWTH) * int(result.num_evals) <= int(goals.max_evals)
    if not (is_allowed and is_affordable and result.converged and _falls_short(result, goals)):
        return None
    return with_live_points(settings, num_live)


def with_posterior(state: State, points: Any, weights: Any) -> State:
    """A new run, whose first mixture is also fitted to these samples with normalised weights."""
    assert state.refinement is not None
    size = min(int(1 / np.sum(weights**2)) + 1, state.settings.num_slots)
    samples: Any = rows(points, systematic_indices(0.5, weights, size)), np.ones(size, points.dtype)
    points, weights = pad_rows(samples, state.settings.num_slots)
    unknown: Any = np.full_like(weights, -np.inf)
    slots = state.refinement.slots._replace(points=points, log_likelihood=unknown, weights=weights)
    return replace(state, refinement=state.refinement._replace(slots=slots))


def with_findings(state: State, earlier: State, result: Result) -> State:
    """A new attempt, told of the peaks and the posterior that the `earlier` one found.

    They only shape the proposal of the final phase, so no mode is lost again, and no bias is
    passed on. The top of a neck in which it stalled is there to be reached.
    The `result` holds the run's own points.
    """
    state = with_posterior(state, result.samples, result.weights)
    assert state.refinement is not None and earlier.refinement is not None
    refinement = state.refinement._replace(seam=earlier.refinement.seam)
    scouting = state.scouting
    if scouting is not None and earlier.scouting is not None:
        # Lineages are numbered anew, and none of them is one of the earlier ones.
        strangers: Any = np.full_like(scouting.peaks.founder, np.iinfo(np.int32).max)
        peaks = earlier.scouting.peaks._replace(founder=strangers)
        scouting = scouting._replace(peaks=peaks, top_of_neck=earlier.scouting.top_of_neck)
    return replace(state, refinement=refinement, scouting=scouting)
