"""Saving and loading results and states."""

from typing import Any

import jax
import numpy as np

from jaxnest.core.state import State
from jaxnest.model.model import Model, check_model
from jaxnest.model.python import is_python
from jaxnest.model.python_evaluator import evaluator_for
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.staging import is_traced, to_device, to_host
from jaxnest.numerics.switches import own_switches
from jaxnest.results.result import Result
from jaxnest.results.status import ENABLE_X64
from jaxnest.samplers.protocol import Sampler
from jaxnest.storage.archive import PathLike, read_archive, write_archive
from jaxnest.storage.fingerprint import check_fingerprint, check_witnesses, fingerprint
from jaxnest.storage.members import SO_FAR
from jaxnest.storage.migrations import coarse_axes_of_format_1, migrated
from jaxnest.storage.results import read_result, result_contents
from jaxnest.storage.samplers import saved_sampler
from jaxnest.storage.states import read_result_so_far, read_state, write_state


@own_switches()
def save(path: PathLike, value: Result | State, model: Model | None = None) -> None:
    """Write a result, a batch of results, or a state. The file is replaced whole or not at all.

    Given the `model` of a state, the file also records a digest of its data and prior.
    """
    if not isinstance(value, Result | State):
        raise TypeError(
            f"save(path, value) takes a Result or a State, but got {type(value).__name__}."
        )
    if is_traced(value):
        raise TypeError("Traced values cannot be saved. Return them from jit or vmap first.")
    if isinstance(value, Result):
        return write_archive(path, *result_contents(value))
    if np.ndim(value.num_evals):
        raise ValueError("This is a batch of states. Save each run's state to its own file.")
    if model is None:
        return write_state(path, to_host(value), None)
    check_model(model)
    evaluator = evaluator_for(model)
    with jax.enable_x64(value.record.points.dtype == np.float64):
        write_state(path, to_host(value), fingerprint(model, evaluator))


def load_state(
    path: PathLike,
    header: dict[str, Any],
    arrays: dict[str, Any],
    model: Model,
    evaluator: Any,
    sampler: Any,
) -> State:
    """On the host, checked against the model."""
    precision = header["precision"]
    # Python functions do not depend on JAX's setting.
    if precision != float_dtype().name and not is_python(model):
        remedy = ENABLE_X64 if precision == "float64" else "switch jax_enable_x64 off"
        raise ValueError(f"{path} holds a run in {precision}. To continue it, {remedy}.")
    coarse_axes = coarse_axes_of_format_1(model) if header["version"] == 1 else ()
    header, arrays = migrated(header, arrays)
    with jax.enable_x64(precision == "float64"), np.errstate(all="ignore"):
        check_fingerprint(path, header["model"] or {}, fingerprint(model, evaluator))
        sampler = saved_sampler(path, header["sampler"], sampler)
        state = read_state(path, header, arrays, sampler, evaluator.traits)
        check_witnesses(path, state, evaluator, coarse_axes)
    return state


@own_switches()
def load(path: PathLike, model: Model | None = None, *, sampler: Sampler | None = None) -> Any:
    """Read what `save` or a checkpoint wrote: a `Result` or a `State`.

    A state needs its `model`, which is checked against the file, and its `sampler` if that is
    your own. Without its model, a checkpoint gives the `Result` so far.

    A float64 result that is loaded in float32 mode keeps its digits, as NumPy arrays.
    """
    header, arrays = read_archive(path)
    if header["kind"] == "state":
        if model is None and SO_FAR in header:
            return read_result_so_far(header, arrays)
        if not isinstance(model, Model):
            raise TypeError(f"{path} holds the state of a run. Pass its model: load(path, model).")
        return to_device(load_state(path, header, arrays, model, evaluator_for(model), sampler))
    return read_result(header, arrays)
