"""A look at the middle of the last contour, before the rounds are left.

They end when the live points hold little of Z. But a narrow spike on a broad peak can hold most of
it, and lie many nats deeper than any of them. If the middle is far higher than their slope
foretells, the rounds go on until even that height adds little.

The same batch looks for `valleys`.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxnest.core.paths import Candidates
from jaxnest.core.rounds import is_explored, live_points
from jaxnest.core.settings import Cost
from jaxnest.core.stall import ends_on_slope, usual_rise
from jaxnest.core.state import State, eval_limit
from jaxnest.core.task import OneBatch, count_values
from jaxnest.core.valleys import least_values, outposts
from jaxnest.geometry.circle import wrap
from jaxnest.numerics.arrays import clip_to_cube
from jaxnest.numerics.staging import array_module
from jaxnest.samplers.pace import shortest_way
from jaxnest.samplers.protocol import LivePoints


def _drawn_to_middle(live: LivePoints) -> Array:
    """Each by another factor, so that many come close and some stay far."""
    xp, best = array_module(live.points), live.points[-1]
    offsets = shortest_way(live.points - best, live.periodic)
    middle, factors = offsets.mean(axis=0), np.linspace(1, 0, len(offsets), dtype=best.dtype) ** 2
    points = wrap(best + middle + factors[:, None] * (offsets - middle), live.periodic)
    return xp.where(np.array(live.normal), points, clip_to_cube(points))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sounding(OneBatch):
    """The `Task` of that look."""

    points: Array
    """Those in the middle, and then the steps from outposts, with these `least_values`."""
    least_values: Array
    has_valley: Array
    usual_rise: Array
    highest: Array

    @classmethod
    def begin(cls, state: State) -> Self:
        settings, live = state.settings, live_points(state)
        xp = array_module(live.points)
        points, least = _drawn_to_middle(live), live.log_likelihood[:0]
        if settings.seeks_valleys:
            posts = outposts(state)
            points, least = xp.concatenate([points, posts.steps]), least_values(state, posts)
        return cls(
            cost=Cost(settings.cost(settings.sounding_size)),
            eval_limit=eval_limit(state),
            tally=state.tally,
            points=points,
            least_values=least,
            has_valley=xp.zeros((), bool),
            usual_rise=usual_rise(live),
            highest=xp.full_like(live.threshold, -np.inf),
            is_told=xp.zeros((), bool),
        )

    def ask(self) -> tuple[Self, Candidates]:
        return self, Candidates(self.points, np.True_)  # type: ignore[arg-type]

    def tell(self, request: Candidates, answer: Array) -> Self:
        tally, values = count_values(self.tally, answer, request.valid, self.cost, explores=True)
        middle, steps = array_module(values).split(values, [len(values) - len(self.least_values)])
        found = {"highest": middle.max(), "has_valley": (steps < self.least_values).any()}
        return replace(self, tally=tally, is_told=~self.is_told, **found)

    def end(self, state: State) -> State:
        xp, front = array_module(self.highest), state.front
        summit = xp.fmax(front.summit, self.highest - self.usual_rise).astype(front.summit.dtype)
        explored = is_explored(front._replace(summit=summit), state)
        front = front._replace(summit=summit, explored=explored, is_reopened=~explored)
        calls = front.calls_for_scouts | self.has_valley | ends_on_slope(state)
        return replace(state, tally=self.tally, front=front._replace(calls_for_scouts=calls))
