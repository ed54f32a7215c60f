"""The final importance phase: draws from a mixture that is fitted to the samples."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxnest.core import feelers, fits, importance, screening
from jaxnest.core.bridge import heavy_part
from jaxnest.core.importance import ImportanceDraws
from jaxnest.core.nested import Nested, weigh_nested, with_seam
from jaxnest.core.settings import Cost, Settings
from jaxnest.core.slots import Samples, blank_slots, with_draws
from jaxnest.core.stage_closing import close_stage, first_stage
from jaxnest.core.stage_opening import open_stage, proposal_of
from jaxnest.core.state import Refinement, State, Stream, Tally, eval_limit
from jaxnest.core.task import can_afford, count_values
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.mixture import Mixture
from jaxnest.geometry.peaks import NUM_PEAKS
from jaxnest.geometry.surrogate import with_lessons
from jaxnest.geometry.torus import blank_seam
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.randomness import words_at
from jaxnest.numerics.staging import array_module, branch, fetch

# A taper throws a few draws so far out in the prior that its floats overflow. They are astray if
# even the best ln L would leave their weight this many nats below the mean.
_NATS_ASTRAY = 100


def blank_refinement(settings: Settings, xp: Any) -> Refinement:
    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, float_dtype())

    none, no = xp.zeros((), np.int32), xp.zeros((), bool)
    return Refinement(
        mixture=fits.blank_fit(settings, xp),
        peak_weights=zeros(NUM_PEAKS),
        seam=blank_seam(settings.chart.periodic, xp),
        log_unit=zeros(),
        log_cap=zeros(),
        cut_off=zeros(),
        rare_squares=zeros(),
        heavy_sum=zeros(),
        heavy_foreseen=zeros(),
        lost_share=zeros(),
        blind_in_draws=zeros(),
        blind_in_paths=zeros(),
        num_draws=none,
        stage_start=none,
        stage_end=none + first_stage(settings),
        stage_is_open=no,
        slots=blank_slots(settings.num_slots, settings.ndim, xp),
        excess=zeros(settings.max_samples),
        past_excess=zeros(settings.max_samples),
        past_log_z=zeros(),
        past_variance=zeros() + np.inf,
        finished=no,
        earlier_log_z=zeros(),
        earlier_variance=zeros() + np.inf,
        screen=screening.blank_screen(settings, xp) if settings.is_frugal else None,
        feelers=feelers.blank_feelers(settings, xp) if settings.is_frugal else None,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """The `Task` of drawing from one fit of the mixture."""

    chart: Chart = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    cost: Cost = field(metadata={"static": True})
    seed: Array
    eval_limit: Array
    best: Array
    nested: Nested
    proposal: Mixture
    tally: Tally
    refinement: Refinement

    @classmethod
    def begin(cls, state: State) -> Self:
        settings, old, nested = state.settings, with_seam(state).refinement, weigh_nested(state)
        assert old is not None
        refinement = branch(old.stage_is_open, lambda: old, lambda: open_stage(state, old, nested))
        return cls(
            chart=settings.chart,
            size=settings.refine_batch,
            cost=Cost(settings.cost(settings.refine_batch)),
            seed=state.seed,
            eval_limit=eval_limit(state),
            best=state.front.best,
            nested=nested,
            proposal=proposal_of(state, refinement),
            tally=state.tally,
            refinement=refinement,
        )

    @property
    def wants_gradients(self) -> bool:
        return False

    def wants_points(self) -> Array:
        affordable = can_afford(self.tally, self.cost, self.eval_limit)
        return (self.refinement.num_draws < self.refinement.stage_end) & affordable

    def ask(self) -> tuple[Self, ImportanceDraws]:
        refinement, shape = self.refinement, (self.chart, self.size)
        source = self.proposal, refinement.seam
        if refinement.screen is not None:
            words = words_at(self.seed, self.tally.num_evals, Stream.REFINE)
            return self, feelers.draw(refinement.feelers, refinement.screen, *source, words, *shape)
        batch = (refinement.num_draws - refinement.stage_start) // self.size
        words = words_at(self.seed, self.tally.num_evals - batch * self.cost.evals, Stream.REFINE)
        return self, importance.draw_evenly(*source, words, batch, *shape)

    def tell(self, request: ImportanceDraws, answer: Array) -> Self:
        points, valid, log_proposal, luck, factor = map(fetch, request)
        xp, old = array_module(log_proposal), self.refinement
        log_unit = self.nested.log_z + old.log_unit
        is_astray = log_unit + log_proposal > _NATS_ASTRAY
        tally, values = count_values(self.tally, answer, valid, self.cost, explores=is_astray)
        log_ratio = values - self.best - log_unit - log_proposal
        log_ratio = xp.where(xp.isnan(log_ratio), -np.inf, log_ratio)
        weights = factor * xp.exp(xp.minimum(log_ratio, old.log_cap))
        cut_off = xp.sum(factor * xp.exp(xp.minimum(log_ratio, 2 * old.log_cap)) - weights)
        heavy_sum = old.heavy_sum + heavy_part(old, weights, log_ratio)
        num_draws, blind = old.num_draws + self.size, old.blind_in_draws
        if (screen := old.screen) is not None:
            drawn = Samples(points, values), weights, old.log_cap, self.chart
            found = fetch(screening.blind_share_of_draws(screen, self.proposal, old.seam, *drawn))
            blind = (blind + (found - blind) * self.size / num_draws).astype(blind.dtype)
            screen = screen._replace(lessons=with_lessons(screen.lessons, points, values))
        refinement = old._replace(
            num_draws=num_draws,
            blind_in_draws=blind,
            cut_off=(old.cut_off + cut_off).astype(old.cut_off.dtype),
            heavy_sum=heavy_sum.astype(old.heavy_sum.dtype),
            slots=with_draws(old.slots, old.num_draws, points, values, weights, luck),
            screen=screen,
        )
        return replace(self, tally=tally, refinement=refinement)

    def skip(self) -> Self:
        """As if it had been told. Its draws do not depend on the values, so a driver may ask on."""
        tally = self.tally._replace(num_evals=self.tally.num_evals + self.cost.evals)
        refinement = self.refinement._replace(num_draws=self.refinement.num_draws + self.size)
        return replace(self, tally=tally, refinement=refinement)

    def end(self, state: State) -> State:
        return close_stage(replace(state, tally=self.tally), self.refinement, self.nested)
