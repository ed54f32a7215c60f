"""After a stage of the final phase has drawn: whether another follows, and how long it is."""

from dataclasses import replace

import numpy as np
from jax import Array

from jaxnest.core import feelers
from jaxnest.core.bridge import bare_estimate, lacks_witnesses, missed_share, surprise
from jaxnest.core.goals import draws_allowed, spare_draws, variance_left, wanted_error
from jaxnest.core.handover import draws_in_place_of_paths, required_variance
from jaxnest.core.nested import Nested, effective_size
from jaxnest.core.settings import Settings
from jaxnest.core.stage_opening import fitted
from jaxnest.core.state import Refinement, State, has_target
from jaxnest.core.unseen import beyond_tips, with_scouts
from jaxnest.geometry.chart import Chart
from jaxnest.numerics.staging import array_module, branch, select, to_host
from jaxnest.results.evidence import Estimate

# In standard deviations. An earlier estimate that lies farther off no longer counts.
_REFUTING = 5
# In nats. A first guess of Z that is this much too high leaves the true peaks no share of the
# draws, and sets the cap too high to show what those miss.
_WRONG_UNIT = 3
# Enough draws to tell their own error. Screened ones are so even that half of this will do.
_FIRST_STAGE_IN_SLOTS = 2
# Paths on a surrogate are tried where a screened draw has more variance than one of theirs, unless
# the screen's floor shows that the surrogate is poor.
_VARIANCE_OF_PATH, _POOR_FLOOR = 1.0, 0.3
# Stages are kept short enough for the next fit to learn from them.
_MAX_GROWTH, _MAX_STAGE_IN_SLOTS = 3, 64
# These leave room for what `finish` adds and blends in, and for the noise in a stage's plan.
_ESS_MARGIN, _PLANNING_MARGIN = 1.03, 1.05


def first_stage(settings: Settings) -> int:
    return (1 if settings.is_frugal else _FIRST_STAGE_IN_SLOTS) * settings.num_slots


def _with_earlier_checked(refinement: Refinement, log_z: Array, variance: Array) -> Refinement:
    xp, earlier = array_module(log_z), refinement.earlier_variance
    is_refuted = (log_z - refinement.earlier_log_z) ** 2 > _REFUTING**2 * (variance + earlier)
    return refinement._replace(earlier_variance=xp.where(is_refuted, np.inf, earlier))


def _with_feelers_judged(refinement: Refinement, chart: Chart) -> Refinement:
    if (old := refinement.feelers) is None:
        return refinement
    drawn = fitted(refinement), refinement.seam, refinement.slots, chart
    is_due = (refinement.stage_start == 0) & (refinement.num_draws >= refinement.stage_end)
    new = branch(is_due, lambda: to_host(feelers.judged(old, *drawn)), lambda: old)
    return refinement._replace(feelers=new)


def _is_in_doubt(refinement: Refinement, nested: Nested, estimate: Estimate) -> Array:
    """Whether a further stage must follow, whatever the error."""
    is_far_below_unit = estimate.log_z - nested.log_z < refinement.log_unit - _WRONG_UNIT
    is_first = refinement.stage_start == 0
    return (surprise(refinement, estimate) > 0) | (is_first & is_far_below_unit)


def close_stage(state: State, refinement: Refinement, nested: Nested) -> State:
    """If the stage is complete: stop, plan the next one, or hand over to annealed paths."""
    settings, xp, drawn = state.settings, array_module(nested.weights), refinement.num_draws
    estimate, missed = bare_estimate(refinement, nested, settings), missed_share(refinement, nested)
    variance = xp.where(xp.isnan(estimate.variance), 1, estimate.variance)
    checked = _with_earlier_checked(refinement, state.front.best + estimate.log_z, variance)
    checked = _with_feelers_judged(checked, settings.chart)
    now, repeats = replace(state, refinement=checked), checked.repeats
    wanted = wanted_error(now)
    lack, slots = beyond_tips(checked, nested), refinement.slots
    lack = with_scouts(lack, state, estimate.log_z, slots.log_likelihood, slots.weights)
    # A target must hold all of it. Without one, only what further draws may find is worth them.
    to_hold = xp.where(has_target(state.goals), lack.share, lack.suspected)
    too_noisy = variance / variance_left(wanted, to_hold)
    too_few = effective_size(xp.exp(estimate.log_weights)) < _ESS_MARGIN * state.goals.target_ess
    growth = xp.maximum(xp.where(too_noisy > 1, _PLANNING_MARGIN * too_noisy, 1), 1 + too_few)

    fails = (variance > required_variance(now)) & settings.tunes_itself
    annealing = state.annealing
    may_anneal = np.False_ if annealing is None else annealing.num_batches == 0
    allowed = xp.where(has_target(state.goals), np.inf, draws_allowed(state, fails))
    if annealing is not None:
        allowed = xp.where(fails, draws_in_place_of_paths(now, nested), allowed)
    size = xp.clip(allowed - drawn, 0, xp.minimum(growth - 1, _MAX_GROWTH) * drawn)
    size = xp.where(growth > 1, size, spare_draws(state, drawn, variance))
    size = xp.minimum(size, _MAX_STAGE_IN_SLOTS * settings.num_slots)
    size = xp.maximum(size, first_stage(settings) * _is_in_doubt(refinement, nested, estimate))
    size = xp.where(repeats, first_stage(settings), size)
    batches = xp.ceil(size / settings.refine_batch).astype(np.int32)
    planned = checked._replace(
        stage_end=drawn + batches * settings.refine_batch,
        stage_is_open=xp.zeros((), bool),
        finished=(batches == 0) & ~(has_target(state.goals) & (growth > 1)),
    )
    is_complete = drawn >= refinement.stage_end
    if annealing is not None:
        fails |= lacks_witnesses(nested.lineages.kinship, missed, variance * drawn)
        hands_over = is_complete & (batches == 0) & fails & may_anneal
        if (screen := refinement.screen) is not None:
            is_uneven = (growth > 1) & (variance * drawn > _VARIANCE_OF_PATH) & ~repeats
            rehearses = is_complete & is_uneven & screen.may_rehearse & (screen.floor < _POOR_FLOOR)
            screen = screen._replace(may_rehearse=screen.may_rehearse & (rehearses | ~hands_over))
            planned, hands_over = planned._replace(screen=screen), hands_over | rehearses
        begun_at = xp.where(hands_over, state.tally.num_evals, annealing.begun_at)
        annealing = annealing._replace(is_due=annealing.is_due | hands_over, begun_at=begun_at)
    return replace(state, refinement=select(is_complete, planned, refinement), annealing=annealing)
