"""A user's function of the parameters at every sample, whether or not JAX can trace it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnest.numerics.staging import is_traced, to_device


def _in_numpy(fn: Callable[[Any], Any], samples: Any, num_samples: int) -> Any:
    """The rows of padding are all one sample."""
    leaves, structure = jax.tree.flatten(samples)
    leaves = [np.array(leaf, float if leaf.dtype.kind == "f" else None) for leaf in leaves]
    count = min(num_samples + 1, len(leaves[0]))
    with np.errstate(all="ignore"):
        each = [fn(jax.tree.unflatten(structure, [a[i] for a in leaves])) for i in range(count)]
    index = np.minimum(np.arange(len(leaves[0])), count - 1)
    return jax.tree.map(lambda *values: np.array(values)[index], *each)


def _by_run(fn: Callable[[Any], Any], samples: Any, num_samples: np.ndarray) -> Any:
    if not num_samples.ndim:
        return _in_numpy(fn, samples, int(num_samples))
    runs = [
        _by_run(fn, jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], samples), count)
        for i, count in enumerate(num_samples)
    ]
    return jax.tree.map(lambda *values: np.stack(values), *runs)


def at_samples(fn: Callable[[Any], Any], samples: Any, num_samples: Any) -> Any:
    mapped = fn
    for _ in range(np.ndim(num_samples) + 1):
        mapped = jax.vmap(mapped)
    try:
        return mapped(samples)
    except Exception:  # libraries fail on a tracer in many ways, and a true fault comes again
        if is_traced(samples):
            raise
    values = _by_run(fn, samples, np.asarray(num_samples))
    if any(leaf.dtype.kind not in "biufc" for leaf in jax.tree.leaves(values)):
        raise TypeError("A function of the parameters must return numbers, or a pytree of them.")
    return to_device(
        jax.tree.map(lambda a: a.astype(jax.dtypes.canonicalize_dtype(a.dtype)), values)
    )
