"""From a state to its result."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest.engine.evaluate import map_points
from jaxnest.engine.refine import nested_weights, refined_estimate
from jaxnest.engine.resolution import check_resolution, is_pinned
from jaxnest.engine.settings import NUM_PROBES
from jaxnest.engine.state import State
from jaxnest.geometry.arrays import map_used_rows, pad_rows, read_rows, rows, write_rows
from jaxnest.model import Model, cube_log_likelihood
from jaxnest.results.checks import check_run
from jaxnest.results.evidence import (
    Estimate,
    below_best,
    classic_estimate,
    combine,
    importance_variance,
    live_counts,
)
from jaxnest.results.result import Result
from jaxnest.results.status import Status


def _posterior(state: State, nested: Estimate) -> tuple[Estimate, Array, Array, Array]:
    """The best estimate, and the points, ln L and number of the samples that it weighs."""
    record, refinement, settings = state.record, state.refinement, state.settings
    num_nested = state.front.num_dead + settings.num_live
    if refinement is None:
        return nested, record.points, record.log_likelihood, num_nested
    weights = jnp.exp(nested.log_weights)
    refined = refined_estimate(refinement, nested.log_z, weights)
    log_z, variance, share = combine(nested, refined)
    shares = jnp.where(share > 0, share * jnp.exp(refined.log_weights), 0)
    held_out, slots = jnp.split(shares, [len(refinement.excess)])
    weights = ((1 - share) * weights).at[1::2].add(held_out)
    weights, points, values = write_rows(
        pad_rows((weights, record.points, record.log_likelihood), len(weights) + len(slots)),
        (slots, refinement.points, refinement.log_likelihood),
        num_nested,
    )
    num_samples = num_nested + jnp.where(share > 0, len(slots), 0)
    return Estimate(log_z, variance, jnp.log(weights)), points, values, num_samples


def finish_in_cube(state: State, model: Model) -> Result:
    """The result, with points of the unit cube as its samples."""
    settings, front, record, rounds = state.settings, state.front, state.record, state.rounds
    counts = live_counts(record, rounds, settings.num_live)
    classic_log_z, classic_variance = classic_estimate(
        below_best(record.log_likelihood, front.best), counts
    )
    log_z, log_weights = nested_weights(state)
    variance = importance_variance(
        record, rounds, log_weights, settings.num_live, settings.round_size
    )
    nested = Estimate(log_z, variance, log_weights)
    (log_z, variance, log_weights), points, values, num_samples = _posterior(state, nested)

    weights, counts = jnp.exp(log_weights), pad_rows(counts, len(points))
    in_use = (counts > 0) | (weights > 0)
    points = jnp.where(in_use[:, None], points, points[front.num_dead + settings.num_live - 1])
    values = jnp.where(in_use, values, front.best)
    births = pad_rows(rows(rounds.threshold, record.born), len(points))
    mean_height = jnp.sum(jnp.where(weights > 0, weights * below_best(values, front.best), 0))

    measured = rounds.measured[front.round] | (variance < nested.variance)
    volume_z = (log_z - classic_log_z) / jnp.sqrt(classic_variance + variance)
    insertion_z = front.rank_excess / jnp.sqrt(front.rank_variance)

    coarse, rounding_variance = check_resolution(model, settings, points, values, weights)
    status, error = state.status, jnp.sqrt(variance + rounding_variance)
    # A run that was cut short is far from the posterior, where ln L is steep anyway.
    cut_short = (status == Status.MAX_EVALS.value) | (status == Status.MAX_SAMPLES.value)
    stuck = cut_short & is_pinned(read_rows(record.points, front.num_dead, settings.num_live))
    spoilt = (status == Status.CONVERGED.value) & (coarse | (error > state.goals.target_error))
    status = jnp.where(spoilt | (stuck & coarse), Status.FLOAT_RESOLUTION.value, status)
    offset = jnp.where(state.tally.saw_infinity, jnp.inf, front.best)
    offset = jnp.where(state.tally.prior_is_valid, offset, jnp.nan)
    return Result(
        log_z=log_z + offset,
        log_z_err=jnp.where(jnp.isfinite(offset), error, jnp.inf),
        samples=points,
        log_weights=log_weights,
        log_likelihood=values,
        ess=1 / jnp.sum(weights**2),
        information=jnp.maximum(mean_height - log_z, 0),
        num_evals=state.tally.num_evals + settings.cost(NUM_PROBES),
        num_nan=state.tally.num_nan,
        status=status,
        checks=check_run(
            insertion_z, jnp.where(measured, volume_z, jnp.nan), log_weights, settings.num_live
        ),
        classic_log_z=classic_log_z + offset,
        classic_log_z_err=jnp.sqrt(classic_variance + rounding_variance),
        num_samples=num_samples,
        live_counts=counts,
        birth_log_likelihood=jnp.where(counts > 0, births, -jnp.inf),
    )


@jax.custom_jvp
def _forbid_gradients(log_likelihood: Array) -> Array:
    """Zero. It does not read its argument, so XLA never computes that."""
    return jnp.zeros_like(log_likelihood)


@_forbid_gradients.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A run cannot be differentiated. Use jaxnest.log_evidence for the gradient of ln Z, "
        "or put jax.lax.stop_gradient on what goes into the model."
    )


def finish_run(state: State, model: Model) -> Result:
    result, settings = finish_in_cube(state, model), state.settings
    # Only the rows in use are transformed, as a prior can cost as much as a likelihood.
    samples = map_used_rows(
        lambda points: jax.lax.stop_gradient(
            map_points(model.transform, points, settings.batch_size)
        ),
        result.samples,
        result.num_samples,
        settings.refine_batch,
    )
    index = jnp.arange(len(result.samples), dtype=jnp.int32)
    index = jnp.where(
        index < result.num_samples, index, state.front.num_dead + settings.num_live - 1
    )
    log_z = result.log_z + _forbid_gradients(cube_log_likelihood(model, result.samples[0]))
    return replace(
        result, log_z=log_z, samples=jax.tree.map(lambda leaf: rows(leaf, index), samples)
    )
