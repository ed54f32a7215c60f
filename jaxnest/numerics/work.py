"""A rough guess of a traced program's time on one CPU core. Unlike a clock, it always says the
same, so a run may depend on it.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

from jax.extend import core

# In nanoseconds for each element, as timed in float64. The first two groups are not vectorised.
_PRICES = {
    **dict.fromkeys(["tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"], 15.0),
    **dict.fromkeys(["pow", "cbrt", "lgamma", "digamma", "erfc", "erf_inv", "sort"], 15.0),
    **dict.fromkeys(["igamma", "igammac", "regularized_incomplete_beta", "zeta"], 300.0),
    **dict.fromkeys(["log", "log1p", "expm1", "erf", "fft", "scatter-add"], 7.0),
    **dict.fromkeys(["sin", "cos"], 4.0),
    **dict.fromkeys(["exp", "tanh", "logistic", "cumsum", "gather"], 2.0),
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "convert_element_type"], 0.0),
}
_PLAIN = 0.3
# For each n³ of a matrix.
_FACTORISATIONS = {"cholesky": 0.1, "lu": 0.2, "qr": 0.4, "eigh": 2.0, "svd": 4.0, "eig": 6.0}
# XLA spreads these over the cores itself, so what counts is reading their matrix.
_PRODUCTS = frozenset(["dot_general", "conv_general_dilated", "triangular_solve"])
# Their program takes their own operands.
_CALLS = frozenset(["jit", "custom_jvp_call", "custom_vjp_call", "checkpoint"])
_LOOP_PASS, _GUESSED_PASSES = 100.0, 100


class Work(NamedTuple):
    """In nanoseconds, when the program is mapped over a batch in blocks."""

    each: float = 0.0
    """For each member."""
    shared: float = 0.0
    """For each block: reading matrices, and the passes of loops."""
    fixed: float = 0.0
    """For the batch: what depends on the data alone, which XLA takes out of the loop."""
    largest: int = 1
    """The most elements in a value that each member has for itself."""


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _together(parts: Iterable[Work]) -> Work:
    each, shared, fixed, largest = zip(Work(), *parts)
    return Work(sum(each), sum(shared), sum(fixed), max(largest))


def _of_step(step: core.JaxprEqn, is_fixed: Sequence[bool]) -> Work:
    name, size = step.primitive.name, max(map(_size, step.outvars), default=0)
    programs = list(core.jaxprs_in_params(step.params))
    if programs and not name.startswith(("scatter", "reduce")):  # whose program is for one element
        inner = _together(work_of(each, is_fixed if name in _CALLS else ()) for each in programs)
        if name in ("scan", "while"):
            passes = step.params.get("length", _GUESSED_PASSES)
            each, shared = passes * inner.each, passes * (inner.shared + _LOOP_PASS)
            return inner._replace(each=each, shared=shared, largest=max(inner.largest, size))
        return inner
    if name in _FACTORISATIONS:
        rank = step.invars[0].aval.shape[-1]  # type: ignore[attr-defined]
        return Work(each=_FACTORISATIONS[name] * size * rank, largest=size)
    read = max(map(_size, step.invars)) if name in _PRODUCTS else 0
    return Work(each=_PRICES.get(name, _PLAIN) * size, shared=_PLAIN * read, largest=size)


def work_of(jaxpr: core.Jaxpr, is_fixed: Sequence[bool] = ()) -> Work:
    """`is_fixed` marks those of the first inputs that all members share."""
    fixed, parts = {*jaxpr.constvars, *compress(jaxpr.invars, is_fixed)}, []
    for step in jaxpr.eqns:
        flags = [isinstance(atom, core.Literal) or atom in fixed for atom in step.invars]
        work = _of_step(step, flags)
        if all(flags):
            fixed.update(step.outvars)
            work = Work(fixed=work.each + work.fixed)
        parts.append(work)
    return _together(parts)
