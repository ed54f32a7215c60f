"""Whether the rounds stalled in a neck, and what that may hold.

In a neck that bends as it narrows, no sampler keeps up with the contours. The live points bunch on
a slope, and look as if they were at a peak. Scouts that climb higher show that they are not.
"""

import numpy as np
from jax import Array

from jaxnest.core.nested import weigh_nested
from jaxnest.core.rounds import STEEP_RISE, live_points
from jaxnest.core.state import State, num_nested, used_part
from jaxnest.geometry.heading import heading
from jaxnest.geometry.peaks import LOG_SHARE_OF_TRUE_PEAK, Peaks
from jaxnest.numerics.staging import array_module, branch
from jaxnest.samplers.pace import shortest_way
from jaxnest.samplers.protocol import LivePoints

# A deep run starts hardly any scouts at its live points, so at least these highest ones count.
_LEAST_WITNESSES = 3
# Most of them stick on a very thin ridge, so one in this many is enough.
_ONE_CLIMBS_ON_IN = 5
# Where live points do fill a neck and the posterior's density rises down it, their mean L is over
# this many times their least. The rounds have then allowed for the rest.
_RISE_IN_FILLED_NECK = 2
# A stretch of ln L that spans about two e-folds of a neck's width. A shorter one would show only
# what the stall has already starved, and could not hold the posterior of a plain peak.
_NATS_PER_DIMENSION = 2
# More than the tail of a Gaussian leaves for the last stretch but one.
_SHARE_OF_NECK = 0.05
# At a peak, the heading stays within this many standard deviations. In stalls it was 1 to 1.8.
_LEAN_AT_PEAK = 0.7
# Draws that fall short of the top also thin out below their highest: over as many nats again, up
# to about this.
_NATS_OF_FADING = 1


def usual_rise(live: LivePoints) -> Array:
    """From the contour to the tip of a cone. A round peak rises about half as far."""
    values = live.log_likelihood
    return (live.points.shape[1] + 1) * (values - values[0]).mean()


def _stretch(state: State) -> int:
    return _NATS_PER_DIMENSION * state.settings.ndim


def _share_of_stretch(state: State) -> Array:
    """Of the posterior, in the poorer of the record's last two.

    At the mouth of a neck that holds nothing, the last has the whole posterior.
    """
    weights, values = weigh_nested(state).weights, used_part(state)[0].log_likelihood
    xp, stretches_back = array_module(weights), (state.front.threshold - values) / _stretch(state)
    last, last_two = (xp.sum(xp.where(stretches_back < count, weights, 0)) for count in (1, 2))
    return xp.clip(last_two - last, 0, last)


def leans(live: LivePoints) -> Array:
    """Whether the highest of them lie to one side."""
    offsets = shortest_way(live.points - live.points[-1], live.periodic)
    return (abs(heading(offsets)) > _LEAN_AT_PEAK * offsets.std(axis=0)).any()


def ends_on_slope(state: State) -> Array:
    """After what may have been a neck."""
    on_slope = leans(live_points(state))
    return branch(on_slope, lambda: _share_of_stretch(state) > _SHARE_OF_NECK, lambda: on_slope)


def _foretold_top(state: State) -> Array:
    live = live_points(state)
    return live.log_likelihood[0] + usual_rise(live)


def _climb_on(state: State, ends: Array, has_arrived: Array) -> Array:
    """Whether scouts that started among the live points passed their tip without arriving.

    The first half of the scouts started at evenly rising depths of the record.
    """
    xp, count = array_module(ends), len(ends) // 2
    num_at_live = count * (state.settings.num_live / num_nested(state))
    are_witnesses = np.arange(count) >= count - xp.maximum(num_at_live, _LEAST_WITNESSES)
    climb_on = are_witnesses & (ends[:count] > _foretold_top(state)) & ~has_arrived[:count]
    return _ONE_CLIMBS_ON_IN * climb_on.sum() > are_witnesses.sum()


def _highest_peak(peaks: Peaks, log_z: Array) -> Array:
    is_true, values = peaks.log_mass > log_z + LOG_SHARE_OF_TRUE_PEAK, peaks.log_likelihood
    return array_module(values).where(is_true, values, -np.inf).max()


def top_of_neck(state: State, ends: Array, has_arrived: Array, peaks: Peaks, log_z: Array) -> Array:
    """The ln L that the rounds fell short of, by the scouts' `ends`; or -inf if they did not stall.

    Scouts climb a density that falls towards the bounds of a flat prior, so close to the end of a
    neck none climbs on. On a slope, any scout therefore counts, as far as no peak explains it.
    """
    xp, values = array_module(ends), live_points(state).log_likelihood
    heights, tip = xp.exp(values - values[-1]), _foretold_top(state)
    looks_like_peak = heights.mean() < _RISE_IN_FILLED_NECK * heights[0]
    highest = xp.max(xp.where(xp.isnan(ends), -np.inf, ends))
    unexplained = highest - xp.fmax(_highest_peak(peaks, log_z) - tip, 0)
    # A single scout may also stick far down a neck that holds nothing. So it counts only where
    # regions could not follow, and the rounds saw too little rise to reckon with a neck.
    is_level = heights.mean() < STEEP_RISE * heights[0]
    counts = (unexplained > tip) & is_level & state.front.has_walked
    is_stall = branch(counts, lambda: ends_on_slope(state), lambda: counts)
    on_slope = xp.where(is_stall, unexplained, -np.inf)
    top = xp.where(_climb_on(state, ends, has_arrived), highest, on_slope)
    return xp.where(looks_like_peak, top, -np.inf).astype(ends.dtype)


def share_of_neck(state: State, top: Array, reach: Array) -> Array:
    """As if each nat of ln L up to `top` held as much as those of the last stretches, less what the
    final phase has made good. Its highest sample lies at `reach`.
    """
    xp, gap = array_module(top), top - reach
    nats_ahead = xp.fmin(top - _foretold_top(state), gap + xp.fmin(gap, _NATS_OF_FADING))
    return (xp.fmax(nats_ahead, 0) / _stretch(state) * _share_of_stretch(state)).astype(top.dtype)
