"""A run's evaluations, which are the same in both drivers."""

from dataclasses import replace
from typing import Any

from jax import Array

from jaxnest.core.finish import ask_last, tell_last
from jaxnest.core.first import ask_first, blank_tally, tell_first
from jaxnest.core.path_starts import PathStart
from jaxnest.core.settings import Goals, Settings
from jaxnest.core.state import State, Tally
from jaxnest.core.task import Task
from jaxnest.model.evaluation import Evaluator, Spread
from jaxnest.numerics.staging import fetch
from jaxnest.results.result import Result


def spread_of(settings: Settings) -> Spread:
    is_native = any(settings.chart.normal)
    return Spread(is_native=is_native, batch_size=settings.batch_size, devices=settings.devices)


def answer(task: Task, points: Array, model: Evaluator, spread: Spread) -> Any:
    if isinstance(task, PathStart) and not spread.batch_size:  # its one batch is very large
        spread = spread._replace(batch_size=task.block)
    return (model.with_gradients if task.wants_gradients else model.log_likelihoods)(points, spread)


def first_state(
    seed: Array, model: Evaluator, goals: Goals, settings: Settings, tally: Tally | None = None
) -> State:
    """A further attempt goes on from the `tally` of the last, which also gives it new keys."""
    tally = blank_tally(fetch(model.prior_is_valid)) if tally is None else tally
    request = ask_first(seed, settings, tally)
    values = model.log_likelihoods(request.points, spread_of(settings))
    return tell_first(request, values, seed=seed, settings=settings, goals=goals, tally=tally)


def result_in_cube(state: State, model: Evaluator) -> Result:
    posterior, probes = ask_last(state)
    spread = spread_of(state.settings)
    values = model.nudged_log_likelihoods(probes.points, probes.neighbours, spread)
    return tell_last(state, posterior, probes, values)


def with_parameters(result: Result, model: Evaluator, settings: Settings) -> Result:
    """Only the rows in use are transformed, as a prior can cost as much as a likelihood."""
    samples, aux = model.describe(
        result.samples, result.num_samples, settings.block, spread_of(settings)
    )
    return replace(result, samples=samples, aux=aux)
