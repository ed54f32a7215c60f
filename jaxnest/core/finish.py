"""From a state to its result, with the run's own points as the samples.

On the host, the result has only the rows in use.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxnest.core.annealing import annealed_estimate, annealed_samples
from jaxnest.core.bridge import missed_share, refined_estimate
from jaxnest.core.goals import LARGEST_ERROR, SURPRISE
from jaxnest.core.handover import draws_suffice
from jaxnest.core.nested import Nested, weigh_nested
from jaxnest.core.resolution import Probes, ask_probes, is_pinned, tell_probes
from jaxnest.core.settings import NUM_PROBES
from jaxnest.core.slots import Samples
from jaxnest.core.state import State, num_nested, used_part
from jaxnest.core.unseen import Lack, beyond_surrogate, beyond_tips, with_scouts
from jaxnest.numerics.arrays import pad_rows, read_rows, rows, write_rows
from jaxnest.numerics.staging import array_module, select
from jaxnest.results.checks import check_run
from jaxnest.results.evidence import (
    THINNED_COUNT,
    Estimate,
    below_best,
    classic_estimate,
    combine,
    importance_variance,
    live_counts,
)
from jaxnest.results.lineages import drift_variance
from jaxnest.results.result import Result, Trail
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
    lack: Lack
    """A further share, which the nested samples seem to lack too."""


def _with_slots(state: State, estimate: Estimate, slots: Samples, **others: Any) -> Posterior:
    """From an estimate whose weights are the nested rows' and then the slots'."""
    record, size = used_part(state)[0], len(slots.points)
    xp, count = array_module(record.points), len(record.points)
    log_weights, points, values = write_rows(
        pad_rows(
            (estimate.log_weights[:count], record.points, record.log_likelihood), count + size
        ),
        (estimate.log_weights[count:], slots.points, slots.log_likelihood),
        num_nested(state),
    )
    is_used = xp.arange(count + size) < num_nested(state) + size
    has_draws = (estimate.log_weights[count:] > -np.inf).any()
    return Posterior(
        estimate=estimate._replace(log_weights=xp.where(is_used, log_weights, -np.inf)),
        points=points,
        log_likelihood=values,
        num_samples=num_nested(state) + size * has_draws.astype(np.int32),
        **others,
    )


def _refined_posterior(state: State, weighed: Nested, nested: Estimate) -> Posterior:
    refinement, kinship = state.refinement, weighed.lineages.kinship
    assert refinement is not None
    xp, refined = array_module(kinship), refined_estimate(refinement, weighed, state.settings)
    # Draws cannot make up evidence, so if they find far more, the rounds have lost it.
    shortfall = xp.fmax(refined.log_z - nested.log_z, 0) ** 2 / SURPRISE**2 - refined.variance
    variance = xp.fmax(xp.maximum(nested.variance, drift_variance(kinship)), shortfall)
    log_z, joint_variance, share = combine(nested._replace(variance=variance), refined)
    weights = xp.where(share > 0, share * xp.exp(refined.log_weights), 0)
    weights += (1 - share) * pad_rows(weighed.weights, len(weights))
    missed, measured = missed_share(refinement, weighed), state.rounds.measured[state.front.round]
    return _with_slots(
        state,
        Estimate(log_z=log_z, variance=joint_variance, log_weights=xp.log(weights)),
        refinement.slots.samples,
        is_measured=measured | (joint_variance < variance),
        kinship=kinship,
        missed=missed,
        lack=beyond_tips(refinement, weighed),
    )


def _better_of_finishes(state: State, weighed: Nested, drawn: Posterior) -> Posterior:
    """Paths are taken where the draws were in doubt, and either can only fall short of Z."""
    assert state.annealing is not None and state.refinement is not None
    xp, old = array_module(weighed.weights), drawn.estimate
    if xp is np and not state.annealing.num_batches:
        return drawn
    new = annealed_estimate(state.annealing)
    finds_more = new.log_z - old.log_z > SURPRISE * xp.sqrt(new.variance + old.variance)
    will_do = (new.variance < (2 * LARGEST_ERROR) ** 2) & ~draws_suffice(state, weighed)
    is_better = finds_more | will_do | (new.variance < old.variance)
    suspected = beyond_surrogate(state.refinement, state.refinement.blind_in_paths)
    unweighted = xp.full_like(weighed.weights, -np.inf)
    annealed = _with_slots(
        state,
        new._replace(log_weights=xp.concatenate([unweighted, new.log_weights])),
        annealed_samples(state),
        is_measured=xp.zeros((), bool),
        kinship=drawn.kinship,
        missed=xp.zeros_like(drawn.missed),
        lack=drawn.lack._replace(suspected=suspected),
    )
    return select(is_better, annealed, drawn)


def _posterior(state: State) -> Posterior:
    (record, rounds), settings, weighed = used_part(state), state.settings, weigh_nested(state)
    variance = importance_variance(
        record, rounds, weighed.log_weights, settings.num_live, settings.round_size
    )
    variance += state.front.thinned_variance
    nested = Estimate(log_z=weighed.log_z, variance=variance, log_weights=weighed.log_weights)
    if state.refinement is not None:
        drawn = _refined_posterior(state, weighed, nested)
        own = drawn if state.annealing is None else _better_of_finishes(state, weighed, drawn)
        earlier = own.estimate._replace(
            log_z=state.refinement.earlier_log_z - state.front.best,
            variance=state.refinement.earlier_variance,
        )
        log_z, variance, _ = combine(own.estimate, earlier)
        return own._replace(estimate=own.estimate._replace(log_z=log_z, variance=variance))
    zero = array_module(record.points).zeros_like(nested.log_z)
    return Posterior(
        estimate=nested,
        points=record.points,
        log_likelihood=record.log_likelihood,
        num_samples=num_nested(state),
        is_measured=rounds.measured[state.front.round],
        kinship=zero,
        missed=zero + 1,
        lack=Lack(unseen=zero + np.nan, suspected=zero),
    )


def ask_last(state: State) -> tuple[Posterior, Probes]:
    """The last points of a run test its floats."""
    posterior = _posterior(state)
    weights = array_module(posterior.points).exp(posterior.estimate.log_weights)
    normal = state.settings.chart.normal
    return posterior, ask_probes(posterior.points, posterior.log_likelihood, weights, normal)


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
    counts = live_counts(record, rounds, settings.num_live, front.num_thinned)
    classic_log_z, classic_variance = classic_estimate(
        below_best(record.log_likelihood, front.best), counts
    )
    classic_variance += (
        front.thinned_variance - front.num_thinned.astype(log_z.dtype) / THINNED_COUNT**2
    )
    weights, counts = xp.exp(log_weights), pad_rows(counts, len(log_weights))
    in_use = (counts > 0) | (weights > 0)
    points = xp.where(in_use[:, None], posterior.points, record.points[num_nested(state) - 1])
    log_likelihood = xp.where(in_use, posterior.log_likelihood, front.best)
    births = pad_rows(rows(rounds.threshold, record.born), len(points))
    heights = xp.where(weights > 0, weights * below_best(log_likelihood, front.best), 0)

    volume_z = (log_z - classic_log_z) / xp.sqrt(
        classic_variance + drift_variance(posterior.kinship) + variance
    )
    volume_z = xp.where(posterior.is_measured, volume_z, np.nan)
    insertion_z = front.rank_excess / xp.sqrt(front.rank_variance)

    coarse, rounding_variance = tell_probes(probes, values, settings.chart.normal)
    error = xp.sqrt(variance + rounding_variance)
    lack = with_scouts(posterior.lack, state, log_z, log_likelihood, weights)
    offset = xp.where(state.tally.saw_infinity, np.inf, front.best)
    offset = xp.where(state.tally.prior_is_valid, offset, np.nan)
    return Result(
        log_z=log_z + offset,
        log_z_err=xp.where(xp.isfinite(offset), xp.hypot(error, lack.share), np.inf),
        samples=points,
        log_weights=log_weights,
        log_likelihood=log_likelihood,
        ess=1 / xp.sum(weights**2),
        information=xp.maximum(xp.sum(heights) - log_z, 0),
        num_evals=state.num_evals + settings.cost(NUM_PROBES),
        num_gradients=state.tally.num_gradients,
        num_nan=state.tally.num_nan,
        status=_final_status(state, coarse, error),
        checks=check_run(
            insertion_z=insertion_z,
            volume_z=volume_z,
            log_weights=log_weights,
            kinship=posterior.kinship,
            missed=posterior.missed,
            unseen=lack.unseen,
            walks_only_lead=front.has_walked & settings.tunes_itself,
            num_live=settings.num_live,
        ),
        classic_log_z=classic_log_z + offset,
        classic_log_z_err=xp.sqrt(classic_variance + rounding_variance),
        num_samples=posterior.num_samples,
        live_counts=counts,
        birth_log_likelihood=xp.where(counts > 0, births, -np.inf),
        num_live=xp.asarray(settings.num_live, np.int32),
        _trail=Trail(points=points, founder=pad_rows(record.founder, len(points)) * (counts > 0)),
    )
