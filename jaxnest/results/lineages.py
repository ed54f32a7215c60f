"""Samples that descend from one independent draw, through the starts of walks.

A walk that cannot leave its mode, or its stretch of a ridge, ends near its start. So relatives are
alike, and only whole lineages are independent of each other.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest.numerics.arrays import rows
from jaxnest.numerics.staging import array_module
from jaxnest.numerics.sums import running_sum, segment_sum

# With fewer effective samples outside the largest lineage, they cannot measure what a fit misses.
_LEAST_HELD_OUT = 30
# Lineages above this share are too few for chance to halve: one time in eight, four would all fall
# on one side.
_LARGE_SHARE = 0.05


class Lineages(NamedTuple):
    held_out: Array
    """Marks a part of the samples that has no relatives in the rest, where there is such a part."""
    kinship: Array
    """The chance that two different posterior samples are relatives."""


def _half_of_lineages(totals: Array) -> Array:
    """Marks those of about half of the weight. A lone large one stays out."""
    xp, is_large = array_module(totals), totals > _LARGE_SHARE
    ends = running_sum(totals * is_large)
    is_late = ends - totals > ends[-1] - ends
    return xp.where(is_large, is_late, xp.arange(len(totals)) % 2 == 1)


def trace_lineages(founders: Array, weights: Array, room: int) -> Lineages:
    """From normalised weights, and founders that are numbered below `room`."""
    xp, totals = array_module(weights), segment_sum(weights, founders, room)
    shares, is_odd = rows(totals, founders), xp.arange(len(weights)) % 2 == 1
    # The rows are in order of likelihood, so for samples without relatives their parity is best.
    by_lineage = xp.where(shares > weights, rows(_half_of_lineages(totals), founders), is_odd)
    in_majority = shares > 0.5
    others = xp.where(in_majority, 0, weights)
    has_others = xp.sum(others) ** 2 > _LEAST_HELD_OUT * xp.sum(others**2)
    return Lineages(
        held_out=xp.where(
            in_majority.any(), xp.where(has_others, ~in_majority, is_odd), by_lineage
        ),
        kinship=xp.clip(xp.sum(weights * (shares - weights)), 0, 1 - np.finfo(np.float32).eps),
    )


def drift_variance(kinship: Array) -> Array:
    """Of the nested ln Z. Lineages that grow or die out by chance move it, and make samples kin."""
    return -array_module(kinship).log1p(-kinship)
