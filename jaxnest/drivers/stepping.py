"""A run in the user's own loop."""

from typing import Any

from jax import Array

from jaxnest.core.state import State
from jaxnest.drivers.dispatch import call_with, check_pair
from jaxnest.model.model import Model
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import as_key
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result


@own_switches()
def init(key: Array, model: Model, **options: Any) -> State:
    """Draw the first live points. Takes the options of `run`, bar `checkpoint` and `progress`."""
    call = call_with(model, key)
    return call.hand_over(call.start(as_key(key), options))


@own_switches()
def step(state: State, model: Model) -> State:
    """Take one round, or one part of the finish. A finished run stays as it is."""
    check_pair(state, model)
    call = call_with(model, state)
    return call.hand_over(call.step(call.take_over(state)))


@own_switches()
def finish(state: State, model: Model) -> Result:
    """The result of the run so far. This evaluates the likelihood at 64 more points."""
    check_pair(state, model)
    call = call_with(model, state)
    result = call.conclude(call.take_over(state))
    warn_about(result, target_error=state.goals.target_error)
    return result
