"""The final importance phase: draws from a mixture that is fitted to the samples.

The even rows of the record train the mixture. The odd rows are held out, and measure the share s
of the posterior that the draws miss once their weights are capped. Then Z = mean weight / (1 - s),
which is bridge sampling: it needs no volume from the nested rounds, and its variance is finite
however poor the fit.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxnest.engine.evaluate import evaluate
from jaxnest.engine.settings import Settings
from jaxnest.engine.state import (
    Refinement,
    State,
    Stream,
    Tally,
    eval_limit,
    has_target,
    key_for,
)
from jaxnest.geometry.arrays import (
    clip_to_cube,
    in_cube,
    map_used_rows,
    read_rows,
    rows,
    select,
    systematic_indices,
    write_rows,
)
from jaxnest.geometry.circle import find_seam, wrap
from jaxnest.geometry.mixture import (
    Mixture,
    blank_mixture,
    draw_mixture,
    fit_mixture,
    mixture_log_density,
)
from jaxnest.geometry.randomness import open_uniform
from jaxnest.model import Model, periodic_axes
from jaxnest.results.evidence import Estimate, importance_weights

# A held-out sample counts as this much of an independent draw when the cap is set. Fewer than
# one, since walkers leave their samples correlated.
_TRUST = 0.25
# The nested samples can be sparse in the very places that the mixture misses, so the share that
# they find there is uncertain by this much of itself.
_DOUBT = 0.5
_DEFAULT_ERROR = 0.005
_LEAST_LIMIT_IN_SLOTS = 16
_MAX_GROWTH = 3
_MAX_STAGE_IN_SLOTS = 64


def _num_training_points(settings: Settings, ndim: int) -> int:
    return int(settings.num_live * (1.25 + ndim / 2))


def _num_components(settings: Settings, ndim: int) -> int:
    parameters = (ndim + 1) * (ndim + 2) // 2
    return min(max(_num_training_points(settings, ndim) // (3 * parameters + 12), 1), 96)


def blank_refinement(settings: Settings, ndim: int) -> Refinement:
    slots, held_out = jnp.zeros(settings.num_slots), jnp.zeros(settings.max_samples // 2)
    none, no = jnp.int32(0), jnp.array(False)
    return Refinement(
        mixture=blank_mixture(ndim, _num_components(settings, ndim)),
        seam=jnp.zeros(ndim),
        log_cap=jnp.zeros(()),
        num_draws=none,
        stage_start=none,
        stage_end=jnp.int32(2 * settings.num_slots),
        stage_is_open=no,
        points=jnp.zeros((settings.num_slots, ndim)),
        log_likelihood=slots,
        weights=slots,
        squared_weights=slots,
        excess=held_out,
        past_excess=held_out,
        finished=no,
    )


def nested_weights(state: State) -> tuple[Array, Array]:
    num_used = state.front.num_dead + state.settings.num_live
    return importance_weights(state.record, state.rounds, num_used, state.front.best)


def _log_proposal(mixture: Mixture, normal: Array) -> Array:
    """The density in the cube. The mixture lives where the prior is a standard normal, so that
    it has no faces to spill over and fits unconstrained parameters exactly.
    """
    log_prior = -0.5 * (jnp.sum(normal**2, axis=1) + normal.shape[1] * math.log(2 * math.pi))
    return mixture_log_density(mixture, normal) - log_prior


def _wanted_error(state: State) -> Array:
    by_default = _DEFAULT_ERROR * (400 / state.settings.num_live) ** 0.5
    return jnp.where(has_target(state.goals), state.goals.target_error, by_default)


def _most_draws(state: State, refinement: Refinement) -> Array:
    """Without a target, the phase gives up at a share of what the nested rounds took."""
    nested_evals = state.tally.num_evals - refinement.num_draws
    by_default = jnp.maximum(nested_evals / 4, _LEAST_LIMIT_IN_SLOTS * state.settings.num_slots)
    return jnp.where(has_target(state.goals), jnp.inf, by_default).astype(float)


def _effective_size(weights: Array) -> Array:
    return jnp.nan_to_num(jnp.sum(weights) ** 2 / jnp.sum(weights**2))


def _open_stage(state: State, model: Model, log_z: Array, weights: Array) -> Refinement:
    settings, record, refinement = state.settings, state.record, state.refinement
    assert refinement is not None
    periodic = periodic_axes(model)

    def to_normal(points: Array, seam: Array) -> Array:
        return ndtri(clip_to_cube(wrap(points - seam, periodic)))

    # Both sources stand for the posterior; each counts by its effective size.
    sources = [
        w * jnp.nan_to_num(jnp.sum(w) / jnp.sum(w**2)) for w in (weights[::2], refinement.weights)
    ]
    chosen = systematic_indices(
        jnp.array(0.5), jnp.concatenate(sources), _num_training_points(settings, model.ndim)
    )
    drawn = chosen - len(sources[0])
    training = jnp.where(
        drawn[:, None] < 0,
        jnp.take(record.points, 2 * chosen, axis=0, mode="clip"),
        jnp.take(refinement.points, drawn, axis=0, mode="clip"),
    )
    seam = find_seam(training, periodic)
    mixture = fit_mixture(
        to_normal(training, seam), wrap(training - seam, periodic), len(refinement.mixture.weights)
    )

    expected = jnp.maximum(0.5 / _wanted_error(state) ** 2, refinement.stage_end)
    log_cap = jnp.log(expected / (_TRUST * _effective_size(weights[1::2])))

    def excess(index: Array) -> Array:
        held_out = jax.tree.map(lambda a: rows(a, index), record)
        log_proposal = _log_proposal(mixture, to_normal(held_out.points, seam))
        log_ratio = held_out.log_likelihood - state.front.best - log_z - log_proposal
        return jnp.nan_to_num(jnp.maximum(-jnp.expm1(log_cap - log_ratio), 0), nan=1.0)

    odd_rows = 2 * jnp.arange(len(refinement.excess), dtype=jnp.int32) + 1
    num_held_out = (state.front.num_dead + settings.num_live) // 2
    return refinement._replace(
        mixture=mixture,
        seam=seam,
        log_cap=log_cap,
        stage_start=refinement.num_draws,
        stage_is_open=jnp.array(True),
        excess=map_used_rows(excess, odd_rows, num_held_out, settings.refine_batch),
        past_excess=_summed_excess(refinement),
    )


def _summed_excess(refinement: Refinement) -> Array:
    draws = refinement.num_draws - refinement.stage_start
    return refinement.past_excess + refinement.excess * draws


def _draw(
    state: State, refinement: Refinement, model: Model, log_z: Array, pause_at: Array
) -> tuple[Tally, Refinement]:
    settings = state.settings
    size, periodic = settings.refine_batch, periodic_axes(model)
    Carry = tuple[Tally, Array, tuple[Array, ...]]

    def draw_batch(carry: Carry) -> Carry:
        tally, num_draws, slots = carry
        uniform = open_uniform(key_for(Stream.REFINE, state.seed, tally), (model.ndim + 3, size))
        normal = draw_mixture(refinement.mixture, uniform[1:])
        quantiles = 0.5 * lax.erfc(-(0.5**0.5) * normal)  # compiles faster than ndtr
        points = wrap(clip_to_cube(quantiles) + refinement.seam, periodic)
        valid = in_cube(points)
        points = jnp.where(valid[:, None], points, 0.5)
        tally, values = evaluate(model, settings, tally, points, valid)
        log_ratio = values - state.front.best - log_z - _log_proposal(refinement.mixture, normal)
        weights = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, refinement.log_cap)))

        start = num_draws % settings.num_slots
        old_points, old_values, sums, squares = read_rows(slots, start, size)
        replace = uniform[0] * (sums + weights) < weights
        new = (
            jnp.where(replace[:, None], points, old_points),
            jnp.where(replace, values, old_values),
            sums + weights,
            squares + weights**2,
        )
        return tally, num_draws + size, write_rows(slots, new, start)

    def wants_more(carry: Carry) -> Array:
        tally, num_draws, _ = carry
        affordable = tally.num_evals + settings.cost(size) <= eval_limit(state)
        unpaused = ~tally.saw_infinity & (tally.num_evals < pause_at)
        return (num_draws < refinement.stage_end) & affordable & unpaused

    names = "points", "log_likelihood", "weights", "squared_weights"
    start = state.tally, refinement.num_draws, tuple(getattr(refinement, name) for name in names)
    tally, num_draws, slots = lax.while_loop(wants_more, draw_batch, start)
    return tally, refinement._replace(num_draws=num_draws, **dict(zip(names, slots)))


def refined_estimate(refinement: Refinement, log_z: Array, weights: Array) -> Estimate:
    """From the nested ln Z and weights. Its weights are the held-out rows', then the slots'."""
    held_out = weights[1::2] / jnp.sum(weights[1::2])
    excess = _summed_excess(refinement) / refinement.num_draws
    missed = jnp.sum(held_out * excess)
    total = jnp.sum(refinement.weights)
    variance = (
        jnp.maximum(jnp.sum(refinement.squared_weights) / total**2 - 1 / refinement.num_draws, 0)
        + (jnp.sum((held_out * (excess - missed)) ** 2) + (_DOUBT * missed) ** 2)
        / (1 - missed) ** 2
    )
    # Too few draws cannot tell their own error.
    variance = jnp.where(refinement.num_draws < len(refinement.weights), jnp.inf, variance)
    shares = jnp.concatenate([held_out * excess, refinement.weights * ((1 - missed) / total)])
    log_z += jnp.log(total / refinement.num_draws) - jnp.log1p(-missed)
    return Estimate(log_z, variance, jnp.log(shares))


def _close_stage(state: State, log_z: Array, weights: Array) -> Refinement:
    """If the stage is complete, stop or plan the next one."""
    settings, goals, refinement = state.settings, state.goals, state.refinement
    assert refinement is not None
    estimate, drawn = refined_estimate(refinement, log_z, weights), refinement.num_draws
    # The margins leave room for what `finish` adds and blends in.
    too_noisy = jnp.nan_to_num(estimate.variance, nan=1.0) / (0.99 * _wanted_error(state)) ** 2
    too_few = _effective_size(jnp.exp(estimate.log_weights)) < 1.03 * goals.target_ess
    growth = jnp.maximum(jnp.where(too_noisy > 1, 1.05 * too_noisy, 1), jnp.where(too_few, 2, 1))
    wanted = jnp.clip(_most_draws(state, refinement) - drawn, 0, (growth - 1) * drawn)
    size = jnp.minimum(wanted, _MAX_GROWTH * drawn.astype(wanted.dtype))
    size = jnp.minimum(size, _MAX_STAGE_IN_SLOTS * settings.num_slots)
    batches = jnp.ceil(size / settings.refine_batch).astype(jnp.int32)
    planned = refinement._replace(
        stage_end=drawn + batches * settings.refine_batch,
        stage_is_open=jnp.array(False),
        finished=batches == 0,
    )
    return select(drawn >= refinement.stage_end, planned, refinement)


def run_stage(state: State, model: Model, pause_at: Array) -> State:
    """Finish the stage under way, unless `pause_at` evaluations are reached first."""
    assert state.refinement is not None
    log_z, log_weights = nested_weights(state)
    weights = jnp.exp(log_weights)
    refinement = lax.cond(
        state.refinement.stage_is_open,
        lambda: state.refinement,
        lambda: _open_stage(state, model, log_z, weights),
    )
    tally, refinement = _draw(state, refinement, model, log_z, pause_at)
    state = replace(state, tally=tally, refinement=refinement)
    return replace(state, refinement=_close_stage(state, log_z, weights))
