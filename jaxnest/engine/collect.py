"""Gathering many results into one, without holding them twice."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxnest.engine.memory import require_memory, tree_bytes
from jaxnest.results.result import Result

# A batch above this size drops the padding that all its runs share.
_TRIM_ABOVE_BYTES = 2**29
_HEADROOM = 1.12
_ALIGNMENT = 64


def require_room(num_bytes: float, num_runs: int) -> None:
    require_memory(
        num_bytes,
        f"The results of {num_runs:,} runs",
        "Call run_many on parts, and keep of each only what you need.",
    )


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """The CPU backend adopts an aligned array without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def _resized(leaves: list[np.ndarray], num_runs: int, width: int, fills: list[Any]) -> None:
    """Give each leaf `num_runs` runs and `width` rows, one leaf at a time."""
    for index, leaf in enumerate(leaves):
        rows = (width, *leaf.shape[2:]) if leaf.ndim > 1 else ()
        new = _aligned_empty((num_runs, *rows), leaf.dtype)
        if leaf.ndim == 1:
            new[: len(leaf)] = leaf
        else:
            new[: len(leaf), : leaf.shape[1]] = leaf[:, :width]
            new[: len(leaf), leaf.shape[1] :] = fills[index]
        leaves[index] = new


def collect(chunks: Iterable[Result], num_runs: int) -> Result:
    """Concatenate batches of NumPy results."""
    leaves: list[np.ndarray] = []
    paddings: list[list[np.ndarray]] = []
    filled = width = 0
    for chunk in chunks:
        new, structure = jax.tree.flatten(chunk)
        size, capacity = chunk.log_weights.shape
        full_bytes = tree_bytes(chunk) / size * num_runs
        needed = int(chunk.num_samples.max()) if full_bytes > _TRIM_ABOVE_BYTES else capacity
        if needed > width:
            width = min(math.ceil(needed * _HEADROOM), capacity)
            require_room(full_bytes * width / capacity, num_runs)
            leaves = [leaf[:filled] for leaf in leaves or new]
            fills: list[Any] = [np.concatenate(rows) for rows in zip(*paddings)] or [
                np.zeros(1)
            ] * len(new)
            _resized(leaves, num_runs, width, fills)
        for leaf, values in zip(leaves, new):
            leaf[filled : filled + size] = values[:, :width] if values.ndim > 1 else values
        # A run's last row is padding, unless it is full, and then no wider one can follow.
        paddings.append([np.array(values[:, -1:] if values.ndim > 1 else values) for values in new])
        filled += size
    return jax.tree.unflatten(structure, jax.device_put(leaves, may_alias=True))
