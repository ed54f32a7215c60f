"""The first state of a run that starts from an earlier result."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxnest.core.earlier import Earlier
from jaxnest.core.effort import with_live_points, with_posterior
from jaxnest.core.first import FirstDraw, blank_tally, tell_first
from jaxnest.core.replay import replayed
from jaxnest.core.settings import LARGEST_BUDGET, Cost, Goals, Settings
from jaxnest.core.state import State, Tally
from jaxnest.core.task import count_values
from jaxnest.drivers.ends import first_state, spread_of, with_padding_marked
from jaxnest.model.evaluation import Evaluator
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.normal import normal_axes, to_normal, to_unit
from jaxnest.numerics.randomness import seed_words
from jaxnest.numerics.staging import fetch, to_host
from jaxnest.results.evidence import normalise
from jaxnest.results.report import require_one_run
from jaxnest.results.result import Result, Trail, contour_levels
from jaxnest.results.status import RunWarning, Status

# Spacings in nats, times the live points; a run's own samples lie about 0.7 apart. The first tells
# an unchanged likelihood. The second serves if the contours have hardly moved.
_WITNESS_SPACING, _THIN_SPACING = 12, 3
# A chain of starts thins the samples out. The first limit is for a finish, the second for rounds.
_MOST_SPACING, _MOST_SPACING_TO_GO_ON = 12, 4
# In nats, about a linear trend of the change. With more, the earlier posterior would mislead.
_MOST_MISFIT = 0.4
# Another batch size may round ln L differently, by about so many floats.
_ROUNDING_IN_FLOATS = 200
# In error bars of the earlier ln Z.
_NEGLIGIBLE_SHIFT = 0.1
_SOUND = (Status.CONVERGED, Status.RUNNING, Status.MAX_EVALS, Status.MAX_SAMPLES)


def check_start(start: Any, settings: Settings) -> None:
    if start is None:
        return
    if not isinstance(start, Result):
        raise TypeError(
            f"start must be the Result of an earlier run, but is a {type(start).__name__}. "
            "To go on from a state or a checkpoint, use resume or checkpoint=."
        )
    require_one_run(start, "start")
    if not settings.num_slots:
        raise ValueError("start needs the final importance phase. Pass refine=True.")
    if start._trail is not None and start._trail.points.shape[1] != settings.ndim:
        raise ValueError(
            f"start is of a model with {start._trail.points.shape[1]} dimensions, but this one has "
            f"{settings.ndim}. Leave it out, or pass a result with the same parameters."
        )


def own_seed(key: Array, start: Any) -> Array:
    """So that a run which reuses the earlier one's key does not repeat its draws."""
    if not isinstance(start, Result) or np.ndim(start.log_z):
        return key
    return fetch(seed_words(key)) + np.array([start.log_z, 0], np.float64).view(np.uint32)


def settings_after(start: Result, settings: Settings) -> Settings:
    """Live points that the earlier run found it needed are kept."""
    has_more = start.num_live is not None and start.num_live > settings.num_live
    may_add = settings.may_add_live_points and has_more
    return with_live_points(settings, int(start.num_live)) if may_add else settings


class _Values:
    """The present ln L at the earlier samples, each evaluated when it is first needed."""

    def __init__(self, points: np.ndarray, model: Evaluator, settings: Settings) -> None:
        self._points, self._model, self._settings = points, model, settings
        self._known = np.full(len(points), np.nan, points.dtype)
        self.tally = blank_tally(fetch(model.prior_is_valid))

    def at(self, rows: np.ndarray) -> np.ndarray:
        new, settings = rows[np.isnan(self._known[rows])], self._settings
        for first in range(0, len(new), size := settings.num_live):
            index = np.arange(first, first + size)
            batch, valid = self._points[new.take(index, mode="clip")], index < len(new)
            batch = with_padding_marked(batch, valid, self._model)
            answer = self._model.log_likelihoods(batch, spread_of(settings))
            self.tally, values = count_values(self.tally, answer, valid, Cost(settings.cost(size)))
            self._known[new[index[valid]]] = values[valid]
        return self._known[rows]


def _in_own_axes(points: Any, settings: Settings) -> Any:
    was, now = np.array(normal_axes(points)), np.array(settings.chart.normal)
    return to_normal(to_unit(points.astype(float_dtype()), tuple(was & ~now)), tuple(now & ~was))


def _is_of_use(start: Result, settings: Settings, goals: Goals) -> bool:
    if start._trail is None:
        warnings.warn(
            "start lacks its points, as the result in a file of format 1, a checkpoint or a very "
            "large batch does. This run begins afresh, and its own result will serve.",
            RunWarning,
            stacklevel=7,
        )
        return False
    is_sound = start.status in _SOUND and (start.checks.passed or not start.converged)
    is_affordable = 2 * np.count_nonzero(start.live_counts) < goals.max_evals
    return bool(is_sound and is_affordable and start.num_live >= settings.num_live)


