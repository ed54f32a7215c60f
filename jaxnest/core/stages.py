"""The final importance phase: draws from a mixture that is fitted to the samples.

Some lineages of the nested samples train the mixture. The others are held out, and measure the
share s of the posterior that the draws miss once their weights are capped. Then
Z = mean weight / (1 - s), which is bridge sampling: it needs no volume from the nested rounds, and
its variance is finite however poor the fit.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxnest.core import importance
from jaxnest.core.importance import ImportanceDraws
from jaxnest.core.settings import Settings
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
from jaxnest.geometry.mixture import blank_mixture
from jaxnest.numerics.arrays import (
    float_dtype,
    map_marked_rows,
    pad_rows,
    read_rows,
    systematic_indices,
    write_rows,
)
from jaxnest.numerics.randomness import words_at
from jaxnest.numerics.staging import array_module, branch, fetch, select
from jaxnest.results.evidence import Estimate, importance_weights
from jaxnest.results.lineages import Lineages, trace_lineages

# A held-out sample counts as this much of an independent draw when the cap is set. Fewer than
# one, since walkers leave their samples correlated.
_TRUST = 0.25
# The nested samples can be sparse in the very places that the mixture misses, so the share that
# they find there is uncertain by this much of itself.
_DOUBT = 0.5
# Without a target, the phase aims for this error with this many live points. On simple posteriors
# it then costs about as much as the nested rounds.
_DEFAULT_ERROR, _USUAL_NUM_LIVE = 0.005, 400
# Without a target, it gives up at this share of the nested evaluations, or these draws a slot.
_SHARE_OF_NESTED_EVALS, _LEAST_LIMIT_IN_SLOTS = 0.25, 16
# Enough draws to tell their own error.
_FIRST_STAGE_IN_SLOTS = 2
# Stages are kept short enough for the next fit to learn from them.
_MAX_GROWTH, _MAX_STAGE_IN_SLOTS = 3, 64
# These leave room for what `finish` adds and blends in, and for the noise in a stage's plan.
_ERROR_MARGIN, _ESS_MARGIN, _PLANNING_MARGIN = 0.99, 1.03, 1.05


def blank_refinement(settings: Settings, xp: Any) -> Refinement:
    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, float_dtype())

    none, no = xp.zeros((), np.int32), xp.zeros((), bool)
    return Refinement(
        mixture=blank_mixture(settings.ndim, importance.num_components(settings), xp),
        seam=zeros(settings.ndim),
        log_cap=zeros(),
        num_draws=none,
        stage_start=none,
        stage_end=none + _FIRST_STAGE_IN_SLOTS * settings.num_slots,
        stage_is_open=no,
        points=zeros(settings.num_slots, settings.ndim),
        log_likelihood=zeros(settings.num_slots),
        weights=zeros(settings.num_slots),
        squared_weights=zeros(settings.num_slots),
        excess=zeros(settings.max_samples),
        past_excess=zeros(settings.max_samples),
        finished=no,
    )


class Nested(NamedTuple):
    """What the nested rounds found, for the rows of `used_part`."""

    log_z: Array
    """Less the best ln L."""
    log_weights: Array
    weights: Array
    lineages: Lineages


def weigh_nested(state: State) -> Nested:
    record, rounds = used_part(state)
    log_z, log_weights = importance_weights(record, rounds, num_nested(state), state.front.best)
    weights = array_module(log_z).exp(log_weights)
    lineages = trace_lineages(record.founder, weights, len(weights))
    return Nested(log_z=log_z, log_weights=log_weights, weights=weights, lineages=lineages)


def _wanted_error(state: State) -> Array:
    by_default = _DEFAULT_ERROR * (_USUAL_NUM_LIVE / state.settings.num_live) ** 0.5
    goals = state.goals
    return array_module(goals.target_error).where(has_target(goals), goals.target_error, by_default)


def _most_draws(state: State, refinement: Refinement) -> Array:
    xp, nested_evals = array_module(state.num_evals), state.num_evals - refinement.num_draws
    least = _LEAST_LIMIT_IN_SLOTS * state.settings.num_slots
    by_default = xp.maximum(nested_evals * _SHARE_OF_NESTED_EVALS, least)
    return xp.where(has_target(state.goals), np.inf, by_default).astype(float_dtype())


def _size_over_sum(weights: Array) -> Array:
    """The effective number of samples for each unit of their weight."""
    ratio = weights.sum() / (weights**2).sum()
    return array_module(weights).where(ratio > 0, ratio, 0)


def _effective_size(weights: Array) -> Array:
    return weights.sum() * _size_over_sum(weights)


def summed_excess(refinement: Refinement, count: int) -> Array:
    """Over all draws so far, for the first `count` nested samples."""
    draws = refinement.num_draws - refinement.stage_start
    return refinement.past_excess[:count] + refinement.excess[:count] * draws


def _open_stage(state: State, refinement: Refinement, nested: Nested) -> Refinement:
    settings, record, xp = state.settings, used_part(state)[0], array_module(nested.weights)
    held_out = nested.weights * nested.lineages.held_out
    # Both sources stand for the posterior; each counts by its effective size.
    sources = [w * _size_over_sum(w) for w in (nested.weights - held_out, refinement.weights)]
    chosen = systematic_indices(0.5, xp.concatenate(sources), importance.training_size(settings))
    drawn = chosen - len(sources[0])
    training = xp.where(
        drawn[:, None] < 0,
        xp.take(record.points, chosen, axis=0, mode="clip"),
        xp.take(refinement.points, drawn, axis=0, mode="clip"),
    )
    mixture, seam = importance.fit(training, settings.periodic, len(refinement.mixture.weights))

    def log_density(points: Array) -> Array:
        return importance.log_density(mixture, seam, points, settings.periodic)

    log_proposal = map_marked_rows(
        log_density, record.points, held_out > 0, num_nested(state), settings.block
    )
    expected = xp.maximum(0.5 / _wanted_error(state) ** 2, refinement.stage_end)
    log_cap = xp.log(expected / (_TRUST * _effective_size(held_out)))
    log_ratio = record.log_likelihood - state.front.best - nested.log_z - log_proposal
    excess = xp.where(xp.isnan(log_ratio), 1, xp.maximum(-xp.expm1(log_cap - log_ratio), 0))
    room, dtype = len(refinement.excess), refinement.excess.dtype
    excess = xp.where(held_out > 0, excess, 0)
    return refinement._replace(
        mixture=mixture,
        seam=seam,
        log_cap=log_cap.astype(dtype),
        stage_start=refinement.num_draws,
        stage_is_open=xp.ones((), bool),
        excess=pad_rows(excess.astype(dtype), room),
        past_excess=pad_rows(summed_excess(refinement, len(excess)).astype(dtype), room),
    )


def _held_out(refinement: Refinement, nested: Nested) -> tuple[Array, Array]:
    """The normalised weights of the held-out samples, and the share of each that the draws miss."""
    weights = nested.weights * nested.lineages.held_out
    return weights / weights.sum(), summed_excess(refinement, len(weights)) / refinement.num_draws


def missed_share(refinement: Refinement, nested: Nested) -> Array:
    held_out, excess = _held_out(refinement, nested)
    return (held_out * excess).sum()


def refined_estimate(refinement: Refinement, nested: Nested) -> Estimate:
    """Its weights are the nested rows', then the slots'."""
    xp, (held_out, excess) = array_module(nested.weights), _held_out(refinement, nested)
    missed, total = xp.sum(held_out * excess), xp.sum(refinement.weights)
    variance = (
        xp.maximum(xp.sum(refinement.squared_weights) / total**2 - 1 / refinement.num_draws, 0)
        + (xp.sum((held_out * (excess - missed)) ** 2) + (_DOUBT * missed) ** 2) / (1 - missed) ** 2
    )
    shares = xp.concatenate([held_out * excess, refinement.weights * ((1 - missed) / total)])
    return Estimate(
        log_z=nested.log_z + xp.log(total / refinement.num_draws) - xp.log1p(-missed),
        # Too few draws cannot tell their own error.
        variance=xp.where(refinement.num_draws < len(refinement.weights), np.inf, variance),
        log_weights=xp.log(shares),
    )


def _close_stage(state: State, refinement: Refinement, nested: Nested) -> Refinement:
    """If the stage is complete, stop or plan the next one."""
    settings, xp, drawn = state.settings, array_module(nested.weights), refinement.num_draws
    estimate = refined_estimate(refinement, nested)
    variance = xp.where(xp.isnan(estimate.variance), 1, estimate.variance)
    too_noisy = variance / (_ERROR_MARGIN * _wanted_error(state)) ** 2
    too_few = _effective_size(xp.exp(estimate.log_weights)) < _ESS_MARGIN * state.goals.target_ess
    growth = xp.maximum(xp.where(too_noisy > 1, _PLANNING_MARGIN * too_noisy, 1), 1 + too_few)
    wanted = xp.clip(_most_draws(state, refinement) - drawn, 0, (growth - 1) * drawn)
    size = xp.minimum(wanted, _MAX_GROWTH * drawn.astype(wanted.dtype))
    size = xp.minimum(size, _MAX_STAGE_IN_SLOTS * settings.num_slots)
    batches = xp.ceil(size / settings.refine_batch).astype(np.int32)
    planned = refinement._replace(
        stage_end=drawn + batches * settings.refine_batch,
        stage_is_open=xp.zeros((), bool),
        finished=batches == 0,
    )
    return select(drawn >= refinement.stage_end, planned, refinement)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """The `Task` of drawing from one fit of the mixture."""

    periodic: tuple[bool, ...] = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    cost: int = field(metadata={"static": True})
    """The evaluations that one batch of `size` points takes."""
    seed: Array
    eval_limit: Array
    best: Array
    nested: Nested
    tally: Tally
    refinement: Refinement

    @classmethod
    def begin(cls, state: State) -> Self:
        settings, refinement = state.settings, state.refinement
        assert refinement is not None
        nested = weigh_nested(state)
        return cls(
            periodic=settings.periodic,
            size=settings.refine_batch,
            cost=settings.cost(settings.refine_batch),
            seed=state.seed,
            eval_limit=eval_limit(state),
            best=state.front.best,
            nested=nested,
            tally=state.tally,
            refinement=branch(
                refinement.stage_is_open,
                lambda: refinement,
                lambda: _open_stage(state, refinement, nested),
            ),
        )

    def wants_points(self) -> Array:
        affordable = can_afford(self.tally, self.cost, self.eval_limit)
        return (self.refinement.num_draws < self.refinement.stage_end) & affordable

    def ask(self) -> tuple[Self, ImportanceDraws]:
        words = words_at(self.seed, self.tally.num_evals, Stream.REFINE)
        fitted = self.refinement.mixture, self.refinement.seam
        return self, importance.draw(*fitted, words, self.periodic, self.size)

    def tell(self, request: ImportanceDraws, values: Array) -> Self:
        points, valid, log_proposal, luck = map(fetch, request)
        tally, values = count_values(self.tally, values, valid, self.cost)
        xp, old = array_module(values), self.refinement
        log_ratio = values - self.best - self.nested.log_z - log_proposal
        weights = xp.where(xp.isnan(log_ratio), 0, xp.exp(xp.minimum(log_ratio, old.log_cap)))

        start = old.num_draws % len(old.weights)
        slots = old.points, old.log_likelihood, old.weights, old.squared_weights
        kept_points, kept_values, sums, squares = read_rows(slots, start, self.size)
        wins = luck * (sums + weights) < weights
        new = (
            xp.where(wins[:, None], points, kept_points),
            xp.where(wins, values, kept_values),
            sums + weights,
            squares + weights**2,
        )
        points, values, sums, squares = write_rows(slots, new, start)
        refinement = old._replace(
            num_draws=old.num_draws + self.size,
            points=points,
            log_likelihood=values,
            weights=sums,
            squared_weights=squares,
        )
        return replace(self, tally=tally, refinement=refinement)

    def skip(self) -> Self:
        """As if it had been told. Its draws do not depend on the values, so a driver may ask on."""
        tally = self.tally._replace(num_evals=self.tally.num_evals + self.cost)
        refinement = self.refinement._replace(num_draws=self.refinement.num_draws + self.size)
        return replace(self, tally=tally, refinement=refinement)

    def end(self, state: State) -> State:
        state = replace(state, tally=self.tally)
        closed = _close_stage(state, self.refinement, self.nested)
        return replace(state, refinement=closed)
