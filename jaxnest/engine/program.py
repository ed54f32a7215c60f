"""A run as pure functions of a state."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.engine.finish import finish_run
from jaxnest.engine.memory import check_run_fits
from jaxnest.engine.refine import blank_refinement, run_stage
from jaxnest.engine.rounds import first_round, run_round
from jaxnest.engine.settings import Goals, Settings, configure
from jaxnest.engine.state import State, updated
from jaxnest.model import Model
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result

NEVER = np.int32(np.iinfo(np.int32).max)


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
            f"key must be one key, but has shape {key.shape}. For many runs use run_many or jax.vmap."
        )
    return key


def key_words(key: Array) -> Array:
    """64 bits that seed the run's own generator."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


@partial(jax.jit, static_argnames="settings")
def start(key: Array, model: Model, goals: Goals, settings: Settings) -> State:
    check_run_fits(model, settings)
    state = first_round(key_words(key), model, settings, goals)
    if settings.num_slots:
        state = updated(state, refinement=blank_refinement(settings, model.ndim))
    # Weak types would compile the loop a second time, when its own output comes back.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), state)


@jax.jit
def advance(state: State, model: Model, pause_at: Array, max_steps: Array) -> State:
    """Take rounds and then stages, until the run is done or one of the two limits is reached."""

    def repeat(action: Any, explored: bool, carry: tuple[State, Array]) -> tuple[State, Array]:
        def proceeds(carry: tuple[State, Array]) -> Array:
            state, steps = carry
            unpaused = (state.num_evals < pause_at) & (steps < max_steps)
            return unpaused & ~state.done & (state.front.explored == explored)

        return lax.while_loop(proceeds, lambda c: (action(c[0], model, pause_at), c[1] + 1), carry)

    carry = repeat(run_round, False, (state, jnp.int32(0)))
    return carry[0] if state.refinement is None else repeat(run_stage, True, carry)[0]


@partial(jax.jit, donate_argnums=0)
def advance_in_place(state: State, model: Model, pause_at: Array) -> tuple[State, Array]:
    state = advance(state, model, pause_at, NEVER)
    return state, state.done


conclude = jax.jit(finish_run)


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


def init(key: Array, model: Model, **options: Any) -> State:
    """Draw the first live points. Takes the options of `run`, bar `checkpoint` and `progress`."""
    settings, goals = configure(model, options)
    return start(as_key(key), model, goals, settings)


def step(state: State, model: Model) -> State:
    """Take one round, or one stage of the final importance phase. A finished run stays as it is."""
    check_pair(state, model)
    return advance(state, model, NEVER, np.int32(1))


def finish(state: State, model: Model) -> Result:
    """The result of the run so far. This evaluates the likelihood at 64 more points."""
    check_pair(state, model)
    result = conclude(state, model)
    warn_about(result)
    return result
