"""A rough guess of a traced program's time on one CPU core. Unlike a clock, it always says the
same, so a run may depend on it.
"""

import math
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
_LOOP_PASS, _GUESSED_PASSES = 100.0, 100


class Work(NamedTuple):
    """In nanoseconds, when the program is mapped over a batch."""

    each: float = 0.0
    """For each member."""
    shared: float = 0.0
    """Once: reading matrices, and the passes of loops."""


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _of_step(step: core.JaxprEqn) -> Work:
    name = step.primitive.name
    if inner := [work_of(jaxpr) for jaxpr in core.jaxprs_in_params(step.params)]:
        each, shared = map(sum, zip(*inner))
        if name in ("scan", "while"):
            passes = step.params.get("length", _GUESSED_PASSES)
            return Work(passes * each, passes * (shared + _LOOP_PASS))
        if not name.startswith(("scatter", "reduce")):  # whose program is for one element
            return Work(each, shared)
    size = max(map(_size, step.outvars), default=0)
    if name in _FACTORISATIONS:
        return Work(each=_FACTORISATIONS[name] * size * step.invars[0].aval.shape[-1])  # type: ignore[attr-defined]
    if name in ("dot_general", "conv_general_dilated"):  # XLA spreads these over the cores itself
        return Work(each=_PLAIN * size, shared=_PLAIN * max(map(_size, step.invars)))
    return Work(each=_PRICES.get(name, _PLAIN) * size)


def work_of(jaxpr: core.Jaxpr) -> Work:
    return Work(*map(sum, zip(*map(_of_step, jaxpr.eqns))))
