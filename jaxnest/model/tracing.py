"""A user's function as a program without data, traced anew for every run.

The arrays that it finds in globals, closures and attributes become arguments, and what remains is
the key to compiled code. So data are always current, and new data compile nothing.
"""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import jax
from jax.extend import core

from jaxnest.numerics.jaxprs import Form, calls_out, equations, without_constants
from jaxnest.numerics.work import Work, work_of

_CONTROL_FLOW = frozenset(["scan", "while", "cond"])
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# Quickly compiled code can take three times as long. Up to here, the sampler's own time hides that.
_LIGHT_NANOSECONDS = 150
# JAX keeps no trace across different values of this.
_generation, _generations = jax.make_user_context(), itertools.count()


class Program:
    """Equal for traces that compute the same from the same inputs."""

    def __init__(self, traced: core.ClosedJaxpr, outputs: Any, num_leaves: int) -> None:
        self.closed = without_constants(traced)
        self._num_data = len(traced.consts) + num_leaves
        self.outputs = outputs
        """A pytree of their shapes."""
        self.has_gradient_after: dict[Program, bool] = {}
        """For the programs of priors that have fed this one, whether the pair has a gradient."""
        self._structure = jax.tree.structure(outputs)
        self._key = Form(self.closed.jaxpr), self._structure, self._num_data
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __call__(self, *inputs: Any) -> Any:
        return jax.tree.unflatten(self._structure, core.jaxpr_as_fun(self.closed)(*inputs))

    @cached_property
    def calls_out(self) -> bool:
        return calls_out(self.closed.jaxpr)

    @cached_property
    def work(self) -> Work:
        return work_of(self.closed.jaxpr, [True] * self._num_data)

    @cached_property
    def is_heavy(self) -> bool:
        """Whether it needs XLA's best code. Quickly compiled code is far slower at scatters."""
        return self.work.each + self.work.fixed > _LIGHT_NANOSECONDS or any(
            step.primitive.name.startswith("scatter") for step in equations(self.closed.jaxpr)
        )

    @cached_property
    def largest_array(self) -> int:
        """The most elements in one intermediate value."""
        values = (value for step in equations(self.closed.jaxpr) for value in step.outvars)
        return max((math.prod(getattr(value.aval, "shape", ())) for value in values), default=1)


@lru_cache(maxsize=256)
def _first_equal(program: Program) -> Program:
    """So that each later call of a kernel compares programs by their address."""
    return program


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A function of a model and of further arguments."""

    program: Program = field(metadata={"static": True})
    constants: list[Any]

    def __call__(self, model_leaves: list[Any], *args: Any) -> Any:
        return self.program(*self.constants, *model_leaves, *jax.tree.leaves(args))


def _may_be_stale(jaxpr: core.Jaxpr) -> bool:
    """JAX keeps the traces of jitted functions and of loop bodies, with the data that they saw."""
    return any(
        step.primitive.name in _CONTROL_FLOW
        or _JAX_FOLDER not in (inner.debug_info.func_src_info or "")
        for step in equations(jaxpr)
        for inner in core.jaxprs_in_params(step.params)
    )


def trace(
    fn: Callable[..., Any], model_leaves: list[Any], *args: Any, is_closed: bool = False
) -> Traced:
    """`is_closed` promises that `fn` depends on nothing but its arguments."""

    def trace_anew() -> tuple[core.ClosedJaxpr, Any]:
        with jax.log_compiles(False):  # which would report this, though it compiles nothing
            return jax.make_jaxpr(lambda *inputs: fn(*inputs), return_shape=True)(
                model_leaves, *args
            )

    traced, outputs = trace_anew()
    if not is_closed and _may_be_stale(traced.jaxpr):
        with _generation(next(_generations)):
            traced, outputs = trace_anew()
    program = _first_equal(Program(traced, outputs, len(model_leaves)))
    return Traced(program=program, constants=list(traced.consts))
