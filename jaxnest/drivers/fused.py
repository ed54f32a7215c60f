"""The fused driver: a whole run as one JAX program, for use under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core.phases import TASKS
from jaxnest.core.rounds import Round
from jaxnest.core.settings import Goals, Settings
from jaxnest.core.state import Phase, State, num_nested, phase
from jaxnest.core.task import Task
from jaxnest.drivers.cores import in_turn_on_cpu
from jaxnest.drivers.ends import (
    answer,
    first_state,
    result_in_cube,
    run_of_factor,
    spread_of,
    with_parameters,
)
from jaxnest.model.evaluation import Spread, TracedModel
from jaxnest.numerics.arrays import rows
from jaxnest.numerics.randomness import seed_words
from jaxnest.results.result import Result
from jaxnest.results.reweighting import normalised

T = TypeVar("T", bound=Task)
NEVER: Any = np.int32(np.iinfo(np.int32).max)


def serve(task: T, model: TracedModel, spread: Spread, pause_at: Array) -> T:
    """Answer a task until it has enough, or `pause_at` evaluations are reached."""

    def take_batch(task: T) -> T:
        task, request = task.ask()
        return task.tell(request, answer(task, request, model, spread))

    def proceeds(task: T) -> Array:
        return task.wants_points() & (task.tally.num_evals < pause_at)

    return lax.while_loop(proceeds, take_batch, task)


def _repeat(
    phases: list[Phase], carry: tuple[State, Array], model: TracedModel, pause_at: Array
) -> tuple[State, Array]:
    """Take the tasks of these phases, as long as one is due and the carry has steps left."""

    def proceeds(carry: tuple[State, Array]) -> Array:
        state, steps = carry
        is_due = jnp.isin(phase(state), np.array(phases, np.int32))
        return is_due & ~state.done & (steps > 0) & (state.tally.num_evals < pause_at)

    def take(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, steps = carry
        # Under vmap this also runs for the members that are done, which must not hold up the rest.
        limit, spread = jnp.where(proceeds(carry), pause_at, 0), spread_of(state.settings)
        task = serve(TASKS[phases[0]].begin(state), model, spread, limit)
        if isinstance(task, Round) and task.next_sampler is not None:
            task = serve(task.passed_on(), model, spread, limit)
        return task.end(state), steps - 1

    def take_each(carry: tuple[State, Array]) -> tuple[State, Array]:
        for each in phases:
            carry = _repeat([each], carry, model, pause_at)
        return carry

    return lax.while_loop(proceeds, take if len(phases) == 1 else take_each, carry)


@jax.jit
def _advance(state: State, model: TracedModel, max_steps: Array, pause_at: Array) -> State:
    soundings = [Phase.SOUNDING] if state.settings.tunes_itself else []
    carry = _repeat([Phase.ROUNDS, *soundings], (state, jnp.int32(max_steps)), model, pause_at)
    if state.scouting is not None:
        carry = _repeat([Phase.SCOUTS], carry, model, pause_at)
    if state.settings.gauges:
        carry = _repeat([Phase.GAUGING], carry, model, pause_at)
    if state.refinement is not None:
        paths = [] if state.annealing is None else [Phase.PATH_STARTS, Phase.PATHS]
        rehearsals = [Phase.REHEARSALS] if paths and state.settings.is_frugal else []
        finishes = [Phase.STAGES, *rehearsals, *paths]
        carry = _repeat(finishes, carry, model, pause_at)
    return carry[0]


def _in_turn(fn: Callable[..., Any], *args: Any) -> Any:
    """Gradients come from the posterior, never through the sampling."""
    return in_turn_on_cpu(fn)(*lax.stop_gradient(args))


@partial(jax.jit, static_argnames="settings")
def start(key: Array, model: TracedModel, goals: Goals, settings: Settings) -> State:
    state = _in_turn(partial(first_state, settings=settings), seed_words(key), model, goals)
    # Weak types would compile the loop a second time, when its own output comes back.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), state)


@jax.jit
def advance(
    state: State, model: TracedModel, max_steps: Array = NEVER, pause_at: Array = NEVER
) -> State:
    """Take tasks until the run is done, or `max_steps` of them are taken."""
    return _in_turn(_advance, state, model, max_steps, pause_at)


@jax.jit
def conclude_in_cube(state: State, model: TracedModel) -> Result:
    return _in_turn(result_in_cube, state, model)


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


@jax.jit
def _whole_result(state: State, model: TracedModel) -> Result:
    result = with_parameters(result_in_cube(state, model), model, state.settings)
    if (factor := model.factor) is not None:
        seed, goals, settings = run_of_factor(state, result.log_z_err, factor)
        last = _advance(start(seed, factor, goals, settings), factor, NEVER, NEVER)
        result = normalised(result, result_in_cube(last, factor))
    index = jnp.arange(len(result.log_weights), dtype=jnp.int32)
    index = jnp.where(index < result.num_samples, index, num_nested(state) - 1)
    names = "samples", "aux", "log_prior", "log_likelihood"
    columns = {name: getattr(result, name) for name in names}
    return replace(result, **jax.tree.map(lambda leaf: rows(leaf, index), columns))


@jax.jit
def conclude(state: State, model: TracedModel) -> Result:
    result = _in_turn(_whole_result, state, model)
    guard = _forbid_gradients(
        model.at_point(lax.stop_gradient(state.record.points[0]), is_native=True)[0]
    )
    return replace(result, log_z=result.log_z + guard)
