"""How much of the posterior a run may lack altogether, which its error bar must allow for."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest.core.bridge import held_out_parts
from jaxnest.core.goals import LARGEST_ERROR
from jaxnest.core.nested import Nested
from jaxnest.core.stall import share_of_neck
from jaxnest.core.state import Refinement, State
from jaxnest.geometry.peaks import unseen_share
from jaxnest.numerics.staging import array_module, branch
from jaxnest.results.checks import has_few_lineages

# By chance, the held-out samples find less than heavy draws do: by this many standard deviations
# of a count, and by this share, since relatives come in clumps.
_CHANCE, _CLUMPING = 2, 0.25
# Where they are shown to lack a part of the posterior, what lies beyond it is about this much more.
_BEYOND = 2


class Lack(NamedTuple):
    """Two estimates of one share of the posterior."""

    unseen: Array
    """By signs that chance cannot explain. NaN if there are none, and no scouts have looked."""
    suspected: Array
    """By signs that are too weak to fail a check."""

    @property
    def share(self) -> Array:
        return array_module(*self).fmax(self.unseen, self.suspected)


def beyond_surrogate(refinement: Refinement, blind_share: Array) -> Array:
    """With the end of a ridge that a frugal run's feelers had to follow. The fits lose about as
    much of it again as they found at once.
    """
    if (feelers := refinement.feelers) is None:
        return blind_share
    xp = array_module(blind_share, feelers.found)
    lost_again = xp.minimum(feelers.most_found - feelers.by_chance, LARGEST_ERROR)
    unreached = _BEYOND * feelers.found * feelers.find_more
    return xp.maximum(blind_share, xp.maximum(lost_again, unreached))


def beyond_tips(refinement: Refinement, nested: Nested) -> Lack:
    """What may lie beyond the reach of both the walks and the draws.

    Walks that cannot follow a neck or a ridge leave both halves of the samples short of its end, so
    the held-out half finds nothing amiss. But then heavy draws find more than it has foreseen.
    """
    xp, (held_out, excess) = array_module(nested.weights), held_out_parts(refinement, nested)
    slots, kinship = refinement.slots, nested.lineages.kinship
    missed, lost = xp.sum(held_out * excess), refinement.lost_share
    unit = (1 - missed) / slots.weights.sum()
    found, foreseen = unit * refinement.heavy_sum, refinement.heavy_foreseen / refinement.num_draws
    variance = found * xp.sum(held_out**2) + unit * (unit * slots.squared_weights.sum())
    by_chance = xp.hypot(_CHANCE * xp.sqrt(variance), _CLUMPING * foreseen)
    # A lost mode explains its heavy draws. Only what the cap cuts off tells how much of it is left.
    left_of_lost = xp.minimum(unit * refinement.cut_off - missed, lost)
    unseen = xp.minimum(_BEYOND * xp.fmax(found - foreseen - by_chance - lost, left_of_lost), 1)
    # Lineages that stay where they are leave out about as much as one of them holds.
    most_suspected = xp.minimum(kinship + lost, LARGEST_ERROR)
    surplus = found - (1 + _CLUMPING) * foreseen
    # Where the two merely differ, either may be right. A migrated checkpoint has no forecast.
    half_gap = xp.where(foreseen < np.inf, abs(found - foreseen) / 2, 0)
    suspected = xp.minimum(xp.fmax(_BEYOND * surplus, half_gap), most_suspected)
    return Lack(
        # A few can differ from the posterior by any amount, with no neck to blame.
        unseen=xp.where((unseen > 0) & ~has_few_lineages(kinship), unseen, np.nan),
        suspected=xp.maximum(suspected, beyond_surrogate(refinement, refinement.blind_in_draws)),
    )


def with_scouts(lack: Lack, state: State, log_z: Array, values: Array, weights: Array) -> Lack:
    """Also the modes that they may have missed, and the neck in which the rounds stalled.

    `values` is ln L at the samples that have these `weights`.
    """
    if (scouting := state.scouting) is None:
        return lack
    xp, top = array_module(log_z), scouting.top_of_neck
    share = unseen_share(scouting.peaks, state.front.best + log_z)
    share += branch(
        top > -np.inf,
        lambda: share_of_neck(state, top, xp.where(weights > 0, values, -np.inf).max()),
        lambda: xp.zeros_like(top),
    )
    share = xp.where(scouting.num_waves > 0, xp.minimum(share, 1), np.nan)
    return lack._replace(unseen=xp.fmax(lack.unseen, share))
