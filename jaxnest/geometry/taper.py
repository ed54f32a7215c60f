"""A map that turns a funnel or a bent ridge into a straight tube.

One parameter often sets the widths of the others, as an unknown noise does, or their centre, as a
gain or a rate does. Gaussians follow that only in many short pieces, and not beyond their samples.
So the others' centre and log widths are fitted as curves along that axis, and taken out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.ellipsoids import Ellipsoid, from_residuals
from jaxnest.geometry.factors import cholesky_with_inverse
from jaxnest.numerics.arrays import diagonal_of, float_dtype, matmul
from jaxnest.numerics.normal import normal_cdf

# A neck that narrows 10,000 times then has about one at each halving of its width.
_NUM_KNOTS = 12
# The widths weigh the fit of the centre, which in turn sharpens them.
_PASSES = 4
# A kink in the widths counts as much as this many points do, so that sparse ends go on straight.
_STIFFNESS = 100
# The centre is held to a line and to a cubic in the same way, but only as far as it kept to them in
# the last pass. The same departure again counts as this many points, within the second number.
_POINTS_PER_DEPARTURE, _MOST_STIFFNESS = 10, 1e4
# The curves go on beyond the samples by this share of their range. Farther out they would only
# distort the peaks of other modes.
_REACH = 0.5
# The mean of ln |z| for a standard normal z.
_MEAN_LOG_NORMAL = -(np.euler_gamma + np.log(2)) / 2


class Taper(NamedTuple):
    axis: Array
    """Marks the one that it follows. With none, the map changes nothing."""
    is_in_cube: Array
    """Whether the knots are evenly spaced in the normal CDF of that axis."""
    start: Array
    length: Array
    """With `start`, the range of the samples."""
    centres: Array
    """The coefficients of a cubic spline."""
    frame: Ellipsoid
    """Fitted mostly to the neck, so that each direction that narrows has an axis of its own."""
    log_widths: Array
    """At the knots of a broken line, in the frame's whitened space."""

    def _shares(self, points: Array) -> tuple[Array, Array]:
        """Of each row of `centres` and of `log_widths`, in each point."""
        place = (_along(self.axis, self.is_in_cube, points) - self.start) / self.length
        place = jnp.clip(place, -_REACH, 1 + _REACH)
        return _spline_basis(place, _cubic, 3), _spline_basis(place, _line, 1)

    def _log_volume(self, log_widths: Array) -> Array:
        in_frame = jnp.log(diagonal_of(self.frame.axes))
        return jnp.sum(jnp.where(self.axis, 0, log_widths + in_frame), axis=-1)

    def _section(self, points: Array) -> tuple[Array, Array]:
        smooth, broken = self._shares(points)
        return matmul(smooth, self.centres), matmul(broken, self.log_widths)

    def to_tube(self, points: Array) -> tuple[Array, Array]:
        """Also the log of the volume that a unit of the tube has outside it."""
        centre, log_widths = self._section(points)
        white = self.frame.whiten((points - centre) * ~self.axis)
        tube = jnp.where(self.axis, points, white * jnp.exp(-log_widths))
        return tube, self._log_volume(log_widths)

    def from_tube(self, tube: Array) -> tuple[Array, Array]:
        centre, log_widths = self._section(tube)
        offsets = self.frame.unwhiten(tube * jnp.exp(log_widths) * ~self.axis)
        return jnp.where(self.axis, tube, centre + offsets), self._log_volume(log_widths)


def _line(past: Array) -> list[Array]:
    return [1 - past, past]


def _cubic(past: Array) -> list[Array]:
    left = 1 - past
    inner = (2 / 3 - each**2 * (1 - each / 2) for each in (past, left))
    return [left**3 / 6, *inner, past**3 / 6]


def _spline_basis(place: Array, pieces: Callable[[Array], list[Array]], degree: int) -> Array:
    """B-splines with even knots between 0 and 1. Their last pieces go on beyond."""
    place *= _NUM_KNOTS - degree
    first = jnp.clip(jnp.floor(place), 0, _NUM_KNOTS - degree - 1)
    rows = np.arange(_NUM_KNOTS, dtype=place.dtype) - first
    return jnp.select([rows == each for each in range(degree + 1)], pieces(place - first))


