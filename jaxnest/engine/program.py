"""A run as traceable functions of a state."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.engine.batching import in_turn_on_cpu
from jaxnest.engine.finish import finish_run
from jaxnest.engine.inspection import inspect_likelihood
from jaxnest.engine.memory import check_run_fits
from jaxnest.engine.refine import blank_refinement, run_stage
from jaxnest.engine.rounds import first_round, run_round
from jaxnest.engine.settings import Goals, Settings
from jaxnest.engine.state import State
from jaxnest.geometry.randomness import seed_words
from jaxnest.model import Model

NEVER: Any = np.int32(np.iinfo(np.int32).max)


def as_key(key: Any) -> Array:
    """One key, of the new style or the old."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype == np.uint32 and len(shape) > 0:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif not isinstance(key, jax.Array) or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key, but is {key!r}. "
            "Make one with jax.random.key(0), and pass it first."
        )
    if key.shape:
        raise ValueError(
            f"key must be one key, but has shape {key.shape}. For many, use run_many or jax.vmap."
        )
    return key


def first_state(key: Array, model: Model, goals: Goals, settings: Settings) -> State:
    check_run_fits(model, settings)
    state = first_round(seed_words(key), model, settings, goals)
    if settings.num_slots:
        state = replace(state, refinement=blank_refinement(settings, model.ndim))
    # Weak types would compile the loop a second time, when its own output comes back.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), state)


def _repeat(
    action: Callable[..., State],
    explored: bool,
    state: State,
    model: Model,
    pause_at: Array,
    max_steps: Array,
) -> tuple[State, Array]:
    """Repeat within one phase. Also returns (evaluations, done, explored) in one array."""

    def proceeds(carry: tuple[State, Array]) -> Array:
        state, steps = carry
        unpaused = (state.num_evals < pause_at) & (steps < max_steps)
        return unpaused & ~state.done & (state.front.explored == explored)

    def take(carry: tuple[State, Array]) -> tuple[State, Array]:
        return action(carry[0], model, pause_at), carry[1] + 1

    state = lax.while_loop(proceeds, take, (state, jnp.int32(0)))[0]
    return state, jnp.stack([state.num_evals, state.done, state.front.explored])


take_rounds = partial(_repeat, run_round, False)
take_stages = partial(_repeat, run_stage, True)
start = jax.jit(first_state, static_argnames="settings")
conclude = jax.jit(finish_run)


@jax.jit
def _advance(state: State, model: Model, max_steps: Array) -> State:
    """Take rounds and then stages, until the run is done or `max_steps` of one kind are taken."""
    was_explored = state.front.explored
    state = take_rounds(state, model, NEVER, max_steps)[0]
    if state.refinement is None:
        return state
    # A single step does not run on from the last round into the first stage.
    max_stages = jnp.where(was_explored | (max_steps > 1), max_steps, 0)
    return take_stages(state, model, NEVER, max_stages)[0]


@jax.jit
def advance(state: State, model: Model, max_steps: Array) -> State:
    loop = _advance if inspect_likelihood(model).closes_over_tracers else in_turn_on_cpu(_advance)
    return loop(state, lax.stop_gradient(model), max_steps)


def check_pair(state: State, model: Model) -> None:
    if not isinstance(state, State) or not isinstance(model, Model):
        raise TypeError(
            f"Expected (state, model), but got ({type(state).__name__}, {type(model).__name__}). "
            "A state comes from init, step, or load of a checkpoint."
        )
    if state.record.points.shape[1:] != (model.ndim,):
        raise ValueError(
            f"The state holds points of shape {state.record.points.shape}, but the model has "
            f"{model.ndim} dimensions. Pass the model of this run, and map over a batch of states."
        )
