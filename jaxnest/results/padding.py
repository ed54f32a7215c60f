"""Results of one length, whatever the number of their samples. All of this is on the host."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnest.results.result import Result

_ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """The CPU backend adopts an aligned array without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def padding_row(run: Result) -> Result:
    """One run with a single row in place of its samples: the best point, without weight."""
    best = np.count_nonzero(run.live_counts) - 1
    row = jax.tree.map(lambda leaf: np.array(leaf[best]) if leaf.ndim else leaf, run)
    blank: Any = np.array(-np.inf, run.log_weights.dtype)
    none: Any = np.zeros_like(row.live_counts)
    trail = row._trail and row._trail._replace(founder=none)
    return replace(
        row, log_weights=blank, birth_log_likelihood=blank, live_counts=none, _trail=trail
    )


def fill_rows(target: np.ndarray, values: np.ndarray, row: np.ndarray) -> None:
    """`values` as far as they fit, and then `row`."""
    count = min(len(values), len(target))
    target[:count] = values[:count]
    target[count : count + 1] = row
    # By doubling, since NumPy is slow to repeat a short row.
    padding, filled = target[count:], 1
    while filled < len(padding):
        padding[filled : 2 * filled] = padding[: min(filled, len(padding) - filled)]
        filled *= 2


def padded(run: Result, length: int) -> Result:
    def pad(values: np.ndarray, row: np.ndarray) -> np.ndarray:
        if not values.ndim:
            return values
        target = aligned_empty((length, *values.shape[1:]), values.dtype)
        fill_rows(target, values, row)
        return target

    return jax.tree.map(pad, run, padding_row(run))
