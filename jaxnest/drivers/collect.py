"""Gathering many results into one, without holding them twice."""

import math
from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np

from jaxnest.drivers.memory import require_memory, tree_bytes
from jaxnest.numerics.staging import to_device
from jaxnest.results.fewer_rows import with_fewer_rows
from jaxnest.results.padding import aligned_empty, fill_rows, padding_row
from jaxnest.results.result import Result

# A batch above this size drops the padding that all its runs share, and their trails.
_TRIM_ABOVE_BYTES = 2**29
# The runs of one model differ in length by less than this, so the batch is seldom widened twice.
_HEADROOM = 1.12
# A run that added live points is several times as long as the others. It may not widen their
# batch beyond this share of the memory.
_SHARE_FOR_LONG_RUNS = 1 / 4
# The process and the runs in progress need memory too.
_MARGIN = 1.15


def require_room(num_bytes: float, num_runs: int, available: float) -> None:
    require_memory(
        _MARGIN * num_bytes,
        available,
        f"The results of {num_runs:,} runs",
        "Call run_many on parts, and keep of each only what you need.",
    )


def _write(leaf: np.ndarray, index: int, values: np.ndarray, row: np.ndarray) -> None:
    if leaf.ndim == 1:
        leaf[index] = values
    else:
        fill_rows(leaf[index], values, row)


def collect(
    runs: Iterable[tuple[Result, int]], num_runs: int, num_live: int, available: float
) -> Result:
    """Stack single runs of NumPy arrays, each given with the length that it would have alone.

    They all began with `num_live` live points. `available` is the memory, in bytes.
    """
    leaves: list[np.ndarray] = []
    paddings: list[list[np.ndarray]] = []
    width, most_bytes = 0, max(_SHARE_FOR_LONG_RUNS * available, _TRIM_ABOVE_BYTES)
    for index, (run, length) in enumerate(runs):
        if index == 0:
            keeps_trails = num_runs * tree_bytes(run) <= _TRIM_ABOVE_BYTES
        run = run if keeps_trails else replace(run, _trail=None)
        column_bytes = num_runs * sum(a[:1].nbytes for a in jax.tree.leaves(run) if a.ndim)
        growth, size = int(run.num_live) // num_live, int(run.num_samples)
        if growth > 1 and size > max(width, most_bytes / column_bytes):
            run = with_fewer_rows(run, growth)
        new, structure = jax.tree.flatten(run)
        paddings.append(jax.tree.leaves(padding_row(run)))
        needed = int(run.num_samples) if column_bytes * length > _TRIM_ABOVE_BYTES else length
        if needed > width:
            width = min(math.ceil(needed * _HEADROOM), length)
            require_room(column_bytes * width, num_runs, available)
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
