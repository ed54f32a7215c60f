"""Kernels: the parts of a run that XLA compiles, also where the host does the rest."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")
Options = tuple[tuple[str, Any], ...]


class Mode(NamedTuple):
    """How the host calls kernels. Within a trace, they are plain `jax.jit`."""

    options: Options = ()
    """That make the compiler quick."""
    heavy_options: Options = ()
    """A kernel with an argument that `is_heavy` takes these instead."""
    submit: Callable[[Any, Any], Any] | None = None
    """With this, a kernel does not run. It returns zeros, and hands over a key that tells it from
    other calls, and its lowering.
    """


_mode: ContextVar[Mode] = ContextVar("mode", default=Mode())  # noqa: B039


@contextmanager
def kernel_mode(**changes: Any) -> Iterator[None]:
    token = _mode.set(_mode.get()._replace(**changes))
    try:
        yield
    finally:
        _mode.reset(token)


def without_options() -> AbstractContextManager[None]:
    """For kernels that may be called within another `jit`, where JAX refuses any."""
    return kernel_mode(options=(), heavy_options=())


@cache
def accepted(options: Options) -> Options:
    """Those that this release of XLA knows."""

    def is_known(option: tuple[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.int32(0)).compile(dict([option]))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return tuple(filter(is_known, options))


def kernel(*static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these positions static, which follows `kernel_mode`."""

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        @wraps(fn)
        def body(*args: Any) -> T:
            with kernel_mode(**Mode()._asdict()):
                return fn(*args)

        @cache
        def jitted(options: Options) -> Any:
            return jax.jit(body, static_argnums=static, compiler_options=dict(options) or None)

        @wraps(fn)
        def call(*args: Any) -> T:
            options, heavy_options, submit = _mode.get()
            if any(getattr(arg, "is_heavy", False) for arg in args):
                options = heavy_options
            if submit is None:
                return jitted(options)(*args)
            lowered = jitted(options).lower(*args)
            leaves, structure = jax.tree.flatten([a for i, a in enumerate(args) if i not in static])
            submit((fn, *(args[i] for i in static), structure, *map(np.shape, leaves)), lowered)
            return jax.tree.map(lambda out: np.zeros(out.shape, out.dtype), lowered.out_info)

        return call

    return decorate


def changed_leaves(old: Any, new: Any) -> list[Any]:
    """The leaves of `new`, with None for those that it shares with `old`.

    A kernel that returns only these saves the host a copy and an array for each of the others.
    """
    return [None if a is b else b for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(new))]


def with_changes(old: T, changes: list[Any]) -> T:
    if all(change is None for change in changes):
        return old
    leaves, structure = jax.tree.flatten(old)
    return jax.tree.unflatten(structure, [a if b is None else b for a, b in zip(leaves, changes)])
