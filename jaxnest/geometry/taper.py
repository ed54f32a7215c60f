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

from jaxnest.geometry.ellipsoids import Ellipsoid, resolution
from jaxnest.geometry.factors import cholesky_with_inverse
from jaxnest.numerics.arrays import diagonal_of, float_dtype, matmul
from jaxnest.numerics.normal import normal_cdf

# A neck that narrows 10,000 times then has about one at each halving of its width.
_NUM_KNOTS = 12
# The widths weigh the fit of the centre, which in turn sharpens them.
_PASSES = 6
# A kink in the widths counts as much as this many points do, so that sparse ends go on straight.
_STIFFNESS = 100
# The centre is held to a line and to a cubic in the same way, but only as far as it kept to them in
# the last pass. The same departure again counts as this many points, within the second number.
_POINTS_PER_DEPARTURE, _MOST_STIFFNESS = 3, 1e4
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
    """Sheared so that each direction that narrows has an axis of its own."""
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


def _solve(matrix: Array, right: Array) -> Array:
    """For one matrix or a batch. A raised diagonal keeps it positive definite when rounded."""
    rounding = 16 * jnp.finfo(matrix.dtype).eps * np.eye(_NUM_KNOTS, dtype=matrix.dtype)
    inverse = cholesky_with_inverse(matrix + rounding * matrix)[1]
    return matmul(inverse, matmul(inverse.mT, right))


def _penalty(taper: Taper, is_first: Array) -> tuple[Any, Array, Array]:
    """The differences from a line and from a cubic: their matrix, their values for the centre in
    the frame, and the stiffness that holds each to 0.

    The first pass knows no widths to measure them by, and takes only the latter as they are.
    """
    differences = np.concatenate([_differences(2), _differences(4)])
    log_widths = taper.log_widths[np.r_[1 : _NUM_KNOTS - 1, 2 : _NUM_KNOTS - 2]]
    departures = taper.frame.whiten(matmul(differences, taper.centres) * ~taper.axis)
    squares = jnp.sum((departures * jnp.exp(-log_widths)) ** 2, axis=1)
    stiffness = 1 / (squares / _POINTS_PER_DEPARTURE + 1 / _MOST_STIFFNESS)
    stiffness = jnp.where(is_first, np.arange(len(differences)) >= _NUM_KNOTS - 2, stiffness)
    return differences, departures, stiffness[:, None] * _precisions(taper, log_widths)


def _precisions(taper: Taper, log_widths: Array) -> Array:
    """For each direction, in units of its largest."""
    return jnp.exp(2 * (taper.log_widths.min(axis=0) - log_widths))


def _step_of_centres(
    taper: Taper, shares: Array, residuals: Array, weights: Array, is_first: Array
) -> Array:
    """To the penalised spline (Eilers and Marx 1996) of each direction, under its own weights."""
    differences, departures, stiffness = _penalty(taper, is_first)
    design = jnp.concatenate([shares, differences])
    targets = jnp.concatenate([taper.frame.whiten(residuals), -departures])
    weights = jnp.concatenate([weights, stiffness])
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    normal = matmul(weights.T, products).reshape(-1, _NUM_KNOTS, _NUM_KNOTS)
    step = _solve(normal, matmul((weights * targets).T, design)[..., None])
    return taper.frame.unwhiten(step[..., 0].T)


def _sheared(frame: Ellipsoid, residuals: Array, weights: Array) -> Ellipsoid:
    """Gram-Schmidt, in which each direction is rid of the earlier ones under its own weights."""
    index = np.arange(residuals.shape[1], dtype=np.int32)

    def take_out(k: Array, carry: tuple[Array, Ellipsoid]) -> tuple[Array, Ellipsoid]:
        white, (centre, axes, inverse) = carry
        pivot, column = (lax.dynamic_index_in_dim(each, k, 1) for each in (white, inverse))
        overlaps, squares = matmul(pivot.T, weights * white), matmul(pivot.T**2, weights)
        slopes = jnp.where((index > k) & (squares > 0), overlaps / squares, 0)
        axes += jnp.where(index[:, None] == k, matmul(slopes, axes), 0)
        return white - pivot * slopes, Ellipsoid(centre, axes, inverse - column * slopes)

    start = frame.whiten(residuals), frame
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(index)), take_out, start)[1]


def fit_taper(points: Array, axis: Array, is_in_cube: Array) -> Taper:
    """To equally weighted samples, by least squares that are weighted anew in each pass.

    Each direction has its own weights. One that narrows is fixed by the few points in the neck,
    which would leave only noise in one that stays wide.
    """
    place, blank = _along(axis, is_in_cube, points), blank_taper(points.shape[1])
    start = blank._replace(
        axis=axis, is_in_cube=is_in_cube, start=place.min(), length=jnp.ptp(place)
    )
    smooth, broken = start._shares(points)
    kinks = _STIFFNESS * _differences(2).T @ _differences(2)
    of_widths = _solve(matmul(broken.T, broken) + kinks, broken.T)

    def left_by(centres: Array) -> Array:
        return (points - matmul(smooth, centres)) * ~axis

    def improve(count: Array, taper: Taper) -> Taper:
        weights = _precisions(taper, matmul(broken, taper.log_widths))
        # Fitting what is left also mends the last pass's rounding.
        step = _step_of_centres(taper, smooth, left_by(taper.centres), weights, count == 0)
        centres = taper.centres + step
        frame = _sheared(taper.frame, left_by(centres), weights)
        distances = jnp.abs(frame.whiten(left_by(centres))) + resolution(points)
        log_widths = matmul(of_widths, jnp.log(distances) - float(_MEAN_LOG_NORMAL)) * ~axis
        return taper._replace(centres=centres, frame=frame, log_widths=log_widths)

    return lax.fori_loop(0, _PASSES, improve, start)
