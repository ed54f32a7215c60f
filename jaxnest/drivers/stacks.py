"""Models whose args hold one data set for each run."""

from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest.model.evaluation import TracedModel
from jaxnest.model.model import Model, with_args


class Stack(NamedTuple):
    """A pytree."""

    shared: TracedModel
    """With the first data set."""
    stacked: dict[int, Any]
    """By position among the model's leaves, with the runs along the first axis."""

    def join(self, entries: dict[int, Any]) -> TracedModel:
        prior = self.shared.prior
        leaves = [entries.get(index, leaf) for index, leaf in enumerate(prior.model_leaves)]
        return replace(self.shared, prior=replace(prior, model_leaves=leaves))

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


def split_stack(
    model: Model, in_axes: Any, num_runs: int | None
) -> tuple[Model, dict[int, Any], int]:
    """The model with its first data set, the stacked leaves by position, and the number of runs."""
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
    args, leaves = list(model.args), dict[int, Any]()
    for index, arg in stacked.items():
        first = len(jax.tree.leaves((model.prior, args[:index])))
        leaves |= dict(enumerate(jax.tree.leaves(arg), first))
        args[index] = jax.tree.map(itemgetter(0), arg)
    return with_args(model, tuple(args)), leaves, counts.pop()  # type: ignore[return-value]
