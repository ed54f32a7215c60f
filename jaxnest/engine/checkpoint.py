"""Picking a run up again, with the same or higher limits."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.engine.memory import check_run_fits
from jaxnest.engine.settings import Goals, Settings, check_budget
from jaxnest.engine.state import State
from jaxnest.engine.storage import load, mismatch
from jaxnest.geometry.arrays import pad_rows
from jaxnest.geometry.randomness import seed_words
from jaxnest.model import Model
from jaxnest.results.archive import PathLike
from jaxnest.validation import whole_number


def with_limits(state: State, model: Model, max_evals: Any, max_samples: Any) -> State:
    if max_evals is not None:
        budget = jnp.asarray(check_budget(max_evals, state.settings))
        state = replace(state, goals=state.goals._replace(max_evals=budget))
    if max_samples is None or max_samples == state.settings.max_samples:
        return state
    max_samples = whole_number("max_samples", max_samples, state.settings.max_samples)
    settings, refinement = replace(state.settings, max_samples=max_samples), state.refinement
    check_run_fits(model, settings)
    if refinement is not None:
        excess, past = pad_rows((refinement.excess, refinement.past_excess), max_samples // 2)
        refinement = refinement._replace(excess=excess, past_excess=past)
    return replace(
        state,
        settings=settings,
        record=pad_rows(state.record, max_samples),
        rounds=pad_rows(state.rounds, settings.max_rounds),
        refinement=refinement,
    )


def load_checkpoint(
    path: PathLike, key: Array, model: Model, settings: Settings, goals: Goals
) -> State:
    """The saved state of this very run. Only its limits and its use of memory may differ."""
    state = load(path, model, sampler=settings.sampler)
    if not isinstance(state, State):
        raise mismatch(path, "it holds a result, not a checkpoint")
    saved = {
        **vars(state.settings),
        **state.goals._asdict(),
        "refine": state.settings.num_slots > 0,
    }
    asked = {**vars(settings), **goals._asdict(), "refine": settings.num_slots > 0}
    for name in ("num_live", "round_size", "tolerance", "target_error", "target_ess", "refine"):
        if saved[name] != asked[name]:
            raise mismatch(path, f"its {name} is {saved[name]:g}, not {asked[name]:g}")
    if not np.array_equal(state.seed, seed_words(key)):
        raise mismatch(path, "it was started from another key")
    kept = replace(settings, max_samples=state.settings.max_samples)
    max_samples = max(settings.max_samples, kept.max_samples)
    return with_limits(replace(state, settings=kept), model, goals.max_evals, max_samples)
