"""Functions with some of their steps done in another way on a CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend import core

from jaxnest.numerics.jaxprs import equations

T = TypeVar("T")
Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]
"""For a step, the function of its operands that takes its place, if any."""


def as_written(step: core.JaxprEqn, *operands: Array) -> Any:
    return step.primitive.bind(*operands, **step.params)


def _replaced(step: core.JaxprEqn, on_cpu: Callable[..., Any]) -> core.JaxprEqn:
    @jax.jit
    def by_platform(*operands: Array) -> Any:
        return lax.platform_dependent(*operands, cpu=on_cpu, default=partial(as_written, step))

    (call,) = jax.make_jaxpr(lambda *a: by_platform(*a))(*(v.aval for v in step.invars)).eqns
    return call.replace(invars=step.invars, outvars=step.outvars)


def _rewritten(value: Any, rule: Rule) -> Any:
    """A jaxpr, or a parameter of an equation."""
    if isinstance(value, tuple):
        items = [_rewritten(item, rule) for item in value]
        if all(new is old for new, old in zip(items, value)):
            return value
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if isinstance(value, core.Jaxpr) and any(map(rule, equations(value))):
        return value.replace(
            eqns=[
                _replaced(step, on_cpu)
                if (on_cpu := rule(step))
                else step.replace(params={k: _rewritten(v, rule) for k, v in step.params.items()})
                for step in value.eqns
            ]
        )
    # Later releases of JAX have made the two classes one.
    if isinstance(value, core.ClosedJaxpr) and any(map(rule, equations(value.jaxpr))):
        return core.ClosedJaxpr(_rewritten(value.jaxpr, rule), value.consts)
    return value


def rewritten_for_cpu(fn: Callable[..., T], *rules: Rule) -> Callable[..., T]:
    """The rules reach every step of `fn`, however deep inside."""

    def first_rule(step: core.JaxprEqn) -> Callable[..., Any] | None:
        return next(filter(None, (rule(step) for rule in rules)), None)

    def rewritten(*args: Any) -> T:
        program, outputs = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        leaves = core.jaxpr_as_fun(_rewritten(program, first_rule))()
        return jax.tree.unflatten(jax.tree.structure(outputs), leaves)

    return rewritten
