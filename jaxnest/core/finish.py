"""From a state to its result, with points of the unit cube as the samples.

On the host, the result has only the rows in use.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest.core.resolution import Probes, ask_probes, is_pinned, tell_probes
from jaxnest.core.settings import NUM_PROBES
from jaxnest.core.stages import missed_share, refined_estimate, weigh_nested
from jaxnest.core.state import State, num_nested, used_part
from jaxnest.numerics.arrays import pad_rows, read_rows, rows, write_rows
from jaxnest.numerics.staging import array_module
from jaxnest.results.checks import check_run
from jaxnest.results.evidence import (
    Estimate,
    below_best,
    classic_estimate,
    combine,
    importance_variance,
    live_counts,
)
from jaxnest.results.lineages import drift_variance
from jaxnest.results.result import Result
from jaxnest.results.status import Status


class Posterior(NamedTuple):
    """The best estimate, with the samples that it weighs."""

    estimate: Estimate
    points: Array
    log_likelihood: Array
    num_samples: Array
    is_measured: Array
    """Whether it rests on known densities, so that the classic estimate can check it."""
    kinship: Array
    """Among the nested samples; it counts only in a run with a final phase."""
    missed: Array
    """The share of the posterior that the final phase did not reach."""


def _posterior(state: State) -> Posterior:
    (record, rounds), refinement, settings = used_part(state), state.refinement, state.settings
    xp, measured = array_module(record.points), rounds.measured[state.front.round]
    weighed = weigh_nested(state)
    log_z, log_weights, weights, lineages = weighed
    variance = importance_variance(
        record, rounds, log_weights, settings.num_live, settings.round_size
    )
    nested = Estimate(log_z=log_z, variance=variance, log_weights=log_weights)
    if refinement is None:
        return Posterior(
            estimate=nested,
            points=record.points,
            log_likelihood=record.log_likelihood,
            num_samples=num_nested(state),
            is_measured=measured,
            kinship=xp.zeros_like(log_z),
            missed=xp.ones_like(log_z),
        )
    nested = nested._replace(variance=xp.maximum(variance, drift_variance(lineages.kinship)))
    refined = refined_estimate(refinement, weighed)
    log_z, variance, share = combine(nested, refined)
    shares = xp.where(share > 0, share * xp.exp(refined.log_weights), 0)
    slots = shares[len(weights) :]
    weights = (1 - share) * weights + shares[: len(weights)]
    weights, points, values = write_rows(
        pad_rows((weights, record.points, record.log_likelihood), len(weights) + len(slots)),
        (slots, refinement.points, refinement.log_likelihood),
        num_nested(state),
    )
    return Posterior(
        estimate=Estimate(log_z=log_z, variance=variance, log_weights=xp.log(weights)),
        points=points,
        log_likelihood=values,
        num_samples=num_nested(state) + len(slots) * (share > 0).astype(np.int32),
        is_measured=measured | (variance < nested.variance),
        kinship=lineages.kinship,
        missed=missed_share(refinement, weighed),
    )


def ask_last(state: State) -> tuple[Posterior, Probes]:
    """The last points of a run test its floats."""
    posterior = _posterior(state)
    weights = array_module(posterior.points).exp(posterior.estimate.log_weights)
    return posterior, ask_probes(posterior.points, posterior.log_likelihood, weights)


def _final_status(state: State, coarse: Array, error: Array) -> Array:
    status, front = state.status, state.front
    # A run that was cut short is far from the posterior, where ln L is steep anyway.
    cut_short = (status == Status.MAX_EVALS.value) | (status == Status.MAX_SAMPLES.value)
    live = read_rows(state.record.points, front.num_dead, state.settings.num_live)
    stuck = cut_short & is_pinned(live) & coarse
    spoilt = (status == Status.CONVERGED.value) & (coarse | (error > state.goals.target_error))
    return array_module(status).where(spoilt | stuck, Status.FLOAT_RESOLUTION.value, status)


def tell_last(state: State, posterior: Posterior, probes: Probes, values: Array) -> Result:
    (record, rounds), front, settings = used_part(state), state.front, state.settings
    xp, (log_z, variance, log_weights) = array_module(record.points), posterior.estimate
    counts = live_counts(record, rounds, settings.num_live)
    classic_log_z, classic_variance = classic_estimate(
        below_best(record.log_likelihood, front.best), counts
    )
    weights, counts = xp.exp(log_weights), pad_rows(counts, len(log_weights))
    in_use = (counts > 0) | (weights > 0)
    points = xp.where(in_use[:, None], posterior.points, record.points[num_nested(state) - 1])
    log_likelihood = xp.where(in_use, posterior.log_likelihood, front.best)
    births = pad_rows(rows(rounds.threshold, record.born), len(points))
    heights = xp.where(weights > 0, weights * below_best(log_likelihood, front.best), 0)

    volume_z = (log_z - classic_log_z) / xp.sqrt(
        xp.maximum(classic_variance, drift_variance(posterior.kinship)) + variance
    )
    volume_z = xp.where(posterior.is_measured, volume_z, np.nan)
    insertion_z = front.rank_excess / xp.sqrt(front.rank_variance)

    coarse, rounding_variance = tell_probes(probes, values)
    error = xp.sqrt(variance + rounding_variance)
    offset = xp.where(state.tally.saw_infinity, np.inf, front.best)
    offset = xp.where(state.tally.prior_is_valid, offset, np.nan)
    return Result(
        log_z=log_z + offset,
        log_z_err=xp.where(xp.isfinite(offset), error, np.inf),
        samples=points,
        log_weights=log_weights,
        log_likelihood=log_likelihood,
        ess=1 / xp.sum(weights**2),
        information=xp.maximum(xp.sum(heights) - log_z, 0),
        num_evals=state.num_evals + settings.cost(NUM_PROBES),
        num_nan=state.tally.num_nan,
        status=_final_status(state, coarse, error),
        checks=check_run(
            insertion_z=insertion_z,
            volume_z=volume_z,
            log_weights=log_weights,
            kinship=posterior.kinship,
            missed=posterior.missed,
            num_live=settings.num_live,
        ),
        classic_log_z=classic_log_z + offset,
        classic_log_z_err=xp.sqrt(classic_variance + rounding_variance),
        num_samples=posterior.num_samples,
        live_counts=counts,
        birth_log_likelihood=xp.where(counts > 0, births, -np.inf),
        num_live=xp.asarray(settings.num_live, np.int32),
    )
