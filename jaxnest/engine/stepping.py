"""A run in the user's own loop. Outside a trace it shares its compiled code with `run`."""

from typing import Any

import numpy as np
from jax import Array

from jaxnest.engine.compiling import copy_of, programs_for
from jaxnest.engine.inspection import under_trace
from jaxnest.engine.program import NEVER, advance, as_key, check_pair, conclude, start
from jaxnest.engine.settings import configure
from jaxnest.engine.state import State
from jaxnest.model import Model
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result

_ONE: Any = np.int32(1)


def init(key: Array, model: Model, **options: Any) -> State:
    """Draw the first live points. Takes the options of `run`, bar `checkpoint` and `progress`."""
    (settings, goals), key = configure(model, options), as_key(key)
    program = start if under_trace(key, model) else programs_for(model).start
    return program(key, model, goals, settings)


def step(state: State, model: Model) -> State:
    """Take one round, or one stage of the final importance phase. A finished run stays as it is."""
    check_pair(state, model)
    if under_trace(state, model):
        return advance(state, model, _ONE)
    programs, refining = programs_for(model), state.refinement is not None and state.front.explored
    take = programs.take_stages if refining else programs.take_rounds
    return take(copy_of(state), model, NEVER, _ONE)[0]


def finish(state: State, model: Model) -> Result:
    """The result of the run so far. This evaluates the likelihood at 64 more points."""
    check_pair(state, model)
    program = conclude if under_trace(state, model) else programs_for(model).conclude
    result = program(state, model)
    warn_about(result)
    return result
