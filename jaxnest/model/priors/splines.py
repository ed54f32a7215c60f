"""Rising cubic splines that follow any quantile function, with its kinks and jumps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import expit

from jaxnest.numerics.staging import array_module

# In standard deviations of z: the error within a piece, and the width that a jump is left with.
_TOLERANCE = 1e-6
# Beyond this z, narrower pieces than this would follow the noise of a probability near 1.
_FAR_TAIL, _FAR_WIDTH = 5.0, 0.01
_MOST_PIECES = 20_000
# Where a piece is checked and split. At its middle, the errors of its two slopes could cancel.
_SPLIT = 0.35


class Stretch(NamedTuple):
    """Maps a support to the whole line, and draws heavy tails in, so that few pieces serve."""

    low: Any
    """None where there is no bound, like `high`."""
    high: Any
    centre: Any
    scale: Any

    def apply(self, x: np.ndarray) -> tuple[Any, Any]:
        """The value and its slope."""
        if self.low is None and self.high is None:
            return np.arcsinh((x - self.centre) / self.scale), 1 / np.hypot(
                x - self.centre, self.scale
            )
        sides = [(s, s * (x - b)) for s, b in ((1, self.low), (-1, self.high)) if b is not None]
        return sum(sign * np.log(gap) for sign, gap in sides), sum(1 / gap for _, gap in sides)

    def undo(self, y: Array) -> Array:
        if self.low is None:
            return (
                self.centre + self.scale * jnp.sinh(y)
                if self.high is None
                else self.high - jnp.exp(-y)
            )
        if self.high is None:
            return self.low + jnp.exp(y)
        width = self.high - self.low  # from the nearer bound, which may have the finer floats
        return jnp.where(y < 0, self.low + width * expit(y), self.high - width * expit(-y))


def _hermite(t: Any, rise: Any, first: Any, last: Any) -> Any:
    """From the rises that the two slopes would give. They are limited so that it never falls."""
    xp = array_module(t, rise)
    first, last = (xp.where(x >= 0, xp.minimum(x, 3 * rise), rise) for x in (first, last))
    return t * (rise + (1 - t) * ((first - rise) * (1 - t) - (last - rise) * t))


class Spline(NamedTuple):
    """One for each column, on shared knots."""

    knots: Any
    values: Any
    slopes: Any
    reach: Any
    """The lowest and the highest z. Between these and the knots it is flat, and beyond them NaN."""

    def at(self, z: Array) -> Array:
        knots, values, slopes, reach = map(jnp.asarray, self)
        piece = jnp.clip(jnp.searchsorted(knots, z, method="scan_unrolled") - 1, 0, len(knots) - 2)
        width, column = knots[piece + 1] - knots[piece], np.arange(len(z))
        t = jnp.clip((z - knots[piece]) / jnp.where(width > 0, width, 1), 0, 1)
        start, end = values[piece, column], values[piece + 1, column]
        rises = (width * slopes[piece + side, column] for side in (0, 1))
        y = start + _hermite(t, end - start, *rises)
        return jnp.where((z < reach[0]) | (z > reach[1]), jnp.nan, y)


def fit_spline(
    exact: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]],
    knots: np.ndarray,
    are_bounded: tuple[bool, bool],
) -> Spline:
    """`exact` gives values, slopes and rounding errors. Pieces are split until they follow it."""
    (values, slopes, _), pieces = exact(knots), np.arange(len(knots) - 1)
    while len(pieces):
        if len(knots) > _MOST_PIECES or np.isnan(values).any():
            raise ValueError("its quantiles and its density disagree")
        width = knots[pieces + 1] - knots[pieces]
        inner = knots[pieces] + _SPLIT * width
        (value, slope, rounding), rise = exact(inner), values[pieces + 1] - values[pieces]
        rises = (width[:, None] * slopes[pieces + side] for side in (0, 1))
        error = abs(values[pieces] + _hermite(_SPLIT, rise, *rises) - value)
        allowed = _TOLERANCE * rise / width[:, None] + rounding
        narrowest = np.where(abs(inner) < _FAR_TAIL, _TOLERANCE, _FAR_WIDTH)
        splits = ~(error <= allowed).all(axis=1) & (width > narrowest)
        at = pieces[splits] + 1
        knots, values, slopes = (
            np.insert(old, at, new[splits], axis=0)
            for old, new in ((knots, inner), (values, value), (slopes, slope))
        )
        added = at + np.arange(len(at))
        pieces = np.sort(np.concatenate([added - 1, added]))
    reach = np.where(are_bounded, [-np.inf, np.inf], knots[[0, -1]])
    slopes = np.where(slopes >= 0, np.minimum(slopes, 1e30), -1)
    return Spline(knots=knots, values=values, slopes=slopes, reach=reach)