def _along(axis: Array, is_in_cube: Array, points: Array) -> Array:
    place = jnp.sum(jnp.where(axis, points, 0), axis=1, keepdims=True)
    return jnp.where(is_in_cube, normal_cdf(place), place)


def blank_taper(ndim: int, xp: Any = jnp) -> Taper:
    lines, identity = xp.zeros((_NUM_KNOTS, ndim), float_dtype()), xp.eye(ndim, dtype=float_dtype())
    return Taper(
        axis=xp.zeros(ndim, bool),
        is_in_cube=xp.zeros((), bool),
        start=xp.zeros((), float_dtype()),
        length=xp.ones((), float_dtype()),
        centres=lines,
        frame=Ellipsoid(lines[0], identity, identity),
        log_widths=lines,
    )


def _differences(order: int) -> Any:
    return np.diff(np.eye(_NUM_KNOTS, dtype=float_dtype()), order, axis=0)


def _smoother(shares: Array, weights: Array, penalised: Any) -> Array:
    """The matrix that takes values at the points to the rows of their curve, with a penalty on the
    squares of some differences between those rows (Eilers and Marx 1996).
    """
    weighted = shares.T * weights
    inverse = cholesky_with_inverse(matmul(weighted, shares) + matmul(penalised.T, penalised))[1]
    return matmul(inverse, matmul(inverse.T, weighted))


def _departures(taper: Taper, log_width: Array, is_first: Array) -> Array:
    """The centre's differences from a line and from a cubic, scaled for their penalty.

    The first pass knows no widths to measure them by, and takes only the latter as they are.
    """
    differences = np.concatenate([_differences(2), _differences(4)])
    at = np.r_[1 : _NUM_KNOTS - 1, 2 : _NUM_KNOTS - 2]
    sizes = taper.frame.whiten(matmul(differences, taper.centres) * ~taper.axis)
    squares = jnp.sum((sizes * jnp.exp(-taper.log_widths[at])) ** 2, axis=1)
    stiffness = 1 / (squares / _POINTS_PER_DEPARTURE + 1 / _MOST_STIFFNESS)
    stiffness = jnp.where(is_first, np.arange(len(at)) >= _NUM_KNOTS - 2, stiffness)
    return differences * (jnp.sqrt(stiffness) * jnp.exp(-log_width[at]))[:, None]


def fit_taper(points: Array, axis: Array, is_in_cube: Array) -> Taper:
    """To equally weighted samples, by least squares that are weighted anew in each pass."""
    place, blank = _along(axis, is_in_cube, points), blank_taper(points.shape[1])
    start = blank._replace(
        axis=axis, is_in_cube=is_in_cube, start=place.min(), length=jnp.ptp(place)
    )
    (smooth, broken), limits = start._shares(points), jnp.finfo(points.dtype)
    evenly = jnp.ones(len(points), points.dtype)
    of_widths = _smoother(broken, evenly, _STIFFNESS**0.5 * _differences(2))

    def improve(count: Array, taper: Taper) -> Taper:
        # One width stands for all, with most say for the axes that narrow most.
        say = jnp.var(taper.log_widths, axis=0) + limits.eps
        log_width = matmul(taper.log_widths, say / say.sum())
        log_width -= log_width.min()
        weights = jnp.exp(-2 * matmul(broken, log_width))
        of_centres = _smoother(smooth, weights, _departures(taper, log_width, count == 0))
        # Fitting what is left also mends the last pass's rounding.
        centres = taper.centres + matmul(of_centres, points - matmul(smooth, taper.centres))
        residuals = (points - matmul(smooth, centres)) * ~axis
        weighted = residuals * jnp.sqrt(weights / weights.sum())[:, None]
        frame = from_residuals(blank.frame.centre, jnp.concatenate([weighted, axis[None]]))
        logs = jnp.log(jnp.abs(frame.whiten(residuals)) + limits.eps) - float(_MEAN_LOG_NORMAL)
        log_widths = matmul(of_widths, logs) * ~axis
        return taper._replace(centres=centres, frame=frame, log_widths=log_widths)

    return lax.fori_loop(0, _PASSES, improve, start)
