"""Whole runs."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxnest.core.state import State
from jaxnest.drivers.dispatch import call_with, check_pair
from jaxnest.model.model import Model
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import as_key
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result
from jaxnest.samplers.protocol import Sampler
from jaxnest.storage.archive import PathLike


@own_switches()
def run(
    key: Array,
    model: Model,
    *,
    sampler: Sampler | None = None,
    num_live: int | None = None,
    tolerance: float = 0.01,
    target_error: float | None = None,
    target_ess: float | None = None,
    max_evals: int | None = None,
    max_samples: int | None = None,
    refine: bool | None = None,
    round_size: int | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    start: Result | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    **unknown: Any,
) -> Result:
    """Compute a model's evidence and posterior. Works inside `jax.jit` and `jax.vmap`.

    Args:
        key: A JAX random key, or an integer. The same key gives the same result.
        model: What to integrate.
        sampler: How to draw above a threshold. None is `Auto()`.
        num_live: Live points. More of them find smaller modes, at a proportional cost. By
            default 400; outside a trace, the default sampler takes more if those prove too few.
        tolerance: The share of Z that the live points may still hold at the end. Lower it if a
            narrow spike may sit on top of a broad peak.
        target_error: Keep drawing until `log_z_err` is at most this.
        target_ess: Keep drawing until `ess` is at least this.
        max_evals: The budget of likelihood evaluations; by default 100 million or more.
        max_samples: Room for nested samples. By default it grows as needed. Under a trace, where
            it cannot, it is enough for 10 nats a dimension in up to 10 dimensions, 5 for each
            further one, and 40 more.
        refine: Whether to end with importance draws from a fit to the posterior. By default,
            with `Auto`, `Hamiltonian` or a target.
        round_size: New points per round; by default `num_live`. 1 is the paper's algorithm.
        batch_size: The most points that the likelihood gets at once, to bound its memory.
        devices: Spread each batch of an expensive likelihood over these devices.
        start: An earlier result, of this model or a similar one, whose samples save evaluations
            as far as they still serve. Under a trace it saves none.
        checkpoint: A file to save the run to as it goes, and to resume from if it exists.
        progress: Whether to show a progress bar.

    Outside a trace, a `RunWarning` reports a run that did not converge, met NaN, failed a check or
    missed its `target_error`.
    """
    options = {
        "sampler": sampler,
        "num_live": num_live,
        "tolerance": tolerance,
        "target_error": target_error,
        "target_ess": target_ess,
        "max_evals": max_evals,
        "max_samples": max_samples,
        "refine": refine,
        "round_size": round_size,
        "batch_size": batch_size,
        "devices": devices,
        "start": start,
    }
    call = call_with(model, key)
    state = call.start(as_key(key), options | unknown, checkpoint)
    state, result = call.complete(state, progress)
    warn_about(result, target_error=state.goals.target_error)
    return result


@own_switches()
def resume(
    state: State,
    model: Model,
    *,
    max_evals: int | None = None,
    max_samples: int | None = None,
    progress: bool = False,
) -> Result:
    """Take a state to the end of its run, with higher limits if it had reached one."""
    check_pair(state, model)
    call = call_with(model, state)
    state, result = call.complete(call.take_over(state, max_evals, max_samples), progress)
    warn_about(result, target_error=state.goals.target_error)
    return result
