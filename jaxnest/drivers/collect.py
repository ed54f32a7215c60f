"""Gathering many results into one, without holding them twice."""

import math
from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np

from jaxnest.drivers.memory import require_memory, tree_bytes
from jaxnest.numerics.staging import to_device
from jaxnest.results.padding import aligned_empty, fill_rows, padding_row
from jaxnest.results.result import Result

# A batch above this size drops the padding that all its runs share, and their trails.
_TRIM_ABOVE_BYTES = 2**29
# The runs of one model differ in length by less than this, so the batch is seldom widened twice.
_HEADROOM = 1.12


def require_room(num_bytes: float, num_runs: int) -> None:
    require_memory(
        num_bytes,
        f"The results of {num_runs:,} runs",
        "Call run_many on parts, and keep of each only what you need.",
    )


def _write(leaf: np.ndarray, index: int, values: np.ndarray, row: np.ndarray) -> None:
    if leaf.ndim == 1:
        leaf[index] = values
    else:
        fill_rows(leaf[index], values, row)


def collect(runs: Iterable[tuple[Result, int]], num_runs: int) -> Result:
    """Stack single runs of NumPy arrays, each given with the length that it would have alone."""
    leaves: list[np.ndarray] = []
    paddings: list[list[np.ndarray]] = []
    width = 0
    for index, (run, length) in enumerate(runs):
        if index == 0:
            keeps_trails = num_runs * tree_bytes(run) <= _TRIM_ABOVE_BYTES
        run = run if keeps_trails else replace(run, _trail=None)
        new, structure = jax.tree.flatten(run)
        paddings.append(jax.tree.leaves(padding_row(run)))
        column_bytes = num_runs * sum(row.nbytes for row, a in zip(paddings[-1], new) if a.ndim)
        needed = int(run.num_samples) if column_bytes * length > _TRIM_ABOVE_BYTES else length
        if needed > width:
            width = min(math.ceil(needed * _HEADROOM), length)
            require_room(column_bytes * width, num_runs)
        leaves = leaves or [np.empty((0, *values.shape), values.dtype) for values in new]
        for place, values in enumerate(new):
            old = leaves[place]
            shape = (num_runs, width, *values.shape[1:]) if values.ndim else (num_runs,)
            dtype = np.result_type(old, values)
            if (old.shape, old.dtype) != (shape, dtype):
                leaves[place] = aligned_empty(shape, dtype)
                for earlier in range(index):
                    _write(leaves[place], earlier, old[earlier], paddings[earlier][place])
            _write(leaves[place], index, values, paddings[index][place])
    return to_device(jax.tree.unflatten(structure, leaves))
