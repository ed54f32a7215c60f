"""The four programs of a run outside a trace, compiled as quickly as may be."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array

from jaxnest.engine.finish import finish_run
from jaxnest.engine.inspection import Signature, inspect_likelihood
from jaxnest.engine.program import NEVER, first_state, take_rounds, take_stages
from jaxnest.engine.settings import Goals, Settings
from jaxnest.engine.state import State
from jaxnest.geometry.arrays import float_dtype
from jaxnest.model import Model

# This release still has XLA's older code generator for CPUs, which takes 40% less time.
_HAS_QUICK_GENERATOR = jaxlib.__version__ == "0.10.2"


class Programs(NamedTuple):
    start: Any
    take_rounds: Any
    take_stages: Any
    conclude: Any


@cache
def _programs(quick: bool) -> Programs:
    options = {"xla_cpu_use_fusion_emitters": False} if quick else None
    jit = partial(jax.jit, compiler_options=options)
    return Programs(
        jit(first_state, static_argnames="settings"),
        # These two consume their state, which saves a copy of the record at each pause.
        jit(take_rounds, donate_argnums=0),
        jit(take_stages, donate_argnums=0),
        jit(finish_run),
    )


@jax.jit
def copy_of(state: State) -> State:
    """For a program to consume in place of the caller's own."""
    return jax.tree.map(jnp.copy, state)


def programs_for(model: Model) -> Programs:
    # The older generator's code is as fast, bar scatters. But it rounds some sums differently,
    # which in float32 would set a run apart from the same run under the caller's own jit.
    suits = float_dtype() == np.float64 and not inspect_likelihood(model).scatters
    return _programs(_HAS_QUICK_GENERATOR and suits)


@lru_cache(maxsize=64)
def _compile_together(signature: Signature, settings: Settings) -> Programs:
    key, model, goals = signature.release()
    programs, x64 = programs_for(model), float_dtype() == np.float64

    def compile_(lowered: Any) -> None:
        with jax.enable_x64(x64):
            lowered.compile()

    start = programs.start.trace(key, model, goals, settings)
    state = start.out_info
    with ThreadPoolExecutor(len(programs)) as pool:
        # XLA compiles one while Python traces the next, so the longest comes early.
        jobs = [pool.submit(compile_, start.lower())]
        jobs += [pool.submit(compile_, programs.take_rounds.lower(state, model, NEVER, NEVER))]
        if settings.num_slots:
            jobs += [pool.submit(compile_, programs.take_stages.lower(state, model, NEVER, NEVER))]
        jobs += [pool.submit(compile_, programs.conclude.lower(state, model))]
    for job in jobs:
        job.result()
    return programs


def compiled_programs(key: Array, model: Model, goals: Goals, settings: Settings) -> Programs:
    """`programs_for`, with all of them in JAX's cache."""
    return _compile_together(Signature(key, model, goals), settings)
