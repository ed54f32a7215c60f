"""A run's evaluations, which are the same in both drivers."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxnest.core.finish import ask_last, tell_last
from jaxnest.core.first import ask_first, blank_tally, tell_first
from jaxnest.core.settings import Goals, Settings, configure
from jaxnest.core.state import State, Stream, Tally
from jaxnest.core.task import OneBatch, Task
from jaxnest.drivers.threads import in_threads_if_dear
from jaxnest.model.evaluation import Evaluator, Spread, TracedModel
from jaxnest.model.traced_prior import Description
from jaxnest.numerics.randomness import words_at
from jaxnest.numerics.staging import array_module, fetch
from jaxnest.results.result import Result
from jaxnest.results.reweighting import with_factor_in_prior


def spread_of(settings: Settings) -> Spread:
    is_native = any(settings.chart.normal)
    return Spread(is_native=is_native, batch_size=settings.batch_size, devices=settings.devices)


def with_padding_marked(points: Any, valid: Any, model: Evaluator) -> Any:
    """As rows of NaN, for a likelihood that can skip them."""
    if not model.skips_padding:
        return points
    points, valid = fetch(points), fetch(valid)
    return array_module(points, valid).where(valid[..., None], points, np.nan)


def answer(task: Task, request: Any, model: Evaluator, spread: Spread) -> Any:
    points = with_padding_marked(request.points, request.valid, model)
    if isinstance(task, OneBatch) and not spread.batch_size:
        spread = spread._replace(batch_size=task.block)
    model = in_threads_if_dear(model, spread, points)
    return (model.with_gradients if task.wants_gradients else model.log_likelihoods)(points, spread)


def first_state(
    seed: Array, model: Evaluator, goals: Goals, settings: Settings, tally: Tally | None = None
) -> State:
    """A further attempt goes on from the `tally` of the last, which also gives it new keys."""
    tally = blank_tally(fetch(model.prior_is_valid)) if tally is None else tally
    request, spread = ask_first(seed, settings, tally), spread_of(settings)
    model = in_threads_if_dear(model, spread, request.points)
    values = model.log_likelihoods(request.points, spread)
    return tell_first(request, values, seed=seed, settings=settings, goals=goals, tally=tally)


def result_in_cube(state: State, model: Evaluator) -> Result:
    posterior, probes = ask_last(state)
    spread = spread_of(state.settings)
    values = model.nudged_log_likelihoods(probes.points, probes.neighbours, spread)
    return tell_last(state, posterior, probes, values)


def with_parameters(result: Result, model: Evaluator, settings: Settings) -> Result:
    """Only the rows in use are transformed, as a prior can cost as much as a likelihood."""
    described = model.describe(
        result.samples, result.num_samples, settings.block, spread_of(settings)
    )
    return with_description(result, described)


def with_description(result: Result, described: Description) -> Result:
    params, log_prior, log_factor, aux = described
    if log_factor is not None:
        result = with_factor_in_prior(result, log_factor)
        log_prior = None if log_prior is None else log_prior + log_factor
    return replace(result, samples=params, aux=aux, log_prior=log_prior)


def run_of_factor(state: State, error: Any, factor: TracedModel) -> tuple[Array, Goals, Settings]:
    """The seed and the options of the run that normalises a reweighted prior.

    It takes the part of a target that the `error` of the main run has left.
    """
    settings, goals = configure(factor.traits, {})
    xp, target = array_module(error), state.goals.target_error
    left = xp.sqrt(target**2 - error**2)
    left = xp.where(left > 0, left, np.inf).astype(goals.target_error.dtype)
    return words_at(state.seed, 0, Stream.FACTOR), goals._replace(target_error=left), settings
