"""Whether draws or annealed paths finish a run.

Draws can foretell their cost from their variance. That of paths shows only as they lengthen, and
jumps in ln L or thin modes can make it a hundred times the usual. So draws go on while they promise
to beat the best of paths, and come back if they promise to beat the actual ones.
"""

import numpy as np
from jax import Array

from jaxnest.core.bridge import bare_estimate, lacks_witnesses, missed_share, refined_estimate
from jaxnest.core.goals import LARGEST_ERROR, draws_allowed, most_annealing_evals, wanted_error
from jaxnest.core.nested import Nested
from jaxnest.core.paths import LEAPS_PER_MOVE
from jaxnest.core.settings import Settings
from jaxnest.core.state import State, has_target
from jaxnest.numerics.staging import array_module
from jaxnest.results.checks import has_few_lineages

# Over all their batches, paths take about this many to a tolerable error, even on a mild posterior.
_LEAST_MOVES = 600
# Few lineages can vouch only for draws that miss very little, so those must beat fewer.
_MOVES_OF_FEW_LINEAGES = 250
# Draws get a second fit to show their promise, unless the first misses this much.
_HOPELESS_MISS = 0.9
# Where they miss the tips of a ridge, draws take up to this many times what they promise.
_OPTIMISM = 3
# Short paths are poor on any posterior, so their variance foretells no more than these batches.
_BATCHES_AHEAD = 4


def _tolerable_variance(state: State) -> Array:
    wanted = wanted_error(state)
    return array_module(wanted).maximum(wanted, LARGEST_ERROR) ** 2


def required_variance(state: State) -> Array:
    """What one finish or the other should reach."""
    xp, wanted = array_module(state.num_evals), wanted_error(state)
    return xp.where(has_target(state.goals), wanted**2, _tolerable_variance(state))


def cost_of_move(settings: Settings) -> float:
    """In evaluations, for a whole batch of paths."""
    return float(LEAPS_PER_MOVE * settings.cost_with_gradients(settings.num_paths).evals)


def _promise_in_moves(state: State, nested: Nested) -> Array:
    """What the draws still need. Below a tolerable error, paths would need more in proportion.

    Their variance falls as one over their number. But the doubt that a freak draw has left falls
    as the square of that, once the next fit covers its place.
    """
    refinement, required = state.refinement, required_variance(state)
    assert refinement is not None
    whole, steady = (
        bare_estimate(each, nested, state.settings).variance / required
        for each in (refinement, refinement._replace(cut_off=0 * refinement.cut_off))
    )
    xp = array_module(whole)
    growth = steady + xp.sqrt(xp.fmax(whole - steady, 0))
    further = xp.where(growth < np.inf, growth - 1, np.inf) * refinement.num_draws
    return further * (required / _tolerable_variance(state)) / cost_of_move(state.settings)


def draws_in_place_of_paths(state: State, nested: Nested) -> Array:
    """How many a run may take in all, while their variance is above the required one."""
    refinement, xp = state.refinement, array_module(nested.weights)
    assert refinement is not None and state.annealing is not None
    is_judged = (refinement.stage_start > 0) | ~(missed_share(refinement, nested) < _HOPELESS_MISS)
    most = xp.where(has_few_lineages(nested.lineages.kinship), _MOVES_OF_FEW_LINEAGES, _LEAST_MOVES)
    give_way = is_judged & (_promise_in_moves(state, nested) > most)
    allowed = xp.maximum(draws_allowed(state, is_too_noisy=np.True_), most_annealing_evals(state))
    allowed = xp.where(has_target(state.goals), np.inf, allowed)
    return xp.where(give_way & (state.annealing.num_batches == 0), 0, allowed)


def paths_give_way(state: State, nested: Nested, variance: Array, next_moves: Array) -> Array:
    """To the draws, if those promise less than what paths of this `variance` still need."""
    assert state.annealing is not None
    taken = (state.tally.num_evals - state.annealing.begun_at) / cost_of_move(state.settings)
    ahead = taken * (variance - required_variance(state)) / _tolerable_variance(state)
    ahead = array_module(variance).clip(ahead, next_moves, _BATCHES_AHEAD * next_moves)
    are_cheaper = _OPTIMISM * _promise_in_moves(state, nested) < ahead
    return are_cheaper & ~has_few_lineages(nested.lineages.kinship)


def draws_suffice(state: State, nested: Nested) -> Array:
    refinement = state.refinement
    assert refinement is not None
    variance = refined_estimate(refinement, nested, state.settings).variance
    missed, of_draw = missed_share(refinement, nested), variance * refinement.num_draws
    is_in_doubt = lacks_witnesses(nested.lineages.kinship, missed, of_draw)
    return (variance <= _tolerable_variance(state)) & ~is_in_doubt
