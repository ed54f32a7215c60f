"""Before a stage of the final phase draws: its fit, the unit and cap of its weights, its screen."""

import numpy as np
from jax import Array

from jaxnest.core import feelers, fits, importance, screening
from jaxnest.core.bridge import (
    bare_estimate,
    foreseen_squares,
    summed_excess,
    surprise,
    with_heavy_foreseen,
)
from jaxnest.core.goals import wanted_error
from jaxnest.core.nested import (
    Nested,
    by_effective_size,
    effective_size,
    nested_samples,
    resampled,
    samples_of,
)
from jaxnest.core.screening import Screen
from jaxnest.core.slots import Samples, rescaled
from jaxnest.core.state import Refinement, State, Stream, num_nested, used_part
from jaxnest.geometry.mixture import Mixture
from jaxnest.numerics.arrays import map_marked_rows, pad_rows
from jaxnest.numerics.randomness import words_at
from jaxnest.numerics.staging import array_module, branch, fetch, select, to_host
from jaxnest.results.evidence import Estimate, normalise

# A held-out sample counts as this much of an independent draw when the cap is set. Fewer than
# one, since walkers leave their samples correlated.
_TRUST = 0.25
# In a unit that proves too small by this factor, ordinary draws were counted as heavy ones.
_MOST_RISE_OF_UNIT = 1.3
# Held-out samples that choose between two fits. One choice hardly flatters what the fit misses.
NUM_JUDGES = 512
# A surrogate learns from the nested samples by this power of their weights, to know the outskirts.
_LESSON_POWER = 0.2
# A fit that follows a ridge learns from the draws by this one, to know its light tip.
_TIP_POWER = 0.4


def _is_known_empty(marks: Array) -> bool:
    """The host can leave out what a traced run must keep."""
    return array_module(marks) is np and not marks.any()


def fitted(refinement: Refinement) -> Mixture:
    """Without a blank taper, so that the host compiles one only where it serves."""
    mixture, taper = refinement.mixture, refinement.mixture.space.taper
    is_plain = taper is None or _is_known_empty(fetch(taper.axis))
    return mixture.with_taper(None) if is_plain else mixture


def proposal_of(state: State, refinement: Refinement) -> Mixture:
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
        proposal_of(state, refinement),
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


def open_stage(state: State, refinement: Refinement, nested: Nested) -> Refinement:
    settings, record, xp = state.settings, used_part(state)[0], array_module(nested.weights)
    past, repeats = bare_estimate(refinement, nested, settings), refinement.repeats
    refinement = _with_new_fit(state, refinement, nested, past.log_z)
    refinement = _with_past_noted(refinement, past, repeats)
    if settings.is_frugal:
        refinement = refinement._replace(screen=_new_screen(state, refinement, nested))
    held_out, proposal = nested.weights * nested.lineages.held_out, proposal_of(state, refinement)

    def log_density(points: Array) -> Array:
        where = proposal, refinement.seam, points, settings.chart
        if refinement.screen is None:
            return importance.log_density(*where)
        return feelers.log_density(refinement.feelers, refinement.screen, *where)

    log_proposal = map_marked_rows(
        log_density, record.points, held_out > 0, num_nested(state), settings.block
    )
    expected = xp.maximum(0.5 / wanted_error(state) ** 2, refinement.stage_end)
    log_cap = xp.log(expected / (_TRUST * effective_size(held_out)))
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
