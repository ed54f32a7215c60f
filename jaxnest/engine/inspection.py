"""What the traced program of a likelihood tells about how it may be run."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxnest.geometry.arrays import float_dtype, is_traced
from jaxnest.model import Model, cube_log_likelihood

# On a CPU these block threads of XLA's pool, so that concurrent runs can deadlock.
_BLOCKING = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
        "ffi_call",
        "pure_callback",
        "io_callback",
        "debug_callback",
    ]
)


class Traits(NamedTuple):
    largest_array: int
    """The most elements in one intermediate value, for one point."""
    closes_over_tracers: bool
    """Whether the model's functions hold on to values of a caller's jit, vmap or grad."""
    blocks_threads: bool
    scatters: bool


class Signature:
    """Arguments that count as equal when they trace to the same program: a key for a cache."""

    def __init__(self, *args: Any) -> None:
        leaves, structure = jax.tree.flatten(args)
        self._args = args
        self._form = structure, tuple(map(jax.typeof, leaves)), float_dtype()

    def release(self) -> tuple:
        """The arguments, once, so that the cache does not keep their data alive."""
        args, self._args = self._args, ()
        return args

    def __hash__(self) -> int:
        return hash(self._form)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signature) and self._form == other._form


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _equations(inner)


def blocks_threads(jaxpr: core.Jaxpr) -> bool:
    return any(step.primitive.name in _BLOCKING for step in _equations(jaxpr))


@lru_cache(maxsize=64)
def _inspect(signature: Signature) -> Traits:
    (model,) = signature.release()
    point = jax.ShapeDtypeStruct((model.ndim,), float_dtype())
    program = jax.make_jaxpr(cube_log_likelihood)(model, point)
    equations = list(_equations(program.jaxpr))
    shapes = [getattr(value.aval, "shape", ()) for step in equations for value in step.outvars]
    return Traits(
        max(map(math.prod, shapes), default=1),
        is_traced(program.consts),
        blocks_threads(program.jaxpr),
        any(step.primitive.name.startswith("scatter") for step in equations),
    )


def inspect_likelihood(model: Model) -> Traits:
    return _inspect(Signature(model))


def is_staging() -> bool:
    """Whether a caller's `jit` or loop is tracing, which makes tracers even of constants."""
    return is_traced(jax.device_put(False))


def under_trace(inputs: Any, model: Model) -> bool:
    return (
        is_traced((inputs, model)) or is_staging() or inspect_likelihood(model).closes_over_tracers
    )
