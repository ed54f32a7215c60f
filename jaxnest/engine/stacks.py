"""Models whose args hold one data set for each run."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest.model import Model, with_args


class Stack(NamedTuple):
    """A pytree."""

    shared: Model
    """With None in place of each stacked argument."""
    stacked: dict[int, Any]
    """By position in args, with the runs along the first axis."""

    def join(self, entries: dict[int, Any]) -> Model:
        args = tuple(entries.get(index, arg) for index, arg in enumerate(self.shared.args))
        return with_args(self.shared, args)

    def take(self, runs: Any) -> dict[int, Any]:
        return jax.tree.map(lambda leaf: leaf[runs], self.stacked)


def _runs_first(index: int, arg: Any, axis: int) -> Any:
    leaves = jax.tree.leaves(arg)
    if isinstance(arg, list) or not all(-np.ndim(x) <= axis < np.ndim(x) for x in leaves):
        raise ValueError(
            f"in_axes maps axis {axis} of args[{index}], which has no such axis. "
            "Stack its data sets into one array with jnp.stack, or give None for it."
        )
    return jax.tree.map(lambda x: x.__array_namespace__().moveaxis(x, axis, 0), arg)


def split_stack(model: Model, in_axes: Any, num_runs: int | None) -> tuple[Stack, int]:
    """Set the stacked arguments apart, and count the runs."""
    axes = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * len(model.args)
    if len(axes) != len(model.args) or not all(isinstance(axis, int | None) for axis in axes):
        raise ValueError(
            f"in_axes needs an axis or None for each of the model's {len(model.args)} args, "
            f"but is {in_axes!r}."
        )
    stacked = {
        index: _runs_first(index, arg, axis)
        for index, (arg, axis) in enumerate(zip(model.args, axes))
        if axis is not None
    }
    counts = {len(leaf) for leaf in jax.tree.leaves(stacked)} | {num_runs} - {None}
    if not counts:
        raise TypeError("run_many needs num_runs, or in_axes with a stack of data sets.")
    if len(counts) > 1 or 0 in counts:
        raise ValueError(
            f"num_runs and the stacked args must give one positive number of runs, not {counts}."
        )
    shared = tuple(None if index in stacked else arg for index, arg in enumerate(model.args))
    return Stack(with_args(model, shared), stacked), counts.pop()  # type: ignore[return-value]
