"""Refusing `Hamiltonian()` for a model whose gradient cannot lead it, at the first live points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnest.core.rounds import live_points
from jaxnest.core.state import State
from jaxnest.drivers.ends import spread_of
from jaxnest.numerics.normal import in_support
from jaxnest.numerics.staging import fetch, to_host

# A slope and a difference quotient that are this far apart disagree, beyond rounding.
_DISAGREEMENT, _ROUNDING_IN_FLOATS = 0.2, 30
# Enough to tell a jump to -inf from an overflow.
_BISECTIONS = 16
# A wall matters where ln L beside it ranks this high.
_WALL_QUANTILE = 0.5

Evaluate = Callable[[np.ndarray], np.ndarray]


def _blind_axes(evaluate: Evaluate, points: Any, values: Any, gradients: Any) -> list[int]:
    """Those on which ln L depends, although its gradient is zero."""
    flat = np.flatnonzero((gradients == 0).all(axis=0))
    if not len(flat):
        return []
    swapped, each, axes = points.copy(), np.arange(len(points)), np.resize(flat, len(points))
    swapped[each, axes] = points[each - 1, axes]
    change = np.abs(evaluate(swapped) - values)
    rounding = _ROUNDING_IN_FLOATS * np.finfo(points.dtype).eps * np.abs(values)
    return np.unique(axes[(change > rounding) & np.isfinite(change)]).tolist()


def _is_misleading(evaluate: Evaluate, points: Any, values: Any, gradients: Any) -> bool:
    eps, directions = np.finfo(points.dtype).eps, np.random.default_rng(0).normal(size=points.shape)
    disagrees = np.ones(len(points), bool)
    for step in (eps ** (1 / 3), eps ** (1 / 2)):
        ahead, behind = ((points + s * directions).astype(points.dtype) for s in (step, -step))
        rise, expected = evaluate(ahead) - evaluate(behind), (gradients * (ahead - behind)).sum(1)
        allowed = _DISAGREEMENT * (abs(rise) + abs(expected))
        disagrees &= abs(rise - expected) > allowed + _ROUNDING_IN_FLOATS * eps * abs(values)
    return bool(disagrees.mean() > 0.5)


def _has_wall(evaluate: Evaluate, points: Any, values: Any) -> bool:
    """The points are in order of rising likelihood."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return False
    inner, outer = (np.resize(p, points.shape) for p in (points[is_finite], points[~is_finite]))
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        is_inside = np.isfinite(evaluate(middle))[:, None]
        inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
    return bool(evaluate(inner).max() >= np.quantile(values[is_finite], _WALL_QUANTILE))


def _fault(state: State, model: Any) -> str | None:
    live, spread = live_points(state), spread_of(state.settings)
    points, values = fetch(live.points), fetch(live.log_likelihood)

    def evaluate(moved: Any) -> np.ndarray:
        is_valid = in_support(moved, live.normal)
        found = model.log_likelihoods(np.where(is_valid[:, None], moved, points), spread)
        return np.where(is_valid, fetch(found), np.nan)

    gradients, is_finite = to_host(model.with_gradients(points, spread))[1], np.isfinite(values)
    if not is_finite.any():
        return None
    if np.mean(~np.isfinite(gradients[is_finite]).all(axis=1)) > 0.5:
        return "it is NaN or infinite, as from a sqrt or log in the unused branch of a jnp.where"
    if _has_wall(evaluate, points, values):
        return "ln L drops to -inf at a hard wall, which the gradient does not show"
    if axes := _blind_axes(evaluate, points, values, gradients):
        return (
            f"it is zero along the prior's axes {axes}, on which ln L does depend, as with integer "
            "parameters, table look-ups or stop_gradient"
        )
    if _is_misleading(evaluate, points, values, gradients):
        return "it disagrees with differences of ln L, as with stop_gradient or a wrong custom rule"
    return None


def check_gradient(state: State, model: Any) -> None:
    if fault := _fault(state, model):
        raise ValueError(
            f"Hamiltonian() cannot use the gradient of ln L: {fault}. Leave out sampler=, so that "
            "the run measures which moves work, or make the likelihood smooth."
        )
