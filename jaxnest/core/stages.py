"""The final importance phase: draws from a mixture that is fitted to the samples."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxnest.core import feelers, fits, importance, screening
from jaxnest.core.bridge import (
    bare_estimate,
    foreseen_squares,
    heavy_part,
    lacks_witnesses,
    missed_share,
    summed_excess,
    surprise,
    with_heavy_foreseen,
)
from jaxnest.core.goals import (
    draws_allowed,
    spare_draws,
    variance_left,
    wanted_error,
)
from jaxnest.core.handover import draws_in_place_of_paths, required_variance
from jaxnest.core.importance import ImportanceDraws
from jaxnest.core.nested import (
    Nested,
    by_effective_size,
    nested_samples,
    resampled,
    samples_of,
    weigh_nested,
    with_seam,
)
from jaxnest.core.screening import Screen
from jaxnest.core.settings import Cost, Settings
from jaxnest.core.slots import Samples, blank_slots, rescaled, with_draws
from jaxnest.core.state import (
    Refinement,
    State,
    Stream,
    Tally,
    eval_limit,
    has_target,
    num_nested,
    used_part,
)
from jaxnest.core.task import can_afford, count_values
from jaxnest.core.unseen import beyond_tips, with_scouts
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.mixture import Mixture
from jaxnest.geometry.peaks import NUM_PEAKS
from jaxnest.geometry.surrogate import with_lessons
from jaxnest.geometry.torus import blank_seam
from jaxnest.numerics.arrays import float_dtype, map_marked_rows, pad_rows
from jaxnest.numerics.randomness import words_at
from jaxnest.numerics.staging import array_module, branch, fetch, select, to_host
from jaxnest.results.evidence import Estimate, normalise

# A held-out sample counts as this much of an independent draw when the cap is set. Fewer than
# one, since walkers leave their samples correlated.
_TRUST = 0.25
# In standard deviations. An earlier estimate that lies farther off no longer counts.
_REFUTING = 5
# In nats. A first guess of Z that is this much too high leaves the true peaks no share of the
# draws, and sets the cap too high to show what those miss.
_WRONG_UNIT = 3
# In a unit that proves too small by this factor, ordinary draws were counted as heavy ones.
_MOST_RISE_OF_UNIT = 1.3
# Held-out samples that choose between two fits. One choice hardly flatters what the fit misses.
NUM_JUDGES = 512
# Enough draws to tell their own error. Screened ones are so even that half of this will do.
_FIRST_STAGE_IN_SLOTS = 2
# A surrogate learns from the nested samples by this power of their weights, to know the outskirts.
_LESSON_POWER = 0.2
# A fit that follows a ridge learns from the draws by this one, to know its light tip.
_TIP_POWER = 0.4
# Paths on a surrogate are tried where a screened draw has more variance than one of theirs, unless
# the screen's floor shows that the surrogate is poor.
_VARIANCE_OF_PATH, _POOR_FLOOR = 1.0, 0.3
# Stages are kept short enough for the next fit to learn from them.
_MAX_GROWTH, _MAX_STAGE_IN_SLOTS = 3, 64
# These leave room for what `finish` adds and blends in, and for the noise in a stage's plan.
_ESS_MARGIN, _PLANNING_MARGIN = 1.03, 1.05
# A taper throws a few draws so far out in the prior that its floats overflow. They are astray if
# even the best ln L would leave their weight this many nats below the mean.
_NATS_ASTRAY = 100


def _first_stage(settings: Settings) -> int:
    return (1 if settings.is_frugal else _FIRST_STAGE_IN_SLOTS) * settings.num_slots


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
        stage_end=none + _first_stage(settings),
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


def _effective_size(weights: Array) -> Array:
    return by_effective_size(weights).sum()


def _is_known_empty(marks: Array) -> bool:
    """The host can leave out what a traced run must keep."""
    return array_module(marks) is np and not marks.any()


def fitted(refinement: Refinement) -> Mixture:
    """Without a blank taper, so that the host compiles one only where it serves."""
    mixture, taper = refinement.mixture, refinement.mixture.space.taper
    is_plain = taper is None or _is_known_empty(fetch(taper.axis))
    return mixture.with_taper(None) if is_plain else mixture


def _proposal(state: State, refinement: Refinement) -> Mixture:
    weights = fetch(refinement.peak_weights)
    if state.scouting is None or _is_known_empty(weights):
        return fitted(refinement)
    return importance.with_peaks(fitted(refinement), state.scouting.peaks, weights)


def _in_new_unit(
    state: State, refinement: Refinement, nested: Nested, guess: Array, divergence: Array
) -> Refinement:
    """The weights' unit is the best guess of Z. A lost mode can put that far above the nested
    estimate, and walks that mixed poorly far below.
    """
    xp, has_drawn = array_module(nested.weights), refinement.num_draws > 0
    if state.scouting is not None:
        in_peaks = normalise(state.scouting.peaks.log_mass)[0] - state.front.best
        guess = xp.where(has_drawn, guess, in_peaks)
    least = xp.where((divergence < 0) & (divergence > -np.inf), divergence, 0)
    log_unit = xp.fmax(xp.where(guess < np.inf, guess - nested.log_z, least), least)
    log_unit = log_unit.astype(refinement.log_unit.dtype)
    factor = xp.where(has_drawn, xp.exp(refinement.log_unit - log_unit), 0)
    was_fair = factor * _MOST_RISE_OF_UNIT > 1
    return refinement._replace(
        log_unit=log_unit,
        slots=rescaled(refinement.slots, factor),
        cut_off=refinement.cut_off * factor,
        heavy_sum=refinement.heavy_sum * factor * was_fair,
        heavy_foreseen=refinement.heavy_foreseen * was_fair,
    )


def _at_peaks(state: State, refinement: Refinement) -> tuple[Samples, Array] | None:
    if state.scouting is None:
        return None
    peaks = to_host(state.scouting.peaks)
    points = state.settings.chart.from_normal(peaks.shape.centre, refinement.seam)
    return Samples(points, peaks.log_likelihood), refinement.peak_weights


def taught_screen(state: State, screen: Screen, nested: Nested) -> Screen:
    settings, held_out, xp = state.settings, nested.lineages.held_out, array_module(nested.weights)
    outskirts = xp.exp(_LESSON_POWER * nested.log_weights) * ~held_out
    surrogate = screening.taught(
        words_at(state.seed, state.tally.num_evals, Stream.LESSONS),
        screen,
        samples_of(state, outskirts, 2 * settings.num_slots),
        samples_of(state, nested.weights * ~held_out, settings.training_size),
        state.goals.target_error,
        settings.chart,
    )
    return screen._replace(surrogate=to_host(surrogate))


def _new_screen(state: State, refinement: Refinement, nested: Nested) -> Screen:
    settings, held_out, screen = state.settings, nested.lineages.held_out, refinement.screen
    assert screen is not None
    if (guide := state.sampler_state.guide) is not None:  # its network has seen far more points
        surrogate = select(refinement.num_draws > 0, screen.surrogate, guide.surrogate)
        screen = screen._replace(surrogate=surrogate)
    screen = screening.tuned(
        words_at(state.seed, state.tally.num_evals, Stream.SCREEN),
        taught_screen(state, screen, nested),
        _proposal(state, refinement),
        refinement.seam,
        samples_of(state, nested.weights * held_out, NUM_JUDGES),
        (state.front.best + nested.log_z + refinement.log_unit).astype(refinement.log_unit.dtype),
        _at_peaks(state, refinement),
        settings.chart,
    )
    return to_host(screen)


def _with_peaks_weighed(
    state: State, refinement: Refinement, nested: Nested, held_out: Array
) -> Refinement:
    if (scouting := state.scouting) is None:
        return refinement
    mixture, unit = fitted(refinement), refinement.log_unit
    log_z = (state.front.best + nested.log_z + unit).astype(unit.dtype)
    chart, has_drawn, slots = state.settings.chart, refinement.num_draws > 0, refinement.slots

    def find_lost() -> Array:
        drawn = resampled([(slots.samples, slots.weights)], NUM_JUDGES).points
        samples = (chart.to_normal(each, refinement.seam) for each in (drawn, held_out))
        return fetch(importance.share_of_lost_modes(scouting.peaks, log_z, *samples))

    def weigh() -> Array:
        witnesses = chart.to_normal(held_out, refinement.seam) if state.settings.gauges else None
        return fetch(importance.weigh_peaks(mixture, scouting.peaks, log_z, has_drawn, witnesses))

    num_peaks = (scouting.peaks.height > -np.inf).sum()
    return refinement._replace(
        peak_weights=branch(num_peaks > 0, weigh, lambda: refinement.peak_weights),
        lost_share=branch(has_drawn & (num_peaks > 1), find_lost, lambda: refinement.lost_share),
    )


def _with_new_fit(state: State, refinement: Refinement, nested: Nested, found: Array) -> Refinement:
    settings, count = state.settings, len(refinement.mixture.weights)
    slots, held_out, repeats = refinement.slots, nested.lineages.held_out, refinement.repeats
    if refinement.feelers is not None:
        slots = slots._replace(weights=select(repeats, slots.weights**_TIP_POWER, slots.weights))
    # Both sources stand for the posterior; each counts by its effective size.
    sources = (nested_samples(state), nested.weights * ~held_out), (slots.samples, slots.weights)
    training = resampled([(s, by_effective_size(w)) for s, w in sources], settings.training_size)
    others, values = samples_of(state, nested.weights * held_out, NUM_JUDGES)
    log_heights = (values - state.front.best - nested.log_z).astype(values.dtype)
    spine = fits.spine_of(training, settings.chart) if settings.tapers else None
    spine = None if spine is None or _is_known_empty(spine) else spine
    mixture, divergence = fits.best_fit(
        training, others, log_heights, refinement.seam, settings.chart, count, spine
    )
    if spine is None:  # a state keeps its structure
        mixture = mixture.with_taper(fits.no_taper(settings, np))
    new = _in_new_unit(
        state, refinement._replace(mixture=mixture), nested, found, fetch(divergence)
    )
    if new.feelers is not None:
        where = fitted(new), new.seam, training.points, repeats, settings.chart
        new = new._replace(feelers=to_host(feelers.placed(new.feelers, *where)))
    return _with_peaks_weighed(state, new, nested, others)


def _with_past_noted(refinement: Refinement, past: Estimate, repeats: Array) -> Refinement:
    """If it `repeats` the first stage, or after a surprise, the draws have served only the fit."""
    xp, stands = array_module(past.log_z), (surprise(refinement, past) == 0) & ~repeats
    dtype, drawn = refinement.past_log_z.dtype, refinement.num_draws
    is_known = stands & (past.variance < np.inf)
    return refinement._replace(
        num_draws=drawn * stands,
        stage_start=refinement.stage_start * stands,
        stage_end=refinement.stage_end - drawn * ~stands,
        slots=rescaled(refinement.slots, stands),
        cut_off=refinement.cut_off * stands,
        heavy_sum=refinement.heavy_sum * stands,
        past_excess=refinement.past_excess * stands,
        past_log_z=xp.where(is_known, past.log_z, 0).astype(dtype),
        past_variance=xp.where(is_known, past.variance, np.inf).astype(dtype),
    )


def _open_stage(state: State, refinement: Refinement, nested: Nested) -> Refinement:
    settings, record, xp = state.settings, used_part(state)[0], array_module(nested.weights)
    past, repeats = bare_estimate(refinement, nested, settings), refinement.repeats
    refinement = _with_new_fit(state, refinement, nested, past.log_z)
    refinement = _with_past_noted(refinement, past, repeats)
    if settings.is_frugal:
        refinement = refinement._replace(screen=_new_screen(state, refinement, nested))
    held_out, proposal = nested.weights * nested.lineages.held_out, _proposal(state, refinement)

    def log_density(points: Array) -> Array:
        where = proposal, refinement.seam, points, settings.chart
        if refinement.screen is None:
            return importance.log_density(*where)
        return feelers.log_density(refinement.feelers, refinement.screen, *where)

    log_proposal = map_marked_rows(
        log_density, record.points, held_out > 0, num_nested(state), settings.block
    )
    expected = xp.maximum(0.5 / wanted_error(state) ** 2, refinement.stage_end)
    log_cap = xp.log(expected / (_TRUST * _effective_size(held_out)))
    log_unit = nested.log_z + refinement.log_unit
    log_ratio = record.log_likelihood - state.front.best - log_unit - log_proposal
    excess = xp.where(xp.isnan(log_ratio), 1, xp.maximum(-xp.expm1(log_cap - log_ratio), 0))
    room, dtype = len(refinement.excess), refinement.excess.dtype
    excess = xp.where(held_out > 0, excess, 0)
    capped, reached = xp.exp(xp.fmin(log_ratio, log_cap)), held_out / held_out.sum() * (1 - excess)
    opened = refinement._replace(
        log_cap=log_cap.astype(dtype),
        rare_squares=foreseen_squares(refinement, held_out, capped).astype(dtype),
        stage_start=refinement.num_draws,
        stage_is_open=xp.ones((), bool),
        excess=pad_rows(excess.astype(dtype), room),
        past_excess=pad_rows(summed_excess(refinement, len(excess)).astype(dtype), room),
    )
    return with_heavy_foreseen(opened, reached, log_ratio)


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


def _close_stage(state: State, refinement: Refinement, nested: Nested) -> State:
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
    too_few = _effective_size(xp.exp(estimate.log_weights)) < _ESS_MARGIN * state.goals.target_ess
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
    size = xp.maximum(size, _first_stage(settings) * _is_in_doubt(refinement, nested, estimate))
    size = xp.where(repeats, _first_stage(settings), size)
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
        refinement = branch(old.stage_is_open, lambda: old, lambda: _open_stage(state, old, nested))
        return cls(
            chart=settings.chart,
            size=settings.refine_batch,
            cost=Cost(settings.cost(settings.refine_batch)),
            seed=state.seed,
            eval_limit=eval_limit(state),
            best=state.front.best,
            nested=nested,
            proposal=_proposal(state, refinement),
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
        return _close_stage(replace(state, tally=self.tally), self.refinement, self.nested)
