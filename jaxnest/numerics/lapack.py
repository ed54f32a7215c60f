"""Linear algebra that cannot deadlock.

On a CPU, jaxlib spreads a batch of factorisations over XLA's thread pool, and blocks a thread of
that same pool to wait for them. Once every thread waits, nothing moves. One matrix at a time
needs no other thread.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend import core

from jaxnest.numerics.jaxprs import equations

T = TypeVar("T")
# For each routine, how many axes of its first operand belong to one problem.
_OWN_AXES = {
    "cholesky": 2,
    "eig": 2,
    "eigh": 2,
    "geqp3": 2,
    "geqrf": 2,
    "hessenberg": 2,
    "householder_product": 2,
    "lu": 2,
    "ormqr": 2,
    "qr": 2,
    "schur": 2,
    "svd": 2,
    "triangular_solve": 2,
    "tridiagonal": 2,
    "tridiagonal_solve": 1,
}


def _batch_shape(step: core.JaxprEqn) -> tuple[int, ...]:
    own_axes = _OWN_AXES.get(step.primitive.name)
    return step.invars[0].aval.shape[:-own_axes] if own_axes else ()  # type: ignore[attr-defined]


def has_batched_calls(jaxpr: core.Jaxpr) -> bool:
    return any(math.prod(_batch_shape(step)) > 1 for step in equations(jaxpr))


def _as_loop(step: core.JaxprEqn) -> core.JaxprEqn:
    batch = _batch_shape(step)

    def at_once(*operands: Array) -> Any:
        return step.primitive.bind(*operands, **step.params)

    def in_turn(*operands: Array) -> Any:
        flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
        outputs = lax.map(lambda one: at_once(*one), flat)
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), outputs)

    @jax.jit
    def by_platform(*operands: Array) -> Any:
        return lax.platform_dependent(*operands, cpu=in_turn, default=at_once)

    (call,) = jax.make_jaxpr(lambda *a: by_platform(*a))(*(v.aval for v in step.invars)).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


def _rewritten(value: Any) -> Any:
    """A jaxpr, or a parameter of an equation, with loops in place of its batched calls."""
    if isinstance(value, tuple):
        items = [_rewritten(item) for item in value]
        if all(new is old for new, old in zip(items, value)):
            return value
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if isinstance(value, core.Jaxpr) and has_batched_calls(value):
        return value.replace(
            eqns=[
                _as_loop(step)
                if math.prod(_batch_shape(step)) > 1
                else step.replace(params={k: _rewritten(v) for k, v in step.params.items()})
                for step in value.eqns
            ]
        )
    # Later releases of JAX have made the two classes one.
    if isinstance(value, core.ClosedJaxpr) and has_batched_calls(value.jaxpr):
        return core.ClosedJaxpr(_rewritten(value.jaxpr), value.consts)
    return value


def one_matrix_at_a_time(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, except that on a CPU it loops over every batch of matrices, however deep inside."""

    def safe(*args: Any) -> T:
        program, outputs = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        return jax.tree.unflatten(
            jax.tree.structure(outputs), core.jaxpr_as_fun(_rewritten(program))()
        )

    return safe