def _is_same(start: Result, earlier: Earlier, values: _Values) -> bool:
    witnesses = earlier.thinned(_WITNESS_SPACING / start.num_live)
    present = values.at(witnesses.rows)
    rounding = _ROUNDING_IN_FLOATS * np.finfo(present.dtype).eps
    old = witnesses.old_values
    if start._levels is not None or not np.allclose(present, old, rounding, rounding):
        return False
    # In float32, a real change can be as small as the rounding, but it does not average out.
    shift = witnesses.weights(old) @ np.where(present == old, 0, present - old)
    return bool(abs(shift) < _NEGLIGIBLE_SHIFT * start.log_z_err)


def _fewest_that_serve(
    every: Earlier, values: _Values, num_live: int, tolerance: float
) -> tuple[Earlier, float]:
    """And the depth down to which they do."""
    few = every.thinned(_THIN_SPACING / num_live)
    if few.sound_depth(values.at(few.rows), tolerance, _MOST_SPACING / num_live) == np.inf:
        return few, np.inf
    most_spacing = _MOST_SPACING_TO_GO_ON / num_live
    return every, every.sound_depth(values.at(every.rows), tolerance, most_spacing)


def _with_guess(state: State, start: Result, trail: Trail, earlier: Earlier, values: Any) -> State:
    """The earlier final draws shape the first mixture, tilted by the linear trend of the change."""
    roots = np.sqrt(earlier.weights(earlier.old_values))
    change = np.where(roots > 0, values - earlier.old_values, 0)
    is_drawn = (start.live_counts == 0) & (start.weights > 0)
    if not (is_drawn.any() and np.isfinite(change).all()):
        return state
    points, draws = trail.points[earlier.rows].astype(float), trail.points[is_drawn]
    centre = roots**2 @ points
    terms = roots[:, None] * (points - centre)
    change = roots * (change - roots**2 @ change)
    slope = np.linalg.lstsq(terms, change)[0]
    if np.linalg.norm(change - terms @ slope) > _MOST_MISFIT:
        return state
    log_weights = start.log_weights[is_drawn] + (draws - centre) @ slope
    return with_posterior(state, draws, np.exp(normalise(log_weights)[1]))


def _with_estimate(state: State, start: Result) -> State:
    assert state.refinement is not None
    log_z, variance = np.array([start.log_z, start.log_z_err**2], float_dtype())
    refinement = state.refinement._replace(earlier_log_z=log_z, earlier_variance=variance)
    return replace(state, refinement=refinement)


def _blank_state(
    start: Result, points: Any, tally: Tally, seed: Array, goals: Goals, settings: Settings
) -> State:
    ones = np.ones(settings.num_live, points.dtype)
    first: Any = FirstDraw(points=points[: len(ones)], labels=ones)  # type: ignore[arg-type]
    state = tell_first(first, first.labels, seed=seed, settings=settings, goals=goals, tally=tally)
    # The later phases spend in proportion to what the rounds have cost.
    front = state.front._replace(
        has_walked=~np.isnan(start.checks.unseen),  # type: ignore[arg-type]
        begun_at=tally.num_evals - np.int32(min(int(start.num_evals), LARGEST_BUDGET // 16)),
        explored_at=tally.num_evals,
    )
    return replace(state, tally=tally, front=front)


def first_state_from(
    start: Result, seed: Array, model: Evaluator, goals: Goals, settings: Settings
) -> State:
    start = to_host(start)
    if not _is_of_use(start, settings, goals):
        return first_state(seed, model, goals, settings)
    assert start._trail is not None
    trail: Any = start._trail._replace(points=_in_own_axes(start._trail.points, settings))
    levels, num_live = contour_levels(start).astype(float_dtype()), int(start.num_live)
    earlier = Earlier.of(trail.points, levels, start.live_counts, num_live)
    known, tolerance = _Values(trail.points, model, settings), float(goals.tolerance)
    is_same = _is_same(start, earlier, known)
    # A Python likelihood's aux comes only with an evaluation.
    if is_same and getattr(model, "notebook", None) is None:
        values = earlier.old_values
        depth = earlier.sound_depth(values, tolerance, _MOST_SPACING / num_live)
    else:
        earlier, depth = _fewest_that_serve(earlier, known, num_live, tolerance)
        values = known.at(earlier.rows)
    blank = _blank_state(start, trail.points, known.tally, seed, goals, settings)
    if (state := replayed(blank, trail, earlier, values, depth)) is None:
        return first_state(seed, model, goals, settings, known.tally)
    if depth < np.inf:
        return state
    state = _with_guess(state, start, trail, earlier, values)
    return _with_estimate(state, start) if is_same and start.converged else state
