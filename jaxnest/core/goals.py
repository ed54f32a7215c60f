"""How precise a run aims to be, and what each finish may spend on that."""

from typing import Any

import numpy as np
from jax import Array

from jaxnest.core.state import State, eval_limit, has_target
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.staging import array_module

# Without a target, the final phase aims for this error with this many live points. On simple
# posteriors it then costs about as much as the nested rounds.
_DEFAULT_ERROR, _USUAL_NUM_LIVE = 0.005, 400
# For an error above this, a run spends more than usual. It still settles any comparison of models.
LARGEST_ERROR = 0.02
# In standard deviations: two estimates that differ by more are not of the same thing.
SURPRISE = 3
# The final phase gives up at this share of the nested evaluations, or at these draws for each slot,
# whichever is more: the first number as a rule, and the second while its error is too large.
_LARGEST_SHARE, _USUAL_DRAWS, _MOST_DRAWS = 0.5, 16, 128
# After long nested rounds, precision is cheap. So draws use up their share of those evaluations,
# unless the error reaches this part of the wanted one.
_SPARE_ERROR = 0.2
# Beside an earlier estimate, a run still brings this share of the wanted precision, to check it.
_LEAST_OWN_SHARE = 0.1
# As a multiple of the nested evaluations. A frugal run counts what plain steps would have taken.
_MOST_ANNEALING, _EVALS_PER_AXIS = 12, 7
# A finish makes room in the wanted error for what the run may lack, up to this part of it. Beyond
# that, only more live points help.
_MOST_ROOM = 0.8
# This leaves room for what `finish` adds and blends in.
_ERROR_MARGIN = 0.99


def wanted_error(state: State) -> Array:
    """Of this run's own estimate, which an earlier one may join."""
    by_default = _DEFAULT_ERROR * (_USUAL_NUM_LIVE / state.settings.num_live) ** 0.5
    goals, xp = state.goals, array_module(state.goals.target_error, state.num_evals)
    wanted = xp.where(has_target(goals), goals.target_error, by_default)
    assert state.refinement is not None
    met = xp.fmax(wanted**2 / state.refinement.earlier_variance, 0)
    return wanted / xp.sqrt(xp.maximum(1 - met, _LEAST_OWN_SHARE))


def variance_left(wanted: Array, lack: Array) -> Array:
    """Of the wanted error, beside a share of the posterior that the run may lack."""
    room = array_module(wanted, lack).fmin(lack / wanted, _MOST_ROOM)
    return wanted**2 * (_ERROR_MARGIN**2 - room**2)


def _nested_evals(state: State) -> Array:
    return (state.front.explored_at - state.front.begun_at).astype(float_dtype())


def draws_allowed(state: State, is_too_noisy: Any) -> Array:
    """Without a target."""
    xp, slots = array_module(state.num_evals), state.settings.num_slots
    draws = xp.where(is_too_noisy, np.float32(_MOST_DRAWS), np.float32(_USUAL_DRAWS))
    return xp.maximum(_LARGEST_SHARE * _nested_evals(state), draws * slots)


def spare_draws(state: State, drawn: Array, variance: Array) -> Array:
    """How many more are worth their time once the wanted error is met."""
    settings, xp = state.settings, array_module(state.num_evals)
    useful = drawn * variance / (_SPARE_ERROR * wanted_error(state)) ** 2
    affordable = (eval_limit(state) - state.num_evals) // 2
    spare = xp.minimum(
        xp.minimum(useful, _LARGEST_SHARE * _nested_evals(state)) - drawn, affordable
    )
    # A short stage would not repay its fit.
    is_worth = (2 * spare > drawn) & ~has_target(state.goals) & (not settings.is_frugal)
    return xp.where(is_worth, spare, 0)


def most_annealing_evals(state: State) -> Array:
    evals = _nested_evals(state)
    if state.settings.is_frugal:
        by_steps = state.front.num_dead.astype(evals.dtype) * _EVALS_PER_AXIS * state.settings.ndim
        evals = array_module(evals).maximum(evals, by_steps)
    return _MOST_ANNEALING * evals
