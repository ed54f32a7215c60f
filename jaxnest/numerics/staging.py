"""Code that runs either at once on NumPy arrays, or staged into one JAX program.

The bookkeeping of a run is written once, with the helpers here. On the host it gets NumPy arrays
and costs no compilation. Its heavy parts are kernels, which XLA compiles in either case.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

T = TypeVar("T")
_rehearsal: ContextVar[Callable[[Any, Any], Any] | None] = ContextVar("rehearsal", default=None)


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
    return structure.unflatten(next(moved) if fits_jax(x) else np.asarray(x) for x in leaves)


def cast_like(old: T, new: T) -> T:
    """NumPy widens float32 where it meets integers, and a state must keep its types."""
    return jax.tree.map(lambda a, b: array_module(a, b).asarray(b, a.dtype), old, new)


def branch(predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, except that the host never looks at the side that it does not take."""
    if isinstance(predicate, jax.core.Tracer):
        return lax.cond(predicate, if_true, if_false)
    return if_true() if predicate else if_false()


def select(predicate: Any, if_true: T, if_false: T) -> T:
    if array_module(predicate) is np:
        return if_true if predicate else if_false
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), if_true, if_false)


def changed_leaves(old: Any, new: Any) -> list[Any]:
    """The leaves of `new`, with None for those that it shares with `old`.

    A kernel that returns only these saves the host a copy and an array for each of the others.
    """
    return [None if a is b else b for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(new))]


def with_changes(old: T, changes: list[Any]) -> T:
    if all(change is None for change in changes):
        return old
    leaves, structure = jax.tree.flatten(old)
    return structure.unflatten([a if b is None else b for a, b in zip(leaves, changes)])


def kernel(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these positions static, which also takes part in a `rehearsal`."""

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        jitted = jax.jit(fn, static_argnums=static)

        @wraps(fn)
        def call(*args: Any) -> T:
            submit = _rehearsal.get()
            if submit is None:
                return jitted(*args)
            with rehearsal(None):
                lowered = jitted.lower(*args)
            leaves, structure = jax.tree.flatten([a for i, a in enumerate(args) if i not in static])
            shapes = tuple(map(np.shape, leaves))
            submit((fn, tuple(args[i] for i in static), structure, shapes), lowered)
            return jax.tree.map(lambda out: np.zeros(out.shape, out.dtype), lowered.out_info)

        return call

    return decorate


@contextmanager
def rehearsal(submit: Callable[[Any, Any], Any] | None) -> Iterator[None]:
    """Within this, a kernel does not run: it returns zeros, and hands `submit` a key that tells
    it from other calls, and its lowering.
    """
    token = _rehearsal.set(submit)
    try:
        yield
    finally:
        _rehearsal.reset(token)
