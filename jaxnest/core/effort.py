"""Whether a run had enough live points, and how many the next attempt takes."""

from dataclasses import replace

import numpy as np

from jaxnest.core.resolution import rounding_variance
from jaxnest.core.settings import Goals, Settings, default_room
from jaxnest.results.result import Result

# Ten times what the default aims for. Evidence to this precision settles any comparison of models.
_LARGEST_ERROR = 0.05
# This halves the nested error, and makes the attempt that fell short a fifth of the cost.
_GROWTH = 4
# Regions and clusters compare all pairs of live points. Four times these take minutes.
_MOST_LIVE_POINTS = 1600
# An attempt may cost this much more than in proportion, as it finds deeper modes.
_COST_MARGIN = 2


def _falls_short(result: Result) -> bool:
    """More live points do nothing for the rounding of ln L."""
    rounding = rounding_variance(np.finfo(result.log_z.dtype).eps * abs(float(result.log_z)))
    return not result.checks.passed or result.log_z_err**2 - rounding > _LARGEST_ERROR**2


def next_attempt(result: Result, settings: Settings, goals: Goals) -> Settings | None:
    """None if this result stands: it is good enough, or the user or the budget allows no more."""
    num_live, round_size = _GROWTH * settings.num_live, _GROWTH * settings.round_size
    is_allowed = settings.may_add_live_points and num_live <= _MOST_LIVE_POINTS
    is_affordable = (1 + _COST_MARGIN * _GROWTH) * int(result.num_evals) <= int(goals.max_evals)
    if not (is_allowed and is_affordable and result.converged and _falls_short(result)):
        return None
    return replace(
        settings,
        num_live=num_live,
        round_size=round_size,
        num_slots=_GROWTH * settings.num_slots,
        max_samples=default_room(settings.ndim, num_live, round_size),
    )
