"""Code that runs either at once on NumPy arrays, or staged into one JAX program.

The bookkeeping of a run is written once, with the helpers here. On the host it gets NumPy arrays
and costs no compilation. Its heavy parts are kernels, which XLA compiles in either case.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

T = TypeVar("T")


def array_module(*arrays: Any) -> Any:
    """`jax.numpy` if any of them belongs to JAX, and otherwise NumPy."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic) and isinstance(array, jax.Array):
            return jnp
    return np


def special_module(array: Any) -> Any:
    return scipy.special if array_module(array) is np else jax.scipy.special


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a caller's `jit` or loop is tracing, which makes tracers even of constants."""
    return is_traced(jax.device_put(False))


def fetch(array: Any) -> Any:
    """Wait for a kernel's output and view it in NumPy, unless it is traced."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def to_host(tree: T) -> T:
    return jax.tree.map(fetch, tree)


def fits_jax(array: Any) -> bool:
    """Whether JAX, at its present precision, would keep the array's digits."""
    return jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype


def to_device(tree: T) -> T:
    """As JAX arrays, bar those that JAX's present precision would round."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([leaf for leaf in leaves if fits_jax(leaf)], may_alias=True))
    return jax.tree.unflatten(
        structure, [next(moved) if fits_jax(x) else np.asarray(x) for x in leaves]
    )


def cast_like(old: Any, new: Any) -> Any:
    """For two named tuples. NumPy widens float32 where it meets integers, but a state must not."""
    return type(old)(*(b if a.dtype == b.dtype else b.astype(a.dtype) for a, b in zip(old, new)))


def branch(predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, except that the host never looks at the side that it does not take."""
    if isinstance(predicate, jax.core.Tracer):
        return lax.cond(predicate, if_true, if_false)
    return if_true() if predicate else if_false()


def select(predicate: Any, if_true: T, if_false: T) -> T:
    if array_module(predicate) is np:
        return if_true if predicate else if_false
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), if_true, if_false)
