"""The evidence from the draws of the final phase.

Some lineages of the nested samples train the mixture. The others are held out, and measure the
share s of the posterior that the draws miss once their weights are capped. Then
Z = mean weight / (1 - s), which is bridge sampling: it needs no volume from the nested rounds, and
its variance is finite however poor the fit.
"""

import math

import numpy as np
from jax import Array

from jaxnest.core.goals import SURPRISE
from jaxnest.core.nested import Nested
from jaxnest.core.settings import Settings
from jaxnest.core.state import Refinement
from jaxnest.numerics.sobol import variance_of_sum
from jaxnest.numerics.staging import array_module
from jaxnest.results.checks import rests_on_few_lineages
from jaxnest.results.evidence import Estimate

# The nested samples can be sparse in the very places that the mixture misses, so the share that
# they find there is uncertain by this much of itself.
DOUBT = 0.5
# Above this kinship, the held-out samples are relatives of the fit's own, and flatter it.
_ONE_LINEAGE = 0.9
# A draw with this much variance shows that much of the posterior lies in the fit's tails.
_ROUGH_DRAW = 10
# Above this many times the mean, a weight may be too rare for the draws to tell its variance.
# Strands even out much of what lies below the second number.
_RARE_WEIGHT, _RARE_IN_STRANDS = 3, 10
# The fit is thin where a weight is ten times the mean.
_LOG_HEAVY = math.log(10)


def summed_excess(refinement: Refinement, count: int) -> Array:
    """Over all draws so far, for the first `count` nested samples."""
    draws = refinement.num_draws - refinement.stage_start
    return refinement.past_excess[:count] + refinement.excess[:count] * draws


def held_out_parts(refinement: Refinement, nested: Nested) -> tuple[Array, Array]:
    """The normalised weights of the held-out samples, and the share of each that the draws miss."""
    weights = nested.weights * nested.lineages.held_out
    return weights / weights.sum(), summed_excess(refinement, len(weights)) / refinement.num_draws


def missed_share(refinement: Refinement, nested: Nested) -> Array:
    held_out, excess = held_out_parts(refinement, nested)
    return (held_out * excess).sum()


def lacks_witnesses(kinship: Array, missed: Array, variance_of_draw: Array) -> Array:
    """Whether the fit is poor, and too few lineages are left to tell how much it misses."""
    is_flattered = (kinship > _ONE_LINEAGE) & (variance_of_draw > _ROUGH_DRAW)
    return rests_on_few_lineages(kinship, missed) | is_flattered


def foreseen_squares(refinement: Refinement, shares: Array, weights: Array) -> Array:
    """`rare_squares` at the end of the stage that opens, by the `weights` that its draws would have
    at samples with these `shares` of the posterior.
    """
    xp, drawn = array_module(shares), refinement.num_draws
    shares = shares / shares.sum()
    # Where the first guess of Z is far too low, all weights are large and none is rare.
    logs = xp.log(xp.where((shares > 0) & (weights > 0), weights, 1))
    weights = weights / xp.exp(xp.maximum(xp.sum(shares * logs), 0))
    is_rare = weights > (_RARE_IN_STRANDS if refinement.screen is None else _RARE_WEIGHT)
    each = xp.sum(xp.where(is_rare, shares * weights, 0))
    return xp.where(drawn > 0, refinement.rare_squares, 0) + each * (refinement.stage_end - drawn)


def _share_of_past(refinement: Refinement) -> Array:
    return refinement.stage_start.astype(refinement.heavy_sum.dtype) / refinement.stage_end


def heavy_part(refinement: Refinement, amounts: Array, log_weights: Array) -> Array:
    """Each stage counts by how late it is. Heavy draws that the next fit covers are no sign of a
    tip, whereas those in a neck keep coming.
    """
    return (amounts * (log_weights > _LOG_HEAVY)).sum() * (1 + _share_of_past(refinement))


def with_heavy_foreseen(refinement: Refinement, shares: Array, log_weights: Array) -> Refinement:
    """Up to the end of the stage that has just opened. `shares` leave out what is cut off."""
    xp, drawn, kept = array_module(shares), refinement.num_draws, _share_of_past(refinement)
    coming = heavy_part(refinement, shares, log_weights) * (refinement.stage_end - drawn)
    foreseen = xp.where(drawn > 0, refinement.heavy_foreseen, 0) * kept + coming
    return refinement._replace(
        heavy_sum=(refinement.heavy_sum * kept).astype(refinement.heavy_sum.dtype),
        heavy_foreseen=foreseen.astype(refinement.heavy_sum.dtype),
    )


def _variance_of_draws(refinement: Refinement, settings: Settings) -> Array:
    """Of their total weight, relative to its square. Only screened draws are independent."""
    slots, total = refinement.slots, refinement.slots.weights.sum()
    in_rows = slots.weights.reshape(-1, settings.refine_batch).sum(axis=0) / total
    if refinement.screen is None:
        variance = variance_of_sum(in_rows)
    else:  # within each row of the batches, since the feelers' rows have another mean
        batches = refinement.num_draws.astype(total.dtype) / settings.refine_batch
        squares = slots.squared_weights.sum() / total**2
        variance = (batches * squares - (in_rows**2).sum()) / (batches - 1)
    # Their own scatter would often stop the run before a heavy one has shown itself.
    foreseen = (refinement.rare_squares / refinement.num_draws) / refinement.num_draws
    return array_module(total).maximum(variance, foreseen)


def bare_estimate(refinement: Refinement, nested: Nested, settings: Settings) -> Estimate:
    """As if all stages had seen the same posterior."""
    xp, (held_out, excess) = array_module(nested.weights), held_out_parts(refinement, nested)
    slots, missed = refinement.slots, xp.sum(held_out * excess)
    total = xp.sum(slots.weights)
    # The draws may also have hit a place that the held-out samples lack.
    doubt = DOUBT * xp.fmax(missed / (1 - missed), xp.minimum(refinement.cut_off / total, 1))
    variance = (
        _variance_of_draws(refinement, settings)
        + xp.sum((held_out * (excess - missed)) ** 2) / (1 - missed) ** 2
        + doubt**2
    )
    shares = xp.concatenate([held_out * excess, slots.weights * ((1 - missed) / total)])
    log_mean = refinement.log_unit + xp.log(total / refinement.num_draws)
    return Estimate(
        log_z=nested.log_z + log_mean - xp.log1p(-missed),
        # Too few draws cannot tell their own error.
        variance=xp.where(refinement.num_draws < len(slots.weights), np.inf, variance),
        log_weights=xp.log(shares),
    )


def surprise(refinement: Refinement, bare: Estimate) -> Array:
    """How much this stage has raised ln Z, if that is beyond its noise, and otherwise 0.

    The earlier draws then lack a part of the posterior that no held-out sample shows either.
    """
    xp, rise = array_module(bare.log_z), bare.log_z - refinement.past_log_z
    noise = xp.sqrt(bare.variance + refinement.past_variance)
    return xp.where(rise > SURPRISE * noise, rise, 0)


def refined_estimate(refinement: Refinement, nested: Nested, settings: Settings) -> Estimate:
    """Its weights are the nested rows', then the slots'."""
    bare = bare_estimate(refinement, nested, settings)
    return bare._replace(variance=bare.variance + surprise(refinement, bare) ** 2)
